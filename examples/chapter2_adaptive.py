"""SDCA with uniform, shuffled, importance and adaptive sampling, in epochs and in seconds."""

import time
from typing import Any

import torch_erm as erm
from report import Report, crossing, datasets, parser_for, zero_weight

TARGET = 1e-6
# AdaSDCA takes a pass over the data for every step.
ADASDCA_ROWS = 1000


def samplers(problem: erm.Problem) -> dict[str, Any]:
    adaptive = {
        f"AdaSDCA+ {option}, m={m}": erm.AdaptiveSampler.for_problem(problem, 1, m, rule=rule, seed=0)
        for option, rule in (("I", "residue"), ("II", "importance"))
        for m in (2, 10, 50)
    }
    return {
        "uniform": erm.UniformSampler.for_problem(problem, 1, seed=0),
        "shuffled": erm.UniformSampler.for_problem(problem, 1, shuffle=True, seed=0),
        "importance": erm.ImportanceSampler.for_problem(problem, 1, seed=0),
        **adaptive,
        "damped residues": None,
    }


def run(problem: erm.Problem, sampler: Any, most_epochs: int) -> tuple[list[float], list[float]]:
    """Return the seconds spent in epochs, and the relative gap, from the start on."""
    erm.SDCA(zero_weight(problem), problem, seed=0).epoch()
    optimizer = erm.SDCA(zero_weight(problem), problem, sampler, seed=0)
    seconds, gaps = [0.0], [1.0]
    while gaps[-1] > TARGET and len(gaps) <= most_epochs:
        start = time.perf_counter()
        optimizer.epoch()
        seconds.append(seconds[-1] + time.perf_counter() - start)
        gaps.append(optimizer.gap() / optimizer.objective())
    return seconds, gaps


def main(arguments: list[str] | None = None) -> None:
    options = parser_for("chapter2", __doc__).parse_args(arguments)
    report, most, whole, small = Report(options.out), 10 if options.quick else 400, {}, {}
    for name, X, y in datasets(options, "w8a", "mushrooms", "ijcnn1"):
        for loss in ("squared", "smoothed_hinge"):
            problem, title = erm.Problem(X, y, loss=loss, fit_intercept=False), f"{name}, {loss}"
            for label, sampler in samplers(problem).items():
                seconds, gaps = run(problem, sampler, most)
                report.curve(title, label, range(len(gaps)), gaps, "epochs", "relative gap")
                report.curve(title, label, seconds, gaps, "seconds", "relative gap")
                epochs, time_taken = (crossing(xs, gaps, TARGET) for xs in (range(len(gaps)), seconds))
                whole.setdefault(label, {})[title] = (
                    f"{epochs:.0f} ({time_taken:.2f} s)" if epochs <= most else f"over {most}"
                )
            rows = slice(None, None, max(1, len(y) // ADASDCA_ROWS))
            problem = erm.Problem(X[rows], y[rows], loss=loss, fit_intercept=False)
            exact = erm.AdaptiveSampler.for_problem(problem, 1, rule="exact", seed=0)
            for label, sampler in {**samplers(problem), "AdaSDCA": exact}.items():
                gaps = run(problem, sampler, most)[1]
                report.curve(
                    f"{title}, {problem.num_examples} rows", label, range(len(gaps)), gaps, "epochs", "relative gap"
                )
                small.setdefault(label, {})[title] = crossing(range(len(gaps)), gaps, TARGET)
    for caption, table in (("all rows", whole), (f"about {ADASDCA_ROWS} rows", small)):
        header = ["Sampling", *table.get("uniform", ())]
        report.table(
            f"Epochs to a relative gap of {TARGET}, {caption}",
            header,
            [[key, *row.values()] for key, row in table.items()],
        )
    report.plot()


if __name__ == "__main__":
    main()
