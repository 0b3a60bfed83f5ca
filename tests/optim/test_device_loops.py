"""Training loops and optimizers on a device."""

import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

import plain
import torch_erm as erm
from cases import linear_for, small_data
from devices import on_a_device, sent
from simulated import counts

OPTIMIZERS = [erm.DFSDCA, erm.SDCA, erm.BlockCoordinateDescent]
# The first step is a review, and the gradients are audited at each power of 2.
STEADY = range(18, 31)


def data_on(device, n=400):
    X, y = small_data(n=n)
    return sent(X.astype(np.float32), device), sent(y.astype(np.float32), device)


def waits_of_steady_steps(loader, step):
    batches = iter(loader)
    for place in range(STEADY.stop):
        if place == STEADY.start:
            counts.clear()
        step(*next(batches))
    return counts.waits


def dual_free_step(model, optimizer, draw, batch):
    optimizer.zero_grad()
    output = optimizer.track(model(batch[0]), draw)
    F.binary_cross_entropy_with_logits(output.squeeze(1), batch[1]).backward()
    optimizer.step()


@pytest.mark.parametrize("form", ["preconditioned", "plain", "adaptive", "sparse"])
@on_a_device(counted=True)
def test_a_steady_step_of_dfsdca_does_not_wait(device, form):
    X, y = data_on(device)
    problem = erm.Problem(X, y, loss="logistic", l2=0.1)
    model = (erm.SparseLinear if form == "sparse" else torch.nn.Linear)(7, 1).to(device)
    options = {"sampler": erm.AdaptiveSampler.for_problem(problem, 8)} if form == "adaptive" else {"batch_size": 8}
    optimizer = erm.DFSDCA.for_problem(model.parameters(), problem, precondition=form == "preconditioned", **options)
    dataset = erm.MatrixDataset(X.cpu().to_sparse().to(device), y) if form == "sparse" else TensorDataset(X, y)
    loader, before = DataLoader(erm.Indexed(dataset), batch_sampler=optimizer.sampler), optimizer.objective()
    assert not waits_of_steady_steps(loader, lambda *pair: dual_free_step(model, optimizer, *pair)), counts.waits
    assert optimizer.objective() < before


@pytest.mark.parametrize("kind", [erm.AdaptiveSampler, erm.AdaptiveShuffleSampler])
@on_a_device(counted=True)
def test_a_steady_step_of_a_sampler_with_adam_does_not_wait(device, kind):
    model, sampler = torch.nn.Linear(7, 1).to(device), kind(400, 8)
    optimizer = torch.optim.Adam(model.parameters())

    def step(draw, batch):
        losses = F.binary_cross_entropy_with_logits(model(batch[0]), batch[1][:, None], reduction="none")
        sampler.update(draw, losses)
        optimizer.zero_grad()
        draw.to(device).mean(losses).backward()
        optimizer.step()

    loader = DataLoader(erm.Indexed(TensorDataset(*data_on(device))), batch_sampler=sampler)
    assert not waits_of_steady_steps(loader, step), counts.waits
    for _ in range(2):
        for pair in loader:
            step(*pair)
    assert sampler.probabilities.std() > 0


@on_a_device()
def test_late_feedback_ends_as_prompt_feedback_does_and_bad_scores_are_still_refused(device):
    late, prompt = (erm.AdaptiveSampler(40, 4, seed=0) for _ in range(2))
    for place, index in enumerate(torch.arange(40).split(4)):
        draw = erm.Draw(index, torch.ones(4))
        late.update(draw.to(device), (index + place).to(device))
        prompt.update(draw, index + place)
    torch.testing.assert_close(copy.deepcopy(late).state_dict()["book"], prompt.state_dict()["book"])
    late.update(draw, torch.full((4,), torch.nan).to(device))
    with pytest.raises(ValueError, match="nan"):
        late.state_dict()


@pytest.mark.parametrize("precondition", [False, True])
@pytest.mark.parametrize("noticed_by", ["step", "objective", "gap"])
@on_a_device()
def test_a_nan_is_reported_within_a_few_steps(device, precondition, noticed_by):
    X, y = data_on(device)
    model = torch.nn.Linear(7, 1).to(device)
    problem = erm.Problem(X, y, loss="logistic", l2=0.1)
    optimizer = erm.DFSDCA.for_problem(model.parameters(), problem, batch_size=8, precondition=precondition)
    batches = iter(DataLoader(erm.Indexed(TensorDataset(X, y)), batch_sampler=optimizer.sampler))
    for place in range(10):
        draw, (x, target) = next(batches)
        dual_free_step(model, optimizer, draw, (x * torch.nan if place == 9 else x, target))
    calls = [lambda: dual_free_step(model, optimizer, *next(batches))] * 3
    with pytest.raises(erm.DivergenceError, match="after 9 iterations"):
        [call() for call in (calls if noticed_by == "step" else [getattr(optimizer, noticed_by)])]


