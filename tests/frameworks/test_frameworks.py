"""Lightning and Accelerate. Their own warnings are not ours to fail on."""

import itertools

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torch_erm as erm
from cases import SAMPLERS, linear_for, small_data

pytestmark = pytest.mark.filterwarnings("ignore")


def setting():
    X, y = map(torch.tensor, small_data())
    problem = erm.Problem(X, y, loss="logistic", l2=0.1)
    model, sampler = linear_for(problem), erm.BucketSampler.for_problem(problem, 4, seed=0)
    loader = DataLoader(erm.Indexed(TensorDataset(X, y.double())), batch_sampler=sampler)
    return model, erm.DFSDCA.for_problem(model.parameters(), problem, sampler), loader


def batch_loss(model, optimizer, batch):
    draw, (x, target) = batch
    return F.binary_cross_entropy_with_logits(optimizer.track(model(x), draw).squeeze(1), target)


def plain_weight(epochs):
    model, optimizer, loader = setting()
    for batch in itertools.chain(*[loader] * epochs):
        optimizer.zero_grad()
        batch_loss(model, optimizer, batch).backward()
        optimizer.step()
    return model.weight


def test_lightning_trains_and_resumes_as_the_plain_loop(tmp_path):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, self.optimizer, self.loader = setting()

        def training_step(self, batch):
            return batch_loss(self.model, self.optimizers(), batch)

        def configure_optimizers(self):
            return self.optimizer

    def fit(epochs, **options):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer, module = lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet), Module()
        trainer.fit(module, module.loader, **options)
        trainer.save_checkpoint(tmp_path / "last.ckpt")
        return module.model.weight

    assert torch.equal(fit(2), plain_weight(2))
    # The sampler is new, so it reaches the third epoch only if Lightning's set_epoch reaches it.
    assert torch.equal(fit(4, ckpt_path=tmp_path / "last.ckpt"), plain_weight(4))


@pytest.mark.parametrize("kind", SAMPLERS)
def test_lightnings_rebuild_of_the_sampler_names_the_remedy(kind):
    from lightning.pytorch.utilities.data import _update_dataloader

    loader = DataLoader(range(40), batch_sampler=SAMPLERS[kind](40, 4))
    with pytest.raises(ValueError, match=r"use_distributed_sampler=False"):
        _update_dataloader(loader, DistributedSampler(range(40), 2, 0))


def test_accelerate_trains_as_the_plain_loop():
    from accelerate import Accelerator

    accelerator, (model, optimizer, loader) = Accelerator(cpu=True), setting()
    model, wrapped, loader = accelerator.prepare(model, optimizer, loader)
    for batch in itertools.chain(loader, loader, loader):
        wrapped.zero_grad()
        accelerator.backward(batch_loss(model, optimizer, batch))
        wrapped.step()
    assert torch.equal(model.weight, plain_weight(3))


@pytest.mark.parametrize("n", [40, 44, 47])
@pytest.mark.parametrize("kind", SAMPLERS)
def test_accelerates_shards_keep_weights_and_epochs(kind, n):
    from accelerate.data_loader import prepare_data_loader

    def shard(rank):
        loader = DataLoader(erm.Indexed(range(n)), batch_sampler=SAMPLERS[kind](n, 4, seed=0))
        prepared = prepare_data_loader(loader, num_processes=2, process_index=rank)
        prepared.set_epoch(3)
        draws = [draw for draw, _ in prepared]
        assert len(draws) == len(prepared)
        return draws

    twin = SAMPLERS[kind](n, 4, seed=0)
    twin.set_epoch(3)
    expected = [(batch, batch.draw.weight.tolist()) for batch in twin]
    found = [
        (draw.index.tolist(), draw.weight.tolist()) for pair in zip(shard(0), shard(1), strict=True) for draw in pair
    ]
    # Even batches drop an odd one out. Uneven ones lose nothing: Accelerate repeats the first to fill the round.
    assert found == (
        (expected * 2)[: len(expected) + len(expected) % 2] if kind == "chunk" else expected[: len(expected) // 2 * 2]
    )
