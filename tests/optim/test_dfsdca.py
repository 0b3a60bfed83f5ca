import itertools

import numpy as np
import pytest
import scipy.sparse
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

import plain
import torch_erm as erm
from cases import PROBLEM_SAMPLERS, linear_for, real_data, small_data, targets_of, tracked_step


def draws(sampler, epochs):
    return (batch.draw for batch in itertools.chain(*[sampler] * epochs))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 1e-5)])
def test_the_main_loop_reaches_the_optimum_on_w8a(dtype, tolerance):
    from sklearn.linear_model import LogisticRegression

    sparse, labels = real_data("w8a.bz2")
    X, y = torch.tensor(sparse.toarray(), dtype=dtype), torch.tensor(labels > 0, dtype=dtype)
    problem = erm.Problem(X, y, loss="logistic", l2=1e-3)
    model, sampler = linear_for(problem, dtype=dtype), erm.BucketSampler.for_problem(problem, batch_size=64, seed=0)
    optimizer = erm.DFSDCA.for_problem(model.parameters(), problem, sampler)
    loader = DataLoader(erm.Indexed(TensorDataset(X, y)), batch_sampler=sampler)
    for _ in range(30):
        for draw, (x, target) in loader:
            optimizer.zero_grad()
            F.binary_cross_entropy_with_logits(optimizer.track(model(x), draw).squeeze(1), target).backward()
            optimizer.step()
    peer = LogisticRegression(C=1 / (1e-3 * len(y)), solver="newton-cholesky", tol=1e-13).fit(sparse, labels)
    best = plain.objective(sparse, labels, peer.coef_, peer.intercept_, loss="logistic", l2=1e-3)
    found = plain.objective(sparse, labels, model.weight.detach(), model.bias.detach(), loss="logistic", l2=1e-3)
    assert found - best <= min(tolerance * best, optimizer.gap() + 1e-15)


def test_steps_from_zero_are_those_of_the_thesis():
    X, y = small_data("squared")
    n, l2, lr = len(y), 0.1, 0.02
    model, sampler = (
        torch.nn.Linear(7, 1, bias=False, dtype=torch.float64),
        erm.BucketSampler(np.arange(n) + 20, 4, seed=0),
    )
    torch.nn.init.zeros_(model.weight)
    optimizer = erm.DFSDCA(model.parameters(), n, lr, l2)
    w, duals, p = np.zeros(7), np.zeros(n), sampler.probabilities.numpy()
    for draw in draws(sampler, 2):
        tracked_step(optimizer, model, erm.losses.Squared(), draw, torch.tensor(X), torch.tensor(y))
        j = draw.index.numpy()
        residues = X[j] @ w - y[j] + duals[j]
        duals[j] -= lr * l2 / p[j] * residues
        w -= (lr / (n * p[j]) * residues) @ X[j]
    np.testing.assert_allclose(model.weight.detach()[0], w, atol=1e-13)
    np.testing.assert_allclose(optimizer.duals[:, 0], duals, atol=1e-13)


@pytest.mark.parametrize("kind", ["uniform", "importance", "bucket", "chunk"])
@pytest.mark.parametrize("loss", [name for name in plain.FORMULAS if name != "hinge"])
def test_epoch_equals_the_same_draws_through_step(loss, kind):
    X, y = small_data(loss)
    weights = np.arange(60) % 4 if kind in ("importance", "chunk") else None
    data = scipy.sparse.csr_matrix(X) if kind in ("bucket", "chunk") else X
    problem = erm.Problem(data, y, loss=loss, l2=0.1, sample_weight=weights, fit_intercept=kind != "uniform")
    models = [linear_for(problem) for _ in range(2)]
    samplers = [PROBLEM_SAMPLERS[kind](problem, 5, seed=0) for _ in range(2)]
    compiled, looped = (
        erm.DFSDCA.for_problem(m.parameters(), problem, s) for m, s in zip(models, samplers, strict=True)
    )
    for _ in range(3):
        compiled.epoch()
    for draw in draws(samplers[1], 3):
        tracked_step(looped, models[1], problem.loss, draw, torch.tensor(X), targets_of(y, loss))
    torch.testing.assert_close(models[0].state_dict(), models[1].state_dict(), rtol=0, atol=1e-12)
    torch.testing.assert_close(compiled.duals, looped.duals, rtol=0, atol=1e-12)
    assert (compiled.iterations, compiled.effective_passes) == (
        looped.iterations,
        pytest.approx(looped.effective_passes),
    )


