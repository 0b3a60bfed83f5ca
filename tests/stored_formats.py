"""What the files in stored/ hold. Run this to write the files of a new format version; never replace an old one."""

import contextlib
import copy
import itertools
import pickle
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import torch.nn.functional as F

import torch_erm as erm
from torch_erm.sklearn import ERMClassifier, ERMClassifierCV, ERMRegressor, ERMRegressorCV
from trainers import fit_lightning, trainer_for

FOLDER = Path(__file__).parent / "stored"
# No random generator is involved, so this is the same data under any NumPy.
X = np.sin(np.arange(72.0).reshape(24, 3) ** 2)
LABELS = np.where(X @ [1, -2, 0.5] + np.cos(np.arange(24)) > 0, "yes", "no")
SCORES = np.arange(24) % 5 + 1.0
SAMPLERS = {
    "uniform": lambda seed: erm.UniformSampler(24, 3, seed=seed),
    "importance": lambda seed: erm.ImportanceSampler(SCORES, 3, seed=seed),
    "bucket": lambda seed: erm.BucketSampler(SCORES, 3, buckets="random", seed=seed),
    "chunk": lambda seed: erm.ChunkSampler(SCORES, 3, seed=seed),
    "adaptive": lambda seed: erm.AdaptiveSampler(24, 3, seed=seed),
}
# Since 0.1.0.
LATER_SAMPLERS = {
    "adaptive_shuffle": lambda seed: erm.AdaptiveShuffleSampler(24, 3, seed=seed),
    "without_replacement": lambda seed: erm.ImportanceSampler(SCORES, 3, seed=seed, num_samples=12, replacement=False),
    "padded": lambda seed: erm.ChunkSampler(SCORES, 1, capacity=10, shuffle=True, padded=True, seed=seed),
}
OPTIMIZERS = ["dfsdca", "module_dfsdca", "sdca", "block_descent", "coordinate_descent"]
# Since version 2 of the optimizer state.
LATER_OPTIMIZERS = ["preconditioned_dfsdca"]
# Since version 2 of the model and of the pickled estimator.
LATER_MODELS = {
    "multilabel": (ERMClassifierCV(l2=[1, 0.1], cv=2, tol=1e-12), X[:, :2] > 0.2),
    "poisson": (ERMRegressorCV("poisson", l1=[1, 0.01], groups=[0, 1, 0], cv=2, tol=1e-12), SCORES),
    "quantile": (ERMRegressor(erm.losses.Quantile(0.7), positive=True, tol=1e-10), SCORES + X[:, 0]),
}


def problem():
    return erm.Problem(X, LABELS, loss="logistic", l2=0.1)


def training(name):
    """Return a model, its optimizer, and a function that takes one step on a batch that depends only on its number."""
    rows, signs, loss = torch.tensor(X), torch.tensor(np.where(LABELS == "yes", 1.0, -1.0)), erm.losses.Logistic()
    model = torch.nn.Linear(3, 1, dtype=torch.float64)
    optimizer = {
        "dfsdca": lambda params: erm.DFSDCA(params, 24, 0.3, 0.1),
        "preconditioned_dfsdca": lambda params: erm.DFSDCA.for_problem(
            params, problem(), batch_size=4, precondition=True, seed=0
        ),
        "module_dfsdca": lambda params: erm.ModuleDFSDCA(params, 24, 0.3, 0.1),
        "sdca": lambda params: erm.SDCA(params, problem()),
        "block_descent": lambda params: erm.BlockCoordinateDescent(params, rule="cyclic", l1=0.01),
        "coordinate_descent": lambda params: erm.BlockCoordinateDescent.for_problem(params, problem(), rule="cyclic"),
    }[name](model.parameters())

    def closure():
        draw = erm.Draw(torch.arange(4) + 4 * (optimizer.iterations % 6), torch.ones(4, dtype=torch.float64))
        optimizer.zero_grad()
        if name in ("dfsdca", "preconditioned_dfsdca"):
            value = loss(optimizer.track(model(rows[draw.index]), draw), signs[draw.index]).mean()
        elif name == "module_dfsdca":
            value = optimizer.track(loss(model(rows[draw.index]), signs[draw.index]), draw)
        else:
            value = loss(model(rows), signs).mean()
        value.backward()
        return value

    return model, optimizer, lambda steps: [optimizer.step(closure) for _ in range(steps)]


def record_of(sampler):
    for batches in (sampler, itertools.islice(rest := iter(sampler), 2)):
        for batch in batches:
            if hasattr(sampler, "update"):
                sampler.update(batch.draw, batch.draw.index + 1.0)
    return {"state": sampler.state_dict(), "probabilities": sampler.probabilities, "rest": [*map(list, rest)]}


@contextlib.contextmanager
def batches_trained_on():
    batches, store = [], erm.AdaptiveShuffleSampler._store

    def record(sampler, draw, scores):
        batches.append(draw.index.tolist())
        store(sampler, draw, scores)

    with mock.patch.object(erm.AdaptiveShuffleSampler, "_store", record):
        yield batches


