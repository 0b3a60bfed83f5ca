"""Hugging Face's and Lightning's real Trainers. Their own warnings are not ours to fail on."""

import os
import shutil
import socket
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import stored_formats
import torch_erm as erm
from ranks import results
from trainers import N, fit_lightning, trainer_for, weights_of

pytestmark = pytest.mark.filterwarnings("ignore")
resumes_a_trainer = pytest.mark.skipif(torch.__version__ < (2, 6), reason="Trainer refuses to on this torch")


@pytest.mark.slow(every=4)
@pytest.mark.parametrize(
    ("task", "options"),
    [("classes", {}), ("classes", {"label_smoothing_factor": 0.2}), ("regression", {}), ("labels", {}), ("causal", {})],
)
def test_the_first_epoch_is_the_stock_trainers_on_the_same_batches(task, options, tmp_path):
    import transformers

    class Stock(transformers.Trainer):
        def _get_train_sampler(self, *_):
            return [index for batch in erm.AdaptiveShuffleSampler(N, 4, seed=42) for index in batch]

    ends = []
    for kind in (Stock, None):
        plain = {"optim": "sgd", "max_grad_norm": 0, "num_train_epochs": 1, "gradient_accumulation_steps": 5}
        trainer = trainer_for(task, tmp_path, kind, **plain, **options)
        if kind is Stock and task != "causal":
            # This model takes the count of labels and ignores it, so Trainer would not divide by the accumulation.
            trainer.model_accepts_loss_kwargs = False
        for module in trainer.model.modules():
            if isinstance(module, torch.nn.Dropout):
                module.p = 0.0
        ends.append((trainer.train().training_loss, weights_of(trainer.model), trainer.evaluate()["eval_loss"]))
    torch.testing.assert_close(*ends, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("task", ["classes", "causal"])
def test_each_examples_gradient_gets_its_weight(task, tmp_path):
    trainer = trainer_for(task, tmp_path)
    trainer.current_gradient_accumulation_steps = 1
    trainer.model.eval()
    batch = next(iter(trainer.get_train_dataloader()))
    draw = batch.pop("torch_erm_draw")._replace(weight=torch.tensor([0.0, 3.0, 0.0, 0.0]).double())
    ours = trainer.compute_loss(trainer.model, {**batch, "torch_erm_draw": draw})
    labels = (batch["labels"][:, 1:] != -100).sum(1) if task == "causal" else torch.ones(4)
    alone = trainer.model(**{name: value[1:2] for name, value in batch.items()}).loss
    torch.testing.assert_close(ours, 3 * alone * labels[1] / labels.sum())


def train_and_resume(rank, world_size, task, folder, steps, options):
    if world_size > 1:
        place = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": 2, "LOCAL_WORLD_SIZE": 2, "MASTER_ADDR": "127.0.0.1"}
        os.environ.update({name: str(value) for name, value in place.items()})
    unbroken = trainer_for(task, folder, save_strategy="steps", save_steps=1, logging_steps=3, **options)
    unbroken.train()
    assert unbroken.state.log_history[-2]["sampler/variance_cut"] > 0
    assert unbroken.sampler.world_size == world_size
    for step in steps:
        resumed = trainer_for(task, folder, **options)
        resumed.train(resume_from_checkpoint=str(Path(folder, f"checkpoint-{step}")))
        assert torch.equal(weights_of(resumed.model), weights_of(unbroken.model)), step
    return weights_of(unbroken.model).tolist(), unbroken.sampler.probabilities.tolist()


@pytest.mark.slow(every=2)
@pytest.mark.parametrize(("task", "workers"), [("classes", 0), ("causal", 1)])
@resumes_a_trainer
def test_a_resumed_trainer_ends_at_the_same_weights(task, workers, tmp_path):
    options = {"gradient_accumulation_steps": 2, "dataloader_num_workers": workers}
    assert np.std(train_and_resume(0, 1, task, tmp_path, [2, 6, 11], options)[1]) > 0


@pytest.mark.slow
@resumes_a_trainer
def test_two_processes_share_their_scores_and_resume(tmp_path):
    first, second = results(train_and_resume, 2, "causal", tmp_path, [6, 8], {"ddp_backend": "gloo"})
    assert first == second


def test_another_loss_is_refused_until_its_examples_losses_are_given(tmp_path):
    class Own(erm.transformers.AdaptiveTrainer):
        def example_losses(self, outputs, labels):
            return 2 * F.cross_entropy(outputs.logits, labels, reduction="none"), torch.ones(len(labels))

    def doubled(outputs, labels, num_items_in_batch):
        return 2 * F.cross_entropy(outputs.logits, labels)

    with pytest.raises(ValueError, match="Override example_losses"):
        trainer_for("classes", tmp_path, compute_loss_func=doubled).train()
    assert trainer_for("classes", tmp_path, Own, max_steps=1).train().training_loss == pytest.approx(
        2 * np.log(3), rel=0.05
    )


@pytest.mark.slow(every=3)
@pytest.mark.parametrize(
    ("kind", "workers", "is_stateful"),
    [
        (erm.AdaptiveShuffleSampler, 0, False),
        (erm.AdaptiveShuffleSampler, 1, False),
        (erm.AdaptiveShuffleSampler, 1, True),
        (erm.AdaptiveSampler, 0, False),
        (erm.AdaptiveSampler, 0, True),
    ],
)
def test_lightning_resumes_to_the_same_weights_and_logs(kind, workers, is_stateful, tmp_path):
    unbroken = fit_lightning(kind, workers, is_stateful, tmp_path)
    for checkpoint in ("epoch=1", "step=8", "step=11", "step=12"):
        assert fit_lightning(kind, workers, is_stateful, tmp_path, checkpoint) == unbroken, checkpoint
    assert "sampler/variance_cut" in next(tmp_path.glob("*/unbroken/metrics.csv")).read_text()


def lightning_on_a_rank(rank, world_size, folder, port):
    os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    checkpoints = (None, "epoch=1", "step=8")
    return [fit_lightning(erm.AdaptiveShuffleSampler, 0, False, folder, each, rank, world_size) for each in checkpoints]


@pytest.mark.slow
def test_lightning_resumes_on_two_ranks(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    first, second = results(lightning_on_a_rank, 2, tmp_path, port)
    assert first == second == [first[0]] * 3


@resumes_a_trainer
def test_a_stored_trainers_sampler_goes_on_with_its_stream(tmp_path):
    folder = stored_formats.FOLDER / "0.2.0"
    trainer_for("classes", tmp_path, save_strategy="steps", save_steps=14, max_steps=14).train()
    shutil.copy(folder / "torch_erm_sampler.pt", tmp_path / "checkpoint-14")
    with stored_formats.batches_trained_on() as batches:
        trainer_for("classes", tmp_path, num_train_epochs=2).train(str(tmp_path / "checkpoint-14"))
    assert batches == torch.load(folder / "frameworks.pt", weights_only=True)["trainer"]["rest"]


def test_a_stored_callback_goes_on_with_its_stream(tmp_path):
    stored = torch.load(stored_formats.FOLDER / "0.2.0" / "frameworks.pt", weights_only=True)["callback"]
    fit_lightning(erm.AdaptiveShuffleSampler, 0, False, tmp_path)
    checkpoint = torch.load(tmp_path / "step=8.ckpt", weights_only=False)
    checkpoint["callbacks"]["SamplerCallback"] = stored["state"]
    torch.save(checkpoint, tmp_path / "stored.ckpt")
    with stored_formats.batches_trained_on() as batches:
        fit_lightning(erm.AdaptiveShuffleSampler, 0, False, tmp_path, "stored")
    assert batches[:4] == stored["rest"]