def test_adaptive_sampling_feeds_on_residues_in_the_loop():
    X, y = small_data()
    problem = erm.Problem(X, y, loss="logistic", l2=0.1)
    model, sampler = linear_for(problem), erm.AdaptiveSampler.for_problem(problem, 4, seed=0)
    optimizer, before = erm.DFSDCA.for_problem(model.parameters(), problem, sampler), sampler.probabilities
    for draw in draws(sampler, 60):
        tracked_step(optimizer, model, problem.loss, draw, torch.tensor(X), targets_of(y, "logistic"))
    assert not torch.allclose(sampler.probabilities, before, rtol=0.1)
    assert optimizer.objective() == pytest.approx(plain.optimum(X, y, loss="logistic", l2=0.1), rel=1e-9)


def test_linear_convergence_when_only_the_average_is_convex():
    rng, n, d, l2 = np.random.default_rng(0), 12, 3, 1.0
    X, y = rng.standard_normal((n, d)), rng.standard_normal(n)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    # Every fourth loss is a concave quadratic.
    bends = np.where(np.arange(n) % 4, 1.0, -0.3)
    hessian = X.T @ (bends[:, None] * X) / n
    assert np.linalg.eigvalsh(hessian)[0] > 0
    best = np.linalg.solve(hessian + l2 * np.eye(d), X.T @ (bends * y) / n)
    best_duals, theta, steps = -bends * (X @ best - y), np.min(l2**2 / (bends**2 + n * l2**2)), 20 * n

    def potential(w, duals):
        return l2 / 2 * np.sum((w - best) ** 2) + l2 / (2 * n) * np.sum((duals - best_duals) ** 2 / bends**2)

    def run(seed):
        w = torch.zeros(d, dtype=torch.float64, requires_grad=True)
        optimizer = erm.DFSDCA([w], n, theta / l2, l2)
        for draw in draws(erm.UniformSampler(n, 1, seed=seed), 20):
            j = int(draw.index)
            optimizer.zero_grad()
            (bends[j] / 2 * (optimizer.track(torch.tensor(X[[j]]) @ w, draw) - y[j]) ** 2).mean().backward()
            optimizer.step()
        return potential(w.detach().numpy(), optimizer.duals[:, 0].numpy())

    assert np.mean([run(seed) for seed in range(10)]) <= np.exp(-theta * steps) * potential(np.zeros(d), np.zeros(n))


def test_tukey_recovers_the_weights_despite_gross_outliers():
    rng = np.random.default_rng(0)
    X, truth = rng.standard_normal((500, 5)), np.arange(1.0, 6)
    y = X @ truth + 0.1 * rng.standard_normal(500)
    y[:100] = 50 * X[:100, 0] + 100
    errors = {}
    for loss in ("squared", "tukey"):
        problem = erm.Problem(X, y, loss=loss, l2=1e-3)
        errors[loss] = np.abs(erm.solve(problem).weight.numpy() - truth).max()
    model = linear_for(problem)
    optimizer = erm.DFSDCA.for_problem(model.parameters(), problem, erm.UniformSampler(500, 5, seed=0), lr=0.1)
    for _ in range(300):
        optimizer.epoch()
    assert errors["squared"] > 3
    assert max(errors["tukey"], np.abs(model.weight.detach().numpy() - truth).max()) < 0.05
    assert optimizer.gap() == np.inf


