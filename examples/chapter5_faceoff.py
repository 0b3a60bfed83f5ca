"""Primal against dual coordinate descent, both with importance sampling, in passes over the non-zeros."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import torch_erm as erm
from report import Report, crossing, datasets, parser_for, zero_weight

TARGET = 1e-9


def worst_for_the_dual(n: int, d: int, density: float) -> tuple[Any, np.ndarray]:
    """Return entries of ±1 in rows that are either full or hold a single one, so that the columns are all alike."""
    rng, X = np.random.default_rng(0), np.zeros((n, d))
    X[np.arange(n), np.arange(n) % d] = 1
    X[: round((density * d - 1) * n / (d - 1))] = 1
    return scipy.sparse.csr_matrix(X * rng.choice([-1, 1], X.shape)), rng.choice([-1.0, 1.0], n)


def face_off(report: Report, name: str, X: Any, y: np.ndarray) -> list[Any]:
    X = X / scipy.sparse.linalg.norm(X, axis=1).mean()
    problem = erm.Problem(X, y, loss="logistic", fit_intercept=False)
    optimum, advice, passes = erm.solve(problem, tol=1e-13).objective, erm.advise(problem), {}
    sampler, lengths = erm.ImportanceSampler.for_problem(problem, 1, seed=0), X.getnnz(1)
    # SDCA counts examples, and importance sampling favours the long ones.
    dual_pass = float(sampler.probabilities.numpy() @ lengths / lengths.mean())
    for side, optimizer, scale in (
        ("primal", erm.BlockCoordinateDescent.for_problem(zero_weight(problem), problem, seed=0), 1.0),
        ("dual", erm.SDCA.for_problem(zero_weight(problem), problem, sampler), dual_pass),
    ):
        work, errors = [0.0], [optimizer.objective() - optimum]
        while errors[-1] > TARGET and len(errors) < 1000:
            optimizer.epoch()
            work.append(scale * optimizer.effective_passes)
            errors.append(optimizer.objective() - optimum)
        report.curve(name, side, work, errors, "passes", "error")
        passes[side] = crossing(work, errors, TARGET)
    predicted = advice.primal_complexity / advice.dual_complexity
    return [name, advice.primal_cost, advice.dual_cost, predicted, passes["primal"] / passes["dual"]]


def main(arguments: list[str] | None = None) -> None:
    options = parser_for("chapter5", __doc__).parse_args(arguments)
    report, rows = Report(options.out), []
    for n in [100] if options.quick else [100, 1000, 10_000]:
        for density in (0.03, 0.1, 1.0):
            rows.append(face_off(report, f"{n} × 100, {density:.0%} full", *worst_for_the_dual(n, 100, density)))
    rows += [face_off(report, *each) for each in datasets(options, "leu", "news20")]
    header = ["Data", "C_P", "C_D", "Predicted T_P / T_D", "Measured"]
    report.table(f"Primal over dual passes to an error of {TARGET}, with rows scaled to a mean norm of 1", header, rows)
    report.plot()


if __name__ == "__main__":
    main()
