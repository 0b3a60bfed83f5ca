"""AdaptiveLoader in the loops that people write. Each example's weight is read off its own parameter's gradient."""

import copy
import io
import itertools
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, Subset, TensorDataset, WeightedRandomSampler

import torch_erm as erm
from loops import BATCH, N, Table, has_hooks, ids, loader_for, loss_of, step, stream, weights_in


def prefetched(batches, transform=lambda x: x):
    """Reads one batch ahead and transforms it, as a prefetcher to a GPU does."""
    held = None
    for (x,) in batches:
        coming = [transform(x)]
        del x
        if held is not None:
            yield held
        held = coming
    yield held


def gathered(batches):
    batches = iter(batches)
    while group := list(itertools.islice(batches, 4)):
        yield from ([x + 0] for (x,) in group)


LOOPS = {
    "plain": iter,
    "transformed": lambda loader: ([x + 0] for (x,) in loader),
    "through Python": lambda loader: ([torch.tensor(x.tolist())] for (x,) in loader),
    "skipping": lambda loader: ([x + 0] for place, (x,) in enumerate(loader) if place not in (0, 3, 5)),
    "broken off": lambda loader: itertools.islice(loader, 3),
    "prefetched": prefetched,
    "prefetched and transformed": lambda loader: prefetched(loader, lambda x: x.double().mul(2).div(2).long()),
    "prefetched twice": lambda loader: prefetched(prefetched(loader, torch.clone), torch.clone),
    "gathered": gathered,
    "prefetched after a step": lambda loader: (
        lambda rest: itertools.chain(itertools.islice(rest, 1), prefetched(rest, torch.clone))
    )(iter(loader)),
    "listed": list,
    "listed and reversed": lambda loader: ([x + 0] for (x,) in reversed(list(loader))),
    "a few listed": lambda loader: list(itertools.islice(loader, 3)),
    "one at a time": lambda loader: ([next(iter(loader))[0] + 0] for _ in range(1)),
    "cycled": lambda loader: ([x + 0] for (x,) in itertools.islice(itertools.cycle(loader), 15)),
    "replaying": lambda loader: ([x + 0] for pair in itertools.pairwise(loader) for (x,) in reversed(pair)),
}


@pytest.mark.parametrize("workers", [0, pytest.param(2, marks=pytest.mark.slow(every=5))])
@pytest.mark.parametrize("loop", LOOPS)
def test_each_batch_gets_its_own_weights_and_no_hook_stays(loop, workers):
    model, loader = loader_for(num_workers=workers)
    weights = []
    for _ in range(3):
        for (x,) in LOOPS[loop](loader):
            weights += step(model, loader, x)
            # A second step on the same batch, as sharpness-aware training takes.
            if loop != "one at a time":
                step(model, loader, x)
        assert not has_hooks(model)
        loader.batch_sampler.set_scores(range(N), torch.arange(N) ** 2)
    assert max(weights) > 1.2 * min(weights)


def test_a_loop_that_hides_which_batch_it_is_on_is_refused():
    model, loader = loader_for()
    with pytest.raises(RuntimeError, match="cannot be traced"):  # noqa: PT012
        for _ in range(2):
            for (x,) in prefetched(loader, lambda x: torch.tensor(x.tolist())):
                step(model, loader, x)
            loader.batch_sampler.set_scores(range(N), torch.arange(N))


def test_a_prefetcher_that_reads_on_into_the_next_epoch():
    model, loader = loader_for()
    for place, (x,) in enumerate(prefetched(itertools.chain(loader, loader, loader), torch.clone)):
        # By an epoch's last step the sampler has planned the next.
        if place % len(loader) == 0:
            weights = BATCH / N / loader.batch_sampler.probabilities.float()
        model.zero_grad()
        loss_of(model, x).backward()
        torch.testing.assert_close(weights_in(model.values.grad, x), weights[x.tolist()])
    assert weights.max() > 2 * weights.min()
    assert not has_hooks(model)


def test_a_look_at_the_batches_puts_no_weights_on_later_training():
    model, loader = loader_for()
    stream(model, loader, 1)
    for (x,) in loader:
        assert x.shape == (BATCH,)
    assert torch.autograd.grad(model(torch.arange(BATCH)).sum(), model.values)[0][:BATCH].tolist() == [1] * BATCH
    del x
    assert not has_hooks(model)


