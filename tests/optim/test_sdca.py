import itertools

import numpy as np
import pytest
import torch

import plain
import torch_erm as erm
from cases import PROBLEM_SAMPLERS, linear_for, small_data


def test_minibatch_steps_are_those_of_the_thesis():
    X, y = small_data("squared")
    n, l2 = len(y), 0.1
    problem = erm.Problem(X, y, loss="squared", l2=l2, fit_intercept=False)
    model, sampler = linear_for(problem), erm.UniformSampler(n, 4, seed=0)
    optimizer = erm.SDCA.for_problem(model.parameters(), problem, sampler, bound="thesis")
    values = X**2 @ (1 + ((X != 0).sum(0) - 1) * 3 / (n - 1))
    w, duals = np.zeros(7), np.zeros(n)
    for j in erm.UniformSampler(n, 4, seed=0):
        optimizer.step()
        change = (y[j] - X[j] @ w - duals[j]) / (1 + values[j] / (l2 * n))
        duals[j] += change
        w += change @ X[j] / (l2 * n)
    np.testing.assert_allclose(model.weight.detach()[0], w, atol=1e-13)
    np.testing.assert_allclose(optimizer.duals[:, 0], duals, atol=1e-13)


@pytest.mark.parametrize("kind", [None, "bucket", "importance", "adaptive", "exact"])
def test_epoch_equals_its_steps(kind):
    problem = erm.Problem(*small_data(), loss="logistic", l2=0.02, l1=0.01)

    def build():
        model, sampler = linear_for(problem), None
        if kind in ("adaptive", "exact"):
            sampler = erm.AdaptiveSampler.for_problem(
                problem, 1, rule="exact" if kind == "exact" else "residue", seed=0
            )
        elif kind:
            sampler = PROBLEM_SAMPLERS[kind](problem, 4, seed=0)
        return model, erm.SDCA.for_problem(model.parameters(), problem, sampler, seed=0)

    (first, compiled), (second, stepped) = build(), build()
    compiled.epoch()
    compiled.epoch()
    for _ in range(compiled.iterations):
        stepped.step()
    assert torch.equal(compiled.duals, stepped.duals)
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("loss", plain.CONVEX)
def test_serial_steps_never_lower_the_dual(loss):
    problem = erm.Problem(*small_data(loss), loss=loss, l2=0.01, fit_intercept=False)
    optimizer, duals = erm.SDCA(linear_for(problem).parameters(), problem, seed=0), []
    for _ in range(100):
        optimizer.step()
        duals.append(optimizer.metrics()["dual"])
    assert duals[-1] > 0
    assert np.diff(duals).min() > -1e-14


@pytest.mark.parametrize(("kind", "size"), list(itertools.product(PROBLEM_SAMPLERS, [1, 5])))
@pytest.mark.parametrize("optimizer_type", [erm.SDCA, erm.DFSDCA])
def test_every_pairing_reaches_the_optimum_or_is_refused_by_name(optimizer_type, kind, size):
    X, y = small_data(sparse=True)
    options = {"loss": "logistic", "l2": 0.05, "sample_weight": np.arange(60) % 3}
    problem = erm.Problem(X, y, **options)
    model, sampler = linear_for(problem), PROBLEM_SAMPLERS[kind](problem, size, seed=0)
    if (optimizer_type, kind, size) == (erm.SDCA, "adaptive", 5):
        with pytest.raises(ValueError, match="SDCA with an AdaptiveSampler needs batch_size=1"):
            optimizer_type.for_problem(model.parameters(), problem, sampler)
        return
    optimizer = optimizer_type.for_problem(model.parameters(), problem, sampler)
    for _ in range(150):
        optimizer.epoch()
    assert optimizer.objective() == pytest.approx(plain.optimum(X, y, **options), rel=1e-8)
    assert optimizer.gap() < 1e-7


@pytest.mark.parametrize(
    ("optimizer_type", "options", "message"),
    [
        (erm.SDCA, {"loss": "sigmoid"}, "SDCA needs a convex loss"),
        (erm.SDCA, {"loss": "logistic", "l1": 0.1}, "SDCA needs l2 > 0"),
        (erm.DFSDCA, {"loss": "hinge"}, "hinge"),
        (erm.DFSDCA, {"loss": "logistic", "l1": 0.1, "l2": 0.1}, "DFSDCA cannot handle l1"),
        (erm.BlockCoordinateDescent, {"loss": "hinge"}, "needs a smooth loss"),
    ],
)
def test_a_problem_that_does_not_suit_is_refused(optimizer_type, options, message):
    problem = erm.Problem(*small_data(), **options)
    with pytest.raises(ValueError, match=message):
        optimizer_type.for_problem(linear_for(problem).parameters(), problem)


@pytest.mark.parametrize("optimizer_type", [erm.SDCA, erm.DFSDCA, erm.BlockCoordinateDescent])
def test_a_sampler_of_another_size_is_refused(optimizer_type):
    problem = erm.Problem(*small_data(), loss="logistic")
    with pytest.raises(ValueError, match="sampler was made for 99"):
        optimizer_type.for_problem(linear_for(problem).parameters(), problem, erm.UniformSampler(99, 1))
