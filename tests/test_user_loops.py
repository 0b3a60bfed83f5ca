"""What people bring to a sampler from their own loops, and the slips that they make."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import ChainDataset, DataLoader, TensorDataset

import torch_erm as erm
from torch_erm.samplers import _draw


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_the_mean_of_a_draw_is_unbiased_in_the_losses_own_dtype(shape, dtype):
    values = torch.tensor([1.0] * 90 + [10.0] * 10, dtype=dtype)
    draws = [batch.draw for batch in erm.ImportanceSampler(values**2, 50, seed=0, num_samples=50_000)]
    means = torch.stack([draw.mean(values[draw.index].view(shape)) for draw in draws])
    assert means.dtype == dtype
    assert float(means.double().mean()) == pytest.approx(1.9, rel=0.03)


@pytest.mark.parametrize("losses", [torch.ones(()), torch.ones(4, 4), torch.ones(3), [1.0] * 4])
def test_the_mean_refuses_losses_of_another_shape(losses):
    with pytest.raises(ValueError, match="reduction='none'"):
        next(iter(erm.UniformSampler(8, 4))).draw.mean(losses)


@pytest.mark.parametrize("kind", [erm.AdaptiveSampler, erm.AdaptiveShuffleSampler])
def test_column_losses_get_a_warning_unless_the_mean_of_a_draw_is_in_use(kind, monkeypatch):
    def loop(mean):
        sampler = kind(12, 4)
        for draw in (batch.draw for batch in sampler):
            sampler.update(draw, torch.ones(4, 1))
            mean(draw, torch.ones(4, 1))

    monkeypatch.setattr(_draw, "_mean_is_in_use", False)
    with pytest.warns(UserWarning, match=r"draw\.mean\(losses\)"):
        loop(lambda draw, losses: (draw.weight * losses).mean())
    loop(erm.Draw.mean)


def test_a_draw_survives_being_rebuilt_from_a_generator():
    def rebuilt(data):
        return type(data)(rebuilt(part) for part in data) if isinstance(data, tuple) else data

    draw = next(iter(erm.UniformSampler(8, 4))).draw
    assert (type(rebuilt(draw)), rebuilt(draw).origin, rebuilt(draw).index is draw.index) == (
        erm.Draw,
        draw.origin,
        True,
    )


def test_inverse_frequencies_balance_a_plain_mean_and_the_weights_undo_that():
    labels = (torch.arange(1000) < 30).long()
    draws = [
        batch.draw for batch in erm.ImportanceSampler(1 / labels.bincount()[labels], 100, seed=0, num_samples=20_000)
    ]
    assert np.mean([labels[draw.index].double().mean() for draw in draws]) == pytest.approx(0.5, abs=0.02)
    assert np.mean([draw.mean(labels[draw.index].double()) for draw in draws]) == pytest.approx(0.03, abs=0.002)


def test_buckets_that_cannot_give_the_shares_say_so():
    with pytest.warns(UserWarning, match="20 examples 50% of the draws.*they get 8%.*ImportanceSampler"):
        erm.BucketSampler([1 / 20] * 20 + [1 / 5000] * 5000, 256)


def test_a_port_of_weighted_random_sampler_with_its_arguments_in_place_is_warned_of():
    with pytest.warns(UserWarning, match="num_samples=count"):
        erm.ImportanceSampler(np.ones(500), 500)


@pytest.mark.parametrize("world_size", [1, 2])
def test_drawing_without_replacement_has_known_chances(world_size):
    scores = np.r_[0, 1000, np.arange(1, 39)]
    options = {"seed": 0, "num_samples": 16, "replacement": False, "world_size": world_size}
    samplers = [erm.ImportanceSampler(scores, 4, rank=rank, **options) for rank in range(world_size)]
    seen, weighted = np.zeros(40), np.zeros(40)
    for _ in range(2000):
        draws = [batch.draw for sampler in samplers for batch in sampler]
        index = torch.cat([draw.index for draw in draws]).numpy()
        assert len(set(index)) == len(index) == 16
        seen[index] += 1 / 2000
        weighted[index] += torch.cat([draw.weight for draw in draws]).numpy() * 40 / 16 / 2000
    np.testing.assert_allclose(seen, np.r_[0, 1, 15 * scores[2:] / scores[2:].sum()], atol=0.04)
    np.testing.assert_allclose(weighted[10:], 1, atol=0.15)
    with pytest.raises(ValueError, match="39 positive scores"):
        erm.ImportanceSampler(scores, 4, replacement=False)
    with pytest.raises(ValueError, match="without_replacement"):
        erm.ImportanceSampler(scores, 4, num_samples=16, world_size=world_size).load_state_dict(
            samplers[0].state_dict()
        )


@pytest.mark.parametrize("world_size", [1, 3])
def test_padded_chunks_make_a_full_pass_within_the_budget(world_size):
    lengths = np.random.default_rng(0).lognormal(4, 0.7, 5000).astype(int) + 1
    options = {"capacity": 2048, "shuffle": True, "padded": True, "seed": 0, "world_size": world_size}
    samplers = [erm.ChunkSampler(lengths, 1, rank=rank, **options) for rank in range(world_size)]
    first, second = ([batch for sampler in samplers for batch in sampler] for _ in range(2))
    padded = [len(batch) * lengths[batch].max() for batch in first]
    assert max(padded) <= 2048
    assert sum(padded) < 1.03 * sum(lengths[batch].sum() for batch in first)
    assert set().union(*first) == set(range(5000))
    assert len(first) - samplers[0].num_chunks < world_size
    assert len({frozenset(batch) for batch in first} & {frozenset(batch) for batch in second}) < len(first) / 2
    mean = np.mean([batch.draw.mean(torch.from_numpy(lengths[batch] * 1.0)) for batch in first])
    assert mean == pytest.approx(lengths.mean(), rel=0.01)
    with pytest.raises(ValueError, match="at most capacity=100"):
        erm.ChunkSampler(lengths, 1, capacity=100, padded=True)


@pytest.mark.parametrize(
    "collate",
    [
        lambda samples: pad_sequence(samples),
        lambda samples: pad_sequence([x for x, _ in samples]),
        lambda samples: [sample["input_ids"] for sample in samples],
        lambda samples: samples[0].keys(),
    ],
)
def test_a_collate_function_on_the_loader_is_sent_to_indexed(collate):
    loader = DataLoader(erm.Indexed([torch.ones(3)] * 8), batch_sampler=erm.UniformSampler(8, 4), collate_fn=collate)
    with pytest.raises((TypeError, AttributeError), match=r"Indexed\(dataset, collate_fn\)"):
        next(iter(loader))


def test_a_validation_loader_is_told_to_drop_indexed():
    with pytest.raises(TypeError, match="for validation.*without Indexed"):
        next(iter(DataLoader(erm.Indexed(range(8)), batch_size=4)))


def test_a_sampler_in_the_wrong_place_is_warned_of():
    dataset = TensorDataset(torch.arange(8))
    with pytest.warns(UserWarning, match="batch_sampler="):
        next(iter(DataLoader(dataset, sampler=erm.UniformSampler(8, 4))))
    assert next(iter(DataLoader(dataset, sampler=erm.UniformSampler(8, 4), batch_size=None)))[0].shape == (4,)


def test_a_stream_is_refused_with_the_reason():
    with pytest.raises(TypeError, match="by index"):
        erm.Indexed(ChainDataset([]))


def test_without_decay_the_adaptive_sampler_keeps_visiting_hard_examples():
    scores, shares = np.where(np.arange(4000) < 400, 9.0, 1.0), {}
    for decay in (1, 10):
        sampler = erm.AdaptiveSampler(4000, 64, decay, floor=1e-3, seed=0)
        sampler.set_scores(np.arange(4000), scores)
        shares[decay] = np.mean(np.concatenate(list(sampler)) < 400)
    assert shares[1] == pytest.approx(0.5, abs=0.03)
    assert shares[10] < 0.25


def test_an_embedding_table_does_far_better_from_zeros():
    tokens = torch.randint(2000, (200, 12))
    y, ends = tokens[:, 0] % 3, []
    for start in (torch.nn.init.zeros_, torch.nn.init.normal_):
        bag = torch.nn.EmbeddingBag(2000, 3, mode="sum", sparse=True)
        start(bag.weight)
        optimizer, sampler = erm.DFSDCA(bag.parameters(), 200, 0.2, 1e-4), erm.UniformSampler(200, 8, seed=0)
        for draw in (batch.draw for _ in range(5) for batch in sampler):
            optimizer.zero_grad()
            F.cross_entropy(optimizer.track(bag(tokens[draw.index]), draw), y[draw.index]).backward()
            optimizer.step()
        ends.append(F.cross_entropy(bag(tokens), y).item() + 1e-4 / 2 * bag.weight.square().sum().item())
    assert ends[0] < np.log(3) / 2 < ends[1]
