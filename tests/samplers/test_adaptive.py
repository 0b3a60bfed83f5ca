import copy
import itertools

import numpy as np
import pytest
import scipy.stats
import torch

import torch_erm as erm
from cases import linear_for, real_data, small_data
from torch_erm_kernels.cpu.planning import visits
from torch_erm_kernels.cpu.sum_tree import SumTree, find_leaves, refresh_above


def everyone(n):
    return erm.Draw(torch.arange(n), torch.ones(n))


def test_probabilities_follow_scores_above_a_floor():
    sampler, scores = erm.AdaptiveSampler(5, 2, floor=0.1), np.array([0, 1, 2, 3, 4.0])
    sampler.update(everyone(5), scores)
    np.testing.assert_allclose(sampler.probabilities, 2 * (0.9 * scores / 10 + 0.1 / 5))


def test_a_drawn_example_is_divided_until_the_epoch_ends():
    sampler = erm.AdaptiveSampler(4, 1, decay=10, floor=0.2, seed=0)
    batches = iter(sampler)
    priorities = np.ones(4)
    for batch in itertools.islice(batches, 3):
        assert batch.draw.weight == pytest.approx(1 / (4 * (0.8 * priorities[batch[0]] / priorities.sum() + 0.05)))
        priorities[batch] /= 10
    list(batches)
    np.testing.assert_allclose(sampler.probabilities, 0.25)


@pytest.mark.parametrize("world_size", [1, 3])
def test_draws_match_the_moving_probabilities_without_bias(world_size):
    n, rng = 20, np.random.default_rng(0)
    counts, expected, estimates, steps = np.zeros(n), np.zeros(n), np.zeros(n), 0
    for rank in range(world_size):
        sampler, steps = erm.AdaptiveSampler(n, 4, seed=0, rank=rank, world_size=world_size), 0
        for _ in range(600):
            batches = iter(sampler)
            while (p := sampler.probabilities.numpy()) is not None and (batch := next(batches, None)):
                np.testing.assert_allclose(batch.draw.weight, 4 * world_size / (n * p[batch]))
                np.add.at(counts, batch, 1)
                np.add.at(estimates, batch, batch.draw.weight.numpy() / (4 * world_size))
                expected, steps = expected + p, steps + 1
                sampler.update(batch.draw, rng.exponential(1 + np.array(batch)))
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 4
    np.testing.assert_allclose(estimates / steps, 1 / n, rtol=0.25)


@pytest.mark.parametrize("scores", [[0, 0, 0, 0], [1e308, 0, 1e-308, 1], [1e-320, 1e-320, 0, 0]])
def test_extreme_scores_leave_every_example_reachable_and_weights_bounded(scores):
    sampler = erm.AdaptiveSampler(4, 50, floor=0.2, seed=0)
    sampler.update(everyone(4), [1e-200] * 4)
    sampler.update(everyone(4), scores)
    assert sampler.probabilities.sum() == pytest.approx(50)
    assert sampler.probabilities.min() >= 50 * 0.2 / 4 * (1 - 1e-12)
    assert max(batch.draw.weight.max() for _ in range(20) for batch in sampler) <= 5 + 1e-12


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_examples_without_a_score_count_as_average(scale):
    sampler = erm.AdaptiveSampler(4, 1, floor=1e-9)
    sampler.update(erm.Draw(torch.tensor([0, 1]), torch.ones(2)), [scale, 3 * scale])
    np.testing.assert_allclose(sampler.probabilities, np.array([1, 3, 2, 2]) / 8, rtol=1e-6)


def test_late_repeated_and_bad_feedback():
    sampler = erm.AdaptiveSampler(2, 40, decay=1, seed=0)
    (old,), (new,) = ([batch.draw for batch in sampler] for _ in range(2))
    sampler.update(new, new.index + 1.0)
    before = sampler.probabilities
    sampler.update(old, 5.0 - 4 * old.index)
    sampler.update(new, new.index + 1.0)
    with pytest.raises(ValueError, match=r"scores\[3\] is nan"):
        sampler.update(new, torch.ones(40).index_fill(0, torch.tensor(3), torch.nan))
    with pytest.raises(ValueError, match="40 numbers"):
        sampler.update(new, torch.tensor(1.0))
    with pytest.raises(ValueError, match="made for 3 examples"):
        sampler.update(next(iter(erm.UniformSampler(3, 2))).draw, [1, 1])
    with pytest.raises(ValueError, match=r"draw.index\[0\] is -1"):
        sampler.update(erm.Draw(torch.tensor([-1]), torch.ones(1)), [1])
    assert before[1] > before[0]
    assert torch.equal(sampler.probabilities, before)


def test_feedback_for_another_rank_is_refused():
    with pytest.raises(ValueError, match="an example of rank 1"):
        erm.AdaptiveSampler(4, 1, rank=1, world_size=2).update(everyone(4), np.ones(4))


def test_a_resume_keeps_the_feedback():
    def train(sampler, count):
        seen = []
        for batch in itertools.islice(sampler, count):
            sampler.update(batch.draw, batch.draw.index.double() ** 2)
            seen.append((list(batch), batch.draw.weight.tolist()))
        return seen

    original, resumed = erm.AdaptiveSampler(50, 4, seed=0), erm.AdaptiveSampler(50, 4)
    expected = train(copy.deepcopy(original), None)
    start = train(original, 5)
    resumed.load_state_dict(original.state_dict())
    assert start + train(resumed, None) == expected


