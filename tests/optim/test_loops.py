"""Whatever a loop does to dfSDCA, it ends at the optimum, or is told why not."""

import contextlib
import itertools
import warnings

import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torch_erm as erm
from cases import linear_for, small_data
from ranks import results
from training import OPTIMIZERS, Training, through_checkpoint

dual_free = pytest.mark.parametrize("name", ["dfsdca", "dfsdca_problem", "module_dfsdca"])
linear = pytest.mark.parametrize("name", ["dfsdca", "dfsdca_problem"])
compiles = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore:The .grad attribute", "ignore::FutureWarning"
)


def restart_is_named(name):
    """Without the data, the only mend is to start the duals again."""
    return pytest.warns(UserWarning, match="again from 0") if name == "dfsdca" else contextlib.nullcontext()


@pytest.mark.slow(every=5)
@pytest.mark.parametrize("name", ["dfsdca", "dfsdca_problem", "preconditioned_dfsdca", "module_dfsdca"])
@pytest.mark.parametrize("part", ["weight", "bias"])
@pytest.mark.parametrize("before", [0, 20])
def test_a_parameter_that_was_frozen_reaches_the_optimum(name, part, before):
    training = Training(name).run(before)
    param = getattr(training.model, part).requires_grad_(False)
    held = param.clone()
    training.run(40)
    assert torch.equal(param, held)
    param.requires_grad_(True)
    with restart_is_named(name):
        assert training.run(900).error() < 1e-9


@pytest.mark.parametrize("kind", [erm.DFSDCA, erm.SDCA, erm.BlockCoordinateDescent])
@pytest.mark.parametrize("early", [False, True])
def test_compiled_steps_refuse_a_frozen_parameter(kind, early):
    problem = erm.Problem(*small_data(), loss="logistic")
    model = linear_for(problem)
    model.bias.requires_grad_(not early)
    optimizer, bias = kind.for_problem(model.parameters(), problem), model.bias.requires_grad_(False).clone()
    for move in (optimizer.epoch, optimizer.step)[: 1 + (kind is not erm.DFSDCA)]:
        with pytest.raises(RuntimeError, match="the bias is frozen"):
            move()
    assert torch.equal(model.bias, bias)


def test_a_model_that_never_had_gradients_is_not_frozen():
    problem = erm.Problem(*small_data(), loss="logistic", l2=0.1)
    optimizer = erm.SDCA(linear_for(problem).requires_grad_(False).parameters(), problem)
    for _ in range(40):
        optimizer.epoch()
    assert optimizer.gap() < 1e-9


def test_block_descent_leaves_a_frozen_parameter_and_names_a_freed_one():
    training = Training("block_descent").run(3)
    bias = training.model.bias.requires_grad_(False).clone()
    training.optimizer.param_groups[1]["l2"] = 1.0
    assert torch.equal(training.run(30).model.bias, bias)
    training.optimizer = erm.BlockCoordinateDescent(training.model.parameters(), 0.5)
    training.model.bias.requires_grad_(True)
    with pytest.raises(RuntimeError, match="was frozen when this optimizer was built"):
        training.run(1)


def test_clipping_under_backtracking_is_named_and_does_not_stop_it_for_good():
    training = Training("backtracking").run(20)
    with pytest.warns(UserWarning, match="as after clipping"):
        training.run(10, clip=0.001)
    assert training.run(300).error() < 1e-9


HOOKS = [lambda gradient: gradient.clamp(-0.02, 0.02), lambda gradient: gradient / 2, lambda gradient: gradient + 0.01]


@dual_free
@pytest.mark.parametrize("hook", HOOKS)
def test_a_hook_that_changes_gradients_is_refused(name, hook):
    training = Training(name)
    training.model.weight.register_hook(hook)
    with pytest.raises(RuntimeError, match="If a hook changes gradients"):
        training.run(5)


@dual_free
def test_a_hook_that_only_looks_sees_each_step_once(name):
    training, seen = Training(name), []
    training.model.weight.register_hook(seen.append)
    assert torch.equal(training.run(100).weights(), Training(name).run(100).weights())
    assert len(seen) == 100


@pytest.mark.slow(every=5)
@dual_free
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_passing_hook_between_two_audits_is_named_and_mended(name, dtype):
    training = Training(name, dtype).run(17)
    with pytest.warns(UserWarning, match="gradient memory was off"):  # noqa: PT031
        with training.model.weight.register_hook(lambda gradient: gradient + 0.1):
            training.run(12)
        training.run(1200)
    assert training.error() < 1e-9


@pytest.mark.slow(every=4)
@linear
@pytest.mark.parametrize("rows", [[3], slice(None)])
def test_features_that_change_once_are_named_and_mended(name, rows):
    training = Training(name).run(100)
    # In place, so that a problem sees it too.
    training.X[rows] = training.X[rows].flip(1)
    with pytest.warns(UserWarning, match="same on every visit"):
        assert training.run(1500).error() < 1e-9


@pytest.mark.parametrize("name", ["dfsdca", "dfsdca_problem", "preconditioned_dfsdca"])
def test_dropout_on_the_features_is_named(name):
    training = Training(name)
    training.model.register_forward_pre_hook(lambda _, inputs: torch.dropout(inputs[0], 0.2, True))
    with pytest.warns(UserWarning, match="no dropout"):
        training.run(200)


@pytest.mark.parametrize("name", ["dfsdca", "dfsdca_problem", "dfsdca_epochs", "sdca"])
def test_an_edit_to_the_duals_keeps_the_optimum(name):
    training = Training(name).run(20)
    training.optimizer.duals.mul_(-2)
    with restart_is_named(name):
        assert training.run(60 if name == "dfsdca_epochs" else 900).error() < 1e-9


