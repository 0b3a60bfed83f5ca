"""AdaptiveShuffleSampler against plain shuffling and InfoBatch's rule, on small networks with Adam and one thread.

Every run warms up and then decays its rate linearly to 0, so a shorter run is a schedule of its own. Each arm's rate is
the best by training loss on a seed that is not reported, in steps of a factor 2. The goal is what shuffling reaches on
the third schedule, and an arm's steps to it are interpolated between its own schedules.

The seconds are those steps times the arm's seconds for a step, planning included. They are timed apart, with the arms
taking turns every few steps, as a machine's speed can drift by more than the arms differ.
"""

import argparse
import functools
import itertools
import json
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torch_erm as erm
from timing import print_machine, print_row
from workloads import fashion_mnist, imdb_reviews

BATCH = 128
STEPS_IN_A_TURN = 20
TIMED_STEPS = 1000
Split = tuple[Tensor, Tensor]
# A batch's indices, and what turns its outputs and labels into the loss to send backward.
Loss = Callable[[Tensor, Tensor], Tensor]
Batch = tuple[Tensor, Loss]
Arm = Callable[[int, int], Iterator[list[Batch]]]


class Task(NamedTuple):
    training: Split
    test: Split
    network: Callable[[], nn.Module]
    epochs: int
    first_rate: float
    augment: Callable[[Tensor], Tensor] = lambda x: x


def images(split: str, count: int | None = None) -> Split:
    X, y = fashion_mnist(split)
    return torch.from_numpy(X[:count]), torch.from_numpy(y[:count]).long()


def dense_task(wrong_share: float = 0.0) -> Task:
    def network() -> nn.Module:
        return nn.Sequential(nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 10))

    (X, y), generator = images("train"), torch.Generator().manual_seed(0)
    is_wrong = torch.rand(len(y), generator=generator) < wrong_share
    y = (y + is_wrong * torch.randint(1, 10, y.shape, generator=generator)) % 10
    return Task((X, y), images("t10k"), network, 10, 4e-3)


def convolutional_task() -> Task:
    def network() -> nn.Module:
        layers = nn.Conv2d(1, 16, 4, 2), nn.ReLU(), nn.Conv2d(16, 32, 3, 2), nn.ReLU(), nn.Flatten()
        return nn.Sequential(nn.Unflatten(1, (1, 28, 28)), *layers, nn.Linear(32 * 36, 10))

    def augment(x: Tensor) -> Tensor:
        """Flip each image or not, and shift the batch by up to a pixel."""
        squares = x.view(-1, 28, 28)
        flipped = torch.where(torch.rand(len(x), 1, 1) < 0.5, squares.flip(2), squares)
        return flipped.roll(torch.randint(-1, 2, (2,)).tolist(), (1, 2)).flatten(1)

    return Task(images("train", 10_000), images("t10k"), network, 10, 1.6e-2, augment)


def text_task(words: int = 10_000, length: int = 120) -> Task:
    from sklearn.feature_extraction.text import CountVectorizer

    def network() -> nn.Module:
        return nn.Sequential(nn.EmbeddingBag(words + 1, 16, padding_idx=0), nn.Dropout(0.3), nn.Linear(16, 2))

    texts, labels = imdb_reviews()
    vectorizer = CountVectorizer(max_features=words).fit(texts)
    split, known = vectorizer.build_analyzer(), vectorizer.vocabulary_
    rows = [torch.tensor([known[word] + 1 for word in split(text) if word in known][-length:]) for text in texts]
    X, y = nn.utils.rnn.pad_sequence(rows, batch_first=True), torch.from_numpy(labels > 0).long()
    parts = torch.randperm(len(y), generator=torch.Generator().manual_seed(0)).split(20_000)
    return Task(*((X[part], y[part]) for part in parts), network, 7, 3.2e-2)


TASKS = {
    "dense": dense_task,
    "convolutional": convolutional_task,
    "text": text_task,
    "dense, 10% wrong labels": lambda: dense_task(0.1),
}


