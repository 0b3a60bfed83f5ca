"""sampler.track: the weighted gradient against one that is added up example by example."""

import copy
import dataclasses

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_erm as erm
from cases import SAMPLERS
from devices import on_a_device
from ranks import results
from simulated import counts

N, BATCH = 24, 6
X = torch.randn(N, 5, generator=torch.Generator().manual_seed(0))
Y = torch.arange(N) % 3


def network(*ending):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, 3), *ending)


def uneven(**ranks):
    sampler = erm.ImportanceSampler(torch.arange(1.0, N + 1), BATCH, seed=0, **ranks)
    return sampler, next(iter(sampler)).draw


def gradient_of(model):
    return torch.cat([each.grad.flatten() for each in model.parameters()])


def by_example(model, draw, loss):
    """``loss(model, index)`` is a batch mean. This takes it on one example at a time, with no hook."""
    model = copy.deepcopy(model)
    model.zero_grad()
    (
        sum(weight * loss(model, index[None]) for index, weight in zip(*draw[:2], strict=True)) / len(draw.index)
    ).backward()
    return gradient_of(model)


def cross_entropy(model, index):
    return F.cross_entropy(model(X[index]), Y[index])


@dataclasses.dataclass
class Parts:
    hidden: torch.Tensor
    logits: torch.Tensor


def hidden_and_logits(model, x):
    return (hidden := model[:2](x)), model[2](hidden)


def both(hidden, logits, y):
    return F.cross_entropy(logits, y) + hidden.square().mean()


# What the model returns, and the loss of that.
OUTPUTS = {
    "logits": (lambda model, x: model(x), F.cross_entropy),
    "vector": (lambda model, x: model(x)[:, 0], lambda out, y: F.mse_loss(out, y.float())),
    "image": (lambda model, x: model(x)[:, :, None, None] * x[:, None, :, None], lambda out, y: out.abs().mean()),
    "log-probabilities": (lambda model, x: model(x).log_softmax(1), F.nll_loss),
    "probabilities": (lambda model, x: model(x).sigmoid(), lambda out, y: F.mse_loss(out, F.one_hot(y, 3).float())),
    "view changed in place": (lambda model, x: model(x[:, None]), lambda out, y: F.cross_entropy(out.mul_(2)[:, 0], y)),
    "such a view in a mapping": (
        lambda model, x: {"z": model(x[:, None])},
        lambda out, y: F.cross_entropy(out["z"].mul_(2)[:, 0], y),
    ),
    "chain": (hidden_and_logits, lambda out, y: both(*out, y)),
    "dataclass": (lambda model, x: Parts(*hidden_and_logits(model, x)), lambda out, y: both(out.hidden, out.logits, y)),
    "mapping with a copy": (
        lambda model, x: {
            "z": (z := model(x)),
            "same": z,
            "copy": z.double(),
            "id": 3,
            "mask": x > 0,
            "mean": z.mean(),
        },
        lambda out, y: F.cross_entropy(out["z"], y) + (out["same"] * out["copy"]).mean(),
    ),
}


@pytest.mark.parametrize("name", OUTPUTS)
def test_each_examples_gradient_gets_its_weight_once(name):
    (forward, loss), (sampler, draw), model = OUTPUTS[name], uneven(), network()
    value = loss(sampler.track(forward(model, X[draw.index]), draw), Y[draw.index])
    assert value == loss(forward(model, X[draw.index]), Y[draw.index])
    value.backward()
    expected = by_example(model, draw, lambda model, index: loss(forward(model, X[index]), Y[index]))
    torch.testing.assert_close(gradient_of(model), expected)


@pytest.mark.parametrize("kind", SAMPLERS)
def test_every_sampler_weighs(kind):
    sampler, model = SAMPLERS[kind](N, 4, seed=0), network()
    for draw in (batch.draw for _ in range(2) for batch in sampler):
        model.zero_grad()
        F.cross_entropy(sampler.track(model(X[draw.index]), draw), Y[draw.index]).backward()
        torch.testing.assert_close(gradient_of(model), by_example(model, draw, cross_entropy))


def scored_epoch(sampler, model, loss=F.cross_entropy, backward=torch.Tensor.backward):
    for draw in (batch.draw for batch in sampler):
        backward(loss(sampler.track(model(X[draw.index]), draw), Y[draw.index]))


def scores_of(sampler):
    next(iter(sampler))
    return sampler.state_dict()["scores"].float()


def squared_residuals():
    return (network()(X).softmax(1) - F.one_hot(Y)).detach().square().sum(1)


@pytest.mark.parametrize("ending", ["logits", "log-probabilities", "double"])
def test_the_score_is_the_squared_norm_of_the_gradient_at_the_logits(ending):
    sampler = erm.AdaptiveShuffleSampler(N, BATCH)
    if ending == "log-probabilities":
        scored_epoch(sampler, network(nn.LogSoftmax(1)), F.nll_loss)
    else:
        model = network().to(torch.float64 if ending == "double" else torch.float32)
        scored_epoch(sampler, lambda x: model(x.to(model[0].weight.dtype)))
    torch.testing.assert_close(scores_of(sampler), squared_residuals())


