"""Data for the tests, and the tables that enrol samplers and optimizers in the shared ones."""

import functools
import json
import math
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch

import plain
import torch_erm as erm

ROOT = Path(__file__).parent.parent


class LogCosh(erm.losses.Loss):
    def value(self, prediction, target):
        return torch.logaddexp(prediction - target, target - prediction) - math.log(2)


def first_release(folder):
    """Write the README, the docs and the examples of 0.1.0 there."""
    command = ["git", "-C", ROOT, "archive", "-o", folder / "release.zip", "a072e63", "README.md", "docs", "examples"]
    if not shutil.which("git") or subprocess.run(command, capture_output=True, check=False).returncode:
        pytest.skip("needs the repository's history")
    shutil.unpack_archive(folder / "release.zip", folder / "release")
    return folder / "release"


def data_file(name):
    folder = os.environ.get("TORCH_ERM_DATA")
    if not folder or not Path(folder, name).exists():
        pytest.skip(f"needs {name} in the folder TORCH_ERM_DATA")
    return Path(folder, name)


@functools.cache
def real_data(name):
    return erm.load_libsvm(data_file(name))


def known_optima():
    path = Path(os.environ.get("TORCH_ERM_DATA", ROOT / "absent"), "optima.jsonl")
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def real_problem(line):
    X, y = real_data(line["file"])
    if line["positive"]:
        y = np.where((line["positive"][0] <= y) & (y <= line["positive"][1]), 1, -1)
    return X, y, {key: line[key] for key in ("loss", "l2", "l1", "fit_intercept")}


def small_data(loss="logistic", n=60, d=7, *, seed=0, sparse=False, classes=None):
    """Rows of uneven norm, with an empty row and an empty column."""
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((n, d)) + 0.3) * (rng.random((n, d)) < 0.6) * rng.uniform(0.2, 1.5, (n, 1))
    X[1], X[:, 2] = 0, 0
    classes = classes or (3 if loss == "multinomial" else 2)
    noisy = X @ rng.standard_normal((d, classes)) + rng.standard_normal((n, classes)) + np.arange(classes) / 2
    y = noisy[:, 1] if loss in plain.REGRESSION else noisy.argmax(1)
    return (scipy.sparse.csr_matrix(X) if sparse else X), y


def linear_for(problem, seed=0, dtype=torch.float64):
    torch.manual_seed(seed)
    shape = problem.num_features, problem.num_outputs
    return torch.nn.Linear(*shape, bias=problem.fit_intercept, dtype=dtype).to(problem.device)


def targets_of(y, loss):
    return torch.from_numpy(plain.targets_of(y, loss))


def tracked_step(optimizer, model, loss, draw, X, targets):
    optimizer.zero_grad()
    loss(optimizer.track(model(X[draw.index]), draw), targets[draw.index]).mean().backward()
    optimizer.step()


def _scores(n):
    return np.random.default_rng(n).uniform(0.2, 2, n) ** 2


# Each takes the number of examples, the batch size and the shared keywords.
SAMPLERS = {
    "uniform": erm.UniformSampler,
    "shuffled": functools.partial(erm.UniformSampler, shuffle=True),
    "importance": lambda n, size, **options: erm.ImportanceSampler(_scores(n), size, **options),
    "bucket": lambda n, size, **options: erm.BucketSampler(_scores(n), size, **options),
    "random_bucket": lambda n, size, **options: erm.BucketSampler(_scores(n), size, buckets="random", **options),
    "chunk": lambda n, size, **options: erm.ChunkSampler(_scores(n), size, **options),
    "adaptive": erm.AdaptiveSampler,
}
FIXED_SAMPLERS = [name for name in SAMPLERS if name != "adaptive"]

# Each takes a problem, the batch size and the shared keywords.
PROBLEM_SAMPLERS = {
    "uniform": erm.UniformSampler.for_problem,
    "shuffled": functools.partial(erm.UniformSampler.for_problem, shuffle=True),
    "importance": erm.ImportanceSampler.for_problem,
    "bucket": erm.BucketSampler.for_problem,
    "thesis_bucket": functools.partial(erm.BucketSampler.for_problem, bound="thesis"),
    "alternating_bucket": functools.partial(erm.BucketSampler.for_problem, scheme="alternating"),
    "chunk": erm.ChunkSampler.for_problem,
    "adaptive": erm.AdaptiveSampler.for_problem,
}
