"""A user's subclass of Loss, through everything that takes a built-in one."""

import dataclasses
import pickle
import runpy

import numpy as np
import pytest
import torch

import plain
import torch_erm as erm
from cases import ROOT, LogCosh, linear_for, small_data, tracked_step
from ranks import results
from torch_erm.sklearn import ERMClassifier, ERMRegressor


class Exponential(erm.losses.Loss):
    is_classification = is_convex = True
    least_value = 0.0

    def value(self, prediction, target):
        return torch.exp(-target * prediction)


class Counts(erm.losses.Loss):
    """Its values are negative, and no least one is claimed."""

    is_convex = True

    def value(self, prediction, target):
        return prediction.exp() - 5 * target.abs() * prediction


@dataclasses.dataclass
class Scaled(erm.losses.Loss):
    factor: float = 3.0
    has_constant_curvature = True

    @property
    def smoothness(self):
        return self.factor

    def value(self, prediction, target):
        return self.factor * (prediction - target) ** 2 / 2

    def conjugate(self, slope, target):
        return slope**2 / (2 * self.factor) + slope * target


class Welsch(erm.losses.Squared):
    """It inherits from a convex loss with compiled formulas, and is neither."""

    def value(self, prediction, target):
        return 1 - torch.exp(-super().value(prediction, target) / 9)


# Each row: the loss, its formula in NumPy, and whether a gap is due with L2, and with L1 alone.
OWN_LOSSES = {
    "log_cosh": (LogCosh(), lambda z, y: np.logaddexp(z - y, y - z) - np.log(2), False, False),
    "exponential": (Exponential(), lambda z, y: np.exp(-y * z), True, True),
    "counts": (Counts(), lambda z, y: np.exp(z) - 5 * np.abs(y) * z, True, False),
    "scaled": (Scaled(), lambda z, y: 1.5 * (z - y) ** 2, True, True),
    "welsch": (Welsch(), lambda z, y: 1 - np.exp(-((z - y) ** 2) / 18), False, False),
}


@pytest.fixture(autouse=True)
def _plain_formulas(monkeypatch):
    for name, (_, formula, *_) in OWN_LOSSES.items():
        monkeypatch.setitem(plain.FORMULAS, name, formula)
    regressions = [name for name, row in OWN_LOSSES.items() if not row[0].is_classification]
    monkeypatch.setattr(plain, "REGRESSION", plain.REGRESSION + regressions)


@pytest.mark.parametrize("variant", ["no intercept", "intercept", "outputs", "tensors"])
@pytest.mark.parametrize("penalty", [{"l2": 0.05}, {"l2": 0.0, "l1": 0.02}], ids=["l2", "l1"])
@pytest.mark.parametrize("name", OWN_LOSSES)
def test_solve_agrees_with_scipy_and_claims_only_what_it_can_prove(name, penalty, variant):
    loss, _, *is_proved = OWN_LOSSES[name]
    X, y = small_data(name, sparse=variant != "intercept", classes=3 if variant == "outputs" else None)
    y = np.stack([y, y[::-1]], 1) if variant == "outputs" and not loss.is_classification else y
    options = {"fit_intercept": variant != "no intercept", "sample_weight": np.arange(60) % 4, **penalty}
    problem, best = erm.Problem(X, y, loss=loss, **options), plain.optimum(X, y, loss=name, **options)
    result = erm.solve(problem, backend="torch" if variant == "tensors" else "auto")
    found = plain.objective(X, y, result.weight, result.bias, loss=name, **options)
    assert found == pytest.approx(best, rel=2e-6)
    assert (result.objective, problem.objective(result.weight, result.bias)) == pytest.approx((found, found), rel=1e-12)
    assert (result.gap <= 1e-6 * abs(found)) if is_proved["l1" in penalty] else (result.gap == np.inf)
    for epochs in (0, 1):
        with pytest.warns(erm.ConvergenceWarning):
            early = erm.solve(problem, max_epochs=epochs, tol=1e-17)
        assert early.objective - best <= early.gap + 1e-10


def test_the_example_agrees_with_scipy(monkeypatch):
    names = runpy.run_path(ROOT / "examples" / "custom_loss.py")
    monkeypatch.setitem(plain.FORMULAS, "squared", lambda z, y: np.where(y > z, 0.9, 0.1) * (y - z) ** 2)
    for result, penalty in ((names["ridge"], {"l2": 0.01}), (names["lasso"], {"l2": 0.0, "l1": 0.05})):
        best = plain.optimum(names["X"], names["y"], loss="squared", **penalty)
        found = plain.objective(names["X"], names["y"], result.weight, result.bias, loss="squared", **penalty)
        assert -1e-9 <= found - best <= result.gap + 1e-12 <= 1e-6 * best
    assert names["lasso"].weight.count_nonzero() == 2


