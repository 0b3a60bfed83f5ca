"""Seconds from arrays in memory to a relative error of 1e-6: ``solve`` against its peers.

Each package runs in a process of its own, one at a time, so that a run can be cut off and no thread pools meet. Each
solver is given ever tighter tolerances until an independent evaluation finds it accurate, and is timed at that one.
"""

import argparse
import collections
import json
import math
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.special

from apart import Worker
from contenders import contenders, ours
from model_contenders import is_a_model, model_contenders
from timing import print_machine, print_row, print_table

TARGET = 1e-6
TOLERANCES = [10.0**-exponent for exponent in range(14)]
PLOTTED = ["a9a logistic l2=3.1e-05 +b", "imdb logistic l2=0.01/n", "heart hinge l2=0.0037"]
LOSSES = {
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "logistic": lambda z, y: np.logaddexp(0, -y * z),
    "hinge": lambda z, y: np.maximum(0, 1 - y * z),
    "squared_hinge": lambda z, y: np.maximum(0, 1 - y * z) ** 2 / 2,
    "smoothed_hinge": lambda z, y: scipy.special.huber(1, np.maximum(0, 1 - y * z)),
    "poisson": lambda z, y: np.exp(z) - y * z + scipy.special.xlogy(y, y) - y,
    "quantile": lambda z, y: np.abs(z - y) / 2,
}


def objective(X: Any, y: np.ndarray, weight: Any, bias: Any, options: dict[str, Any]) -> float:
    weight = np.asarray(weight, dtype=np.float64).clip(*options.get("box", (-np.inf, None)))
    z = X @ weight.T + bias + np.reshape(options.get("offset", 0.0), (-1, 1))
    if options["loss"] == "multinomial":
        losses = -scipy.special.log_softmax(z, 1)[np.arange(len(y)), np.unique(y, return_inverse=True)[1]]
    else:
        targets = 2 * y - 1 if options["loss"] == "logistic" and y.ndim == 2 else y.reshape(z.shape)
        losses = LOSSES[options["loss"]](z, targets).sum(1)
    factors = options.get("penalty_weight", 1.0)
    norms = np.bincount(options["groups"], (weight**2).sum(0)) ** 0.5 if "groups" in options else np.abs(weight)
    return float(
        losses.mean() + options["l2"] / 2 * (factors * weight**2).sum() + options["l1"] * (factors * norms).sum()
    )


def peers_for(X: Any, y: np.ndarray, options: dict[str, Any]) -> dict[str, Any]:
    return model_contenders(X, y, **options) if is_a_model(y, **options) else contenders(X.shape, **options)


