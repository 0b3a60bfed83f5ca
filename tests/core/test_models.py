"""Weighted and grouped penalties, bounds, counts, quantiles and label tables: optima, proofs and bad input."""

import itertools
import os
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_erm as erm
from devices import on_a_device, sent
from models import GROUPS, PENALTIES, TASKS, WIDTH, case, problem_of
from plain_models import Plain
from ranks import results

PAIRS = list(itertools.product(TASKS, PENALTIES))
# Every task and every penalty, once.
SOME = list(zip(itertools.cycle(TASKS), PENALTIES))


def assert_true_gap(result, plain, optimum):
    assert result.objective == pytest.approx(plain.objective(result.weight.cpu(), result.bias.cpu()), rel=1e-10)
    assert all(record.objective - record.gap <= optimum * (1 + 1e-12) for record in result.history)


@pytest.mark.parametrize(("task", "penalty"), PAIRS)
def test_the_optimum_is_reached_and_proved(task, penalty):
    place = PAIRS.index((task, penalty))
    X, y, options = case(task, penalty, sparse=place % 5 < 2)
    options["fit_intercept"] = place % 7 != 3
    result, plain = erm.solve(problem_of(X, y, options), tol=1e-8, seed=0), Plain(X, y, **options)
    optimum = plain.optimum()
    assert result.converged
    assert result.gap <= 1e-8 * result.objective
    assert_true_gap(result, plain, optimum)
    assert result.objective == pytest.approx(optimum, rel=2e-4)


@pytest.mark.parametrize("seed", range(int(os.environ.get("FUZZ_ROUNDS", 60))))
def test_no_gap_is_below_the_true_error(seed):
    """On columns of any scale that may repeat each other, in either precision, and however early the solve stops."""
    rng = np.random.default_rng(seed)
    X, y, options = case(*PAIRS[rng.integers(len(PAIRS))], seed=seed, n=int(rng.choice([12, 40, 150])))
    X = X * 10.0 ** (rng.integers(-3, 4, WIDTH) * rng.integers(2))
    X[:, 5] = [X[:, 5], 2 * X[:, 0], 1.0, X[:, 0] + 1e-6 * X[:, 5]][rng.integers(4)]
    X = X.astype(rng.choice([np.float32, np.float64]))
    options["sample_weight"] += 1
    problem = problem_of(scipy.sparse.csr_matrix(X) if rng.integers(2) else X, y, options)
    plain = Plain(X.astype(float), y, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erm.ConvergenceWarning)
        found = [erm.solve(problem, tol=1e-10, max_epochs=epochs, seed=0) for epochs in (0, 1, 2, 4, 200)]
    values = [plain.objective(result.weight, result.bias) for result in found]
    for result, value in zip(found, values, strict=True):
        assert value - min(values) <= result.gap + 1e-9 * value


@pytest.mark.parametrize("penalty", ["weighted lasso", "positive net", "groups", "weighted groups", "positive groups"])
@pytest.mark.parametrize("task", ["targets", "poisson", "multinomial"])
def test_sweeps_over_wide_sparse_columns_agree_with_those_on_the_gram_matrix(task, penalty, monkeypatch):
    X, y, options = case(task, penalty, sparse=True)
    expected = erm.solve(problem_of(X, y, options), tol=1e-9)
    monkeypatch.setattr("torch_erm._methods.proximal._working_set._TRANSPOSING", -1e9)
    monkeypatch.setattr("torch_erm._methods.proximal._working_set.has_joint_hessian", lambda *_: False)
    assert erm.solve(problem_of(X, y, options)).objective == pytest.approx(expected.objective, rel=1e-6)


def test_groups_select_whole_features_over_all_outputs():
    X, y, options = case("multilabel", "groups")
    is_used = erm.solve(problem_of(X, y, options | {"l1": 0.1, "groups": np.arange(WIDTH)})).weight != 0
    assert torch.equal(is_used.all(0), is_used.any(0))
    assert 0 < is_used.all(0).sum() < WIDTH - 1


def test_float32_weights_keep_within_limits_that_float32_lacks():
    X, y, options = case("squared", "box")
    weight = erm.solve(problem_of(X.astype(np.float32), y, options | {"box": (-0.1, 0.1)})).weight
    assert 0.1 - 1e-8 < weight.double().abs().max() <= 0.1