def test_alternating_classes_are_not_rounded_all_up_or_all_down():
    sampler, is_odd = erm.AdaptiveShuffleSampler(2000, 1000, seed=0), torch.arange(2000) % 2
    for _ in range(5):
        draws = [batch.draw for batch in sampler]
        for draw in draws:
            output = sampler.track(torch.zeros(1000, requires_grad=True), draw)
            (output * (1 + 5 * is_odd[draw.index])).mean().backward()
        assert sum(draw.weight @ is_odd[draw.index].double() for draw in draws) == pytest.approx(1000, abs=2)
    assert sampler.probabilities[1] == pytest.approx(3 * sampler.probabilities[0])


def test_the_other_adaptive_sampler_is_scored_too():
    sampler = erm.AdaptiveSampler(N, BATCH, decay=1)
    for _ in range(20):
        scored_epoch(sampler, network())
    assert sampler.hardest(N).tolist() == squared_residuals().argsort(descending=True).tolist()


def test_a_changing_loss_scale_leaves_the_scores_alone_and_an_overflow_gives_none():
    model, sampler = network(), erm.AdaptiveShuffleSampler(N, BATCH)
    scaler, optimizer = torch.amp.GradScaler("cpu", growth_interval=1), torch.optim.SGD(model.parameters(), 0)
    factors = iter([1, 1, torch.inf, 1])

    def backward(loss):
        optimizer.zero_grad()
        scaler.scale(loss * next(factors)).backward()
        scaler.step(optimizer)
        scaler.update()

    scored_epoch(sampler, model, backward=backward)
    scores = scores_of(sampler)
    assert (scores == -1).sum() == BATCH
    torch.testing.assert_close(scores[scores >= 0], squared_residuals()[scores >= 0])


SURROUNDINGS = {
    "checkpoint": lambda model, x, track: track(checkpoint(model, x, use_reentrant=False)),
    "reentrant checkpoint": lambda model, x, track: track(checkpoint(model, x.requires_grad_(), use_reentrant=True)),
    "within a checkpoint": lambda model, x, track: checkpoint(lambda x: track(model(x)), x, use_reentrant=False),
    "within a reentrant one": lambda model, x, track: checkpoint(
        lambda x: track(model(x)), x.requires_grad_(), use_reentrant=True
    ),
    "compiled model": lambda model, x, track: track(torch.compile(model, backend="aot_eager", fullgraph=True)(x)),
    "compiled step": lambda model, x, track: torch.compile(lambda x: 1 * track(model(x)), backend="aot_eager")(x),
    "autocast": lambda model, x, track: torch.autocast("cpu")(lambda: track(model(x)))(),
}


