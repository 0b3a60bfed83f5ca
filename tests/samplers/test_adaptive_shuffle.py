import copy
import itertools

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader

import torch_erm as erm
from ranks import results
from torch_erm.samplers._counts import counts_within

N = 200
HARDNESS = torch.from_numpy(np.random.default_rng(0).lognormal(0, 3, N))


def an_epoch(sampler, scores=HARDNESS):
    draws = [batch.draw for batch in sampler]
    for draw in draws:
        sampler.update(draw, scores[draw.index])
    return torch.cat([draw.index for draw in draws]), torch.cat([draw.weight for draw in draws])


@pytest.mark.parametrize("num_samples", [None, 50])
def test_the_first_pass_is_a_plain_shuffle(num_samples):
    sampler = erm.AdaptiveShuffleSampler(N, 10, num_samples=num_samples)
    index, weight = map(torch.cat, zip(*(an_epoch(sampler) for _ in range(N // (num_samples or N))), strict=True))
    assert sorted(index.tolist()) == list(range(N)) != index.tolist()
    torch.testing.assert_close(weight, torch.ones_like(weight))


@pytest.mark.parametrize("num_samples", [None, 70])
def test_later_epochs_favour_hard_examples_without_bias_and_forget_none(num_samples):
    sampler, epochs = erm.AdaptiveShuffleSampler(N, 7, seed=0, num_samples=num_samples), 600
    totals, visits = torch.zeros(N, dtype=torch.float64), torch.zeros(epochs, N)
    for epoch in range(epochs):
        index, weight = an_epoch(sampler)
        totals.index_add_(0, index, weight * N / len(index))
        visits[epoch] = index.bincount(minlength=N)
    assert (totals / epochs - 1).abs().max() < 0.5
    assert float((totals / epochs)[HARDNESS.argsort()[:80]].mean()) == pytest.approx(1, abs=0.03)
    assert visits[:, HARDNESS.argmax()].mean() > 8 * visits[:, HARDNESS.argmin()].mean()
    longest_wait = max(int(column.nonzero()[:, 0].diff().max()) for column in visits.T)
    assert longest_wait <= 7 * N / (num_samples or N)
    assert sampler.hardest(5).tolist() == HARDNESS.topk(5).indices.tolist()
    metrics, squares = sampler.metrics(), HARDNESS.numpy()
    shares = sampler.probabilities.numpy() / sampler.probabilities.mean().item()
    assert metrics["variance_cut"] == pytest.approx(squares.sum() / (squares / shares).sum(), rel=0.2)
    assert metrics["share_seen"] == pytest.approx(float((visits[-1] > 0).float().mean()))


@pytest.mark.parametrize("seed", range(20))
def test_counts_are_a_clipped_multiple_of_the_scores(seed):
    rng = np.random.default_rng(seed)
    scores, lower = rng.lognormal(0, 3, 50), rng.choice([0.05, 1.0], 50, p=[0.8, 0.2])
    counts = counts_within(scores, 50, lower, 3.0)
    is_free = (lower < counts) & (counts < 3)
    np.testing.assert_allclose(counts, (scores * (counts / scores)[is_free][0]).clip(lower, 3))
    assert counts.sum() == pytest.approx(50)


@pytest.mark.slow(every=4)
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("stop", [3, 18, 20, 27, 40])
@pytest.mark.parametrize(("workers", "is_stateful"), [(0, False), (1, False), (1, True)])
def test_a_resumed_run_is_the_unbroken_one(workers, is_stateful, stop):
    from torchdata.stateful_dataloader import StatefulDataLoader

    def run(steps, state=None):
        sampler = erm.AdaptiveShuffleSampler(N, 10, seed=0 if state is None else 1)
        kind = StatefulDataLoader if is_stateful else DataLoader
        loader = kind(erm.Indexed(range(N)), batch_sampler=sampler, num_workers=workers)
        if state is not None:
            (loader if is_stateful else sampler).load_state_dict(state)
        seen = []
        for draw, _ in itertools.islice(itertools.chain.from_iterable(itertools.repeat(loader)), steps):
            sampler.update(draw, HARDNESS[draw.index] * (1 + draw.origin.serial))
            seen.append((draw.index.tolist(), draw.weight.tolist()))
        return seen, copy.deepcopy(loader.state_dict() if is_stateful else sampler.state_dict(after=draw))

    first, state = run(stop)
    assert first + run(65 - stop, state)[0] == run(65)[0]


def epochs_of_a_rank(rank, world_size):
    sampler = erm.AdaptiveShuffleSampler(N, 5, seed=0, rank=rank, world_size=world_size)
    calls, all_reduce = [], dist.all_reduce
    dist.all_reduce = lambda *arguments: calls.append(all_reduce(*arguments))
    return [[part.view(-1, 5).numpy() for part in an_epoch(sampler)] for _ in range(3)], len(calls)


def test_ranks_exchange_once_an_epoch_and_together_draw_as_one():
    (first, calls), (second, _) = results(epochs_of_a_rank, 2)
    alone = erm.AdaptiveShuffleSampler(N, 10, seed=0)
    for left, right in zip(first, second, strict=True):
        for whole, *parts in zip(an_epoch(alone), left, right, strict=True):
            np.testing.assert_allclose(np.hstack(parts).ravel(), whole)
    assert calls == 2


def test_ranks_without_a_group_are_told():
    sampler = erm.AdaptiveShuffleSampler(N, 5, seed=0, world_size=2)
    an_epoch(sampler)
    with pytest.raises(RuntimeError, match="no process group"):
        an_epoch(sampler)


@pytest.mark.parametrize("kind", [erm.AdaptiveShuffleSampler, erm.AdaptiveSampler])
def test_feedback_that_never_comes_gets_a_warning(kind):
    sampler = kind(N, 10)
    assert [len(list(sampler)) for _ in range(2)] == [20, 20]
    with pytest.warns(UserWarning, match=r"no scores in two epochs.*sampler\.update"):
        list(sampler)


@pytest.mark.parametrize("kind", [erm.AdaptiveShuffleSampler, erm.AdaptiveSampler])
def test_scores_can_be_set_by_index(kind):
    sampler = kind(N, 10, seed=0)
    an_epoch(sampler, torch.ones(N))
    sampler.set_scores([3, 9], [500.0, 900.0])
    assert sampler.hardest(2).tolist() == [9, 3]
    next(iter(sampler))
    assert sampler.probabilities[9] > 3 * sampler.probabilities[0]
    for index, scores, message in [([N], [1], "below 200"), ([0.5], [1], "integers"), ([1], [-1], "at least 0")]:
        with pytest.raises(ValueError, match=message):
            sampler.set_scores(index, scores)


@pytest.mark.parametrize("bad", [torch.full((10,), torch.nan), -torch.ones(10), torch.ones(9), torch.ones(10, 2)])
def test_bad_scores_are_refused_and_change_nothing(bad):
    sampler = erm.AdaptiveShuffleSampler(N, 10)
    with pytest.raises(ValueError, match="scores"):
        sampler.update(next(iter(sampler)).draw, bad)
    assert not len(sampler.hardest(5))
