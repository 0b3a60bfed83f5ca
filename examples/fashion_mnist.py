"""A small network with Adam on Fashion-MNIST: AdaptiveSampler against plain shuffling.

--data is the folder with the four idx files, such as Debian's /usr/share/datasets/fashion-mnist.
"""

import argparse
import gzip
import time
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.tensorboard import SummaryWriter

import torch_erm as erm
from report import Report, crossing, parser_for

BATCH = 128
Split = tuple[Tensor, Tensor]


def read(folder: Path | None, split: str) -> Split:
    if folder is None:
        images = torch.rand(1000, 784, generator=torch.manual_seed(len(split)))
        return images, images[:, :10].argmax(1)
    images, labels = (
        torch.tensor(np.frombuffer(gzip.decompress((folder / name).read_bytes()), np.uint8, offset=offset))
        for name, offset in ((f"{split}-images-idx3-ubyte.gz", 16), (f"{split}-labels-idx1-ubyte.gz", 8))
    )
    return images.view(-1, 784) / 255, labels.long()


def train(
    name: str, decay: float | None, seed: int, training: Split, test: Split, options: argparse.Namespace
) -> np.ndarray:
    """Return the steps, the seconds, the training loss and the test accuracy after each epoch."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 10))
    optimizer, n = torch.optim.Adam(model.parameters(), 1e-3), len(training[0])
    sampler = erm.UniformSampler(n, BATCH, shuffle=True) if decay is None else erm.AdaptiveSampler(n, BATCH, decay)
    loader = DataLoader(erm.Indexed(TensorDataset(*training)), batch_sampler=sampler)
    records, seconds = [], 0.0
    with SummaryWriter(options.out / "tensorboard" / f"{name}, seed {seed}") as writer:
        for epoch in range(1, options.epochs + 1):
            start = time.perf_counter()
            for draw, (x, target) in loader:
                optimizer.zero_grad()
                logits = model(x)
                (draw.weight * F.cross_entropy(logits, target, reduction="none")).mean().backward()
                optimizer.step()
                if decay is not None:
                    # The norm of the loss's gradient in the logits stands in for that of the whole gradient.
                    sampler.update(draw, (logits.detach().softmax(1) - F.one_hot(target, 10)).norm(dim=1))
            seconds += time.perf_counter() - start
            with torch.no_grad():
                loss = float(F.cross_entropy(model(training[0]), training[1]))
                accuracy = float((model(test[0]).argmax(1) == test[1]).double().mean())
            writer.add_scalar("training loss", loss, epoch)
            writer.add_scalar("test accuracy", accuracy, epoch)
            erm.TensorBoardLogger(writer).log(sampler, epoch)
            records.append([epoch * len(sampler), seconds, loss, 100 * accuracy])
    return np.array(records)


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for("fashion_mnist", __doc__)
    parser.add_argument("--seeds", type=int, nargs="*", default=range(5))
    parser.add_argument("--epochs", type=int, default=10)
    options = parser.parse_args(arguments)
    if options.quick:
        options.seeds, options.epochs = [0], 2
    report, data = Report(options.out), [read(options.data, split) for split in ("train", "t10k")]
    names = {"shuffled": None, "adaptive, decay=1": 1, "adaptive, decay=10": 10}
    runs = np.array([[train(*arm, seed, *data, options) for arm in names.items()] for seed in options.seeds])
    goal, rows = runs[:, 0, -1, 2].mean(), []
    for name, mean, spread in zip(names, runs.mean(0), runs.std(0)[:, -1], strict=True):
        steps, seconds, loss, accuracy = mean.T
        report.curve("training loss", name, steps, loss, "steps", "loss", log=False)
        report.curve("training loss", name, seconds, loss, "seconds", "loss", log=False)
        report.curve("test accuracy", name, steps, accuracy, "steps", "%", log=False)
        finals = [f"{loss[-1]:.3f} ± {spread[2]:.3f}", f"{accuracy[-1]:.2f} ± {spread[3]:.2f}", float(seconds[-1])]
        rows.append([name, *finals, *(float(crossing(xs, loss, goal * (1 + 1e-12))) for xs in (steps, seconds))])
    header = [
        "Sampler",
        "Final training loss",
        "Test accuracy, %",
        "Seconds",
        "Steps to shuffling's final loss",
        "Seconds to it",
    ]
    report.table(f"Means over {len(runs)} seeds, {options.epochs} epochs", header, rows)
    report.plot()


if __name__ == "__main__":
    main()