def find(tree, fractions):
    found = np.zeros(len(fractions), dtype=np.int64)
    find_leaves(tree.nodes, tree.starts, fractions * tree.total, found, len(found))
    return found


@pytest.mark.parametrize("size", [1, 7, 8, 9, 65, 1000])
def test_the_tree_never_drifts_or_returns_an_empty_leaf(size):
    rng, tree = np.random.default_rng(size), SumTree(size)
    edges = np.array([0, 1e-300, 0.5, 1 - 1e-16, 1.0])
    for _ in range(300):
        index = rng.integers(size, size=5)
        tree.leaves[index] = rng.lognormal(0, 30, 5) * rng.integers(2, size=5)
        refresh_above(tree.nodes, tree.starts, index)
        assert tree.total == pytest.approx(tree.leaves.sum(), rel=1e-14)
        assert tree.total == 0 or tree.leaves[find(tree, np.append(edges, rng.random(20)))].all()


def test_planned_epochs_follow_the_divide_by_m_rule():
    scores, divisor, sampler = np.array([1.0, 2, 5]), 3, erm.AdaptiveSampler(3, 1, decay=3, seed=0)
    plans = [tuple(sampler._plan_epoch(scores)) for _ in range(6000)]
    expected = []
    for plan in itertools.product(range(3), repeat=3):
        priorities, chance = scores.copy(), 1.0
        for j in plan:
            chance *= priorities[j] / priorities.sum()
            priorities[j] /= divisor
        expected.append(6000 * chance)
    assert (
        scipy.stats.chisquare([plans.count(plan) for plan in itertools.product(range(3), repeat=3)], expected).pvalue
        > 1e-3
    )


@pytest.mark.parametrize("teams", [1, 3])
def test_visit_counts_are_the_shares_rounded_up_or_down(teams):
    for seed in range(20):
        scores = np.random.default_rng(seed).lognormal(0, 2, 50) * (np.arange(50) % 3 > 0)
        plan, cuts = visits(scores, 80, (seed, 1), teams)
        assert (np.abs(np.bincount(plan, minlength=50) - 80 * scores / scores.sum()) < 1).all()
        # Two threads must never move one dual value.
        members = [set(part) for part in np.split(plan, cuts)]
        assert (len(members), sum(map(len, members))) == (teams, len(set(plan)))


def test_an_examples_visits_are_spread_over_the_plan_in_random_order():
    passes = visits(np.ones(2000), 8000, (0, 1))[0].reshape(4, 2000)
    assert (np.sort(passes) == np.arange(2000)).all()
    assert np.abs(np.corrcoef([np.arange(2000), *passes]) - np.eye(5)).max() < 0.1
    # Also among neighbours, where the examples come in order before they are shuffled.
    assert (np.diff(passes) > 0).mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("rule", ["residue", "importance"])
def test_sdca_resets_to_the_scores_of_the_thesis(rule):
    X, y = small_data("squared")
    problem = erm.Problem(X, y, loss="squared", l2=0.05, fit_intercept=False)
    sampler, model = erm.AdaptiveSampler.for_problem(problem, 1, rule=rule, seed=0), linear_for(problem)
    optimizer = erm.SDCA.for_problem(model.parameters(), problem, sampler)
    optimizer.epoch()
    residues = optimizer.duals[:, 0].numpy() + X @ model.weight.detach().numpy()[0] - y
    importance = (X**2).sum(1) + 60 * 0.05
    expected = np.abs(residues) * np.sqrt(importance) if rule == "residue" else importance
    optimizer.step()
    np.testing.assert_allclose(sampler._scores, expected / expected.max(), atol=1e-12)


def epochs_to_converge(problem, sampler, tol):
    return erm.solve(problem, method="sdca", sampler=sampler, tol=tol).history[-1].epoch


@pytest.mark.parametrize("loss", ["squared", "smoothed_hinge"])
@pytest.mark.parametrize("name", ["w8a.bz2", "mushrooms.bz2"])
def test_adasdca_plus_needs_fewer_epochs_than_fixed_sampling(name, loss):
    X, y = real_data(name)
    problem = erm.Problem(X, np.where(y == y.max(), 1, -1), loss=loss, fit_intercept=False)
    # With the default decay of 10 this fails for the squared loss on w8a; docs/thesis.md has the figures.
    adaptive = epochs_to_converge(problem, erm.AdaptiveSampler.for_problem(problem, 1, decay=2, seed=0), 1e-6)
    kinds = erm.UniformSampler, erm.ImportanceSampler
    others = [epochs_to_converge(problem, kind.for_problem(problem, 1, seed=0), 1e-6) for kind in kinds]
    assert adaptive < min(others)


def test_adasdca_needs_the_fewest_iterations():
    problem = erm.Problem(*small_data("squared", n=150, d=20), loss="squared", fit_intercept=False)
    adaptive = [
        erm.AdaptiveSampler.for_problem(problem, 1, rule=rule, seed=0) for rule in ("exact", "residue", "importance")
    ]
    fixed = [kind.for_problem(problem, 1, seed=0) for kind in (erm.UniformSampler, erm.ImportanceSampler)]
    exact, *others = (epochs_to_converge(problem, sampler, 1e-11) for sampler in adaptive + fixed)
    assert exact < min(others)
