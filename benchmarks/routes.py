"""What each specialised route gains: the time of a job with the route switched off, over its time with it.

A route that gains less than 1.3 times on every kind of job should be deleted.
"""

import argparse
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import paths
import probes
import torch_erm as erm
from timing import interleaved, print_machine, print_row
from torch_erm.solver import _plan
from workloads import aloi, libsvm, ridge_data, sections

# Steps within a method, each with a name whose replacement switches it off.
STEPS = {
    "compiled steps on a tiny set": ("_methods.proximal._stored_set._TINY_SET", 0),
    "dual Newton": ("_methods.proximal._dual_newton._FEWEST_COLUMNS", math.inf),
    "one Gram matrix of all features": ("_methods.proximal._working_set._WHOLE_GRAM", 0),
    "Newton steps on groups": ("_methods.proximal._group_descent._MOST_IN_A_NEWTON_STEP", 0),
    "continuation": ("_methods.proximal._working_set_newton._WEAK", math.inf),
    "Point-SAGA start": ("_methods.chunked._point_saga._FEWEST_EXAMPLES", math.inf),
    "block Jacobi": ("_methods.chunked._block_jacobi._SHARE_OF_MEMORY", 0),
    "float32 Gram products": ("solver._build._ROWS_FOR_A_REFINEMENT", math.inf),
    "Gram matrices in tiles": ("torch_erm_kernels.cpu.tiles.WIDEST", 0),
    "sparse products in vector lanes": ("torch_erm_kernels.cpu.linear._WORK_FOR_LANES", math.inf),
    "certificates from sums": ("_certificate._from_sums._SHARE_OF_TOL", 0),
    "eigenvectors for many penalties": ("_methods.direct._shifted._MANY_SHIFTS", math.inf),
    "penalties that share a pass": ("_methods.direct._kernel_ridge._MOST_WEIGHTS", 0),
    "Anderson's extrapolation": ("_methods.proximal._anderson._extrapolated", lambda history, size: history[-1]),
    "extrapolated starts": ("solver._start.progress_beyond", lambda *penalties: 0.0),
    "a rescaled Gram matrix": ("_methods.proximal._stored_set._MOST_GROWTH", 1),
    "a metric from a sample": ("_methods.chunked._base._ROWS_FOR_A_FEATURE", math.inf),
    "momentum between epochs": ("optim._sdca_momentum._FAST", math.inf),
    "SDCA for a softmax on text": ("solver._conditions._is_wide_text", lambda facts: False),
}


class Job(NamedTuple):
    route: str
    name: str
    load: Callable[[], Any]
    options: dict[str, Any]
    run: Callable[..., Any] = erm.solve


def dense(name: str) -> Callable[[], Any]:
    return lambda: (libsvm(name)[0].toarray(), libsvm(name)[1])


def ridge(n: int, d: int, k: int = 1, dtype: Any = np.float64) -> Callable[[], Any]:
    return lambda: (lambda X, y, _: (X.astype(dtype), y))(*ridge_data(n, d, k))


def wide() -> Any:
    return paths.correlated(400, 20_000, 30)[::2]