@pytest.mark.parametrize(("task", "penalty"), [*SOME, ("poisson", "lasso"), ("poisson", "ridge")])
def test_a_path_and_its_folds_equal_separate_solves(task, penalty):
    X, y, options = case(task, penalty, sparse=True)
    name = "l1" if "l1" in options else "l2"
    values, rows = [0.3, 0.1, 0.02, 0.0], np.arange(len(y))
    path = erm.regularization_path(problem_of(X, y, options), **{name: values})
    for value, result in zip(values, path, strict=True):
        alone = erm.solve(problem_of(X, y, options | {name: value}))
        assert (getattr(result, name), result.objective) == (value, pytest.approx(alone.objective, rel=2e-6))

    def part(chosen):
        own = {key: options[key][chosen] for key in ("sample_weight", "offset") if key in options}
        return X[chosen], y[chosen], options | own

    training, held_out = part(rows % 4 > 0), part(rows % 4 == 0)
    grid = {name: values[:2], "tol": 1e-10}
    by_fold = erm.cross_validate(problem_of(X, y, options), folds=[(rows % 4 > 0, rows % 4 == 0)], **grid)
    validation = *held_out[:2], held_out[2]["sample_weight"], held_out[2].get("offset")
    apart = erm.cross_validate(problem_of(*training), validation=validation, **grid)
    unpenalised = Plain(*held_out[:2], **held_out[2] | {"l1": 0, "l2": 0})
    assert apart.scores.max() == pytest.approx(-unpenalised.objective(apart.result.weight, apart.result.bias))
    np.testing.assert_allclose(by_fold.scores, apart.scores, rtol=1e-3)


@pytest.mark.parametrize("penalty", ["weighted lasso", "positive net", "groups", "weighted groups"])
@pytest.mark.parametrize("task", ["targets", "poisson"])
def test_the_automatic_grid_starts_where_the_first_penalised_weight_moves(task, penalty):
    X, y, options = case(task, penalty)
    first, second = erm.regularization_path(problem_of(X, y, options), l1="auto")[:2]
    is_penalised = np.asarray(options.get("penalty_weight", np.ones(WIDTH))) > 0
    assert not first.weight[:, is_penalised].any()
    assert second.weight[:, is_penalised].any()


def solve_in_shards(rank, world_size):
    found = []
    for task, penalty in SOME:
        X, y, options = case(task, penalty, sparse=True)
        own = slice(rank, None, world_size)
        options |= {key: options[key][own] for key in ("sample_weight", "offset") if key in options}
        found.append(erm.solve(problem_of(X[own], y[own], options, erm.ShardedProblem), seed=0))
    with pytest.raises(ValueError, match="penalty_weight, box or groups is"):
        erm.ShardedProblem(X, y, loss="squared", box=(0, 1 + rank))
    return found


@pytest.mark.slow
def test_shards_give_the_whole_problems_optimum():
    for pair, first, second in zip(SOME, *results(solve_in_shards, 2), strict=True):
        assert torch.equal(first.weight, second.weight)
        assert first.objective == pytest.approx(erm.solve(problem_of(*case(*pair))).objective, rel=2e-6)


@pytest.mark.slow(every=5)
@pytest.mark.parametrize(("task", "penalty"), [*SOME, ("multilabel", "ridge"), ("multinomial", "none")])
@on_a_device(interpreted=False)
def test_a_device_gives_the_hosts_optimum(device, task, penalty):
    X, y, options = case(task, penalty, sparse=len(task) % 2, n=60)
    there = erm.solve(problem_of(sent(X, device), y, options), method="newton")
    assert (there.converged, there.ran_on) == (True, str(device))
    assert there.objective == pytest.approx(erm.solve(problem_of(X, y, options)).objective, rel=2e-6)


@pytest.mark.parametrize(("task", "penalty"), SOME)
def test_models_and_checkpoints_survive_their_files(task, penalty, tmp_path):
    X, y, options = case(task, penalty)
    problem, offset = problem_of(X, y, options), options.get("offset")
    with pytest.warns(erm.ConvergenceWarning):
        erm.solve(problem, max_epochs=1, tol=0, checkpoint=tmp_path / "saved")
    result = erm.solve(problem, checkpoint=tmp_path / "saved")
    assert result.objective == pytest.approx(erm.solve(problem, warm_start=result).objective, rel=2e-6)
    result.save(tmp_path / "model")
    model = erm.LinearModel.load(tmp_path / "model")
    assert (model.loss, model.is_multilabel) == (problem.loss, task == "multilabel")
    np.testing.assert_array_equal(model.predict(X, offset), result.predict(X, offset), strict=True)
    other = (
        {"offset": np.arange(len(y)) / 99} if offset is not None else {"l1": 0.1, "groups": GROUPS[::-1], "box": None}
    )
    with pytest.raises(ValueError, match="of another problem"):
        erm.solve(problem_of(X, y, options | other | {"penalty_weight": None}), checkpoint=tmp_path / "saved")