@pytest.mark.slow(every=3)
@dual_free
def test_state_without_a_gradient_memory_keeps_the_optimum(name):
    training = Training(name).run(20)
    state = training.optimizer.state_dict()
    del state["state"]["torch_erm"]["memory"]["gradient_memory.0"]
    training.optimizer.load_state_dict(state)
    with restart_is_named(name):
        assert training.run(900).error() < 1e-9


@dual_free
def test_state_without_the_duals_is_refused(name):
    optimizer = Training(name).run(20).optimizer
    state = optimizer.state_dict()
    del state["state"]["torch_erm"]["memory"]["duals"]
    with pytest.raises(ValueError, match="duals"):
        optimizer.load_state_dict(state)


@pytest.mark.slow(every=5)
@dual_free
@pytest.mark.parametrize("autocast", [False, True])
def test_a_sound_loop_in_low_precision_gets_no_warning(name, autocast):
    training = Training(name, torch.float32)
    with torch.autocast("cpu", enabled=autocast, cache_enabled=False):
        training.run(1000)
    assert training.error() < (1e-3 if autocast else 1e-9)


@compiles
@pytest.mark.parametrize("backend", ["eager", "aot_eager"])
def test_a_compiled_network_is_refused_or_named(backend):
    X = torch.tensor(small_data("squared")[0])
    network = torch.nn.Sequential(torch.nn.Linear(7, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)).double()
    optimizer, draw = erm.DFSDCA(network.parameters(), 60, 0.1, 0.1), next(iter(erm.UniformSampler(60, 4))).draw
    # Warnings are errors here.
    with pytest.raises((ValueError, UserWarning), match="linear in the"):
        optimizer.track(torch.compile(network, backend=backend)(X[draw.index]), draw)


@pytest.mark.slow
@compiles
def test_a_compiled_step_on_a_problem_reaches_the_optimum_in_silence():
    training = Training("dfsdca_problem")
    training.loss = torch.compile(training.loss, backend="aot_eager")
    assert training.run(900).error() < 1e-9


@compiles
def test_a_compiled_sparse_linear_equals_the_plain_one():
    layer, batch = erm.SparseLinear(7, 2).double(), torch.tensor(small_data()[0])
    torch.compile(layer, backend="aot_eager")(batch.to_sparse()).square().sum().backward()
    torch.testing.assert_close(layer.weight.grad, 2 * layer(batch).T @ batch)


def checkpointed(name, reentrant):
    training = Training(name)
    forward = training.model.forward
    training.model.forward = lambda x: checkpoint(forward, x.clone().requires_grad_(), use_reentrant=reentrant)
    return training


@dual_free
def test_activation_checkpointing_changes_nothing(name):
    torch.testing.assert_close(checkpointed(name, False).run(60).weights(), Training(name).run(60).weights())


def test_reentrant_checkpointing_works_or_is_named():
    expected = Training("dfsdca_problem").run(60).weights()
    torch.testing.assert_close(checkpointed("dfsdca_problem", True).run(60).weights(), expected)
    with pytest.warns(UserWarning, match="compiled or checkpointed"):
        torch.testing.assert_close(checkpointed("dfsdca", True).run(60).weights(), Training("dfsdca").run(60).weights())
    with pytest.raises(RuntimeError, match="use_reentrant=False"):
        checkpointed("module_dfsdca", True).run(1)


@pytest.mark.parametrize("kind", [erm.DFSDCA, erm.SDCA, erm.BlockCoordinateDescent])
def test_a_scheduler_takes_an_epoch_for_a_step(kind):
    problem = erm.Problem(*small_data(), loss="logistic")
    optimizer = kind.for_problem(linear_for(problem).parameters(), problem)
    scheduler, lr = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5), optimizer.param_groups[0]["lr"]
    optimizer.epoch()
    scheduler.step()
    assert optimizer.param_groups[0]["lr"] == lr / 2


@pytest.mark.slow(every=5)
@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("route", ["state_dict", "get_optimizer_state_dict"])
@pytest.mark.parametrize("stop", [0, 13])
def test_distributed_checkpoint_resumes_exactly(name, route, stop, tmp_path):
    original, resumed = Training(name, torch.float32).run(stop), Training(name, torch.float32)
    through_checkpoint(original, resumed, route, tmp_path)
    resumed.sampler.load_state_dict(original.sampler.state_dict())
    assert torch.equal(resumed.run(40).weights(), Training(name, torch.float32).run(stop + 40).weights())


def two_ranks(rank, world_size, folder):
    """Resume by both routes, where ranks hold their own examples' duals and where they hold all; then break the tie."""
    warnings.simplefilter("error", UserWarning)
    errors = []
    for place, (name, kind) in enumerate(
        itertools.product(["dfsdca", "dfsdca_problem"], [erm.BucketSampler, erm.ImportanceSampler])
    ):

        def new(name=name, kind=kind):
            return Training(
                name, sampler=lambda problem: kind.for_problem(problem, 3, seed=0, rank=rank, world_size=2), ddp=True
            )

        expected = new().run(50).weights()
        for route in ("state_dict", "get_optimizer_state_dict"):
            original, resumed = new().run(13), new()
            through_checkpoint(original, resumed, route, folder / f"{place}-{route}")
            resumed.sampler.load_state_dict(original.sampler.state_dict())
            assert torch.equal(resumed.run(37).weights(), expected)
        resumed.X[3] = resumed.X[3].flip(0)
        with pytest.warns(UserWarning, match="gradient memory was off"):
            errors.append(resumed.run(700).error())
    return errors


@pytest.mark.slow
def test_on_two_ranks_checkpoints_resume_and_the_memory_is_mended(tmp_path):
    assert np.max(results(two_ranks, 2, tmp_path)) < 1e-8