def test_evaluating_in_between_changes_nothing():
    def evaluate(model):
        with torch.no_grad():
            model(torch.arange(BATCH))
        model(torch.arange(BATCH))
        model(torch.arange(N))
        gradient = torch.autograd.grad(model.eval()(torch.arange(BATCH)).sum(), model.values)[0]
        assert gradient[:BATCH].tolist() == [1] * BATCH
        model.train()

    assert stream(*loader_for(), 3, after_step=evaluate) == stream(*loader_for(), 3)


def test_the_model_can_be_copied_and_saved_within_the_loop():
    def check(model):
        torch.save(model, file := io.BytesIO())
        assert b"torch_erm" not in file.getvalue()
        for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
            assert not has_hooks(twin)
            assert not twin._forward_hooks_with_kwargs
            assert torch.autograd.grad(twin(torch.arange(BATCH)).sum(), twin.values)[0].sum() == BATCH

    assert stream(*loader_for(), 2, after_step=check) == stream(*loader_for(), 2)


@pytest.mark.parametrize("workers", [0, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("loop", [iter, prefetched])
def test_a_resumed_loader_loses_no_batch(loop, workers):
    (model, loader), states, steps = loader_for(num_workers=workers), [], N // BATCH
    unbroken = stream(model, loader, 3, loop, lambda _: states.append(loader.state_dict()))
    for done in (2, steps + 1, 2 * steps - 1):
        model, resumed = loader_for(num_workers=workers, seed=5)
        torch.save(states[done - 1], file := io.BytesIO())
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        assert stream(model, resumed, 3 - done // steps, loop) == unbroken[done:]


def test_a_pickled_loader_goes_on_with_its_own_model():
    model, loader = loader_for()
    stream(model, loader, 1)
    assert stream(*pickle.loads(pickle.dumps((model, loader))), 1) == stream(model, loader, 1)


def test_batches_and_attributes_are_those_of_a_dataloader():
    data = [{"x": torch.full((2,), float(number)), "name": str(number)} for number in range(N)]
    loader = erm.AdaptiveLoader(data, Table(), BATCH, shuffle=True, drop_last=True)
    for batch in loader:
        assert type(batch["x"]) is torch.Tensor
        assert [*map(int, batch["name"])] == batch["x"][:, 0].tolist()
    assert (len(loader), loader.batch_size, len(loader.dataset), loader.dataset[3]) == (N // BATCH, BATCH, N, data[3])
    again = DataLoader(Subset(loader.dataset, [2, 1]), 2, collate_fn=loader.collate_fn)
    assert next(iter(again))["name"] == ["2", "1"]
    assert isinstance(loader, DataLoader)


@pytest.mark.parametrize("loss", ["class weights", "ignored labels"])
def test_the_loss_is_the_loops_own(loss):
    X, y = torch.randn(N, 4), torch.arange(N) % 3
    options = {"weight": torch.tensor([1.0, 1, 10])} if loss == "class weights" else {"ignore_index": 1}
    model = nn.Linear(4, 3)
    plain = copy.deepcopy(model)
    for x, target in erm.AdaptiveLoader(TensorDataset(X, y), model, BATCH * 2):
        for each in (model, plain):
            F.cross_entropy(each(x), target, **options).backward()
    assert torch.equal(model.weight.grad, plain.weight.grad)


USES = {
    "as it is": lambda output, labels: output["loss"],
    "with another term": lambda output, labels: output["loss"] + output["logits"][..., 0].mean(),
    "turned into a sum": lambda output, labels: output["loss"] * (labels >= 0).sum() / len(labels),
}


@pytest.mark.parametrize("smoothing", [0, 0.3])
@pytest.mark.parametrize("use", USES)
def test_a_model_that_returns_its_mean_over_tokens_gets_the_full_gradient(use, smoothing):
    class Tagger(nn.Linear):
        def forward(self, x, labels):
            logits = super().forward(x)
            return {
                "logits": logits,
                "loss": F.cross_entropy(logits.transpose(1, 2), labels, label_smoothing=smoothing),
            }

    X, labels, model = torch.ones(N, 8, 1), torch.zeros(N, 8, dtype=torch.long), Tagger(1, 2)
    labels[N // 2 :, 0], labels[N // 2 :, 1:] = 1, -100
    full = torch.autograd.grad(USES[use](model(X, labels), labels), model.weight)[0]
    loader = erm.AdaptiveLoader(TensorDataset(X, labels), model, BATCH)
    for _ in range(2):
        model.zero_grad()
        for batch in loader:
            USES[use](model(*batch), batch[1]).backward()
        loader.batch_sampler.set_scores(range(N), [1] * (N // 2) + [36] * (N // 2))
    torch.testing.assert_close(model.weight.grad / len(loader), full, rtol=1e-4, atol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning:torch", "ignore::DeprecationWarning")
@pytest.mark.parametrize("given", ["compiled", "original"])
def test_a_compiled_model(given):
    model = Table()
    compiled = torch.compile(model, backend="aot_eager")
    loader = erm.AdaptiveLoader(ids(), compiled if given == "compiled" else model, BATCH, seed=0)
    assert stream(compiled, loader, 3) == stream(*loader_for(), 3)


def train(model, loader, loss):
    for _ in range(2):
        for batch in loader:
            loss(model, *batch).backward()


def test_a_model_whose_calls_are_not_seen_is_refused():
    with pytest.raises(RuntimeError, match=r"not as model\.forward"):
        train(*loader_for(), lambda model, x: model.forward(x).mean())


def test_a_term_that_goes_round_is_refused_with_its_parameters_name():
    with pytest.raises(RuntimeError, match="reaches values without"):
        train(*loader_for(), lambda model, x: model(x).mean() + model.values[x].mean())


def test_other_rows_are_refused_in_training():
    model, loader = loader_for()
    with pytest.raises(ValueError, match=r"output has shape \(8,\)"):
        train(model, loader, lambda model, x: model(torch.cat([x, x])).mean())
    assert not has_hooks(model)


def test_a_square_output_of_a_time_major_layer_is_refused():
    model = nn.RNN(2, 3)
    loader = erm.AdaptiveLoader(TensorDataset(torch.randn(N, BATCH, 2)), model, BATCH)
    with pytest.raises(ValueError, match="which axis"):
        train(model, loader, lambda model, x: model(x.transpose(0, 1))[0].mean())


@pytest.mark.parametrize("sorts", [False, True])
def test_a_collate_function_that_sorts_is_refused(sorts):
    def collate(samples):
        samples = sorted(samples, key=lambda sample: -len(sample[0])) if sorts else samples
        return nn.utils.rnn.pad_sequence([words for words, _ in samples], True, 7), torch.tensor(
            [y for _, y in samples]
        )

    data = [(torch.ones(number + 1), number % 5) for number in range(N)]
    loader = erm.AdaptiveLoader(data, Table(), BATCH, collate_fn=collate)
    if sorts:
        with pytest.raises(ValueError, match="must not sort"):
            list(loader)
    else:
        assert len(list(loader)) == N // BATCH


def test_a_pass_within_a_pass_is_refused():
    model, loader = loader_for()
    with pytest.raises(RuntimeError, match="another pass"):
        stream(model, loader, 1, after_step=lambda _: next(iter(loader)))


def test_its_parts_in_another_loader_are_refused():
    _, loader = loader_for()
    rebuilt = DataLoader(loader.dataset, batch_sampler=loader.batch_sampler, collate_fn=loader.collate_fn)
    with pytest.raises(TypeError, match="another loader"):
        (_,) = next(iter(rebuilt))


@pytest.mark.parametrize(
    "options", [{"shuffle": False}, {"sampler": WeightedRandomSampler([1] * N, N)}, {"batch_sampler": [[0]]}]
)
def test_another_order_is_refused(options):
    with pytest.raises(ValueError, match="draws the examples itself"):
        loader_for(**options)


def test_a_distributed_sampler_gives_the_rank():
    sampler = erm.AdaptiveLoader(ids(), Table(), BATCH, sampler=DistributedSampler(ids(), 3, 2, seed=7)).batch_sampler
    assert (sampler.rank, sampler.world_size, sampler.seed) == (2, 3, 7)
