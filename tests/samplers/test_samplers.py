"""What every sampler must do, whatever its distribution."""

import copy
import io
import itertools
import pickle

import numpy as np
import pytest
import scipy.stats
import torch
from torch.utils.data import Sampler

import torch_erm as erm
from cases import FIXED_SAMPLERS, SAMPLERS, real_data
from torch_erm.samplers import _base
from torch_erm_kernels.cpu.sampling import alias_table

every = pytest.mark.parametrize("kind", SAMPLERS)
fixed = pytest.mark.parametrize("kind", FIXED_SAMPLERS)


def stream(sampler, count):
    passes = itertools.chain.from_iterable(itertools.repeat(sampler))
    return [(list(batch), batch.draw.weight.tolist()) for batch in itertools.islice(passes, count)]


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@fixed
@pytest.mark.parametrize("world_size", [1, 2])
def test_frequencies_match_probabilities_and_weights_are_unbiased(kind, world_size):
    n, count = 23, 4000
    ranks = [SAMPLERS[kind](n, 3, seed=1, rank=rank, world_size=world_size) for rank in range(world_size)]
    counts, estimates = np.zeros(n), np.zeros(n)
    for sampler in ranks:
        for index, weight in stream(sampler, count):
            np.add.at(counts, index, 1)
            np.add.at(estimates, index, np.array(weight) / len(index) / world_size)
    expected = ranks[0].probabilities.numpy() * count
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 4
    # Each example's part in the weighted mean is 1/n on average, so any loss is estimated without bias.
    np.testing.assert_allclose(estimates / count, counts / expected / n)


def test_uniform_batches_are_uniform_subsets():
    subsets = [tuple(sorted(index)) for index, _ in stream(erm.UniformSampler(6, 3, seed=0), 6000)]
    counts = [subsets.count(subset) for subset in itertools.combinations(range(6), 3)]
    assert sum(counts) == 6000
    assert scipy.stats.chisquare(counts).pvalue > 1e-3


def test_a_shuffled_epoch_covers_every_example():
    assert set(itertools.chain(*erm.UniformSampler(23, 4, shuffle=True))) == set(range(23))


def test_a_bucket_batch_has_one_example_from_each_bucket():
    sampler = SAMPLERS["bucket"](40, 5)
    assert all(sampler.buckets[batch].tolist() == list(range(5)) for batch in sampler)


def test_alias_tables_give_the_probabilities_exactly():
    for seed in range(50):
        rng = np.random.default_rng(seed)
        scores = rng.lognormal(0, rng.choice([0, 1, 8]), 30)
        keep, alias = alias_table(scores, np.arange(30), np.array([0, 30]))
        keep = np.minimum(keep, 1)
        np.testing.assert_allclose((keep + np.bincount(alias, 1 - keep, 30)) / 30, scores / scores.sum(), rtol=1e-9)


@pytest.mark.parametrize("sampler_type", [erm.ImportanceSampler, erm.BucketSampler])
def test_a_score_of_zero_is_never_drawn(sampler_type):
    scores = np.tile([0, 1e300, 0, 1e308, 1e307], 7)
    assert scores[[j for index, _ in stream(sampler_type(scores, 4), 3000) for j in index]].all()


def test_more_examples_than_float32_can_count():
    n = 2**24 + 2**22
    drawn = np.array([index for index, _ in stream(erm.ImportanceSampler(torch.ones(n), 1000, seed=0), 40)])
    assert np.mean(drawn >= 2**24) == pytest.approx(0.2, abs=0.01)
    assert np.mean(drawn[drawn >= 2**24] % 2) == pytest.approx(0.5, abs=0.03)


@every
def test_length_is_exact_and_equal_on_all_ranks(kind):
    for n, size, world_size in itertools.product([40, 41, 97], [1, 4], [1, 3]):
        ranks = [SAMPLERS[kind](n, size, seed=0, rank=rank, world_size=world_size) for rank in range(world_size)]
        assert len({count for sampler in ranks for count in (len(sampler), len(list(sampler)))}) == 1
        per_batch = float(sum(sampler.probabilities.sum() for sampler in ranks[: None if kind == "adaptive" else 1]))
        assert (len(ranks[0]) - 1) * per_batch < n + 1e-9 <= len(ranks[0]) * per_batch + 2e-9


@fixed
def test_ranks_share_out_the_batches_of_one_process(kind):
    ranks = [SAMPLERS[kind](50, 3, seed=0, rank=rank, world_size=2) for rank in range(2)]
    assert [first + second for first, second in zip(*ranks, strict=True)] == list(SAMPLERS[kind](50, 6, seed=0))


@every
def test_the_seed_follows_torch(kind):
    def batches(seed):
        torch.manual_seed(seed)
        return list(SAMPLERS[kind](50, 4))

    assert batches(0) == batches(0) != batches(1)


@every
def test_an_unused_iterator_changes_nothing(kind):
    sampler = SAMPLERS[kind](50, 4, seed=0)
    iter(sampler)
    assert list(sampler) == list(SAMPLERS[kind](50, 4, seed=0))


@every
def test_epochs_advance_by_themselves_also_after_a_break(kind):
    unbroken, broken, told = (SAMPLERS[kind](50, 4, seed=0) for _ in range(3))
    first, second = list(unbroken), list(unbroken)
    next(iter(broken))
    told.sampler.set_epoch(1)
    assert first != second == list(broken) == list(told)
    told.set_epoch(0)
    assert list(told) == first


