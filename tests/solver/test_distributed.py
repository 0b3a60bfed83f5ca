import itertools
import os
import signal

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import plain
import torch_erm as erm
from cases import PROBLEM_SAMPLERS, data_file, known_optima, linear_for, real_data, small_data, targets_of, tracked_step
from ranks import outcomes, results

L2 = 0.1


def loop_setting(kind, rank, world_size):
    X, y = small_data()
    problem = erm.Problem(X, y, loss="logistic", l2=L2, fit_intercept=kind == "adaptive")
    model = linear_for(problem)
    torch.nn.init.zeros_(model.weight)
    sampler = PROBLEM_SAMPLERS[kind](problem, 8 // world_size, seed=0, rank=rank, world_size=world_size)
    return model, sampler, erm.DFSDCA.for_problem(model.parameters(), problem, sampler)


def train(model, sampler, optimizer, epochs):
    X, y = small_data()
    for batch in itertools.chain(*[sampler] * epochs):
        tracked_step(optimizer, model, erm.losses.Logistic(), batch.draw, torch.tensor(X), targets_of(y, "logistic"))


def ddp_runs(rank, world_size, kinds):
    found = {}
    for kind in kinds:
        model, sampler, optimizer = loop_setting(kind, rank, world_size)
        train(
            DistributedDataParallel(model) if world_size > 1 else model,
            sampler,
            optimizer,
            100 if kind == "adaptive" else 3,
        )
        found[kind] = model.weight.detach(), optimizer.duals, optimizer.gap()
    return found


def test_ddp_gives_the_iterates_of_one_process():
    kinds, X = ["bucket", "uniform", "importance", "adaptive"], torch.tensor(small_data()[0])
    (first, second), alone = results(ddp_runs, 2, kinds), ddp_runs(0, 1, kinds[:3])
    for kind in kinds:
        (weight, duals, gap), (other_weight, other_duals, _) = first[kind], second[kind]
        assert torch.equal(weight, other_weight)
        if kind in ("bucket", "adaptive"):
            # Each rank holds its own examples' dual values, and nothing else.
            assert not (duals * other_duals).any()
            duals = duals + other_duals
        else:
            assert torch.equal(duals, other_duals)
        torch.testing.assert_close(weight.T, X.T @ duals / (L2 * 60), rtol=0, atol=1e-12)
        if kind == "adaptive":
            assert gap < 1e-10
        else:
            torch.testing.assert_close((weight, duals), alone[kind][:2], rtol=0, atol=1e-12)


def ddp_variants(rank, world_size):
    """Uneven batches, batches that a framework has dealt out, and any module: all must reach the optimum."""
    X, y = small_data()
    rows, targets, loss, objectives = torch.tensor(X), targets_of(y, "logistic"), erm.losses.Logistic(), []
    problem = erm.Problem(X, y, loss="logistic", l2=L2, fit_intercept=False)
    for variant in ("chunks", "dealt", "module"):
        model = DistributedDataParallel(linear_for(problem))
        sharding = {} if variant == "dealt" else {"rank": rank, "world_size": world_size}
        sampler = erm.ChunkSampler.for_problem(problem, 3, seed=0, **sharding)
        kind = erm.ModuleDFSDCA if variant == "module" else erm.DFSDCA
        optimizer = kind(
            model.parameters(), 60, 0.5, L2, process_group=dist.group.WORLD if variant == "dealt" else None
        )
        batches = itertools.chain.from_iterable(itertools.repeat(sampler))
        for batch in itertools.islice(batches, *((rank, 500, 2) if variant == "dealt" else (250,))):
            draw = batch.draw
            if variant == "module":
                optimizer.zero_grad()
                optimizer.track(loss(model(rows[draw.index]), targets[draw.index]), draw).backward()
                optimizer.step()
            else:
                tracked_step(optimizer, model, loss, draw, rows, targets)
        objectives.append(problem.objective(model.module.weight))
    return objectives


@pytest.mark.slow
def test_ddp_with_other_ways_to_share_the_work():
    best = plain.optimum(*small_data(), loss="logistic", l2=L2, fit_intercept=False)
    assert results(ddp_variants, 2)[0] == pytest.approx([best] * 3, rel=1e-8)


def ddp_mistakes(rank, world_size):
    with pytest.raises(RuntimeError, match="wrap the model in DistributedDataParallel"):
        train(*loop_setting("bucket", rank, world_size), 1)
    model, _, optimizer = loop_setting("uniform", 0, 1)
    with pytest.raises(RuntimeError, match="give the sampler rank= and world_size="):
        train(DistributedDataParallel(model), erm.UniformSampler(60, 4, seed=rank), optimizer, 1)
    model, sampler, optimizer = loop_setting("bucket", rank, world_size)
    train(DistributedDataParallel(model), sampler, optimizer, 1)
    states = [None] * world_size
    dist.all_gather_object(states, optimizer.state_dict())
    optimizer.load_state_dict(states[rank])
    with pytest.raises(ValueError, match="every rank saves and loads its own state"):
        optimizer.load_state_dict(states[1 - rank])
    return True


def test_ddp_mistakes_are_refused():
    assert results(ddp_mistakes, 2) == [True, True]


def w8a_solves(rank, world_size, path, lines):
    X, y = real_data("w8a.bz2")
    own = np.array_split(np.argsort(y, kind="stable"), world_size)[rank]
    found = []
    for line in lines:
        options = {key: line[key] for key in ("loss", "l2", "fit_intercept")}
        for problem in (erm.ShardedProblem.from_libsvm(path, **options), erm.ShardedProblem(X[own], y[own], **options)):
            assert problem.num_examples < 0.6 * len(y)
            found.append(erm.solve(problem, seed=rank))
    return found


@pytest.mark.parametrize("world_size", [2, 3])
def test_sharded_solve_reaches_the_w8a_optima(world_size):
    path, lines = data_file("w8a.bz2"), known_optima()[:2]
    first, *others = results(w8a_solves, world_size, path, lines)
    for place, result in enumerate(first):
        line = lines[place // 2]
        found = plain.objective(*real_data("w8a.bz2"), result.weight, result.bias, loss="logistic", l2=line["l2"])
        assert found - line["objective"] * (1 + 1e-8) <= result.gap <= 1e-6 * found
        assert all(
            torch.equal(other[place].weight, result.weight) and torch.equal(other[place].bias, result.bias)
            for other in others
        )


AWKWARD = [
    ({"loss": "logistic", "l2": 0.05}, "sdca"),
    ({"loss": "hinge", "l2": 0.05, "fit_intercept": False}, "sdca"),
    ({"loss": "squared", "l2": 0.05, "l1": 0.05}, "sdca"),
    ({"loss": "multinomial", "l2": 0.05}, "sdca"),
    ({"loss": "multinomial", "l2": 0.05}, "newton"),
    ({"loss": "logistic", "l2": 0.0, "l1": 0.02}, "auto"),
]


def awkward_data(loss):
    X, y = small_data(loss)
    X, y = X[np.argsort(y)], np.sort(y)
    X[:8, 4:] = 0
    return X, y, np.arange(60) % 3


def awkward_solves(rank, world_size):
    """The first shard is small, narrow and of one class."""
    own, found = [slice(0, 8), slice(8, 45), slice(45, 60)][rank], []
    for options, method in AWKWARD:
        X, y, weights = awkward_data(options["loss"])
        problem = erm.ShardedProblem(X[own, : 7 if rank else 4], y[own], sample_weight=weights[own], **options)
        found.append(erm.solve(problem, method=method, seed=0))
        assert problem.objective(found[-1].weight, found[-1].bias) == pytest.approx(found[-1].objective)
    return found


@pytest.mark.slow
def test_awkward_shards_reach_the_optimum_with_a_true_gap():
    first, *others = results(awkward_solves, 3)
    for place, ((options, _), result) in enumerate(zip(AWKWARD, first, strict=True)):
        X, y, weights = awkward_data(options["loss"])
        best = plain.optimum(X, y, sample_weight=weights, **options)
        found = plain.objective(X, y, result.weight, result.bias, sample_weight=weights, **options)
        assert found - best - 1e-9 <= result.gap <= 1e-6 * found
        assert all(record.dual <= best + 1e-9 for record in result.history)
        assert all(torch.equal(other[place].weight, result.weight) for other in others)


def traffic(rank, world_size, folder):
    from torch.utils.tensorboard import SummaryWriter

    X, y = small_data(d=50)
    problem, sizes, all_reduce = (
        erm.ShardedProblem(X[rank::2], y[rank::2], loss="logistic", l2=0.1),
        [],
        dist.all_reduce,
    )
    dist.all_reduce = lambda tensor, **options: (sizes.append(tensor.numel()), all_reduce(tensor, **options))
    with pytest.warns(erm.ConvergenceWarning):
        erm.solve(problem, method="sdca", max_epochs=7, tol=0)
    large = [size for size in sizes if size > 2]
    with SummaryWriter(folder / str(rank)) as writer:
        erm.solve(problem, method="sdca", logger=erm.TensorBoardLogger(writer), progress=True)
    return large


def test_one_large_all_reduce_a_round_and_only_rank_0_logs(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    # The last one is for the final proof.
    assert results(traffic, 2, tmp_path)[0] == [51] * 7 + [50]
    assert [bool(EventAccumulator(str(tmp_path / rank)).Reload().Tags()["scalars"]) for rank in "01"] == [True, False]


def bad_input(rank, world_size, folder):
    X, y = small_data()
    good = erm.ShardedProblem(X, y, loss="logistic")
    (folder / str(rank)).write_text("1 1:1\n-1 2:x\n" if rank else "1 1:1\n")
    with pytest.raises(erm.FormatError, match="line 2"):
        erm.ShardedProblem.from_libsvm(folder / str(rank), split=False, loss="logistic")
    with pytest.raises(ValueError, match=r"X\[0, 0\] is nan"):
        erm.ShardedProblem(X * (np.nan if rank else 1), y, loss="logistic")
    with pytest.raises(ValueError, match="l2 is 1.0 on rank 0, but 2.0 on rank 1"):
        erm.ShardedProblem(X, y, loss="logistic", l2=rank + 1)
    with pytest.raises(ValueError, match="only one class"):
        erm.ShardedProblem(X, 0 * y, loss="logistic")
    with pytest.raises(ValueError, match="tol must be"):
        erm.solve(good, tol=-rank)
    with pytest.raises(ValueError, match="made for 59 examples"):
        erm.solve(good, sampler=erm.UniformSampler(60 - rank, 1))
    with pytest.raises(ValueError, match="ShardedProblem"):
        erm.solve(good, method="coordinate_descent")
    # The index base is 0 on all ranks if it is on one.
    (folder / str(rank)).write_text("1 1:1 4:1\n" if rank else "-1 0:1\n")
    return erm.ShardedProblem.from_libsvm(folder / str(rank), split=False, loss="logistic").num_features


def test_bad_input_on_one_rank_raises_on_all(tmp_path):
    assert results(bad_input, 2, tmp_path) == [5, 5]


def interrupted_solve(rank, world_size, folder, death):
    calls, save, epoch = itertools.count(1), torch.save, erm.SDCA.epoch

    def is_due():
        return rank == world_size - 1 and next(calls) == 5

    def dying_save(content, file):
        if is_due():
            file.write(b"PK half a file")
            file.flush()
            os.kill(os.getpid(), signal.SIGKILL)
        save(content, file)

    if death == "checkpoint":
        torch.save = dying_save
    elif death == "solve":
        erm.SDCA.epoch = lambda self: os.kill(os.getpid(), signal.SIGKILL) if is_due() else epoch(self)
    X, y = small_data()
    problem = erm.ShardedProblem(X[rank::world_size], y[rank::world_size], loss="logistic")
    # A resumed solve takes its seed from the checkpoint, so another seed here shows that it did resume.
    seed = 1 if death is None and any(folder.glob("*.pt")) else 0
    return erm.solve(problem, method="sdca", tol=1e-9, seed=seed, checkpoint=folder, checkpoint_seconds=0)


@pytest.mark.slow(every=3)
@pytest.mark.parametrize(("world_size", "death"), [(2, "solve"), (2, "checkpoint"), (1, "checkpoint")])
def test_a_killed_solve_resumes_to_the_same_optimum(world_size, death, tmp_path):
    *survivors, killed = outcomes(interrupted_solve, world_size, tmp_path / "killed", death, seconds=100)
    assert killed is None
    assert all(isinstance(survivor, RuntimeError) for survivor in survivors)
    resumed, unbroken = (results(interrupted_solve, world_size, tmp_path / name, None)[0] for name in ("killed", "new"))
    assert torch.equal(resumed.weight, unbroken.weight)
    assert resumed.objective == pytest.approx(plain.optimum(*small_data(), loss="logistic", l2=1 / 60), rel=2e-9)
    assert len(list((tmp_path / "killed").iterdir())) == world_size