def train_embedding(sparse, width, epochs, zero_start=False):
    rng, n = np.random.default_rng(0), 40
    tokens, y = torch.tensor(rng.integers(30, size=(n, 3))), torch.tensor(rng.integers(2, size=n))
    torch.manual_seed(0)
    bag = torch.nn.EmbeddingBag(width, 2, mode="sum", sparse=sparse, dtype=torch.float64)
    if zero_start:
        torch.nn.init.zeros_(bag.weight)
    optimizer = erm.DFSDCA(bag.parameters(), n, lr=0.25, weight_decay=0.2)
    for draw in draws(erm.UniformSampler(n, 4, seed=0), epochs):
        optimizer.zero_grad()
        F.cross_entropy(optimizer.track(bag(tokens[draw.index]), draw), y[draw.index]).backward()
        optimizer.step()
    return bag, optimizer, tokens


@pytest.mark.parametrize(("width", "epochs", "zero_start"), [(30, 2, False), (9000, 2, True), (9000, 60, False)])
def test_sparse_gradients_give_the_result_of_dense_ones(width, epochs, zero_start):
    sparse, dense = (train_embedding(is_sparse, width, epochs, zero_start)[0].weight for is_sparse in (True, False))
    torch.testing.assert_close(sparse, dense, rtol=0, atol=1e-9)


def test_a_sparse_step_leaves_most_of_a_wide_table_alone():
    bag, optimizer, tokens = train_embedding(True, 200_000, 1)
    before, draw = bag.weight.detach().clone(), next(iter(erm.UniformSampler(40, 4))).draw
    optimizer.zero_grad()
    optimizer.track(bag(tokens[draw.index]), draw).square().mean().backward()
    optimizer.step()
    assert 0 < (bag.weight != before).sum() < 5000


class TestGuards:
    @pytest.fixture(autouse=True)
    def _setting(self):
        X, y = small_data("squared")
        self.X, self.y = torch.tensor(X), torch.tensor(y)[:, None]
        self.problem = erm.Problem(X, y, loss="squared", l2=0.1)
        self.model, self.sampler = linear_for(self.problem), erm.UniformSampler(60, 4, seed=0)
        self.optimizer = erm.DFSDCA.for_problem(self.model.parameters(), self.problem, self.sampler)
        self.draw = next(iter(self.sampler)).draw

    def loss(self, draw=None):
        draw = draw or self.draw
        return F.mse_loss(self.optimizer.track(self.model(self.X[draw.index]), draw), self.y[draw.index]) / 2

    def test_a_non_linear_output(self):
        with pytest.raises(ValueError, match="ModuleDFSDCA"):
            self.optimizer.track(self.model(self.X[self.draw.index]).tanh(), self.draw)

    def test_a_step_without_tracking(self):
        self.model(self.X).sum().backward()
        with pytest.raises(RuntimeError, match="track"):
            self.optimizer.step()

    def test_two_batches_in_one_backward(self):
        with pytest.raises(RuntimeError, match="one tracked batch"):
            (self.loss() + self.loss()).backward()

    def test_a_term_that_bypasses_track(self):
        (self.loss() + self.model.weight.square().sum()).backward()
        with pytest.raises(RuntimeError, match="does not pass through track"):
            self.optimizer.step()

    def test_such_a_term_works_in_a_backward_of_its_own(self):
        for draw in draws(self.sampler, 80):
            self.optimizer.zero_grad()
            self.loss(draw).backward()
            (0.1 * self.model.weight.square().sum()).backward()
            self.optimizer.step()
        best = erm.solve(erm.Problem(self.X, self.y, loss="squared", l2=0.3), tol=1e-13)
        torch.testing.assert_close(self.model.weight.detach(), best.weight, rtol=0, atol=1e-5)

    def test_another_loss_than_the_problems(self):
        (2 * self.loss()).backward()
        with pytest.warns(UserWarning, match="not the plain batch mean"):
            self.optimizer.step()

    def test_a_draw_for_another_dataset(self):
        with pytest.raises(ValueError, match="made for 61 examples"):
            self.loss(next(iter(erm.UniformSampler(61, 1, seed=0))).draw)
        with pytest.raises(ValueError, match=r"draw.index\[0\] is -1"):
            self.loss(erm.Draw(torch.tensor([-1]), torch.ones(1)))

    def test_a_nan_changes_nothing(self):
        before = self.model.weight.detach().clone()
        (self.loss() * torch.nan).backward()
        with pytest.raises(erm.DivergenceError):
            self.optimizer.step()
        assert torch.equal(self.model.weight, before)
        assert not self.optimizer.duals.any()

    def test_a_step_that_is_too_long_raises(self):
        optimizer = erm.DFSDCA.for_problem(self.model.parameters(), self.problem, lr=50.0)
        with pytest.raises(erm.DivergenceError, match="Lower lr"):
            [optimizer.epoch() for _ in range(200)]
        assert self.model.weight.isfinite().all()

    def test_parameters_of_another_shape(self):
        with pytest.raises(ValueError, match=r"nn.Linear\(7, 1, bias=True\)"):
            erm.DFSDCA.for_problem([self.model.weight], self.problem)