def test_a_poisson_model_predicts_means_that_add_up_to_the_counts():
    X, y, options = case("poisson", "ridge")
    means = erm.solve(problem_of(X, y, options), tol=1e-12).predict(X, offset=options["offset"])
    assert means @ options["sample_weight"] == pytest.approx(y @ options["sample_weight"], rel=1e-5)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e9])
@pytest.mark.parametrize("task", ["poisson", "quantile"])
def test_targets_may_have_any_scale(task, scale):
    X, y, options = case(task, "lasso")
    scaled = erm.solve(problem_of(X, y * scale, options | {"l1": 0.02 * (scale if task == "poisson" else 1)}))
    assert scaled.objective / scale == pytest.approx(erm.solve(problem_of(X, y, options)).objective, rel=2e-6)


@pytest.mark.parametrize("method", ["sdca", "adasdca+"])
def test_the_dual_methods_fit_a_quantile(method):
    problem = problem_of(*case("quantile", "ridge"))
    found = erm.solve(problem, method=method, tol=1e-4, seed=0)
    assert found.objective == pytest.approx(erm.solve(problem).objective, rel=1e-4)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, lambda Y: torch.tensor(Y).bool().to_sparse()])
def test_each_label_is_a_binary_problem_of_its_own(form):
    X, Y, options = case("multilabel", "ridge")
    # No example has the one, and all have the other.
    Y = np.column_stack([Y, np.zeros(len(Y), int), np.ones(len(Y), int)])
    result = erm.solve(problem_of(X, form(Y), options), tol=1e-10)
    apart = [erm.solve(problem_of(X, column, options), tol=1e-10) for column in Y.T[:3]]
    chances = np.column_stack([*(each.predict_proba(X)[:, 1] for each in apart), Y[:, 3:]])
    np.testing.assert_allclose(result.predict_proba(X), chances, atol=1e-4)
    np.testing.assert_array_equal(result.predict(X), chances > 0.5)


def test_many_labels_go_through_blocks_of_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 20)).astype(np.float32)
    Y = X @ rng.normal(size=(20, 200)) + 3 * rng.normal(size=(3000, 200)) > np.r_[np.inf, np.linspace(0, 12, 199)]
    problem = erm.Problem(X, scipy.sparse.csr_matrix(Y), loss="logistic")
    result, plain = erm.solve(problem, max_bytes=2**25), Plain(X, Y, loss="logistic", l2=1 / 3000)
    assert_true_gap(result, plain, optimum := erm.solve(problem, tol=1e-7).objective)
    assert result.objective == pytest.approx(optimum, rel=1e-6)


ONES = np.ones(WIDTH)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": "poisson", "y": np.r_[1, -2.0, np.ones(88)]}, r"y\[1\] is -2.0; y must be at least 0"),
        ({"loss": "poisson", "y": np.zeros(90)}, "y is 0 for every example"),
        ({"loss": "poisson", "y": np.ones(90), "offset": np.full(90, 1e3)}, "logarithm of an exposure"),
        ({"offset": np.ones(3)}, "offset must have a row for each of 90"),
        ({"offset": np.ones((90, 2))}, "offset has 2 columns, but the model has 1"),
        ({"offset": np.full(90, np.nan)}, r"offset\[0\] is nan"),
        ({"penalty_weight": np.ones(3)}, "penalty_weight must be a vector of 7"),
        ({"penalty_weight": -ONES}, r"penalty_weight\[0\] is -1.0"),
        ({"box": (1, 0)}, "box leaves feature 0 no room: its lower limit 1.0 is above its upper, 0.0"),
        ({"box": (np.arange(WIDTH), 3)}, "box leaves feature 4 no room"),
        ({"box": (np.zeros(3), None)}, r"box\[0\] must be a number, or 7"),
        ({"box": (None, np.nan)}, r"box\[1\]\[0\] is nan"),
        ({"box": (np.inf, None)}, r"box\[0\]\[0\] is inf"),
        ({"box": 0}, "box must be a pair"),
        ({"groups": [0, 1]}, r"groups must name each feature's group, in the shape \(7,\)"),
        ({"groups": ONES / 2}, "whole numbers or names"),
        ({"groups": GROUPS, "penalty_weight": np.arange(WIDTH)}, "the same throughout a group"),
        ({"groups": GROUPS, "box": (0, 1)}, "with groups, a box can only fix the weights' signs"),
        ({"loss": "logistic", "y": np.full((90, 2), 2)}, r"y\[0, 0\] is 2; y must be 0 or 1"),
        ({"loss": "logistic", "y": scipy.sparse.csr_matrix(np.full((90, 2), np.nan))}, r"y\[0, 0\] is nan"),
        ({"loss": "multinomial", "y": np.ones((90, 2))}, "one class label for each example"),
    ],
)
def test_bad_input_is_named(changes, message):
    X, y, _ = case("squared", "none")
    with pytest.raises(ValueError, match=message):
        erm.Problem(**{"X": X, "y": y, "loss": "squared"} | changes)


