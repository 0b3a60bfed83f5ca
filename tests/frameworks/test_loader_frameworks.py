"""AdaptiveLoader and the samplers under Accelerate and Lightning. Their own warnings are not ours to fail on."""

import itertools
import os
import socket

import pytest
import torch
from torch.utils.data import DataLoader

import torch_erm as erm
from families import join_as
from loops import BATCH, N, Table, has_hooks, ids, loader_for, loss_of, step, stream, weights_in
from ranks import results

pytestmark = pytest.mark.filterwarnings("ignore")
STEPS = N // BATCH


def accelerated(seed=0, **options):
    from accelerate import Accelerator

    accelerator, (model, loader) = Accelerator(cpu=True), loader_for(seed, **options)
    accelerator.register_for_checkpointing(loader)
    return accelerator, loader, *accelerator.prepare(model, loader)


def transformed(loader):
    return ([torch.tensor(x.tolist())] for (x,) in loader)


@pytest.mark.parametrize("workers", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_accelerate_trains_and_resumes_as_the_plain_loop(workers, tmp_path):
    accelerator, _, model, prepared = accelerated(num_workers=workers)
    folders = (str(tmp_path / str(done)) for done in range(1, 100))
    unbroken = stream(model, prepared, 3, transformed, lambda _: accelerator.save_state(next(folders)))
    assert unbroken == stream(*loader_for(), 3)
    assert not has_hooks(model)
    for done in (3, STEPS, STEPS + 2, 2 * STEPS - 1):
        accelerator, _, model, prepared = accelerated(seed=5, num_workers=workers)
        accelerator.load_state(str(tmp_path / str(done)))
        assert stream(model, prepared, 3 - done // STEPS, transformed) == unbroken[done:], done
        assert not has_hooks(model)


@pytest.mark.parametrize("steps", [1, 3, STEPS])
def test_a_break_under_accelerate_leaves_no_hook(steps):
    _, loader, model, prepared = accelerated()
    stream(model, prepared, 1)
    for place, (x,) in enumerate(prepared, 1):
        step(model, loader, x)
        if place == steps:
            break
    assert not has_hooks(model)
    stream(model, prepared, 2)
    assert loader.batch_sampler._planned_epoch == 3


@pytest.mark.parametrize(
    "loop", [list, lambda batches: (batch for pair in itertools.pairwise(batches) for batch in pair)]
)
def test_a_loop_that_holds_several_batches_under_accelerate(loop):
    _, _, model, prepared = accelerated()
    assert (
        len(
            {
                weight
                for _, weights in stream(model, prepared, 1) + stream(model, prepared, 2, loop)
                for weight in weights
            }
        )
        > 5
    )
    assert not has_hooks(model)


@pytest.mark.parametrize("kind", [erm.AdaptiveShuffleSampler, erm.UniformSampler])
@pytest.mark.parametrize("done", [3, 7, 8, 11])
def test_accelerates_checkpoint_of_a_sampler_loses_no_batch(kind, done, tmp_path):
    from accelerate import Accelerator

    def build():
        accelerator, sampler = Accelerator(cpu=True), kind(32, 4, seed=0)
        accelerator.register_for_checkpointing(sampler)
        return accelerator, accelerator.prepare(DataLoader(erm.Indexed(range(32)), batch_sampler=sampler))

    (accelerator, loader), unbroken = build(), []
    for _, batch in (pair for _ in range(2) for pair in loader):
        unbroken.append(batch.tolist())
        if len(unbroken) == done:
            accelerator.save_state(str(tmp_path))
    accelerator, loader = build()
    accelerator.load_state(str(tmp_path))
    assert [batch.tolist() for _ in range(2 - done // 8) for _, batch in loader] == unbroken[done:]


def accelerate_on_a_rank(rank, world_size):
    join_as(rank, world_size)
    torch.manual_seed(rank)
    accelerator, loader, model, prepared = accelerated(seed=None)
    seen = []
    for _ in range(3):
        for (x,) in prepared:
            model.zero_grad()
            with accelerator.no_sync(model):
                loss_of(model, x).backward()
            expected = BATCH / N / loader.batch_sampler.probabilities[x].float()
            torch.testing.assert_close(weights_in(model.module.values.grad, x), expected)
            seen += x.tolist()
    assert not has_hooks(model.module)
    return seen[: N // 2], loader.batch_sampler.probabilities.tolist()


@pytest.mark.slow
def test_accelerates_ranks_share_one_plan_and_their_scores():
    (first, plan), (second, other_plan) = results(accelerate_on_a_rank, 2)
    assert sorted(first + second) == list(range(N))
    assert plan == other_plan == sorted(plan)
    assert plan[-1] > 2 * plan[0]


def fit(folder, checkpoint=None, *, kind="loader", callback=False, workers=0, ranks=1, **options):
    """Return each step's examples and their weights."""
    import lightning

    steps = []

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.table = Table()

        def forward(self, x):
            return self.table(x)

        def train_dataloader(self):
            place = {"seed": 0, "rank": self.global_rank, "world_size": ranks}
            if kind == "loader":
                return erm.AdaptiveLoader(ids(), self, BATCH, num_workers=workers, **place)
            self.sampler = erm.AdaptiveShuffleSampler(N, BATCH, **place)
            return DataLoader(erm.Indexed(ids()), batch_sampler=self.sampler, num_workers=workers)

        def training_step(self, batch):
            self.x = batch[0] if kind == "loader" else batch[1][0]
            return loss_of(self if kind == "loader" else lambda x: self.sampler.track(self(x), batch[0]), self.x)

        def validation_step(self, batch):
            return self(batch[0]).mean()

        def on_after_backward(self):
            steps.append((self.x.tolist(), weights_in(self.table.values.grad, self.x).tolist()))

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    saving = lightning.pytorch.callbacks.ModelCheckpoint
    callbacks = [erm.lightning.SamplerCallback()] if callback else []
    if checkpoint is None:
        callbacks += [saving(folder, "{step}", save_top_k=-1, every_n_train_steps=1)]
        callbacks += [saving(folder, "{epoch}", save_top_k=-1, save_on_train_epoch_end=True)]
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": checkpoint is None}
    place = {"accelerator": "cpu", "devices": ranks, "strategy": "ddp" if ranks > 1 else "auto"}
    trainer = lightning.Trainer(max_epochs=3, callbacks=callbacks, logger=False, **place, **quiet, **options)
    module, path = Module(), checkpoint and folder / f"{checkpoint}.ckpt"
    trainer.fit(module, val_dataloaders=DataLoader(ids(), BATCH), ckpt_path=path)
    assert not has_hooks(module)
    return steps


RELOADING = {"callback": True, "reload_dataloaders_every_n_epochs": 1}


@pytest.mark.slow(every=2)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"workers": 1, "callback": True},
        RELOADING,
        {"val_check_interval": 2},
        RELOADING | {"kind": "sampler"},
        RELOADING | {"kind": "sampler", "workers": 1},
    ],
)
def test_lightning_trains_and_resumes_as_the_plain_loop(options, tmp_path):
    unbroken = fit(tmp_path, **options)
    assert unbroken == stream(*loader_for(), 3)
    for checkpoint, done in {"step=8": 8, "step=11": 11, "step=12": 12, "epoch=0": 6}.items():
        # From the end of an epoch, Lightning restores callbacks but not loaders.
        if "step" in checkpoint or options.get("callback"):
            assert fit(tmp_path, checkpoint, **options) == unbroken[done:], checkpoint


def test_a_loader_whose_scores_lightning_has_lost_says_so(tmp_path):
    for checkpoint, reloads in ((None, 1), ("epoch=0", 0)):
        with pytest.warns(UserWarning, match="add torch_erm.lightning.SamplerCallback"):
            fit(tmp_path, checkpoint, reload_dataloaders_every_n_epochs=reloads)


def lightning_on_a_rank(rank, world_size, folder, port):
    os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    return [fit(folder, each, callback=True, ranks=world_size) for each in (None, "step=4")]


@pytest.mark.slow
def test_lightning_on_two_ranks(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (first, resumed), (second, _) = results(lightning_on_a_rank, 2, tmp_path, port)
    assert resumed == first[4:]
    assert sorted(index for batch, _ in first[:3] + second[:3] for index in batch) == list(range(N))
    assert len({round(weight, 3) for _, weights in first[3:] for weight in weights}) > 5