class TestAnyModule:
    @pytest.mark.parametrize("grouped", [False, True])
    def test_a_network_reaches_a_stationary_point(self, grouped):
        X, y = map(torch.tensor, small_data("squared", n=24))
        torch.manual_seed(0)
        model = torch.nn.Sequential(torch.nn.Linear(7, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)).double()
        sampler = (
            erm.ChunkSampler(np.arange(24) % 3 + 1, 2, capacity=9, seed=0)
            if grouped
            else erm.ImportanceSampler(np.arange(24) + 24, 3, seed=0)
        )
        optimizer = erm.ModuleDFSDCA(model.parameters(), 24, 0.1, 0.5, groups=sampler.chunks if grouped else None)
        for draw in draws(sampler, 400 if grouped else 80):
            optimizer.zero_grad()
            optimizer.track((model(X[draw.index])[:, 0] - y[draw.index]) ** 2 / 2, draw).backward()
            optimizer.step()
        objective = F.mse_loss(model(X)[:, 0], y) / 2 + 0.25 * sum(param.square().sum() for param in model.parameters())
        assert max(slope.abs().max() for slope in torch.autograd.grad(objective, model.parameters())) < 1e-4
        assert model[0].weight.abs().max() > 0.1
        assert optimizer.memory_bytes == optimizer.state_dict()["state"]["torch_erm"]["memory"]["duals"].nbytes

    def test_on_a_linear_model_it_equals_dfsdca(self):
        X, y = map(torch.tensor, small_data("squared"))
        problem, loss = erm.Problem(X, y, loss="squared"), erm.losses.Squared()
        first, second = linear_for(problem), linear_for(problem)
        linear, general = (
            erm.DFSDCA(first.parameters(), 60, 0.05, 0.1),
            erm.ModuleDFSDCA(second.parameters(), 60, 0.05, 0.1),
        )
        for draw in draws(erm.ImportanceSampler(np.arange(60) + 30, 8, seed=0), 2):
            tracked_step(linear, first, loss, draw, X, y)
            general.zero_grad()
            general.track(loss(second(X[draw.index]), y[draw.index]), draw).backward()
            general.step()
        torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=1e-12)

    def test_memory_is_checked_before_it_is_taken(self):
        with pytest.raises(MemoryError, match="4,004,000,000,000 bytes"):
            erm.ModuleDFSDCA(torch.nn.Linear(1000, 1000).parameters(), 10**6, 0.1, 0.1)

    def test_part_of_a_group_is_refused(self):
        w = torch.ones(1, requires_grad=True)
        optimizer = erm.ModuleDFSDCA([w], 4, 0.1, 0.1, groups=[0, 0, 1, 1])
        with pytest.raises(ValueError, match="only a part of group 1"):
            optimizer.track(w * torch.ones(4), erm.Draw(torch.tensor([0, 1, 2, 2]), torch.ones(4)))
