"""One network under ``DataLoader`` and under ``AdaptiveLoader``: on right labels, and then with some wrong ones."""

from __future__ import annotations

import math
import warnings
from statistics import fmean
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from ...samplers._adaptive_shuffle import AdaptiveShuffleSampler
from ...samplers._loader import AdaptiveLoader
from ._digits import CLASSES, SIDE, digits, with_wrong_labels
from ._runs import Run, Settings, adam_epoch, best_rate, print_table, train

_EXAMPLES = 3000
_WRONG = 300
_WIDTH = 128
_EPOCHS = 6
_SEEDS = 3
_FIRST_RATE = 0.02
_SHOWN = 3
_HEADINGS = ("", "rate", "epochs", "seconds", "held-out accuracy")


class _Task(NamedTuple):
    """``name`` heads the task's runs and charts in TensorBoard, which sorts both by name."""

    name: str
    pictures: Tensor
    labels: Tensor
    true_labels: Tensor
    held_out: tuple[Tensor, Tensor]


class _Arm(NamedTuple):
    """One row of a comparison. ``options`` are ``AdaptiveLoader``'s, or ``None`` for a plain ``DataLoader``."""

    name: str
    options: dict[str, Any] | None
    epochs: int = _EPOCHS


class _Outcome(NamedTuple):
    rate: float
    run: Run
    final: dict[str, float]
    suspicion: Tensor


_PLAIN = _Arm("DataLoader", None)
_ADAPTIVE = _Arm("AdaptiveLoader", {})
# Our steps take longer, so the rival also gets more of them.
_LONGER = _Arm("DataLoader, longer", None, _EPOCHS + 2)
_SKIPPING = _Arm("AdaptiveLoader, skip_suspects", {"skip_suspects": True})


def compare_loaders(settings: Settings) -> None:
    generator = torch.Generator().manual_seed(settings.seed)
    pictures, labels = digits(_EXAMPLES, generator)
    held_out = digits(_EXAMPLES, generator)
    changed = with_wrong_labels(labels, _WRONG, generator)
    with warnings.catch_warnings():
        # The loader would warn in every run on the wrong labels, and in the search's runs at too high a rate.
        warnings.filterwarnings("ignore", ".*labels seem wrong")
        _on_right_labels(_Task("1_network", pictures, labels, labels, held_out), settings)
        _on_wrong_labels(_Task("2_wrong_labels", pictures, changed, labels, held_out), settings)


def _on_right_labels(task: _Task, settings: Settings) -> None:
    print("\n1. A network with and without AdaptiveLoader")
    print(f"   Data: {_EXAMPLES:,} generated pictures of distorted digits, {SIDE} x {SIDE}, and as many held out.")
    print(f"   Rows are means over {_SEEDS} seeds. Single runs differ by about as much as the rows do.")
    outcomes = {arm.name: _tuned(task, arm, settings) for arm in (_PLAIN, _ADAPTIVE, _LONGER)}
    rows = [[*_cells(name, each), f"{each.final['training_loss']:.4f}"] for name, each in outcomes.items()]
    print_table([[*_HEADINGS, "training loss"], *rows])
    plain, ours = outcomes[_PLAIN.name], outcomes[_ADAPTIVE.name]
    loss, seconds = ours.final["training_loss"] / plain.final["training_loss"], ours.run.seconds / plain.run.seconds
    print(f"   AdaptiveLoader ends at {loss:.2f} times DataLoader's training loss, in {seconds:.2f} times its seconds.")
    print("   On a network this small, the loader's own work can cost more time than its sampling saves.")


def _on_wrong_labels(task: _Task, settings: Settings) -> None:
    print(f"\n2. The same, with {_WRONG} of the labels changed at random")
    outcomes = {arm.name: _tuned(task, arm, settings) for arm in (_PLAIN, _ADAPTIVE, _SKIPPING)}
    rows = [[*_cells(name, each), f"{each.final['number_found']:.0f}"] for name, each in outcomes.items()]
    print_table([[*_HEADINGS, "found"], *rows])
    print(f"   Found: the changed labels among the top {_WRONG} by suspicion(), or for DataLoader by the final loss.")
    print("   AdaptiveLoader's top suspects:")
    for index in outcomes[_ADAPTIVE.name].suspicion.topk(_SHOWN).indices.tolist():
        print(f"     example {index} is labelled {task.labels[index]:d}, and was drawn as {task.true_labels[index]:d}")


