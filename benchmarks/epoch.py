"""The cost of a serial SDCA epoch: against SciPy's two products, and as the data grows. Also a solve's memory."""

import functools

import numpy as np
import torch

import torch_erm as erm
from timing import interleaved, peak_growth, print_machine, print_table
from workloads import libsvm, text_like

LOSSES = ["squared", "smoothed_hinge", "logistic"]


def epoch_of(X: object, y: np.ndarray, loss: str) -> object:
    problem = erm.Problem(X, y, loss=loss, fit_intercept=False)
    weight = torch.zeros(1, problem.num_features, dtype=torch.float64)
    return erm.SDCA([weight], problem, erm.UniformSampler.for_problem(problem, 1, seed=0)).epoch


def against_scipy(name: str, X: object, y: np.ndarray) -> list[object]:
    weight = np.ones(X.shape[1])
    tasks = {loss: epoch_of(X, y, loss) for loss in LOSSES} | {"scipy": lambda: (X @ weight, X.T @ y)}
    seconds = interleaved(tasks, 21)
    return [name, 1e3 * seconds["scipy"], *(seconds[loss] / seconds["scipy"] for loss in LOSSES)]


def main() -> None:
    print_machine("scipy")
    small = text_like(10**7)
    rows = [against_scipy("text-like, 10⁷ non-zeros", *small), against_scipy("w8a", *libsvm("w8a.bz2"))]
    print_table(["Data", "SciPy, ms", *LOSSES], rows)

    data = {"10⁷": small, "10⁸": text_like(10**8)}
    seconds = interleaved({name: epoch_of(*each, "logistic") for name, each in data.items()}, 7)

    def solve(X: object, y: np.ndarray) -> None:
        erm.solve(erm.Problem(X, y, loss="logistic"), method="sdca")

    solve(*small)
    rows = []
    for name, (X, y) in data.items():
        growth = peak_growth(functools.partial(solve, X, y))
        sizes = [(X.data.nbytes + X.indices.nbytes) / 1e6, growth / 1e6, growth / 8 / sum(X.shape)]
        rows.append([name, 1e3 * seconds[name], seconds[name] / seconds["10⁷"], *sizes])
    print_table(
        ["Non-zeros", "Epoch, ms", "Growth", "Matrix, MB", "Solve's peak, MB", "Numbers per row and column"], rows
    )


if __name__ == "__main__":
    main()
