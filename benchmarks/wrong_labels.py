"""Finding wrong labels, and training around them, against what people do instead. A script changes the labels.

Every run uses Adam, warms up, and decays its rate to 0. Shuffling also gets a half and a quarter of the epochs.
Each rival's best setting is chosen for each row by test accuracy, which favours the rivals. Ours has one setting. The
runs are kept in --runs, so that the benchmark can be stopped and resumed.
"""

import argparse
import functools
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.metrics import average_precision_score
from torch import Tensor, nn

import torch_erm as erm
from label_tasks import TASKS, Task, with_rare_classes, with_wrong_labels
from timing import print_machine, print_table

# The share of changed labels, and whether they go to a class that is easily confused.
NOISES = [(0.0, False), (0.1, False), (0.1, True), (0.2, False), (0.2, True)]
FOLDS = 5


def generalised_cross_entropy(logits: Tensor, labels: Tensor, power: float) -> Tensor:
    """After Zhang and Sabuncu (2018)."""
    return (1 - (-power * F.cross_entropy(logits, labels, reduction="none")).exp()).mean() / power


class Arm(NamedTuple):
    """``feedback`` is how the sampler gets scores. Without any it shuffles, and groups texts by length as for ours."""

    loss: Callable[[Tensor, Tensor], Tensor] = F.cross_entropy
    share_of_epochs: float = 1.0
    feedback: str = ""
    skips: bool = False


ARMS = {
    "shuffling": Arm(),
    "shuffling, 1/2": Arm(share_of_epochs=0.5),
    "shuffling, 1/4": Arm(share_of_epochs=0.25),
    "smoothing 0.1": Arm(functools.partial(F.cross_entropy, label_smoothing=0.1)),
    "GCE 0.3": Arm(functools.partial(generalised_cross_entropy, power=0.3)),
    "GCE 0.7": Arm(functools.partial(generalised_cross_entropy, power=0.7)),
    "adaptive": Arm(feedback="track"),
    "skipping": Arm(feedback="track", skips=True),
    "skipping, bare losses": Arm(feedback="update", skips=True),
}


def train(task: Task, arm: Arm, seed: int) -> tuple[nn.Module, erm.AdaptiveShuffleSampler, Tensor]:
    """Also return each label's summed margin over the best other logit (Pleiss et al., 2020)."""
    torch.manual_seed(seed)
    model, margins, epochs = task.model(), torch.zeros(len(task.y)), round(task.epochs * arm.share_of_epochs)
    options = {"seed": seed, "lengths": task.lengths, "skip_suspects": arm.skips}
    sampler = erm.AdaptiveShuffleSampler(len(task.y), task.batch_size, **options)
    optimizer, steps = torch.optim.Adam(model.parameters(), fused=True), epochs * len(sampler)
    for step, draw in enumerate(batch.draw for _ in range(epochs) for batch in sampler):
        optimizer.param_groups[0]["lr"] = task.rate * min(20 * (step + 1) / steps, 1 - step / steps)
        logits, labels = model(task.X[draw.index]), task.y[draw.index]
        if arm.feedback == "update":
            losses = F.cross_entropy(logits, labels, reduction="none")
            sampler.update(draw, losses.detach())
            draw.mean(losses).backward()
        else:
            arm.loss(sampler.track(logits, draw) if arm.feedback else logits, labels).backward()
        optimizer.step()
        optimizer.zero_grad()
        if arm == Arm():
            values, places = logits.detach(), labels[:, None]
            margins[draw.index] += values.gather(1, places)[:, 0] - values.scatter(1, places, -torch.inf).amax(1)
    return model.eval(), sampler, margins / epochs


@torch.no_grad()
def predict(model: nn.Module, X: Tensor) -> Tensor:
    return torch.cat([model(rows) for rows in X.split(256)])


def cleanlab_suspicion(task: Task, seed: int) -> np.ndarray:
    from cleanlab.rank import get_label_quality_scores

    folds = torch.randperm(len(task.y), generator=torch.Generator().manual_seed(seed)) % FOLDS
    probabilities = torch.empty(len(task.y), int(task.test[1].max()) + 1)
    for fold in range(FOLDS):
        # Half the epochs, as a model that has memorised the wrong labels ranks them worse.
        model = train(task.only(folds != fold), ARMS["shuffling, 1/2"], seed)[0]
        probabilities[folds == fold] = predict(model, task.X[folds == fold]).softmax(1)
    methods = "self_confidence", "normalized_margin"
    return -np.array([get_label_quality_scores(task.y.numpy(), probabilities.numpy(), method=each) for each in methods])


