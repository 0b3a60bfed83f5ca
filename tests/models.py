"""One table of the models beyond the plain elastic net, which enrols each in the shared tests."""

import numpy as np

import torch_erm as erm
from cases import small_data
from plain_models import QUANTILE

WIDTH = 7
FACTORS = np.array([0, 1, 0, 2, 0.5, 0, 1])
GROUPS = np.array([5, 1, 1, 5, 9, 9, 9])
PENALTIES = {
    "none": {"l2": 0.0},
    "ridge": {"l2": 0.05},
    "lasso": {"l2": 0.0, "l1": 0.02},
    "weighted ridge": {"l2": 0.1, "penalty_weight": FACTORS},
    "weighted lasso": {"l2": 0.0, "l1": 0.03, "penalty_weight": FACTORS},
    "positive": {"l2": 0.0, "box": (0, None)},
    "positive net": {"l2": 0.01, "l1": 0.01, "box": (0, None), "penalty_weight": FACTORS + 0.1},
    "box": {"l2": 0.0, "box": (-0.3, 0.2)},
    "own boxes": {
        "l2": 0.0,
        "l1": 0.02,
        "box": ([-np.inf, 0.1, 0.3, -1, -np.inf, 0.25, 0], [np.inf, np.inf, 0.7, -0.1, 0.05, 0.25, 1]),
        "penalty_weight": FACTORS,
    },
    "groups": {"l2": 0.0, "l1": 0.05, "groups": GROUPS},
    "weighted groups": {"l2": 0.01, "l1": 0.05, "groups": GROUPS, "penalty_weight": [0, 2, 2, 0, 1, 1, 1]},
    "positive groups": {"l2": 0.0, "l1": 0.02, "groups": GROUPS, "box": (0, None)},
}
# The loss, and what else the data has.
TASKS = {
    "squared": ("squared", ""),
    "targets": ("squared", "columns offset"),
    "huber": ("huber", ""),
    "logistic": ("logistic", "offset"),
    "multinomial": ("multinomial", ""),
    "multilabel": ("logistic", "columns"),
    "squared_hinge": ("squared_hinge", ""),
    "hinge": ("hinge", "offset"),
    "poisson": ("poisson", "offset"),
    "quantile": ("quantile", ""),
}


def case(task, penalty, seed=0, sparse=False, n=90):
    """Return X, y and the other arguments of a problem. Its labels are too noisy to be separable."""
    (loss, extras), rng = TASKS[task], np.random.default_rng(seed)
    X = small_data(n=n, d=WIDTH, seed=seed, sparse=sparse)[0]
    scores = X @ rng.normal(0, 0.5, (WIDTH, 3)) + rng.normal(size=(n, 3))
    y = scores if "columns" in extras else scores[:, 0]
    if loss == "poisson":
        y = rng.poisson(np.exp(y / 2))
    elif loss == "multinomial":
        y = scores.argmax(1)
    elif loss in ("logistic", "hinge", "squared_hinge"):
        y = (y > 0).astype(int)
    options = {"loss": loss, "sample_weight": rng.integers(0, 4, n), **PENALTIES[penalty]}
    return X, y, options | ({"offset": rng.normal(0, 0.5, n)} if "offset" in extras else {})


def problem_of(X, y, options, kind=erm.Problem):
    loss = erm.losses.Quantile(QUANTILE) if options["loss"] == "quantile" else options["loss"]
    return kind(X, y, **options | {"loss": loss})