@pytest.mark.parametrize("method", ["sdca", "dfsdca", "coordinate_descent"])
def test_a_conjugate_and_a_smoothness_unlock_the_stochastic_methods(method, tmp_path):
    X, y = small_data("squared")
    result = erm.solve(erm.Problem(X, y, loss=Scaled(), l2=0.5), method=method, seed=0, checkpoint=tmp_path)
    assert 0 <= result.objective - plain.optimum(X, y, loss="scaled", l2=0.5) + 1e-12 <= result.gap + 2e-12 < 1e-5
    with pytest.raises(ValueError, match="another problem"):
        erm.solve(erm.Problem(X, y, loss=Scaled(2.0), l2=0.5), method=method, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="conjugate" if method == "sdca" else "a smoothness"):
        erm.solve(erm.Problem(X, y, loss=Counts()), method=method)
    with pytest.raises(ValueError, match="backend='numba' has no steps"):
        erm.solve(erm.Problem(X, y, loss=Scaled()), method=method, backend="numba")


def test_dfsdca_tracks_it_in_a_loop():
    X, y = map(torch.tensor, small_data("squared"))
    problem = erm.Problem(X, y, loss=Scaled(), l2=0.5)
    model, sampler = linear_for(problem), erm.BucketSampler.for_problem(problem, 6, seed=0)
    optimizer = erm.DFSDCA.for_problem(model.parameters(), problem, sampler)
    for _ in range(80):
        for batch in sampler:
            tracked_step(optimizer, model, problem.loss, batch.draw, X, y)
    assert optimizer.gap() < 1e-9


def test_estimators_paths_and_files(tmp_path):
    X, y = small_data("squared")
    with torch.inference_mode():
        regressor = pickle.loads(pickle.dumps(ERMRegressor(LogCosh(), l2=0.05).fit(X, y)))
    assert regressor.objective_ == pytest.approx(plain.optimum(X, y, loss="log_cosh", l2=0.05))
    path = erm.regularization_path(erm.Problem(X, y, loss=LogCosh(), l2=0), l1=[0.1, 0.1, 0.05])
    assert path[-1].objective == pytest.approx(plain.optimum(X, y, loss="log_cosh", l2=0, l1=0.05))
    classifier = ERMClassifier(Exponential()).fit(X, np.where(y > 0, "yes", "no"))
    assert not hasattr(classifier, "predict_proba")
    classifier.model_.save(tmp_path / "model")
    model = erm.LinearModel.load(tmp_path / "model")
    assert (model.loss.name, model.predict(X).tolist()) == ("Exponential", classifier.predict(X).tolist())


def test_outputs_may_be_coupled():
    class Softmax(erm.losses.Loss):
        is_classification = couples_outputs = True

        def value(self, prediction, target):
            return torch.nn.functional.cross_entropy(prediction, target, reduction="none")

    X, y = small_data("multinomial")
    result = erm.solve(erm.Problem(X, y, loss=Softmax(), l2=0.05))
    assert result.objective == pytest.approx(plain.optimum(X, y, loss="multinomial", l2=0.05), rel=2e-6)


def sharded(rank, world_size):
    X, y = small_data()
    return erm.solve(erm.ShardedProblem(X[rank::2], y[rank::2], loss=Exponential(), l1=0.02))


def test_on_two_ranks():
    result = results(sharded, 2)[0]
    error = result.objective - plain.optimum(*small_data(), loss="exponential", l2=0, l1=0.02)
    assert -1e-9 <= error <= result.gap + 1e-12 < 1e-6


def test_a_kink_is_not_taken_for_convergence():
    class Absolute(erm.losses.Loss):
        def value(self, prediction, target):
            return (prediction - target).abs()

    with pytest.warns(erm.ConvergenceWarning, match="stationarity"):
        assert not erm.solve(erm.Problem(*small_data("squared"), loss=Absolute()), max_epochs=30).converged


def square(self, z, y):
    return (z - y) ** 2


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({}, "must define value"),
        ({"value": lambda self, z, y: ((z - y) ** 2).mean()}, r"unreduced; .* it returned shape \(\)"),
        ({"value": lambda self, z, y: (z.detach() - y) ** 2}, "autograd cannot follow"),
        ({"value": lambda self, z, y: -y * z.log_softmax(1)}, "set couples_outputs"),
        ({"value": lambda self, z, y: (z - z.mean(0) - y) ** 2}, "each example alone"),
        ({"value": lambda self, z, y: (z - y).square().log1p(), "is_convex": True}, "contradict is_convex"),
        ({"value": square, "least_value": 1.0}, "contradict least_value"),
        ({"value": square, "smoothness": 1.0}, "contradict smoothness"),
        ({"value": square, "conjugate": lambda self, s, y: s**2 / 2 + s * y}, "contradict its conjugate"),
    ],
)
def test_a_slip_in_the_class_is_named(members, message):
    X, y = small_data("squared")
    with pytest.raises((ValueError, NotImplementedError), match=message):
        erm.Problem(X, np.stack([y, -y], 1), loss=type("Mine", (erm.losses.Loss,), members)())


def test_the_class_in_place_of_an_object_is_named():
    with pytest.raises(TypeError, match=r"write LogCosh\(\)"):
        erm.Problem(*small_data("squared"), loss=LogCosh)
