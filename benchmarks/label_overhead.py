"""What the history of the labels adds to a step of a small network, planning included, on one thread."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F

import torch_erm as erm
from label_tasks import Task, pictures, with_wrong_labels
from timing import print_machine, print_table

EPOCHS = 20


def steps(task: Task, arm: str) -> Iterator[None]:
    torch.manual_seed(0)
    model, sampler = task.model(), erm.AdaptiveShuffleSampler(len(task.y), 128, skip_suspects=arm == "skipping")
    optimizer = torch.optim.Adam(model.parameters(), fused=True)
    if arm == "no history":
        sampler._history.take_residuals = None
        sampler._labels.finish_epoch = lambda *_: None
    for draw in (batch.draw for _ in range(EPOCHS) for batch in sampler):
        optimizer.zero_grad()
        F.cross_entropy(sampler.track(model(task.X[draw.index]), draw), task.y[draw.index]).backward()
        optimizer.step()
        yield


def main() -> None:
    warnings.filterwarnings("ignore")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    print_machine()
    task, names = with_wrong_labels(pictures(), 0.1, False, 0)[0], ["no history", "history", "skipping"]
    batches = -(-len(task.y) // 128)
    arms, seconds = [steps(task, name) for name in names], np.zeros((EPOCHS * batches, len(names)))
    rng = np.random.default_rng(0)
    for row in seconds:
        for place in rng.permutation(len(arms)):
            start = time.perf_counter()
            next(arms[place])
            row[place] = time.perf_counter() - start
    # The median epoch leaves out the loading of the kernels.
    typical = np.median(seconds.reshape(EPOCHS, batches, -1).mean(1), 0)
    print_table(["Sampler", "A step, µs", "Ratio"], zip(names, 1e6 * typical, typical / typical[0], strict=True))


if __name__ == "__main__":
    main()
