"""Samplers and datasets inside real DataLoaders."""

import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, Subset, TensorDataset

import torch_erm as erm
from cases import SAMPLERS, linear_for, real_data, small_data

N = 40
pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*use of fork")


def numbered():
    return erm.Indexed(TensorDataset(torch.arange(N)))


def contents(batches):
    return [(draw.index.tolist(), draw.weight.tolist(), values.tolist()) for draw, (values,) in batches]


@pytest.mark.parametrize("kind", SAMPLERS)
@pytest.mark.parametrize("workers", [0, 2])
def test_weights_travel_with_their_batch(kind, workers):
    loader, twin = (
        DataLoader(numbered(), batch_sampler=SAMPLERS[kind](N, 4, seed=0), num_workers=workers),
        SAMPLERS[kind](N, 4, seed=0),
    )
    for _ in range(2):
        assert contents(loader) == [(batch, batch.draw.weight.tolist(), batch) for batch in twin]


@pytest.mark.slow(every=4)
@pytest.mark.parametrize("persistent", [False, True])
@pytest.mark.parametrize("start_method", ["fork", "spawn"])
def test_training_through_workers_equals_training_without(start_method, persistent):
    X, y = small_data(sparse=True)
    problem = erm.Problem(X, y, loss="logistic", l2=0.1)

    def train(**options):
        model, sampler = linear_for(problem), erm.BucketSampler.for_problem(problem, 4, seed=0)
        optimizer = erm.DFSDCA.for_problem(model.parameters(), problem, sampler)
        loader = DataLoader(
            erm.Indexed(erm.MatrixDataset(X, y * 1.0, layout=torch.strided)), batch_sampler=sampler, **options
        )
        for draw, (x, target) in itertools.chain(loader, loader):
            optimizer.zero_grad()
            F.binary_cross_entropy_with_logits(optimizer.track(model(x), draw).squeeze(1), target).backward()
            optimizer.step()
        return model.weight

    assert torch.equal(
        train(), train(num_workers=1, multiprocessing_context=start_method, persistent_workers=persistent)
    )


def test_lost_weights_raise():
    sampler = erm.UniformSampler(N, 4)
    with pytest.raises(TypeError, match="outermost wrapper"):
        next(iter(DataLoader(Subset(numbered(), range(N)), batch_sampler=sampler)))
    with pytest.raises(TypeError, match="without their weights"):
        next(iter(DataLoader(numbered(), batch_size=4)))
    with pytest.raises(ValueError, match="made for 30 examples, but there are 40"):
        next(iter(DataLoader(numbered(), batch_sampler=erm.UniformSampler(30, 4))))


def test_any_dataset_and_collate_function():
    records = [{"id": j, "tokens": [j] * (1 + j % 3)} for j in range(N)]

    def first(dataset, **options):
        return next(iter(DataLoader(dataset, batch_sampler=SAMPLERS["importance"](N, 4, seed=0), **options)))

    draw, batch = first(erm.Indexed(records, collate_fn=list))
    assert batch == [records[j] for j in draw.index]
    assert first(erm.Indexed(Subset([{"id": j} for j in range(2 * N)], range(N, 2 * N))))[1]["id"].equal(draw.index + N)
    assert first(list(range(N))).equal(draw.index)
    # A collate function on the loader sees pairs, and may pass them on to the default one.
    again, (values,) = first(
        numbered(),
        collate_fn=lambda samples: torch.utils.data.default_collate(
            [(tuple(each[:2]), sample) for each, sample in samples]
        ),
    )
    assert again[1].equal(draw.weight)
    assert values.equal(draw.index)


