"""AdaptiveShuffleSampler(lengths=...)."""

import copy
import itertools

import numpy as np
import pytest
import torch

import torch_erm as erm
from loops import loader_for, stream

N, BATCH = 4000, 16
RNG = np.random.default_rng(0)
LENGTHS = RNG.lognormal(2.6, 0.5, N).round() + 2
HARDNESS = torch.from_numpy(RNG.lognormal(0, 2, N))


def an_epoch(sampler, scores=HARDNESS):
    draws = [batch.draw for batch in sampler]
    for draw in draws:
        sampler.update(draw, scores[draw.index])
    return torch.stack([draw.index for draw in draws]).numpy(), torch.stack([draw.weight for draw in draws]).numpy()


def test_batches_need_little_padding_and_their_order_has_no_trend():
    sampler = erm.AdaptiveShuffleSampler(N, BATCH, seed=0, lengths=LENGTHS)
    at_random = LENGTHS[RNG.integers(N, size=(5000, BATCH))].max(1).mean()
    for epoch in range(3):
        index, _ = an_epoch(sampler)
        longest, metrics, fixed = LENGTHS[index].max(1), sampler.metrics(), LENGTHS.mean() / 4
        assert epoch or sorted(index.ravel()) == list(range(N))
        assert longest.mean() < 1.1 * LENGTHS[index].mean() < 0.6 * at_random
        assert abs(np.corrcoef(longest[1:], longest[:-1])[0, 1]) < 0.2
        assert metrics["padding_share"] == pytest.approx(1 - LENGTHS[index].mean() / longest.mean())
        assert metrics["speedup_from_lengths"] == pytest.approx((at_random + fixed) / (longest.mean() + fixed), 0.02)
        assert metrics["expected_speedup"] == metrics["variance_cut"] ** 0.5 * metrics["speedup_from_lengths"]


def test_of_equally_hard_examples_the_shorter_come_more_often():
    sampler = erm.AdaptiveShuffleSampler(40, 4, lengths=[10, 90] * 20)
    for _ in range(2):
        an_epoch(sampler, torch.ones(40))
    roots = (np.array([10, 90]) + 12.5) ** -0.5
    np.testing.assert_allclose(sampler.probabilities[:2] * 10, 0.15 + 0.85 * roots / roots.mean())


def test_the_epoch_and_its_first_step_estimate_the_mean_without_bias():
    n, values = 120, LENGTHS[:120] + 5 * HARDNESS[:120].sqrt().numpy()
    sampler = erm.AdaptiveShuffleSampler(n, 4, seed=0, lengths=LENGTHS[:n])
    estimates = np.array(
        [(weight * values[index]).mean(1) for index, weight in (an_epoch(sampler) for _ in range(600))]
    )
    for sample in (estimates.mean(1), estimates[:, 0], estimates[:, -1]):
        assert abs(sample.mean() - values.mean()) < 3.5 * sample.std() / len(sample) ** 0.5


def test_the_ranks_get_like_work_and_between_them_every_example():
    ranks = [erm.AdaptiveShuffleSampler(N, 8, seed=0, lengths=LENGTHS, rank=rank, world_size=4) for rank in range(4)]
    index = np.array([list(sampler) for sampler in ranks])
    assert sorted(index.ravel()) == list(range(N))
    longest = LENGTHS[index].max(2)
    assert longest.max(0).sum() < 1.05 * longest.mean(0).sum()


@pytest.mark.parametrize("stop", [3, 250, 300])
def test_it_resumes_exactly(stop):
    def run(sampler, steps):
        batches = itertools.islice(itertools.chain.from_iterable(itertools.repeat(sampler)), steps)
        return [sampler.update(batch.draw, HARDNESS[batch]) or (batch, batch.draw.weight.tolist()) for batch in batches]

    unbroken, first, second = (erm.AdaptiveShuffleSampler(N, BATCH, seed=seed, lengths=LENGTHS) for seed in (0, 0, 1))
    before = run(first, stop)
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    assert before + run(second, 600 - stop) == run(unbroken, 600)


def test_a_state_without_lengths_finishes_its_epoch_and_one_with_others_is_refused():
    plain, grouping = erm.AdaptiveShuffleSampler(N, BATCH), erm.AdaptiveShuffleSampler(N, BATCH, lengths=LENGTHS)
    an_epoch(plain)
    next(rest := iter(plain))
    grouping.load_state_dict(plain.state_dict())
    assert list(grouping) == list(rest)
    an_epoch(grouping)
    assert grouping.metrics()["padding_share"] < 0.1
    for other, words in ((plain, "none"), (erm.AdaptiveShuffleSampler(N, BATCH, lengths=LENGTHS + 1), "others")):
        with pytest.raises(ValueError, match=f"made with lengths, but this sampler has {words}"):
            other.load_state_dict(grouping.state_dict())


@pytest.mark.parametrize(
    ("lengths", "message"),
    [
        ([1, -1, 2], r"lengths\[1\] is -1"),
        ([1, 2, np.nan], r"lengths\[2\] is nan"),
        ([np.inf, 1, 1], r"lengths\[0\] is inf"),
        ([1, 2], "vector of 3 numbers"),
        (["a", "b", "c"], "real numbers"),
    ],
)
def test_bad_lengths_are_refused(lengths, message):
    with pytest.raises((ValueError, TypeError), match=message):
        erm.AdaptiveShuffleSampler(3, 2, lengths=lengths)


@pytest.mark.parametrize("lengths", [[0, 0, 0], [0, 5, 5]])
def test_empty_examples_and_a_batch_larger_than_the_data(lengths):
    sampler = erm.AdaptiveShuffleSampler(3, 4, lengths=lengths)
    for _ in range(3):
        assert np.isfinite(an_epoch(sampler)[1]).all()
    assert np.isfinite(sampler.metrics()["expected_speedup"])


def test_the_loader_takes_them():
    steps = stream(*loader_for(lengths=range(24)), 2)
    assert sorted(batch for batch, _ in steps[:6]) == np.arange(24).reshape(6, 4).tolist()