@pytest.mark.parametrize("in_runs", [True, False])
@pytest.mark.parametrize("kind", OPTIMIZERS)
@on_a_device(counted=True)
def test_an_epoch_never_waits_and_small_batches_share_a_launch(device, kind, in_runs):
    from torch_erm_kernels import gpu

    X, y = small_data(sparse=True)
    count = 7 if kind is erm.BlockCoordinateDescent else 60
    models = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gpu.steps, "MOST_TILES_IN_A_RUN", gpu.steps.MOST_TILES_IN_A_RUN * in_runs)
        for rows in (X, sent(X, device)):
            problem = erm.Problem(rows, y, loss="logistic", l2=0.3)
            models.append(linear_for(problem))
            sampler = erm.ImportanceSampler(torch.arange(count) + 5, count // 6, seed=0)
            optimizer = kind.for_problem(models[-1].parameters(), problem, sampler)
            optimizer.epoch()
            counts.clear()
            optimizer.epoch()
    assert not counts.waits, counts.waits
    # Once an epoch, coordinate descent follows the parameters and steps the intercept, and its last step runs apart.
    is_primal = kind is erm.BlockCoordinateDescent
    assert counts.launches.total() == (1 + 3 * is_primal if in_runs else 3 * len(sampler) + 2 * is_primal)
    torch.testing.assert_close(models[0].weight, models[1].weight.cpu(), rtol=0, atol=1e-12)


@on_a_device(counted=True)
def test_large_dense_batches_go_through_matrix_products(device):
    X, y = small_data(n=3000, d=20)
    problem = erm.Problem(sent(X, device), y, loss="squared_hinge", l2=0.1)
    optimizer = erm.SDCA(linear_for(problem).parameters(), problem, erm.BucketSampler.for_problem(problem, 2900))
    before = optimizer.objective()
    counts.clear()
    optimizer.epoch()
    assert (counts.launches.total(), counts.operations["addmm_"]) == (0, len(optimizer.sampler))
    assert optimizer.objective() < before


@pytest.mark.parametrize("starts_there", [False, True])
@pytest.mark.parametrize("kind", OPTIMIZERS)
@on_a_device()
def test_a_default_optimizers_state_moves_between_the_host_and_a_device(device, kind, starts_there):
    X, y = small_data()
    last = None
    for rows in (sent(X, device), X)[:: 1 if starts_there else -1]:
        problem = erm.Problem(rows, y, loss="logistic", l2=0.3)
        model = linear_for(problem)
        optimizer = kind.for_problem(model.parameters(), problem, backend="auto" if rows is X else "torch", seed=0)
        if last is not None:
            model.load_state_dict(last[0].state_dict())
            optimizer.load_state_dict(last[1].state_dict())
            assert optimizer.objective() == pytest.approx(last[1].objective())
        for _ in range(2 if last is None else 25):
            optimizer.epoch()
        last = model, optimizer
    assert optimizer.objective() == pytest.approx(plain.optimum(X, y, loss="logistic", l2=0.3), rel=1e-3)


@pytest.mark.slow
@on_a_device()
def test_the_device_may_be_torchs_default(device):
    X, y = small_data(sparse=True)
    with device:
        problem = erm.Problem(sent(X, device), y, loss="logistic", l2=0.1)
        values = [erm.solve(problem, method=method, tol=1e-2).objective for method in ("auto", "newton", "sdca")]
        assert values == pytest.approx([plain.optimum(X, y, loss="logistic", l2=0.1)] * 3, rel=1e-2)
        rows, labels = data_on(device, 60)
        model = torch.nn.Linear(7, 1)
        optimizers = {
            erm.ModuleDFSDCA(model.parameters(), 60, 0.1, 0.1): erm.AdaptiveShuffleSampler(60, 6),
            (
                linear := erm.DFSDCA.for_problem(model.parameters(), problem, batch_size=6, precondition=True)
            ): linear.sampler,
        }
        for optimizer, sampler in optimizers.items():
            before = linear.objective()
            for draw in (batch.draw for batch in sampler):
                batch = rows[draw.index], labels[draw.index]
                if optimizer is linear:
                    dual_free_step(model, optimizer, draw, batch)
                    continue
                losses = F.binary_cross_entropy_with_logits(model(batch[0])[:, 0], batch[1], reduction="none")
                sampler.update(draw, losses)
                optimizer.zero_grad()
                optimizer.track(losses, draw).backward()
                optimizer.step()
            assert linear.objective() < before
            assert optimizer.state_dict()["state"]
            assert sampler.state_dict()["version"]
