"""The gain of importance minibatches over uniform ones: in theory, and measured to an error of 1e-10."""

import sys
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import torch_erm as erm
from report import Report, crossing, datasets, parser_for, zero_weight

TARGET = 1e-10
# The published gains behave as if both runs had this many more epochs for each example in a batch. Reading the error
# once every `size` epochs adds half of one on average, and counting those readings from 1 adds a whole one.
READING_DELAY = 1.5
NORMS = ["uniform", "chisq100", "chisq10", "chisq1", "extreme"]


def problem_of(X: Any, y: np.ndarray) -> erm.Problem:
    largest_norm = scipy.sparse.linalg.norm(X, axis=1).max()
    # Dense rows are faster where few entries are zero, and the theory counts non-zeros either way.
    X = X.toarray() if X.nnz > 0.5 * np.prod(X.shape) else X
    return erm.Problem(X, y, loss="logistic", l2=largest_norm / len(y), fit_intercept=False)


def with_constant(X: Any) -> Any:
    return scipy.sparse.hstack([X, np.ones((X.shape[0], 1))], "csr")


def samplers_of(problem: erm.Problem, size: int, seed: int = 0) -> dict[str, Any]:
    importance = erm.BucketSampler.for_problem(problem, size, bound="thesis", seed=seed)
    return {"uniform": erm.UniformSampler.for_problem(problem, size, seed=seed), "importance": importance}


def predicted_gain(problem: erm.Problem, size: int) -> float:
    uniform, importance = (erm.step_size(problem, each, bound="thesis") for each in samplers_of(problem, size).values())
    return importance / uniform


def errors_of(problem: erm.Problem, sampler: Any, optimum: float) -> tuple[list[int], list[float]]:
    optimizer = erm.DFSDCA.for_problem(zero_weight(problem), problem, sampler, bound="thesis")
    epochs, errors = [0], [optimizer.objective() - optimum]
    while errors[-1] > TARGET and epochs[-1] < 10_000:
        stride = 1 + epochs[-1] // 30
        for _ in range(stride):
            optimizer.epoch()
        epochs.append(epochs[-1] + stride)
        errors.append(optimizer.objective() - optimum)
    return epochs, errors


def measured_gains(uniform: float, importance: float, size: int) -> tuple[float, float]:
    """Return the ratio of the epochs as they are, and as a coarse reading would find it."""
    delay = READING_DELAY * size
    return uniform / importance, (uniform + delay) / (importance + delay)


def gains(report: Report, name: str, problem: erm.Problem, sizes: list[int], repeats: int) -> list[str]:
    optimum, cells = erm.solve(problem, tol=1e-13).objective, []
    for size in sizes:
        epochs = {"uniform": 0.0, "importance": 0.0}
        for seed in range(repeats):
            for label, sampler in samplers_of(problem, size, seed).items():
                curve = errors_of(problem, sampler, optimum)
                epochs[label] += crossing(*curve, TARGET) / repeats
                if seed == 0 and size in (sizes[0], sizes[-1]):
                    report.curve(name, f"{label}, batch {size}", *curve, "epochs", "error")
        found = predicted_gain(problem, size), *measured_gains(epochs["uniform"], epochs["importance"], size)
        cells.append(" : ".join(f"{gain:.3g}" for gain in found))
    print(name, *cells, sep=" | ", file=sys.stderr, flush=True)
    return cells


def alternation(problem: erm.Problem) -> list[list[Any]]:
    """Return how far the probabilities move in each round of the alternating scheme, from uniform buckets."""
    sampler, moves = erm.BucketSampler(np.ones(problem.num_examples), 8, buckets="random", seed=0), []
    for _ in range(6):
        scores = erm.eso(problem, sampler, bound="thesis") + problem.num_examples * problem.l2 / problem.loss.smoothness
        before, sampler = sampler.probabilities, erm.BucketSampler(scores, 8, buckets=sampler.buckets)
        moves.append(sampler.probabilities - before)
    return [
        ["largest", *(float(move.abs().max()) for move in moves)],
        ["norm", *(float(move.norm()) for move in moves)],
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for("chapter4", __doc__)
    parser.add_argument(
        "--tables", nargs="*", default=["4.1", "4.3", "4.4", "4.6"], choices=["4.1", "4.3", "4.4", "4.6"]
    )
    parser.add_argument("--norms", nargs="*", default=NORMS, choices=NORMS, help="the rows of the generated tables")
    parser.add_argument("--repeats", type=int, default=1, help="runs to average over")
    options = parser.parse_args(arguments)
    report, sizes = Report(options.out), [1, 4] if options.quick else [1, 2, 4, 8, 16, 32]
    header = ["Data", *(f"τ = {size}" for size in sizes)]
    for name, X, y in datasets(options, "w8a") if "4.1" in options.tables else ():
        rows = alternation(problem_of(with_constant(X), y))
        report.table(f"Table 4.1: the change in the probabilities on {name}", ["Round", *map(str, range(1, 7))], rows)
    for table, width, density in (("4.3", 10_000, 0.1), ("4.4", 1000, 0.8)):
        if table in options.tables:
            rows, shape = [], (300, 20) if options.quick else (50_000, width)
            for norms in options.norms:
                problem = problem_of(*erm.make_uneven_rows(*shape, density=density, norms=norms, seed=0))
                rows.append([norms, *gains(report, f"{norms}, density {density}", problem, sizes, options.repeats)])
            report.table(f"Table {table}: predicted : measured : coarsely read gain at density {density}", header, rows)
    if "4.6" in options.tables:
        rows = [
            [name, *gains(report, name, problem_of(with_constant(X), y), sizes, options.repeats)]
            for name, X, y in datasets(options, "ijcnn1", "protein", "w8a", "aloi")
        ]
        report.table("Table 4.6: predicted : measured : coarsely read gain", header, rows)
    report.plot(5 if len(options.tables) > 1 else 3)


if __name__ == "__main__":
    main()
