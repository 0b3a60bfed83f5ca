"""The block rules on least squares plus a cosine, which is not convex, and gradient descent across a plateau."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

import torch_erm as erm
from report import Report, crossing, parser_for

TARGET = 1e-4
RULES = [("full", 1), ("cyclic", 1), ("uniform", 1), ("importance", 1), ("greedy", 1)]
RULES += [("uniform", 10), ("bucket", 10), ("greedy", 10)]


def wavy(m: int, n: int) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """Return ``f(x) = ‖Ax - b‖² / 2m + cos(c·x) / m`` and its smoothness matrix."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((size, n)))[0] for size in (m, n))
    A = torch.tensor(left * np.linspace(1 / m, 1, n) @ right.T)
    b, c = A @ torch.tensor(rng.standard_normal(n)), torch.tensor(rng.standard_normal(n) / math.sqrt(n))
    return lambda x: ((A @ x - b).square().sum() / 2 + torch.cos(c @ x)) / m, (A.T @ A + c.outer(c)) / m


def block_rules(report: Report, quick: bool) -> None:
    (m, n), rows = (40, 12) if quick else (1000, 100), {}
    function, smoothness = wavy(m, n)
    for title, l1 in (("smooth", 0.0), ("with L1", 1 / (2 * m))):
        for rule, size in RULES:
            x = torch.zeros(n, dtype=torch.float64, requires_grad=True)
            optimizer = erm.BlockCoordinateDescent([x], smoothness, rule=rule, block_size=size, l1=l1, seed=0)
            # The same measure for every rule, although theirs depend on the block size.
            judge = erm.BlockCoordinateDescent([x], smoothness, l1=l1)
            closure = lambda x=x: function(x)  # noqa: E731
            steps, measures, first = [0], [1.0], judge.stationarity(closure)
            while measures[-1] > TARGET and steps[-1] < (20 if quick else 20_000):
                for _ in range(1 + steps[-1] // 50):
                    optimizer.step(closure)
                steps.append(optimizer.iterations)
                measures.append(judge.stationarity(closure) / first)
            label = rule if size == 1 else f"{rule}, {size} at a time"
            report.curve(title, label, steps, measures, "iterations", "relative stationarity")
            rows.setdefault(label, []).append(float(np.ceil(crossing(steps, measures, TARGET))))
    table = [[label, *row] for label, row in rows.items()]
    report.table(f"Iterations to cut the stationarity to {TARGET} of its start", ["Rule", "Smooth", "With L1"], table)


def plateau(report: Report, quick: bool) -> None:
    # With u = c x - π, the slope and the curvature vanish together where tan u = u and c² cos u = -1.
    c = math.sqrt(-1 / math.cos(brentq(lambda u: math.tan(u) - u, 4, 4.7)))

    def function(x: Tensor) -> Tensor:
        return ((x - math.pi / c) ** 2 / 2 + torch.cos(c * x)).sum()

    grid = torch.linspace(-3, 6, 200)
    report.curve(f"plateau, c = {c:.3f}", "f", grid.tolist(), [float(function(x)) for x in grid], "x", "f", log=False)
    x, smoothness = torch.tensor([6.0], dtype=torch.float64, requires_grad=True), 1 + c * c
    optimizer, errors, measures = erm.BlockCoordinateDescent([x], smoothness, rule="full"), [], []
    for _ in range(20 if quick else 1000):
        errors.append(float(optimizer.step(lambda: function(x)).detach()) + 1)
        measures.append(optimizer.stationarity())
    # Each step lowers f by at least the stationarity over L, and f cannot fall by more than the first error.
    steps = np.arange(1, len(errors) + 1)
    bound = smoothness * errors[0] / steps
    for label, values in (("error", errors), ("stationarity", measures), ("bound on the stationarity", bound)):
        report.curve("gradient descent on the plateau", label, steps, values, "iterations", "value")
    row = [c, errors[-1], measures[-1], float(bound[-1])]
    report.table(f"The plateau, after {len(errors)} steps", ["c", "Error", "Stationarity", "Its bound"], [row])


def main(arguments: list[str] | None = None) -> None:
    options = parser_for("chapter6", __doc__).parse_args(arguments)
    report = Report(options.out)
    block_rules(report, options.quick)
    plateau(report, options.quick)
    report.plot(2)


if __name__ == "__main__":
    main()