def write_frameworks(folder, runs):
    """Each state is from within the second epoch, and has another seed than the run that the tests resume."""
    with batches_trained_on() as of_trainer:
        trainer_for("classes", runs, save_strategy="steps", save_steps=14, num_train_epochs=2, data_seed=7).train()
    shutil.copy(runs / "checkpoint-14" / "torch_erm_sampler.pt", folder)
    with batches_trained_on() as of_lightning:
        fit_lightning(lambda n, size, **_: erm.AdaptiveShuffleSampler(n, size, seed=7), 0, False, runs)
    state = torch.load(runs / "step=8.ckpt", weights_only=False)["callbacks"]["SamplerCallback"]
    records = {"trainer": {"rest": of_trainer[14:]}, "callback": {"state": state, "rest": of_lightning[8:12]}}
    torch.save(records, folder / "frameworks.pt")


def watchful(seed):
    return erm.AdaptiveShuffleSampler(240, 12, seed=seed, lengths=np.arange(240) % 7 + 1, skip_suspects=True)


def mixing(seed):
    return erm.MixtureSampler({"a": 31, "b": 7}, 4, target=[1, 1], adapt=True, seed=seed)


def tracked_draws(sampler, batches):
    """Track a fixed classifier, which contradicts a sixth of the labels. Return the indices and the weights."""
    draws = []
    for draw in (batch.draw for batch in batches):
        index = draw.index
        logits = F.one_hot(index % 3, 3) * (3 + index[:, None].double().sin())
        F.cross_entropy(sampler.track(logits.requires_grad_(), draw), (index + (index % 18 < 3)) % 3).backward()
        draws.append(torch.stack([index.double(), draw.weight]))
    return torch.stack(draws)


def tracked_record(sampler):
    """The state is from within the fourth epoch."""
    for batches in (sampler, sampler, sampler, itertools.islice(rest := iter(sampler), 3)):
        tracked_draws(sampler, batches)
    record = copy.deepcopy({"state": sampler.state_dict(), "metrics": sampler.metrics()})
    return record | {"rest": tracked_draws(sampler, rest)}


def write_tracked(folder):
    torch.save({build.__name__: tracked_record(build(0)) for build in (watchful, mixing)}, folder / "tracked.pt")


def dataset_training(seed):
    """Return a table's model, optimizer and sampler, and a function that takes steps. It has a diagonal metric."""
    ids = torch.arange(900).view(60, 15) ** 2 % 1009 + torch.arange(60)[:, None] % 4 * 1009
    clicked = (ids[:, 0] % 3 == 0).double()
    bag = torch.nn.EmbeddingBag.from_pretrained(torch.zeros(5000, 1).double(), freeze=False, mode="sum", sparse=True)
    dataset = torch.utils.data.TensorDataset(ids, clicked)
    optimizer = erm.DFSDCA.for_dataset(bag, dataset, loss="logistic", l2=0.05, batch_size=6, seed=seed)
    batches = (batch for _ in itertools.count() for batch in optimizer.sampler)

    def run(steps):
        for batch in itertools.islice(batches, steps):
            optimizer.zero_grad()
            output = optimizer.track(bag(ids[batch]), batch.draw)
            F.binary_cross_entropy_with_logits(output[:, 0], clicked[batch]).backward()
            optimizer.step()

    return (bag, optimizer, optimizer.sampler), run


def write_dataset(folder):
    """The states are from within the third epoch, and the later weights from before its end."""
    parts, run = dataset_training(0)
    run(23)
    states = copy.deepcopy([part.state_dict() for part in parts])
    run(6)
    torch.save({"states": states, "later": parts[0].weight.detach()}, folder / "dataset.pt")


def write(folder):
    folder.mkdir()
    write_dataset(folder)
    write_tracked(folder)
    with tempfile.TemporaryDirectory() as runs:
        write_frameworks(folder, Path(runs))
    erm.solve(problem(), tol=1e-13).save(folder / "model.pt")
    (folder / "estimator.pickle").write_bytes(pickle.dumps(ERMClassifier(l2=0.1, tol=1e-13).fit(X, LABELS)))
    for name, (estimator, y) in LATER_MODELS.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(estimator.fit(X, y)))
        estimator.model_.save(folder / f"{name}.pt")
    for method in ("sdca", "newton"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", erm.ConvergenceWarning)
            erm.solve(problem(), method=method, tol=0, max_epochs=1, checkpoint=folder / f"checkpoint-{method}")
    samplers, optimizers = {name: record_of(build(0)) for name, build in (SAMPLERS | LATER_SAMPLERS).items()}, {}
    for name in (*OPTIMIZERS, *LATER_OPTIMIZERS):
        model, optimizer, run = training(name)
        run(8)
        optimizers[name] = {
            "state": optimizer.state_dict(),
            "model": {key: value.clone() for key, value in model.state_dict().items()},
        }
        run(8)
        optimizers[name]["later"] = model.state_dict()
    torch.save(samplers, folder / "samplers.pt")
    torch.save(optimizers, folder / "optimizers.pt")


if __name__ == "__main__":
    write(FOLDER / (sys.argv[1] if len(sys.argv) > 1 else erm.__version__))
