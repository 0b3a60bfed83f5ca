"""Hugging Face's and Lightning's real Trainers. Their own warnings are not ours to fail on."""

import os
import shutil
import socket
from pathlib import Path

import numpy as np
import pytest
import torch

import stored_formats
import torch_erm as erm
from families import join_as
from ranks import results
from trainers import fit_lightning, trainer_for, weights_of

pytestmark = pytest.mark.filterwarnings("ignore")
resumes_a_trainer = pytest.mark.skipif(torch.__version__ < (2, 6), reason="Trainer refuses to on this torch")


def train_and_resume(rank, world_size, task, folder, steps, options):
    if world_size > 1:
        join_as(rank, world_size)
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
