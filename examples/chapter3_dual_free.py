"""dfSDCA beside SGD and SAG, under several serial samplings, and with chunks in place of single examples."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse.linalg
from sklearn.linear_model import LogisticRegression, SGDClassifier

import torch_erm as erm
from report import Report, crossing, datasets, parser_for, zero_weight

TARGET = 1e-8


def dfsdca_errors(problem: erm.Problem, sampler: Any, optimum: float, epochs: int) -> list[float]:
    optimizer = erm.DFSDCA.for_problem(zero_weight(problem), problem, sampler)
    errors = [optimizer.objective() - optimum]
    while len(errors) <= epochs and errors[-1] > 1e-13:
        optimizer.epoch()
        errors.append(optimizer.objective() - optimum)
    return errors


def baseline_errors(problem: erm.Problem, X: Any, y: np.ndarray, optimum: float, epochs: int) -> dict[str, list[float]]:
    sgd = SGDClassifier("log_loss", alpha=problem.l2, fit_intercept=False, random_state=0)
    errors = {name: [np.log(2) - optimum] for name in ("SGD", "SAG")}
    for epoch in range(1, epochs + 1):
        # SAG cannot be continued, so it starts again each time, from the same seed, and warns that it was stopped.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sag = LogisticRegression(solver="sag", fit_intercept=False, tol=0, max_iter=epoch, random_state=0).fit(X, y)
        errors["SAG"].append(problem.objective(sag.coef_) - optimum)
        errors["SGD"].append(problem.objective(sgd.partial_fit(X, y, [-1, 1]).coef_) - optimum)
    return errors


def loads_of(sampler: Any, costs: np.ndarray) -> np.ndarray:
    """Return the non-zeros that each worker gets in each step of an epoch."""
    if isinstance(sampler, erm.ChunkSampler):
        return np.array([[costs[chunk.numpy()].sum() for chunk in sampler.split(batch)] for batch in sampler])
    return costs[list(sampler)]


def main(arguments: list[str] | None = None) -> None:
    options = parser_for("chapter3", __doc__).parse_args(arguments)
    report, epochs, serial, parallel = Report(options.out), 3 if options.quick else 30, [], []
    for name, X, y in datasets(options, "w8a", "protein"):
        X = X / scipy.sparse.linalg.norm(X, axis=1).max()
        problem, rng = erm.Problem(X, y, loss="logistic", fit_intercept=False), np.random.default_rng(0)
        optimum = erm.solve(problem, tol=1e-13).objective
        samplers = {
            "uniform": erm.UniformSampler.for_problem(problem, 1, seed=0),
            "importance": erm.ImportanceSampler.for_problem(problem, 1, seed=0),
            **{f"random {c}": erm.ImportanceSampler(rng.uniform(1, c, len(y)), 1, seed=0) for c in (2, 3, 5)},
        }
        curves = {f"dfSDCA, {label}": dfsdca_errors(problem, each, optimum, epochs) for label, each in samplers.items()}
        for label, errors in (curves | baseline_errors(problem, X, y, optimum, epochs)).items():
            report.curve(f"{name}, serial", label, range(len(errors)), errors, "epochs", "error")
            serial.append([name, label, crossing(range(len(errors)), errors, TARGET)])
        for workers in (5, 20):
            for label, kind in (("examples", erm.UniformSampler), ("chunks", erm.ChunkSampler)):
                loads = loads_of(kind.for_problem(problem, workers, seed=0), X.getnnz(1))
                errors = dfsdca_errors(problem, kind.for_problem(problem, workers, seed=0), optimum, 4 * epochs)
                # A step lasts as long as its busiest worker does.
                times = np.arange(len(errors)) * loads.max(1).sum() / X.nnz
                report.curve(
                    f"{name}, parallel", f"{workers} {label}", times, errors, "passes by the busiest worker", "error"
                )
                waiting = float(np.mean(loads.max(1) - loads.mean(1)))
                parallel.append(
                    [name, workers, label, waiting, float(loads.mean()), float(crossing(times, errors, TARGET))]
                )
    report.table(f"Epochs to an error of {TARGET}", ["Data", "Method", "Epochs"], serial)
    header = ["Data", "Workers", "Unit", "Waiting, non-zeros", "Working, non-zeros", f"Time to {TARGET}, passes"]
    report.table("Chunking", header, parallel)
    report.plot(2)


if __name__ == "__main__":
    main()