def shuffled(n: int, epochs: int) -> Iterator[list[Batch]]:
    for _ in range(epochs):
        yield [(index, F.cross_entropy) for index in torch.randperm(n).split(BATCH)]


def with_track(sampler: erm.AdaptiveShuffleSampler, draw: erm.Draw, outputs: Tensor, labels: Tensor) -> Tensor:
    return F.cross_entropy(sampler.track(outputs, draw), labels)


def with_update(sampler: erm.AdaptiveShuffleSampler, draw: erm.Draw, outputs: Tensor, labels: Tensor) -> Tensor:
    losses = F.cross_entropy(outputs, labels, reduction="none")
    sampler.update(draw, losses)
    return draw.mean(losses)


def adaptive(loss: Callable[..., Tensor], n: int, epochs: int) -> Iterator[list[Batch]]:
    sampler = erm.AdaptiveShuffleSampler(n, BATCH)
    for _ in range(epochs):
        yield [(draw.index, functools.partial(loss, sampler, draw)) for draw in (batch.draw for batch in sampler)]


def infobatch(n: int, epochs: int) -> Iterator[list[Batch]]:
    """After Qin et al. (2024): drop half of the examples whose last loss was below the mean, and count the others of
    those twice. The last eighth of the epochs has all the data.
    """

    def mean_for(index: Tensor, weights: Tensor) -> Loss:
        def mean(outputs: Tensor, labels: Tensor) -> Tensor:
            losses = F.cross_entropy(outputs, labels, reduction="none")
            last_losses[index] = losses.detach()
            return (weights[index] * losses).mean()

        return mean

    last_losses = torch.ones(n)
    for epoch in range(epochs):
        is_easy = (last_losses < last_losses.mean()) & (epoch < epochs - max(round(epochs / 8), 1))
        kept, weights = (~is_easy | (torch.rand(n) < 0.5)).nonzero()[:, 0], 1.0 + is_easy
        yield [(index, mean_for(index, weights)) for index in kept[torch.randperm(len(kept))].split(BATCH)]


# Each with its schedules, as multiples of the task's epochs.
ARMS = {
    "shuffled": (shuffled, [0.4, 0.6, 1, 1.5]),
    "InfoBatch": (infobatch, [0.6, 1, 1.3]),
    "update": (functools.partial(adaptive, with_update), [0.4, 0.6, 1]),
    "track": (functools.partial(adaptive, with_track), [0.4, 0.6, 1]),
}


def steps_of(task: Task, model: nn.Module, arm: Arm, epochs: int, rate: float) -> Iterator[None]:
    (X, y), optimizer = task.training, torch.optim.Adam(model.parameters(), fused=True)
    for epoch, batches in enumerate(arm(len(y), epochs)):
        for place, (index, loss) in enumerate(batches):
            progress = (epoch + (place + 0.5) / len(batches)) / epochs
            optimizer.param_groups[0]["lr"] = rate * min(20 * progress, 1 - progress)
            optimizer.zero_grad()
            outputs = model(task.augment(X.index_select(0, index)))
            loss(outputs, y[index]).backward()
            optimizer.step()
            yield


def train(task: Task, arm: Arm, epochs: int, rate: float, seed: int) -> list[float]:
    """Return the steps, the final training loss and the test accuracy."""
    torch.manual_seed(seed)
    model, (X, y) = task.network(), task.training
    steps = sum(1 for _ in steps_of(task, model, arm, epochs, rate))
    with torch.no_grad():
        on_training, on_test = (torch.cat([*map(model.eval(), x.split(1000))]) for x in (X, task.test[0]))
    accuracy = float((on_test.argmax(1) == task.test[1]).double().mean())
    return [steps, float(F.cross_entropy(on_training, y)), 100 * accuracy]