def outcome(task: Task, noise: Any, arm: str, seed: int) -> dict[str, Any]:
    if noise == "rare":
        task, rare = with_rare_classes(task, seed)
        predictions, labels = predict(train(task, ARMS[arm], seed)[0], task.test[0]).argmax(1), task.test[1]
        return {"recall": 100 * np.mean([float((predictions[labels == each] == each).float().mean()) for each in rare])}
    task, is_wrong = with_wrong_labels(task, *noise, seed)
    if arm == "cleanlab":
        return {"precision": [average_precision_score(is_wrong, each) for each in cleanlab_suspicion(task, seed)]}
    is_oracle = arm == "without the changed"
    model, sampler, margins = train(task.only(~is_wrong) if is_oracle else task, ARMS.get(arm, Arm()), seed)
    result = {"accuracy": 100 * float((predict(model, task.test[0]).argmax(1) == task.test[1]).float().mean())}
    if is_wrong.any() and not is_oracle:
        result["precision"] = average_precision_score(is_wrong, sampler.suspicion() if ARMS[arm].feedback else -margins)
    return result | {"share": 100 * sampler.metrics()["wrong_label_share"]}


class Runs:
    """Each run is made once, and added to the file at once."""

    def __init__(self, path: Path, seeds: list[int]) -> None:
        lines = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
        self.path, self.seeds, self.kept = path, seeds, {json.dumps(key): result for key, result in lines}
        self.task = functools.cache(lambda name: TASKS[name]())

    def mean(self, name: str, noise: Any, arm: str, field: str) -> Any:
        keys = [[name, noise, arm, seed] for seed in self.seeds]
        for key in keys:
            if json.dumps(key) not in self.kept:
                result = self.kept[json.dumps(key)] = outcome(self.task(name), *key[1:])
                with self.path.open("a") as file:
                    print(json.dumps([key, result]), file=file)
        return np.mean([self.kept[json.dumps(key)][field] for key in keys], 0)


def accuracies(mean: Callable[[str, str], float]) -> list[float]:
    best = [max(mean(arm, "accuracy") for arm in ARMS if arm.startswith(kind)) for kind in ("shuf", "smoo", "GCE")]
    others = "adaptive", "skipping", "skipping, bare losses", "without the changed"
    return [mean("shuffling", "accuracy"), *best, *(mean(arm, "accuracy") for arm in others), mean("skipping", "share")]


def precisions(mean: Callable[[str, str], Any]) -> list[float]:
    ours = [mean(arm, "precision") for arm in ("adaptive", "skipping", "skipping, bare losses")]
    return [mean("shuffling", "precision"), *mean("cleanlab", "precision"), *ours]


def report(runs: Runs, names: list[str], header: list[str], row: Callable[..., list[float]], digits: int) -> None:
    """Print each task's means over the changed shares, at random and to a confused class, and the mean of all."""
    table = {}
    for name in names:
        for kind, is_confused in (("at random", False), ("confused", True)):
            noises = [noise for noise in NOISES if noise[0] and noise[1] == is_confused]
            table[f"{name}, {kind}"] = np.mean([row(functools.partial(runs.mean, name, each)) for each in noises], 0)
    table["Mean"] = np.mean(list(table.values()), 0)
    print_table(["", *header], ([name, *(f"{each:.{digits}f}" for each in cells)] for name, cells in table.items()))


def unchanged_labels(runs: Runs, name: str) -> list[str]:
    arms = "shuffling", "skipping", "skipping, bare losses"
    cells = [runs.mean(name, NOISES[0], arm, "accuracy") for arm in arms]
    cells += [
        runs.mean(name, NOISES[0], "skipping", "share"),
        *(runs.mean(name, "rare", arm, "recall") for arm in arms),
    ]
    return [name, *(f"{cell:.2f}" for cell in cells)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, required=True, help="keep the runs in this file, one in a line")
    parser.add_argument("--only", nargs="*", default=list(TASKS), choices=list(TASKS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    warnings.filterwarnings("ignore")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    print_machine("cleanlab")
    runs, ours = Runs(options.runs, options.seeds), ["Adaptive", "Skipping", "Skipping, bare losses"]
    rivals = ["Shuffling", "Its best schedule", "Label smoothing", "GCE"]
    report(runs, options.only, [*rivals, *ours, "Without the changed", "Estimated share"], accuracies, 2)
    report(runs, options.only, ["AUM", "cleanlab", "cleanlab, margin", *ours], precisions, 3)
    arms = ["Shuffling", *ours[1:]]
    header = ["No label changed", *arms, "Estimated share", *(f"Rare recall: {arm.lower()}" for arm in arms)]
    print_table(header, [unchanged_labels(runs, name) for name in options.only])


if __name__ == "__main__":
    main()
