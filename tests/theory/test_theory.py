"""The ESO inequality, by eigenvalues of exact second moments worked out from each distribution's definition."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_erm as erm
from cases import PROBLEM_SAMPLERS, real_data, small_data
from torch_erm.theory._design import Design
from torch_erm.theory._steps import best_eso


def second_moments(sampler):
    p, n = sampler.probabilities.numpy(), sampler.num_examples
    if isinstance(sampler, erm.BucketSampler):
        buckets = sampler.buckets.numpy()
        return np.outer(p, p) * (buckets[:, None] != buckets) + np.diag(p)
    if isinstance(sampler, erm.ImportanceSampler | erm.AdaptiveSampler):
        return np.outer(p, p) * (1 - 1 / sampler.batch_size) + np.diag(p)
    is_chunked = isinstance(sampler, erm.ChunkSampler)
    units = sampler.chunks.numpy() if is_chunked else np.arange(n)
    size = sampler.chunks_per_batch if is_chunked else sampler.batch_size
    members = np.array([np.isin(units, subset) for subset in itertools.combinations(np.unique(units), size)], float)
    return members.T @ members / len(members)


def random_problem(seed):
    rng = np.random.default_rng(seed)
    n, d = rng.integers(6, 11), rng.choice([3, 5, 40])
    X = rng.normal(rng.choice([0, 2]), 1, (n, d)) * (rng.random((n, d)) < rng.choice([0.2, 0.6, 1]))
    X *= rng.lognormal(0, 1, (n, 1))
    weights, intercept = rng.uniform(0.1, 3, n) if seed % 2 else np.ones(n), seed % 3 == 0
    problem = erm.Problem(X, rng.random(n), loss="squared", l2=0.05, fit_intercept=intercept, sample_weight=weights)
    rows = np.hstack([X, np.full((n, 1), float(intercept))]) * np.sqrt(weights / weights.mean())[:, None]
    return problem, rows, int(rng.integers(1, 4))


def assert_below(matrix, diagonal):
    assert np.linalg.eigvalsh(np.diag(diagonal) - matrix)[0] >= -1e-10 * diagonal.max()


@pytest.mark.parametrize("bound", ["best", "thesis"])
@pytest.mark.parametrize("kind", [kind for kind in PROBLEM_SAMPLERS if kind != "adaptive"])
def test_eso_inequality(kind, bound):
    for seed in range(30):
        problem, rows, size = random_problem(seed)
        sampler = PROBLEM_SAMPLERS[kind](problem, min(size, 2) if kind == "chunk" else size, seed=seed)
        values = erm.eso(problem, sampler, bound=bound).numpy()
        assert_below(second_moments(sampler) * (rows @ rows.T), sampler.probabilities.numpy() * values)


def test_adaptive_eso_holds_whatever_the_scores_become():
    for seed in range(30):
        problem, rows, size = random_problem(seed)
        sampler = erm.AdaptiveSampler.for_problem(problem, size, seed=seed)
        per_draw = erm.eso(problem, sampler).numpy() / sampler._distribution().probabilities
        for batch in sampler:
            sampler.update(batch.draw, np.random.default_rng(seed).lognormal(0, 3, size))
            p = sampler.probabilities.numpy()
            assert_below(second_moments(sampler) / np.outer(p, p) * (rows @ rows.T), per_draw)


def test_eso_holds_for_independent_draws_counted_once():
    for seed in range(30):
        problem, rows, size = random_problem(seed)
        sampler = erm.ImportanceSampler.for_problem(problem, size)
        q = sampler.probabilities.numpy() / size
        missed = (1 - q) ** size
        moments = 1 - missed[:, None] - missed + (1 - q[:, None] - q) ** size
        np.fill_diagonal(moments, 1 - missed)
        values = best_eso(
            sampler._distribution().counted_once(), Design.of_rows(problem, problem.fit_intercept), 1, "best"
        )
        assert_below(moments * (rows @ rows.T), (1 - missed) * values)


def test_the_thesis_formulas():
    X, y = small_data(n=24)
    n, size, ridge = 24, 4, 24 * 0.1 * 4
    problem = erm.Problem(X, y, loss="logistic", l2=0.1, fit_intercept=False)
    support = X != 0
    nice = X**2 @ (1 + (support.sum(0) - 1) * (size - 1) / (n - 1))
    assert erm.step_size(problem, erm.UniformSampler(n, size), bound="thesis") == pytest.approx(
        size / n * ridge / (nice.max() + ridge)
    )
    serial = erm.ImportanceSampler.for_problem(problem, 1)
    assert 1 / erm.step_size(problem, serial) == pytest.approx(n + (X**2).sum() / ridge)

    def values_and_shares(buckets, p):
        touched = np.array([len(set(buckets[column])) or 1 for column in support.T])
        values = X**2 @ (1 + (1 - 1 / touched) * (p @ support))
        return values, (values + ridge) / np.bincount(buckets, values + ridge)[buckets]

    closed = erm.BucketSampler.for_problem(problem, size, bound="thesis", seed=0)
    buckets, p = closed.buckets.numpy(), closed.probabilities.numpy()
    assert np.bincount(buckets).tolist() == [6] * 4
    np.testing.assert_allclose(p, values_and_shares(buckets, np.full(n, size / n))[1])
    np.testing.assert_allclose(erm.eso(problem, closed, bound="thesis"), values_and_shares(buckets, p)[0])
    p = erm.BucketSampler.for_problem(problem, size, bound="thesis", scheme="alternating", seed=0).probabilities.numpy()
    np.testing.assert_allclose(p, values_and_shares(buckets, p)[1], rtol=1e-5)


def test_step_for_a_non_convex_loss():
    X, y = small_data("cauchy")
    problem = erm.Problem(X, y, loss="cauchy", l2=0.1, fit_intercept=False)
    norms, convexity = (X**2).sum(1), len(X) * 0.1**2
    expected = (convexity / len(X) / (norms * norms + convexity)).min()
    assert erm.step_size(problem, erm.UniformSampler(len(X), 1)) == pytest.approx(expected)


def test_the_spectral_bound_lengthens_the_step_on_dense_rows():
    problem = erm.Problem(torch.randn(500, 50, generator=torch.manual_seed(0)), torch.arange(500) % 2, loss="logistic")
    sampler = erm.UniformSampler(500, 32)
    assert erm.step_size(problem, sampler) > 5 * erm.step_size(problem, sampler, bound="thesis")


def test_balanced_buckets_have_equal_totals():
    scores = np.random.default_rng(0).pareto(2, 5000)
    totals = np.bincount(erm.BucketSampler(scores, 16).buckets, scores)
    assert totals.max() / totals.min() < 1.001


def test_step_size_refuses_what_has_none():
    X, y = small_data()
    with pytest.raises(ValueError, match="hinge"):
        erm.step_size(erm.Problem(X, y, loss="hinge"), erm.UniformSampler(60, 1))
    with pytest.raises(ValueError, match="never draws index 0"):
        erm.step_size(erm.Problem(X, y, loss="logistic"), erm.ImportanceSampler(np.arange(60), 1))


def test_advise_gives_the_published_costs_on_leu():
    advice = erm.advise(erm.Problem(*real_data("leu.bz2"), loss="logistic"))
    assert (f"{advice.primal_cost:.0e}", f"{advice.dual_cost:.0e}", advice.side) == ("1e+07", "2e+09", "primal")


def test_advise_follows_its_definitions():
    X, y = erm.make_uneven_rows(3000, 30, density=0.5, seed=0)
    problem, dense = erm.Problem(X, y, loss="logistic", l2=1e-3, fit_intercept=False), X.toarray()
    advice, norms = erm.advise(problem), (dense**2).sum(1)
    assert advice.sigma == pytest.approx(norms.max() / norms.mean())
    assert advice.primal_cost == pytest.approx((dense != 0).sum(0) @ (dense**2).sum(0))
    assert advice.dual_complexity == pytest.approx(X.nnz + (dense != 0).sum(1) @ norms / (3000 * 1e-3 * 4))
    for size in (1, 8, 32):
        samplers = erm.BucketSampler.for_problem(problem, size, bound="thesis", seed=0), erm.UniformSampler(3000, size)
        importance, uniform = (erm.step_size(problem, sampler, bound="thesis") for sampler in samplers)
        # Random buckets are a little less even than the balanced ones that the advice assumes.
        assert 0.99 < advice.gains[size] / (importance / uniform) < (1.01 if size == 1 else 1.5)
    assert advice.recommendation in str(advice)


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "logistic", "box": (0, None)},
        {"loss": "hinge", "l1": 0.1, "l2": 0.1, "groups": range(7)},
        {"loss": "hinge", "l1": 0.1},
        {"loss": "logistic", "offset": np.ones(60)},
        {"loss": "logistic", "l2": 0},
    ],
)
def test_advise_recommends_no_optimizer_that_would_refuse(options):
    recommendation = erm.advise(erm.Problem(*small_data(), **options)).recommendation
    assert recommendation.endswith("use solve.")
    assert "SDCA" not in recommendation


@pytest.mark.parametrize("side", ["primal", "dual"])
def test_advise_picks_the_side_that_needs_fewer_passes(side):
    # A few full rows over nearly empty ones are the worst case for the dual; the transpose, for the primal.
    rng, size = np.random.default_rng(0), 100
    X = np.eye(size)
    X[:4] = 1
    X = X * rng.choice([-1.0, 1.0], X.shape)
    X = X if side == "primal" else X.T
    problem = erm.Problem(scipy.sparse.csr_matrix(X), rng.integers(2, size=size), loss="logistic", fit_intercept=False)
    lengths = (X != 0).sum(1)
    sampler = erm.ImportanceSampler.for_problem(problem, 1, seed=0)
    dual = erm.solve(problem, method="sdca", sampler=sampler, tol=1e-12)
    primal = erm.solve(problem, method="coordinate_descent", seed=0, tol=1e-12)

    def passes(result):
        return next(record.passes for record in result.history if record.objective < dual.objective * (1 + 1e-9))

    # SDCA counts examples, so its passes are converted to non-zeros here.
    costs = {
        "primal": passes(primal),
        "dual": passes(dual) * (sampler.probabilities.numpy() @ lengths) / lengths.mean(),
    }
    assert erm.advise(problem).side == side == min(costs, key=costs.get)