@pytest.mark.filterwarnings("ignore:Sparse invariant checks")
@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("sparse", [False, True])
def test_matrix_batches_hold_the_right_rows_in_the_right_layout(sparse, workers):
    X, y = small_data(sparse=sparse)
    dense, dataset = torch.tensor(small_data()[0]), erm.MatrixDataset(X, y)
    for draw, (x, target) in DataLoader(
        erm.Indexed(dataset), batch_sampler=SAMPLERS["importance"](60, 9), num_workers=workers
    ):
        assert x.is_sparse == sparse
        assert x.to_dense().equal(dense[draw.index])
        assert target.tolist() == y[draw.index].tolist()
    assert torch.cat([x.to_dense() for x, _ in DataLoader(dataset, batch_size=7)]).equal(dense)
    assert dataset[-1][0].equal(dense[-1])
    assert next(iter(DataLoader(erm.MatrixDataset(X, layout=torch.sparse_csr), 60)))[0].to_dense().equal(dense)
    with pytest.raises(ValueError, match=r"indices\[1\] is 60"):
        next(iter(DataLoader(dataset, batch_sampler=[[0, 60]])))
    with pytest.raises(ValueError, match=r"tensors\[0\] has shape \(59,\)"):
        erm.MatrixDataset(X, y[1:])


def test_dorothea_trains_without_being_made_dense():
    X, y = real_data("dorothea.bz2")
    problem = erm.Problem(X, y, loss="logistic", l2=1.0)
    model, sampler = linear_for(problem), erm.BucketSampler.for_problem(problem, 16, seed=0)
    optimizer = erm.DFSDCA.for_problem(model.parameters(), problem, sampler)
    start, loader = optimizer.gap(), DataLoader(erm.Indexed(erm.MatrixDataset(X, (y > 0) * 1.0)), batch_sampler=sampler)
    for _ in range(6):
        for draw, (x, target) in loader:
            assert x.is_sparse
            optimizer.zero_grad()
            F.binary_cross_entropy_with_logits(optimizer.track(model(x), draw).squeeze(1), target).backward()
            optimizer.step()
    assert optimizer.gap() < 0.1 * start


@pytest.mark.slow(every=5)
@pytest.mark.filterwarnings("ignore:'set_vital' is deprecated")
@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("kind", ["bucket", "chunk", "adaptive"])
def test_stateful_data_loader_resumes_anywhere(kind, workers):
    from torchdata.stateful_dataloader import StatefulDataLoader

    def loader(seed):
        return StatefulDataLoader(numbered(), batch_sampler=SAMPLERS[kind](N, 4, seed=seed), num_workers=workers)

    unbroken = loader(0)
    first, second = contents(unbroken), contents(unbroken)
    for stop in (0, 2, len(first), None):
        original, resumed = loader(0), loader(1)
        start = contents(itertools.islice(iter(original), stop))
        resumed.load_state_dict(original.state_dict())
        rest = [] if stop is None else contents(resumed)
        assert start + rest == first, stop
        assert contents(resumed) == second, stop


@pytest.mark.filterwarnings("ignore:'set_vital' is deprecated")
def test_training_resumed_through_a_stateful_data_loader():
    from torchdata.stateful_dataloader import StatefulDataLoader

    X, y = map(torch.tensor, small_data("squared"))

    def train(states, steps):
        model, sampler = linear_for(erm.Problem(X, y, loss="squared")), erm.AdaptiveSampler(60, 4, seed=0)
        optimizer = torch.optim.Adam(model.parameters(), 0.05)
        parts = model, optimizer, StatefulDataLoader(erm.Indexed(TensorDataset(X, y)), batch_sampler=sampler)
        for part, state in zip(parts, states, strict=False):
            part.load_state_dict(state)
        for draw, (x, target) in itertools.islice(parts[2], steps):
            losses = (model(x).squeeze(1) - target) ** 2
            optimizer.zero_grad()
            (draw.weight * losses).mean().backward()
            optimizer.step()
            sampler.update(draw, losses)
        return [part.state_dict() for part in parts]

    np.testing.assert_array_equal(train(train([], 6), 7)[0]["weight"], train([], 13)[0]["weight"])