@pytest.mark.parametrize("quantile", [0, 1, 50, -0.5])
def test_a_quantile_lies_between_0_and_1(quantile):
    with pytest.raises(ValueError, match="quantile must be"):
        erm.losses.Quantile(quantile)


@pytest.mark.parametrize(
    ("task", "penalty", "method", "message"),
    [
        ("squared", "positive net", "sdca", "no steps for penalty_weight, box or groups"),
        ("squared", "groups", "dfsdca", "no steps for penalty_weight, box or groups"),
        ("squared", "groups", "coordinate_descent", "no compiled steps for penalty_weight, groups"),
        ("squared", "none", "coordinate_descent", "With no penalty, use method='auto'"),
        ("logistic", "ridge", "sdca", "no problem with an offset"),
    ],
)
def test_what_a_method_cannot_do_is_refused_by_name(task, penalty, method, message):
    with pytest.raises(ValueError, match=message):
        erm.solve(problem_of(*case(task, penalty)), method=method)


def test_compiled_coordinate_descent_keeps_to_the_problems_box():
    X, y, options = case("squared", "box")
    problem = problem_of(X, y, options | {"l2": 0.01})
    found = erm.solve(problem, method="coordinate_descent", seed=0)
    assert found.objective == pytest.approx(erm.solve(problem).objective, rel=2e-6)


@pytest.mark.slow(every=5)
@pytest.mark.parametrize("smoothness", [None, 2.0])
@pytest.mark.parametrize(("rule", "size"), [("cyclic", 1), ("uniform", 2), ("greedy", 1), ("full", 1)])
def test_the_group_lasso_on_a_closure(rule, size, smoothness):
    X, y, _ = case("targets", "groups")
    options = {"loss": "squared", "l2": 0.5, "l1": 0.45, "groups": GROUPS}
    model = torch.nn.Linear(WIDTH, 3, dtype=torch.float64)
    parts = [{"params": [model.weight], "l1": 0.45, "l2": 0.5, "groups": GROUPS}, {"params": [model.bias]}]
    optimizer = erm.BlockCoordinateDescent(parts, smoothness, rule=rule, block_size=size, seed=0)

    def closure():
        optimizer.zero_grad()
        loss = (model(torch.tensor(X)) - torch.tensor(y)).square().sum(1).mean() / 2
        loss.backward()
        return loss

    plain, values = Plain(X, y, **options), []
    for _ in range(300):
        optimizer.step(closure)
        values.append(plain.objective(model.weight.detach(), model.bias.detach()))
    assert np.diff(values).max() < 1e-12
    assert values[-1] == pytest.approx(plain.optimum(), rel=1e-5)
    assert torch.equal(model.weight != 0, erm.solve(erm.Problem(X, y, **options)).weight != 0)
    with pytest.raises(ValueError, match="optimizer state has groups="):
        erm.BlockCoordinateDescent(
            [*({"params": part["params"]} for part in parts)], rule=rule, block_size=size
        ).load_state_dict(optimizer.state_dict())
    with pytest.raises(ValueError, match="A bias belongs in a parameter group of its own"):
        erm.BlockCoordinateDescent(model.parameters(), l1=0.1, groups=GROUPS)