def jobs() -> list[Job]:
    heart, leu, cpusmall = dense("heart_scale.bz2"), dense("leu.bz2"), dense("cpusmall.bz2")
    squared, logistic, softmax = ({"loss": loss} for loss in ("squared", "logistic", "multinomial"))
    lasso_path = functools.partial(erm.regularization_path, l1="auto")
    ridge_path, news20 = functools.partial(erm.regularization_path, l2="auto"), lambda: paths.news20()[:2]
    long_path = functools.partial(ridge_path, l2=np.geomspace(1, 1e-4, 100))
    w8a, aloi_200 = functools.partial(libsvm, "w8a.bz2"), functools.partial(aloi, 200)
    covtype, in_fives = (lambda: paths.covtype()[:2]), {"groups": np.arange(400) // 5, "l1": 0.005}
    one_free = {"penalty_weight": np.arange(3200) > 0}
    return [
        Job("kernel_ridge", "ridge, 1,000 × 5,000", ridge(1000, 5000), squared),
        Job("normal_equations", "lasso path, covtype", covtype, squared | {"l2": 0}, lasso_path),
        Job("row_space", "logistic, leu", leu, logistic),
        Job("tiny_newton", "logistic, heart", heart, logistic),
        Job("tiny_dual_ascent", "hinge, heart", heart, {"loss": "hinge", "fit_intercept": False}),
        Job("screened_path", "lasso path, leu", leu, squared | {"l2": 0}, lasso_path),
        Job("subsampled_newton", "softmax, aloi-200", aloi_200, softmax),
        Job("chunked_lbfgs", "one against the rest, sections", sections, logistic),
        Job("interior_point", "median, cpusmall", cpusmall, {"loss": "quantile", "l1": 1e-3}),
        Job("lbfgs_per_output", "7 classes, raw covtype", dense("covtype_sample50k.bz2"), logistic),
        Job("proximal_newton_per_output", "L1, 20 classes, news20", probes.news20, logistic | {"l1": 1e-4}),
        Job("sdca_start", "squared hinge, w8a", w8a, {"loss": "squared_hinge"}),
        Job("compiled steps on a tiny set", "logistic L1 path, heart", heart, logistic | {"l2": 0}, lasso_path),
        Job("compiled steps on a tiny set", "logistic L1 path, leu", leu, logistic | {"l2": 0}, lasso_path),
        Job("dual Newton", "ridge with a free weight, 24 × 3,200", ridge(24, 3200), squared | one_free),
        Job("one Gram matrix of all features", "group lasso, 50,000 × 400", ridge(50_000, 400), squared | in_fives),
        Job("Newton steps on groups", "cpusmall", cpusmall, squared | {"groups": np.arange(12) // 3, "l1": 0.01}),
        Job("continuation", "weak lasso, 200 × 5,000, 2 targets", ridge(200, 5000, 2), squared | {"l1": 1e-4}),
        Job("Point-SAGA start", "softmax, aloi-200", aloi_200, softmax),
        Job("block Jacobi", "softmax, a network's features", probes.network_features, softmax),
        Job("float32 Gram products", "ridge, 40,000 × 1,100", ridge(40_000, 1100, 1, np.float32), squared),
        Job("Gram matrices in tiles", "ridge, 100,000 × 100", ridge(100_000, 100), squared),
        Job("sparse products in vector lanes", "softmax, protein", functools.partial(libsvm, "protein.bz2"), softmax),
        Job("certificates from sums", "lasso path, covtype", covtype, squared | {"l2": 0}, lasso_path),
        Job("eigenvectors for many penalties", "ridge path, 3,000 × 600", ridge(3000, 600), squared, long_path),
        Job("penalties that share a pass", "ridge folds, 300 × 5,000", ridge(300, 5000), squared, erm.cross_validate),
        Job("Anderson's extrapolation", "lasso path, news20", news20, squared | {"l2": 0}, lasso_path),
        Job("extrapolated starts", "logistic L2 path, news20", news20, logistic, ridge_path),
        Job("a rescaled Gram matrix", "logistic L1 path, 400 × 20,000", wide, logistic | {"l2": 0}, lasso_path),
        Job("a metric from a sample", "softmax, sections", sections, softmax),
        Job("momentum between epochs", "weak squared hinge, news20", news20, {"loss": "squared_hinge", "l2": 1e-6}),
        Job("SDCA for a softmax on text", "news20", probes.news20, softmax),
    ]


def switched_off(route: str) -> Any:
    if route in STEPS:
        name, value = STEPS[route]
        return mock.patch(name if name.startswith("torch_erm_kernels") else f"torch_erm.{name}", value)
    table = next(
        each for name, each in vars(_plan).items() if name.isupper() and isinstance(each, dict) and route in each
    )
    return mock.patch.dict(table, {route: lambda facts: False})


def compare(job: Job, repeats: int) -> list[Any]:
    X, y = job.load()

    def run() -> None:
        job.run(erm.Problem(X, y, **job.options), seed=0)

    def run_without() -> None:
        with switched_off(job.route):
            run()

    once = interleaved({"on": run, "off": run_without}, 1)
    seconds = interleaved({"on": run, "off": run_without}, repeats) if max(once.values()) < 0.3 else once
    return [job.route, job.name, 1e3 * seconds["on"], 1e3 * seconds["off"], seconds["off"] / seconds["on"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=[""], help="run the routes whose names contain one of these")
    parser.add_argument("--repeats", type=int, default=15)
    options = parser.parse_args()
    print_machine()
    print_row(header := ["Route", "Job", "With, ms", "Without, ms", "Gain"])
    print_row(["---"] * len(header))
    for job in jobs():
        if any(part in job.route for part in options.only):
            print_row(compare(job, options.repeats))


if __name__ == "__main__":
    main()
