"""A linear probe: cache a frozen network's features, choose the penalty on a validation set, and get an nn.Linear."""

import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import nn

import torch_erm as erm

torch.manual_seed(0)
labels = torch.randint(40, (8000,))
inputs = torch.randn(40, 16)[labels] + torch.randn(8000, 16)
# Stands in for a pretrained backbone.
backbone = nn.Sequential(nn.Linear(16, 96), nn.GELU()).eval()

with tempfile.TemporaryDirectory() as folder, torch.no_grad():
    # In half precision and on disk, the features need not fit in memory.
    path = Path(folder, "features.npy")
    cache = np.lib.format.open_memmap(path, "w+", np.float16, (len(inputs), 96))
    for start in range(0, len(inputs), 1000):
        cache[start : start + 1000] = backbone(inputs[start : start + 1000]).numpy()
    cache.flush()

    features = np.load(path, mmap_mode="r")
    problem = erm.Problem(features[:6000], labels[:6000], loss="multinomial")
    strengths = np.logspace(-1, -5, 5)
    probes = erm.regularization_path(problem, l2=strengths, tol=1e-4, max_bytes=2**30)
    accuracies = [(probe.predict(features[6000:]) == labels[6000:].numpy()).mean() for probe in probes]

for l2, probe, accuracy in zip(strengths, probes, accuracies, strict=True):
    print(f"l2={l2:.0e}: {accuracy:.1%} on the validation set, proved within {probe.gap / probe.objective:.0e}")

model = nn.Sequential(backbone, probes[np.argmax(accuracies)].module())
accuracy = float((model(inputs[6000:]).argmax(1) == labels[6000:]).float().mean())