@every
def test_setting_the_current_epoch_keeps_the_position(kind):
    sampler = SAMPLERS[kind](50, 4, seed=0)
    start = list(itertools.islice(sampler, 3))
    sampler.set_epoch(0)
    assert start + list(sampler) == list(SAMPLERS[kind](50, 4, seed=0))


@every
@pytest.mark.filterwarnings("ignore:AdaptiveSampler has had no scores")
@pytest.mark.parametrize("block", [1 << 16, 12])
def test_a_resume_anywhere_and_a_second_one_continue_the_stream(kind, block, monkeypatch):
    monkeypatch.setattr(_base, "_BLOCK", block)
    length = len(SAMPLERS[kind](30, 4))
    expected = stream(SAMPLERS[kind](30, 4, seed=5), 3 * length)
    for first, second in itertools.product([0, 2, length - 1, length, length + 1], [0, 1, length]):
        sampler, seen = SAMPLERS[kind](30, 4, seed=5), []
        for count in (first, second):
            seen += stream(sampler, count)
            state = through_a_file(sampler.state_dict())
            sampler = SAMPLERS[kind](30, 4, seed=99)
            sampler.load_state_dict(state)
        assert seen + stream(sampler, len(expected) - len(seen)) == expected


@every
def test_a_resume_after_the_end_gives_a_whole_new_epoch(kind):
    sampler, resumed = SAMPLERS[kind](30, 4, seed=5), SAMPLERS[kind](30, 4)
    list(sampler)
    resumed.load_state_dict(sampler.state_dict())
    assert list(resumed) == list(sampler) != []


@every
def test_copies_go_on_as_the_original(kind):
    sampler = SAMPLERS[kind](30, 4)
    list(sampler)
    assert list(copy.deepcopy(sampler)) == list(pickle.loads(pickle.dumps(sampler))) == list(sampler)


@every
def test_foreign_state_is_refused(kind):
    sampler = SAMPLERS[kind](30, 4)
    with pytest.raises(ValueError, match="num_examples=31"):
        sampler.load_state_dict(SAMPLERS[kind](31, 4).state_dict())
    with pytest.raises(ValueError, match="version 2"):
        sampler.load_state_dict({**sampler.state_dict(), "version": 2})


@every
def test_the_rank_is_never_guessed(kind, monkeypatch):
    expected = list(SAMPLERS[kind](30, 4, seed=0))
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert list(SAMPLERS[kind](30, 4, seed=0)) == expected


@every
def test_the_constructor_of_torchs_sampler_is_not_relied_on(kind, monkeypatch):
    # Old releases demand an argument there, and new ones refuse it.
    monkeypatch.setattr(Sampler, "__init__", lambda *_: pytest.fail("called"), raising=False)
    assert isinstance(SAMPLERS[kind](30, 4), Sampler)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: erm.ImportanceSampler([1, np.nan], 1), r"scores\[1\] is nan"),
        (lambda: erm.BucketSampler([1, 2, -1], 1), r"scores\[2\] is -1"),
        (lambda: erm.ImportanceSampler([0, 0], 1), "all 0"),
        (lambda: erm.ImportanceSampler([], 1), "at least one number"),
        (lambda: erm.BucketSampler([1, 0, 1], 3), "more than the 2 examples with a positive score"),
        (lambda: erm.BucketSampler([1, 1, 1], 2, buckets=[0, 0, 0]), "bucket 1 has no example"),
        (lambda: erm.UniformSampler(5, 6), "more than the 5 examples"),
        (lambda: erm.UniformSampler(5, 0), "batch_size must be at least 1"),
        (lambda: erm.UniformSampler(5, 1, rank=2, world_size=2), "rank must be below"),
        (lambda: erm.ChunkSampler([1, 1, 2], 3), "more than the 2 chunks"),
        (lambda: erm.AdaptiveSampler(5, 1, decay=0.5), "decay must be at least 1"),
    ],
)
def test_bad_arguments_name_their_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_chunks_are_filled_up_to_the_largest_cost():
    sampler = erm.ChunkSampler([2, 3, 5, 1, 0, 3, 2, 4], 2, seed=0)
    assert sampler.chunks.tolist() == [0, 0, 1, 2, 2, 2, 3, 4]
    for batch in sampler:
        parts = sampler.split(batch.draw)
        assert torch.cat(parts).tolist() == batch
        assert [len(sampler.chunks[part].unique()) for part in parts] == [1, 1]


def test_chunking_cuts_the_waiting_on_w8a():
    X, y = real_data("w8a.bz2")
    problem, costs = erm.Problem(X, y, loss="logistic"), X.getnnz(1)
    chunked = erm.ChunkSampler.for_problem(problem, 16, seed=0)
    by_chunk = np.array([[costs[part].sum() for part in chunked.split(batch)] for batch in chunked])
    by_example = costs[list(erm.UniformSampler(len(y), 16, seed=0))]
    chunk_wait, example_wait = (np.mean(loads.max(1) - loads.mean(1)) for loads in (by_chunk, by_example))
    assert chunk_wait < 0.5 * example_wait