@pytest.mark.filterwarnings("ignore::UserWarning:torch", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", SURROUNDINGS)
def test_gradients_that_are_accumulated_in_any_surroundings(name):
    (sampler, _), model, expected, losses = uneven(), network(), 0, []
    for draw in (batch.draw for batch in sampler):
        expected = expected + by_example(model, draw, cross_entropy)
        output = SURROUNDINGS[name](model, X[draw.index], lambda output, draw=draw: sampler.track(output, draw))
        losses.append(F.cross_entropy(output.float(), Y[draw.index]))
    for loss in reversed(losses):
        loss.backward()
    assert (gradient_of(model) - expected).norm() < (0.02 if name == "autocast" else 1e-6) * expected.norm()


PENALTIES = {
    "squares": lambda model: sum(each.square().sum() for each in model.parameters()),
    "norms": lambda model: torch.stack([each.norm(1) for each in model.parameters()]).mean(),
    "distance from a start": lambda model: F.mse_loss(model[0].weight, torch.ones(8, 5)),
    "orthogonality": lambda model: (model[2].weight @ model[2].weight.T - torch.eye(3)).norm(),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_a_penalty_on_the_parameters_needs_no_weight(name):
    (sampler, draw), model, alone = uneven(), network(), network()
    (
        F.cross_entropy(sampler.track(model(X[draw.index]), draw), Y[draw.index]) + 0.1 * PENALTIES[name](model)
    ).backward()
    (0.1 * PENALTIES[name](alone) + 0 * alone(X).sum()).backward()
    torch.testing.assert_close(gradient_of(model), by_example(model, draw, cross_entropy) + gradient_of(alone))


def input_gradient(model, x, track, draw):
    return torch.autograd.grad(track(model(x.requires_grad_())).sum(), x, create_graph=True)[0].square().mean()


ROUND, TWICE = "goes round the tracked output", "twice"
REFUSED = {
    "a second call": (lambda model, x, track, draw: track(model(x)).mean() + model(x).mean(), ROUND),
    "an activation": (lambda model, x, track, draw: track(model[2](h := model[:2](x))).mean() + h.mean(), ROUND),
    "a learnt temperature": (
        lambda model, x, track, draw: (track(model(x)) * torch.ones((), requires_grad=True)).mean(),
        r"reaches a tensor of shape \(\)",
    ),
    "data times a parameter": (
        lambda model, x, track, draw: track(model(x)).mean() + (x * model[0].weight[0]).sum(),
        ROUND,
    ),
    "rows of a table": (
        lambda model, x, track, draw: track(model(x)).mean() + model[2].weight[Y[draw.index]].square().sum(),
        ROUND,
    ),
    "an output of other rows": (
        lambda model, x, track, draw: sum(each.mean() for each in track({"z": model(x), "t": model(x).T[:2]}).values()),
        r"output\['t'\] of shape \(2, 6\) reaches",
    ),
    "a parameter of the batch's size": (
        lambda model, x, track, draw: torch.mul(*track((model(x)[:, :1], model[0].bias[:BATCH].exp()))).mean(),
        ROUND,
    ),
    "draw.mean too": (
        lambda model, x, track, draw: draw.mean(track(model(x)).sum(1)),
        "at draw.mean, and again at output",
    ),
    "two calls": (lambda model, x, track, draw: track(track(model(x))).mean(), TWICE),
    "two calls in a chain": (lambda model, x, track, draw: track(model[2](track(model[:2](x)))).mean(), TWICE),
    "time first": (lambda model, x, track, draw: track(model(x).T).mean(), r"output has shape \(3, 6\)"),
    "a loss": (lambda model, x, track, draw: track(model(x).mean()), "rows are not the batch's examples"),
    "no tensor": (lambda model, x, track, draw: track(model(x).tolist()), "must be a tensor"),
    "a gradient penalty": (input_gradient, "create_graph"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_would_be_wrong_is_refused_by_name(name):
    (loss, message), (sampler, draw) = REFUSED[name], uneven()
    with pytest.raises((RuntimeError, ValueError, TypeError), match=message):
        loss(network(), X[draw.index], lambda output: sampler.track(output, draw), draw).backward()


def test_a_term_that_starts_late_is_found_too():
    (sampler, draw), model = uneven(), network()
    for _ in range(100):
        sampler.track(model(X[draw.index]), draw).mean().backward()
    with pytest.raises(RuntimeError, match=ROUND):  # noqa: PT012
        for _ in range(61):
            (sampler.track(model(X[draw.index]), draw).mean() + model(X).mean()).backward()


def test_an_output_that_the_loss_never_uses_gets_a_warning():
    (sampler, draw), model = uneven(), network()
    with pytest.warns(UserWarning, match="no gradient has reached"):  # noqa: PT031
        for _ in range(len(sampler) + 1):
            sampler.track((output := model(X[draw.index])) + 0, draw)
            output.mean().backward()


@pytest.mark.parametrize("kind", [erm.AdaptiveSampler, erm.AdaptiveShuffleSampler])
@on_a_device(counted=True)
def test_a_steady_step_does_not_wait_for_its_device(device, kind):
    model, sampler, x, y = network().to(device), kind(N, 2), X.to(device), Y.float().to(device)
    for place, batch in enumerate(batch for _ in range(2) for batch in sampler):
        if place == len(sampler) + 5:
            counts.clear()
        index = batch.draw.to(device).index
        F.mse_loss(sampler.track(model(x[index]), batch.draw)[:, 0], y[index]).backward()
        waits = dict(counts.waits)
    assert not waits
    assert sampler.probabilities.std() > 0


def gradient_on_a_rank(rank, world_size):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard

    sampler, draw = uneven(rank=rank, world_size=world_size)
    expected = by_example(network(), draw, cross_entropy) / world_size
    torch.distributed.all_reduce(expected)
    wrappers = {
        "ddp": nn.parallel.DistributedDataParallel,
        "unused": lambda model: nn.parallel.DistributedDataParallel(model, find_unused_parameters=True),
        "fsdp": lambda model: fully_shard(model, mesh=init_device_mesh("cpu", (world_size,))),
        "fsdp 1": lambda model: FullyShardedDataParallel(model, device_id=torch.device("cpu"), use_orig_params=True),
    }
    for name, wrap in wrappers.items():
        model = wrap(network())
        F.cross_entropy(sampler.track(model(X[draw.index]), draw), Y[draw.index]).backward()
        if name == "fsdp 1":
            with FullyShardedDataParallel.summon_full_params(model, with_grads=True):
                found = gradient_of(model)
        else:
            found = torch.cat(
                [(p.grad.full_tensor() if name == "fsdp" else p.grad).flatten() for p in model.parameters()]
            )
        torch.testing.assert_close(found, expected, msg=name)
    return list(wrappers)


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < (2, 6), reason="fully_shard is not public on this torch")
def test_ranks_under_ddp_and_fsdp_get_the_weighted_mean():
    assert [len(names) for names in results(gradient_on_a_rank, 2)] == [4, 4]
