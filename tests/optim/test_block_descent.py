import itertools

import numpy as np
import pytest
import torch

import plain
import torch_erm as erm
from cases import SAMPLERS, linear_for, small_data

RULES = [("full", 1), ("cyclic", 1), ("cyclic", 3), ("uniform", 1), ("uniform", 3), ("importance", 1), ("bucket", 3),
         ("greedy", 1), ("greedy", 3)]  # fmt: skip


def wavy(rows=40, width=8, seed=0):
    """Least squares plus a cosine: not convex. Returns it with its smoothness matrix."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.standard_normal((size, width)))[0] for size in (rows, width))
    A = torch.tensor(left * np.linspace(1 / rows, 1, width) @ right.T)
    truth, c = (torch.nn.functional.normalize(torch.tensor(rng.standard_normal(width)), dim=0) for _ in range(2))
    return lambda x: ((A @ (x - truth)).square().sum() / 2 + torch.cos(c @ x)) / rows, (A.T @ A + c.outer(c)) / rows


def descent(function, width, *arguments, **options):
    x = torch.zeros(width, dtype=torch.float64, requires_grad=True)
    optimizer = erm.BlockCoordinateDescent([x], *arguments, **options)

    def closure():
        optimizer.zero_grad()
        value = function(x)
        value.backward()
        return value

    return x, optimizer, closure


@pytest.mark.parametrize("penalty", [{}, {"l1": 2e-3}, {"l2": 1e-2}, {"l1": 1e-3, "l2": 1e-2, "box": (-0.1, 0.2)}])
@pytest.mark.parametrize("smoothness", ["matrix", "diagonal", "number", "backtracking"])
@pytest.mark.parametrize(("rule", "size"), RULES)
def test_every_step_descends_by_what_it_promised(rule, size, smoothness, penalty):
    function, M = wavy()
    given = {
        "matrix": M,
        "diagonal": M.abs().sum(1),
        "number": float(torch.linalg.eigvalsh(M)[-1]),
        "backtracking": None,
    }
    if smoothness == "backtracking" and rule in ("importance", "bucket"):
        with pytest.raises(ValueError, match="smoothness must be given"):
            descent(function, 8, rule=rule)
        return
    x, optimizer, closure = descent(function, 8, given[smoothness], rule=rule, block_size=size, seed=0, **penalty)

    def objective():
        return float((function(x) + penalty.get("l1", 0) * x.abs().sum() + penalty.get("l2", 0) / 2 * x @ x).detach())

    start = objective()
    for _ in range(12):
        before = objective()
        optimizer.step(closure)
        assert objective() <= before - optimizer.proportion() * optimizer.stationarity() + 1e-15
        assert objective() + 1 <= (1 - optimizer.proportion() * optimizer.forcing(-1)) * (before + 1) + 1e-15
    assert objective() < start
    assert "box" not in penalty or (x.min() >= -0.1 and x.max() <= 0.2)


@pytest.mark.parametrize("l1", [0, 2e-3])
@pytest.mark.parametrize("seed", range(3))
def test_each_rule_meets_its_bound_on_the_proportion_function(seed, l1):
    n, size = 6, 2
    function, M = wavy(width=n, seed=seed)

    def proportion(rule, block_size):
        _, optimizer, closure = descent(function, n, M, rule=rule, block_size=block_size, l1=l1)
        optimizer.step(closure)
        return optimizer.proportion()

    singles = np.array([proportion(lambda *_, i=i: [i], 1) for i in range(n)])
    blocks = list(map(list, itertools.combinations(range(n), size)))
    subsets = np.mean([proportion(lambda *_, block=block: block, size) for block in blocks])
    diagonal, slack = M.diagonal().numpy(), 1 - 1e-9
    assert proportion("full", 1) >= slack / torch.linalg.eigvalsh(M)[-1]
    assert proportion("greedy", 1) == pytest.approx(singles.max())
    assert singles.mean() >= slack / (n * diagonal.max())
    if l1:
        bound = size / (n * max(torch.linalg.eigvalsh(M[block][:, block])[-1] for block in blocks))
    else:
        assert singles @ diagonal / diagonal.sum() >= slack / diagonal.sum()
        mean_inverse = np.zeros((n, n))
        for block in blocks:
            mean_inverse[np.ix_(block, block)] += np.linalg.inv(M[block][:, block].numpy()) / len(blocks)
        bound = np.linalg.eigvalsh(mean_inverse)[0]
    assert min(subsets, proportion("greedy", size)) >= slack * bound


def test_the_block_step_and_the_measures_follow_their_formulas():
    function, M = wavy()
    x, optimizer, closure = descent(function, 8, M, rule=lambda *_: [5, 1])
    value = float(closure().detach())
    gradient, block = x.grad.clone(), [1, 5]
    optimizer.step()
    step = torch.linalg.solve(M[block][:, block], gradient[block])
    torch.testing.assert_close(x.detach(), torch.zeros_like(x).index_put([torch.tensor(block)], -step))
    assert optimizer.stationarity() == pytest.approx(gradient @ gradient / 2)
    assert optimizer.proportion() == pytest.approx(gradient[block] @ step / (gradient @ gradient))
    x.detach().zero_()
    optimizer.step(closure)
    assert optimizer.forcing(0.01) == pytest.approx(gradient @ gradient / (2 * (value - 0.01)))


def test_a_greedy_block_is_the_best_one_for_a_diagonal():
    diagonal, slope = torch.tensor([1.0, 100, 4, 1, 9]).double(), torch.tensor([1.0, 9, 3, 0.5, 6]).double()
    x, optimizer, closure = descent(
        lambda x: slope @ x + diagonal @ x**2 / 2, 5, diagonal.diag(), rule="greedy", block_size=2
    )
    optimizer.step(closure)
    assert x.nonzero().ravel().tolist() == [2, 4]


@pytest.mark.slow(every=2)
@pytest.mark.parametrize("l1", [0, 1 / 2000])
def test_every_rule_converges_on_the_non_convex_problem_and_greedy_is_first(l1):
    function, M = wavy(1000, 100)
    iterations, tolerance = {}, 1e-8 if l1 else 1e-3
    for rule, size in [(rule, 10 if size > 1 else 1) for rule, size in RULES]:
        x, optimizer, closure = descent(function, 100, M, rule=rule, block_size=size, l1=l1, seed=0)
        x.detach().copy_(torch.randn(100, generator=torch.manual_seed(0)))
        start = optimizer.stationarity(closure)
        while optimizer.stationarity(closure) > tolerance * start:
            assert optimizer.iterations < 20_000, rule
            for _ in range(20):
                optimizer.step(closure)
        iterations[rule, size] = optimizer.iterations
    assert iterations["greedy", 1] < min(iterations[rule, 1] for rule in ("cyclic", "uniform", "importance"))


def test_groups_have_their_own_penalties_and_a_closure_may_skip_backward():
    X, y = map(torch.tensor, small_data("squared"))
    model = torch.nn.Linear(7, 1).double()
    groups = [{"params": [model.weight], "l1": 0.2}, {"params": [model.bias]}]
    optimizer = erm.BlockCoordinateDescent(groups, rule="cyclic")
    for _ in range(300):
        optimizer.step(lambda: (model(X)[:, 0] - y).square().mean() / 2)
    options = {"loss": "squared", "l2": 0, "l1": 0.2}
    found = plain.objective(X.numpy(), y.numpy(), model.weight.detach(), model.bias.detach(), **options)
    assert found == pytest.approx(plain.optimum(X, y.numpy(), **options), rel=1e-9)
    assert (model.weight == 0).sum() >= 2


@pytest.mark.slow(every=5)
@pytest.mark.parametrize("kind", SAMPLERS)
def test_any_sampler_is_a_rule(kind):
    X, y = small_data("squared")
    problem = erm.Problem(X, y, loss="squared", l2=0.1, fit_intercept=False)
    best, model = np.linalg.solve(X.T @ X / 60 + 0.1 * np.eye(7), X.T @ y / 60), linear_for(problem)
    compiled = erm.BlockCoordinateDescent.for_problem(model.parameters(), problem, SAMPLERS[kind](7, 2, seed=0))
    rows, targets = torch.tensor(X), torch.tensor(y)
    x, optimizer, closure = descent(
        lambda x: (rows @ x - targets).square().mean() / 2, 7, X.T @ X / 60, l2=0.1, rule=SAMPLERS[kind](7, 2, seed=0)
    )
    for _ in range(1500):
        optimizer.step(closure)
        compiled.epoch()
    np.testing.assert_allclose(x.detach(), best, atol=1e-5)
    np.testing.assert_allclose(model.weight.detach()[0], best, atol=1e-5)


def test_compiled_steps_are_those_of_the_thesis():
    X, y = small_data()
    signs, l2 = 2.0 * y - 1, 0.1
    problem = erm.Problem(X, y, loss="logistic", l2=l2, fit_intercept=False)
    model = linear_for(problem)
    optimizer = erm.BlockCoordinateDescent.for_problem(model.parameters(), problem, erm.UniformSampler(7, 1, seed=0))
    w, twin = model.weight.detach()[0].numpy().copy(), erm.UniformSampler(7, 1, seed=0)
    for (i,) in itertools.chain(twin, twin):
        optimizer.step()
        gradient = X.T @ (-signs / (1 + np.exp(signs * (X @ w)))) / 60 + l2 * w
        w[i] -= gradient[i] / (X[:, i] @ X[:, i] / (4 * 60) + l2)
    np.testing.assert_allclose(model.weight.detach()[0], w, atol=1e-13)


@pytest.mark.slow(every=4)
@pytest.mark.parametrize(("rule", "size"), [*RULES, (lambda step, x, gradient: [step % 7, 0], 2)])
@pytest.mark.parametrize("options", [{"l2": 0.05}, {"l1": 0.02, "l2": 0.0}, {"l2": 0.01, "box": (-0.3, 0.2)}])
def test_every_rule_solves_a_problem_with_a_true_gap(rule, size, options):
    X, y = small_data(sparse=True)
    problem = erm.Problem(X, y, loss="logistic", l2=options["l2"], l1=options.get("l1", 0))
    best, models = plain.optimum(X, y, loss="logistic", **options), [linear_for(problem), linear_for(problem)]
    optimizer, stepped = (
        erm.BlockCoordinateDescent.for_problem(
            model.parameters(), problem, rule=rule, block_size=size, box=options.get("box"), seed=0
        )
        for model in models
    )
    for epoch in range(250):
        optimizer.epoch()
        if epoch < 3:
            while stepped.iterations < optimizer.iterations:
                stepped.step()
            torch.testing.assert_close(models[0].state_dict(), models[1].state_dict(), rtol=0, atol=0)
            assert optimizer.objective() - best <= optimizer.gap()
            assert optimizer.proportion() >= 0
            assert optimizer.forcing(best) >= optimizer.forcing() > 0
    assert optimizer.objective() == pytest.approx(best, rel=1e-8)
    assert optimizer.gap() < 1e-5


def test_a_change_to_the_parameters_is_followed():
    problem = erm.Problem(*small_data(), loss="logistic", l2=0.1)
    model = linear_for(problem)
    optimizer = erm.BlockCoordinateDescent.for_problem(model.parameters(), problem, seed=0)
    optimizer.step()
    model.load_state_dict(linear_for(problem, seed=1).state_dict())
    for _ in range(700):
        optimizer.step()
    assert optimizer.gap() < 1e-10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smoothness": [1, 2]}, "a number, 3 numbers or 3 × 3"),
        ({"smoothness": -np.eye(3)}, "positive semidefinite"),
        ({"rule": "best"}, "rule='best' is unknown"),
        ({"block_size": 4}, "more than the 3 coordinates"),
        ({"box": (1, 0)}, "leaves no room"),
        ({"rule": lambda *_: [3]}, r"block\[0\] is 3"),
    ],
)
def test_bad_arguments_name_their_cause(options, message):
    def run():
        _, optimizer, closure = descent(lambda x: x @ x, 3, **options)
        optimizer.step(closure)

    with pytest.raises(ValueError, match=message):
        run()