def timed(data: Any, name: str, tol: float, is_first: bool, started: Callable[[], None]) -> tuple[float, float]:
    X, y, options = data

    def fit(X: Any, y: np.ndarray, tol: float, options: dict[str, Any] = options) -> Any:
        is_ours = name.startswith("ours")
        return (ours(name.split()[1], **options) if is_ours else peers_for(X, y, options)[name])(X, y, tol)

    if is_first:
        # Imports and compilation happen here, off the clock.
        rows = slice(None, None, 1 if name.startswith("ours") and X.size < 2e7 else max(1, len(y) // 200))
        is_narrowed = name.startswith(("skglm", "glum")) and not options.keys() & {"groups", "penalty_weight"}
        few = options | ({"offset": options["offset"][rows]} if "offset" in options else {})
        fit(X[rows][:, :999] if is_narrowed else X[rows], y[rows], 1e-2, few)
    started()
    # A short run right after a pause mostly times the waking of caches and threads, so it is repeated.
    times: list[float] = []
    while sum(times) < 0.1 and len(times) < 9:
        start = time.perf_counter()
        model = fit(X, y, tol)
        times.append(time.perf_counter() - start)
    return statistics.median_low(times), objective(X, y, *model, options)


class Workers:
    """One for each package."""

    def __init__(self) -> None:
        self._workers: dict[str, Worker] = collections.defaultdict(Worker)
        self._warm: dict[str, Any] = {}

    def run(self, data: Any, name: str, tol: float, cap: float) -> tuple[float, float] | str:
        """Return the seconds and the objective, or why there are none."""
        is_first, self._warm[name] = self._warm.get(name) is not data, data
        return self._workers[name.split()[0]].holding(data).run(timed, (name, tol, is_first), cap)


def loosest_tolerance(
    workers: Workers, data: Any, name: str, optimum: float, cap: float, rival: float, trace: list[tuple[float, float]]
) -> tuple[float, float] | str:
    """Return the tolerance and its seconds. A solver drops out once it is clearly slower than ``rival``.

    ``trace`` receives each run's seconds and error.
    """

    def attempt(tol: float) -> str | None:
        outcome = workers.run(data, name, tol, min(cap, 2 * rival + 1))
        if isinstance(outcome, str):
            return outcome
        trace.append((outcome[0], outcome[1] / optimum - 1))
        if trace[-1][1] < -1e-7:
            raise RuntimeError(f"{name} is below the optimum by {-trace[-1][1]:.1e}")
        return None

    for tol in TOLERANCES:
        if failure := attempt(tol):
            return failure
        seconds, error = trace[-1]
        if error <= TARGET:
            is_enough = len(trace) > 1 and not attempt(3 * tol) and trace[-1][1] <= TARGET
            return (3 * tol, trace[-1][0]) if is_enough else (tol, seconds)
        if seconds > 1.5 * rival and (seconds > 0.5 or (len(trace) > 1 and trace[-2][0] > 1.5 * rival)):
            return f"error {error:.0e} after {seconds:.3g} s"
        if tol < 1e-6 and trace[-3][1] == error:
            break
    return f"stalls at an error of {trace[-1][1]:.0e}"


def compare(
    workers: Workers, workload: Any, cap: float, repeats: int, peers: list[str], samplings: bool
) -> dict[str, Any]:
    import torch_erm as erm

    X, y, options = data = workload.load()
    default = erm.solve(erm.Problem(X, y, **options), seed=0)
    optimum = workload.optimum
    if optimum is None:
        tight = erm.solve(erm.Problem(X, y, **options), tol=1e-8, warm_start=default)
        optimum = objective(X, y, tight.weight.numpy(), tight.bias.numpy(), options)
    found, traces, rival = {}, collections.defaultdict(list), math.inf
    for name in (name for name in peers_for(X, y, options) if any(part in name for part in peers)):
        found[name] = loosest_tolerance(workers, data, name, optimum, cap, rival, traces[name])
        rival = rival if isinstance(found[name], str) else min(rival, found[name][1])
    for name in ["ours auto", *["ours residues", "ours shuffled"] * (samplings and default.method == "sdca")]:
        patience = 20 * found["ours auto"][1] if "ours auto" in found else math.inf
        found[name] = loosest_tolerance(workers, data, name, optimum, cap, patience, traces[name])
    finalists = {
        name: outcome[0]
        for name, outcome in found.items()
        if not isinstance(outcome, str) and (name.startswith("ours") or outcome[1] <= 1.5 * rival)
    }
    finalists["ours auto certified"] = TARGET
    times: dict[str, list[float]] = {name: [] for name in finalists}
    for _ in range(repeats):
        for name, tol in finalists.items():
            outcome = workers.run(data, name, tol, cap)
            # A peer that is cut off counts as done by then.
            late = math.inf if name.startswith("ours") else cap
            times[name].append(late if isinstance(outcome, str) else outcome[0])
    seconds = {name: statistics.median(each) for name, each in times.items()}
    return {
        "name": workload.name,
        "method": default.method,
        "certified": default.converged,
        "seconds": seconds,
        "search": found,
        "traces": traces,
        "cap": cap,
    }


def row_of(record: dict[str, Any]) -> list[Any]:
    """Where nobody else finished, the ratio is a lower bound, and is written with a > sign."""
    seconds, search = record["seconds"], record["search"]
    mine, peers = seconds["ours auto"], {name: each for name, each in seconds.items() if "ours" not in name}
    if best := min(peers, key=peers.__getitem__, default=None):
        against = [best, 1e3 * peers[best], peers[best] / mine]
    elif any("ours" not in name for name in search):
        against = ["none finished", f"> {1e3 * record['cap']:,.0f}", f"> {record['cap'] / mine:.3g}"]
    else:
        against = ["none states it", "", ""]
    shuffled: Any = seconds["ours shuffled"] / seconds["ours residues"] if "ours shuffled" in seconds else ""
    if not shuffled and "ours shuffled" in search:
        longest = max(spent for spent, _ in record["traces"]["ours shuffled"])
        shuffled = f"> {longest / seconds['ours residues']:.3g}"
    certified = 1e3 * seconds["ours auto certified"] if record["certified"] else "no"
    return [record["name"], record["method"], 1e3 * mine, certified, *against, shuffled]


def plot(records: list[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    shown = [record for record in records if record["name"] in PLOTTED] or records[:3]
    figure = Figure((4 * len(shown), 4.2), layout="constrained")
    for place, record in enumerate(shown, 1):
        axes = figure.add_subplot(1, len(shown), place, xscale="log", yscale="log", xlabel="seconds", ylim=(1e-8, 3))
        axes.set_title(record["name"], fontsize=10)
        axes.set_ylabel("relative error" if place == 1 else "")
        axes.axhline(TARGET, color="grey", linewidth=0.5)
        for name, trace in record["traces"].items():
            if trace and name not in ("ours residues", "ours shuffled"):
                seconds, errors = np.array(sorted(trace, key=lambda run: (-run[1], run[0]))).T
                style = (
                    {"color": "black", "linewidth": 2.5, "label": "torch_erm"}
                    if name == "ours auto"
                    else {"linewidth": 1, "label": name}
                )
                axes.plot(seconds, errors.clip(1e-8), marker=".", **style)
        axes.tick_params(which="minor", labelbottom=False)
        axes.set_xlim(np.array(axes.get_xlim()) * [0.4, 1.5])
        axes.legend(fontsize=7, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    from model_workloads import model_workloads
    from workloads import workloads

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=[""], help="run the problems whose names contain one of these")
    parser.add_argument("--skip", nargs="*", default=[], help="leave out those whose names contain one of these")
    parser.add_argument("--peers", nargs="*", default=[""], help="the same for the peers")
    parser.add_argument("--cap", type=float, default=60, help="seconds after which a run is cut off")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--samplings", action="store_true", help="also compare SDCA's sampling with shuffling")
    parser.add_argument("--json", type=Path, help="also write every solver's outcome here")
    parser.add_argument("--plot", type=Path, help="also draw error against time, for some of the problems")
    options = parser.parse_args()
    print_machine(
        "scikit-learn", "liblinear-multicore", "cyanure", "snapml", "skglm", "celer", "glum", "scikit-learn-intelex"
    )
    header = [
        "Problem",
        "Method",
        "Ours, ms",
        "Certified, ms",
        "Fastest peer",
        "Peer, ms",
        "Speed-up",
        "Against shuffling",
    ]
    records, workers = [], Workers()
    print_row(header)
    print_row(["---"] * len(header))
    for workload in (*workloads(), *model_workloads()):
        is_named = [any(part in workload.name for part in parts) for parts in (options.only, options.skip)]
        if is_named == [True, False]:
            records.append(compare(workers, workload, options.cap, options.repeats, options.peers, options.samplings))
            print_row(row_of(records[-1]))
            if options.json:
                options.json.write_text(json.dumps(records, indent=1))
    print()
    summarise(records)
    if options.plot:
        plot(records, options.plot)


def summarise(records: list[dict[str, Any]]) -> None:
    from workloads import SET_ASIDE

    rows, summary = [row_of(record) for record in records], []
    models = [row for row in rows if row[0].startswith("model")]
    plain = [row for row in rows if row not in models and not row[0].startswith("ridge")]
    parts = {"the fastest peer": (plain, 6), "shuffled SDCA": (plain, 7), "the fastest peer, other models": (models, 6)}
    parts["the fastest peer, set aside"] = [row for row in plain if row[0].split()[0] in SET_ASIDE], 6
    for label, (part, column) in parts.items():
        ratios = [float(str(row[column]).lstrip("> ")) for row in part if row[column] != ""]
        summary += [[label, len(ratios), statistics.geometric_mean(ratios), min(ratios)]] if ratios else []
    print_table(["Against", "Problems", "Geometric mean", "Least"], summary)


if __name__ == "__main__":
    main()