def _cells(name: str, outcome: _Outcome) -> list[object]:
    run, accuracy = outcome.run, outcome.final["held_out_accuracy"]
    return [name, f"{outcome.rate:g}", run.epochs, f"{run.seconds:.2f}", f"{accuracy:.1%}"]


def _tuned(task: _Task, arm: _Arm, settings: Settings) -> _Outcome:
    """Choose the rate by the held-out loss, and average over seeds. The curves and the suspects are the first seed's.

    The runs that are timed come last, when all kernels are compiled.
    """
    rate = best_rate(lambda rate: _fit(task, arm, rate, settings).final["held_out_loss"], _FIRST_RATE)
    first = _fit(task, arm, rate, settings, f"{task.name}/{arm.name}")
    runs = [first, *(_fit(task, arm, rate, settings._replace(seed=settings.seed + k)) for k in range(1, _SEEDS))]
    means = {tag: fmean(each.final[tag] for each in runs) for tag in first.final}
    return first._replace(final=means, run=Run(first.run.curve, fmean(each.run.seconds for each in runs)))


def _fit(task: _Task, arm: _Arm, rate: float, settings: Settings, name: str | None = None) -> _Outcome:
    torch.manual_seed(settings.seed)
    model = nn.Sequential(nn.Linear(SIDE * SIDE, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, CLASSES))
    dataset, size = TensorDataset(task.pictures, task.labels), min(settings.batch_size, _EXAMPLES)
    if arm.options is None:
        loader: DataLoader[Any] = DataLoader(dataset, size, shuffle=True)
    else:
        loader = AdaptiveLoader(dataset, model, size, **arm.options)
    sampler = loader.batch_sampler if isinstance(loader, AdaptiveLoader) else None

    def measure(step: int) -> dict[str, float]:
        if not step:
            # The untrained network would set the charts' scales.
            return {}
        charts = _measured(task, model, sampler)
        charts["log10_train_loss"] = math.log10(charts.pop("training_loss"))
        return {f"{task.name}/{tag}": value for tag, value in charts.items()} | _estimates(sampler)

    epoch = adam_epoch(model, loader, F.cross_entropy, rate, arm.epochs)
    run = train(epoch, measure, lambda run: run.epochs == arm.epochs, settings, name)
    return _Outcome(rate, run, _measured(task, model, sampler), _suspicion(task, model, sampler))


@torch.no_grad()
def _measured(task: _Task, model: nn.Module, sampler: AdaptiveShuffleSampler | None) -> dict[str, float]:
    pictures, labels = task.held_out
    logits = model(pictures)
    metrics = {
        "training_loss": float(F.cross_entropy(model(task.pictures), task.labels)),
        "held_out_loss": float(F.cross_entropy(logits, labels)),
        "held_out_accuracy": float((logits.argmax(1) == labels).float().mean()),
    }
    is_wrong = task.labels != task.true_labels
    if is_wrong.any():
        metrics["number_found"] = float(is_wrong[_suspicion(task, model, sampler).topk(_WRONG).indices].sum())
    return metrics


@torch.no_grad()
def _suspicion(task: _Task, model: nn.Module, sampler: AdaptiveShuffleSampler | None) -> Tensor:
    """Without our sampler, the usual way to look for wrong labels is to sort by the loss."""
    if sampler is None:
        return F.cross_entropy(model(task.pictures), task.labels, reduction="none")
    return sampler.suspicion()


def _estimates(sampler: AdaptiveShuffleSampler | None) -> dict[str, float]:
    """Return the sampler's own metrics, under the tags that the Trainers and Lightning give them."""
    metrics = {} if sampler is None else sampler.metrics()
    return {f"sampler/{tag}": value for tag, value in metrics.items() if not isinstance(value, Tensor)}