def seconds_for_a_step(task: Task, rates: dict[str, float]) -> dict[str, float]:
    runs = {arm: steps_of(task, task.network(), ARMS[arm][0], 100, rate) for arm, rate in rates.items()}
    seconds = dict.fromkeys(runs, 0.0)
    for turn in range(TIMED_STEPS // STEPS_IN_A_TURN + 1):
        for arm, run in runs.items():
            start = time.perf_counter()
            list(itertools.islice(run, STEPS_IN_A_TURN))
            seconds[arm] += (time.perf_counter() - start) / TIMED_STEPS * (turn > 0)
    return seconds


def tuned_rate(task: Task, arm: Arm, epochs: int) -> float:
    """Walk from the first rate until both of the best one's neighbours are worse."""
    losses: dict[float, float] = {}
    best = task.first_rate
    while untried := [rate for rate in (best, 2 * best, best / 2) if rate not in losses]:
        losses[untried[0]] = train(task, arm, epochs, untried[0], seed=100)[1]
        best = min(losses, key=losses.__getitem__)
    return best


def seconds_to(goal: float, seconds: np.ndarray, values: np.ndarray) -> float:
    """Lower values are better. If even the shortest schedule gets there, its seconds count."""
    if not (reached := np.flatnonzero(values <= goal)).size:
        return math.inf
    pair = [reached[0], max(reached[0] - 1, 0)]
    return float(np.exp(np.interp(goal, values[pair], np.log(seconds[pair]))))


def trained(task: Task, seeds: int, scale: float) -> dict[str, Any]:
    """Return each arm's rate, its schedules, and what each seed reached on each. Nothing here is timed."""
    lengths = {arm: [round(task.epochs * scale * share) for share in shares] for arm, (_, shares) in ARMS.items()}
    arms = {}
    for arm, (batches, _) in ARMS.items():
        rate = tuned_rate(task, batches, lengths["shuffled"][1])
        runs = [[train(task, batches, epochs, rate, seed) for epochs in lengths[arm]] for seed in range(seeds)]
        arms[arm] = {"rate": rate, "epochs": lengths[arm], "runs": runs}
    return arms


def report(name: str, task: Task, arms: dict[str, Any]) -> None:
    prices, times = seconds_for_a_step(task, {arm: each["rate"] for arm, each in arms.items()}), {}
    _, goal_loss, goal_accuracy = np.mean(arms["shuffled"]["runs"], 0)[2]
    for arm, each in arms.items():
        steps, losses, accuracies = np.mean(each["runs"], 0).T
        seconds = steps * prices[arm]
        times[arm] = [
            seconds_to(math.log(goal_loss), seconds, np.log(losses)),
            seconds_to(-goal_accuracy, seconds, -accuracies),
        ]
        schedules = zip(each["epochs"], seconds, losses, accuracies, strict=True)
        cells = "; ".join(f"{epochs}: {s:.1f}, {loss:.3f}, {right:.2f}" for epochs, s, loss, right in schedules)
        gains = [theirs / own or "not reached" for theirs, own in zip(times["shuffled"], times[arm], strict=True)]
        print_row([name, arm, each["rate"], prices[arm] / prices["shuffled"], cells, *gains])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1, help="multiplies all the schedules")
    parser.add_argument("--runs", type=Path, help="keep the training runs in this file, and reuse those that it has")
    options = parser.parse_args()
    print_machine()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    header = [
        "Task",
        "Arm",
        "Rate",
        "A step",
        "Epochs: seconds, loss, accuracy",
        "Sooner to the loss",
        "To the accuracy",
    ]
    print_row(header)
    print_row(["---"] * len(header))
    kept = json.loads(options.runs.read_text()) if options.runs and options.runs.exists() else {}
    for name in options.only:
        task, key = TASKS[name](), f"{name}, {options.seeds} seeds, scale {options.scale}"
        if key not in kept:
            kept[key] = trained(task, options.seeds, options.scale)
        if options.runs:
            options.runs.write_text(json.dumps(kept))
        report(name, task, kept[key])


if __name__ == "__main__":
    main()
