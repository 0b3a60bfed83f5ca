"""The objective and its optimum in plain NumPy and SciPy, sharing nothing with the product."""

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

FORMULAS = {
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "huber": lambda z, y: scipy.special.huber(1.0, z - y),
    "logistic": lambda z, y: np.logaddexp(0, -y * z),
    "hinge": lambda z, y: np.maximum(0, 1 - y * z),
    "squared_hinge": lambda z, y: np.maximum(0, 1 - y * z) ** 2 / 2,
    "smoothed_hinge": lambda z, y: scipy.special.huber(1.0, np.maximum(0, 1 - y * z)),
    "multinomial": lambda z, y: -y * scipy.special.log_softmax(z, axis=1),
    "sigmoid": lambda z, y: scipy.special.expit(-y * z),
    "cauchy": lambda z, y: np.log(1 + (z - y) ** 2) / 2,
    "tukey": lambda z, y: 4.685**2 / 6 * (1 - np.maximum(0, 1 - ((z - y) / 4.685) ** 2) ** 3),
}
REGRESSION = ["squared", "huber", "cauchy", "tukey"]
NON_CONVEX = ["sigmoid", "cauchy", "tukey"]
CONVEX = [name for name in FORMULAS if name not in NON_CONVEX]
SMOOTH_CONVEX = [name for name in CONVEX if name != "hinge"]


def targets_of(y, loss):
    if loss in REGRESSION:
        return np.reshape(y, (len(y), -1)).astype(float)
    classes = np.unique(y)
    one_hot = (np.asarray(y)[:, None] == classes).astype(float)
    return one_hot if loss == "multinomial" else 2 * one_hot[:, len(classes) == 2 :] - 1


def objective(X, y, weight, bias, *, loss, l2, l1=0.0, sample_weight=None, fit_intercept=None):
    weight = np.asarray(weight, dtype=float)
    z = X @ weight.T + (0 if bias is None else np.asarray(bias, dtype=float))
    losses = FORMULAS[loss](z, targets_of(y, loss)).sum(1)
    return np.average(losses, weights=sample_weight) + l2 / 2 * (weight**2).sum() + l1 * np.abs(weight).sum()


def optimum(X, y, *, loss, l2, l1=0.0, sample_weight=None, fit_intercept=True, box=(-np.inf, np.inf)):
    """Minimise over the positive and negative parts of the weight, which makes the L1 term smooth."""
    X = X.toarray() if scipy.sparse.issparse(X) else np.asarray(X, dtype=float)
    targets = targets_of(y, loss)
    (n, d), k = X.shape, targets.shape[1]
    mass = np.full(n, 1 / n) if sample_weight is None else sample_weight / np.sum(sample_weight)
    if loss == "hinge":
        assert l1 == 0
        return sum(_hinge_optimum(X, column, mass, l2, fit_intercept) for column in targets.T)

    def value_and_gradient(x):
        up, down = x[: 2 * k * d].reshape(2, k, d)
        weight = up - down
        z = X @ weight.T + x[-k:]
        slopes = np.empty_like(z)
        for c, step in enumerate(1e-6 * np.eye(k)):
            slopes[:, c] = (FORMULAS[loss](z + step, targets) - FORMULAS[loss](z - step, targets)).sum(1) / 2e-6
        smooth = (mass[:, None] * slopes).T @ X + l2 * weight
        value = mass @ FORMULAS[loss](z, targets).sum(1) + (l2 / 2 * weight**2 + l1 * (up + down)).sum()
        return value, np.concatenate([(smooth + l1).ravel(), (l1 - smooth).ravel(), mass @ slopes])

    limits = [(0, box[1])] * (k * d) + [(0, -box[0])] * (k * d) + [(None, None) if fit_intercept else (0, 0)] * k
    options = {"ftol": 0, "gtol": 1e-11, "maxiter": 5000, "maxcor": 30}
    start = np.zeros(2 * k * d + k)
    return scipy.optimize.minimize(value_and_gradient, start, jac=True, bounds=limits, options=options).fun


def _hinge_optimum(X, y, mass, l2, fit_intercept):
    """Solve the dual quadratic programme."""
    kernel = (X * y[:, None]) @ (X * y[:, None]).T / l2
    balanced = [{"type": "eq", "fun": lambda a: a @ y, "jac": lambda a: y}] * fit_intercept
    found = scipy.optimize.minimize(
        lambda a: (a @ kernel @ a / 2 - a.sum(), kernel @ a - 1),
        np.zeros(len(y)),
        jac=True,
        method="SLSQP",
        bounds=[(0, limit) for limit in mass],
        constraints=balanced,
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    return -found.fun
