import re

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_erm.cli import main
from torch_erm.cli._demo import _networks
from torch_erm.cli._demo._runs import Run, Settings, best_rate

LINEAR_RUNS = ["adam", "importance", "preconditioned", "uniform"]


@pytest.fixture
def demo(tmp_path, capsys):
    def run(*arguments):
        status = main(["demo", "--logdir", str(tmp_path / "runs"), "--seconds", "1000", *map(str, arguments)])
        return status, *capsys.readouterr()

    return run


def curves(tmp_path):
    """Return each run's scalars, by tag."""
    (folder,) = (tmp_path / "runs").iterdir()
    runs = {}
    for path in sorted(folder.rglob("events.*")):
        events = EventAccumulator(str(path)).Reload()
        scalars = {tag: [event.value for event in events.Scalars(tag)] for tag in events.Tags()["scalars"]}
        runs[path.parent.relative_to(folder).as_posix()] = scalars
    return runs


def last_cells(out, row):
    return [float(line.split()[-1]) for line in out.splitlines() if line.startswith(f"   {row}  ")]


def test_the_demo_prints_what_its_curves_show(demo, tmp_path, monkeypatch):
    # The curves are of the first seed alone.
    monkeypatch.setattr(_networks, "_SEEDS", 1)
    status, out, err = demo("--batch-size", 250)
    assert (status, err) == (0, "")
    runs = curves(tmp_path)
    assert [name for name in runs if "/" not in name] == LINEAR_RUNS
    assert len(runs) == 10

    for name in ("DataLoader", "AdaptiveLoader"):
        loss, found = last_cells(out, name)
        assert loss == pytest.approx(10 ** runs[f"1_network/{name}"]["1_network/log10_train_loss"][-1], abs=1e-4)
        assert runs[f"1_network/{name}"]["1_network/held_out_accuracy"][-1] > 0.85
        # Chance would find 30 of the 300.
        assert found == runs[f"2_wrong_labels/{name}"]["2_wrong_labels/number_found"][-1] > 200
    assert runs["1_network/AdaptiveLoader"]["sampler/share_seen"][-1] < 0.9
    assert runs["2_wrong_labels/AdaptiveLoader, skip_suspects"]["sampler/skipped_share"][-1] > 0.02
    suspects = re.findall(r"labelled (\d), and was drawn as (\d)", out)
    assert [label != truth for label, truth in suspects] == [True] * 3

    (ours,), (adam,) = last_cells(out, "DFSDCA, preconditioned"), last_cells(out, "Adam")
    assert ours <= 1e-9 < adam <= 1.1 * runs["adam"]["gap"][-1]
    assert min(float(line.split()[2]) for line in out.splitlines() if "gain:" in line) > 1.2
    released = {"objective", "dual", "gap", "log10_gap", "convergence/log10_gap", "step_size", "effective_passes"}
    assert released <= set(runs["uniform"])


def test_a_row_is_the_mean_over_seeds_at_the_best_rate(monkeypatch):
    def fit(task, arm, rate, settings, name=None):
        final = {"held_out_loss": abs(rate - 0.04), "seed": settings.seed}
        return _networks._Outcome(rate, Run([], 2 * settings.seed), final, None)

    monkeypatch.setattr(_networks, "_fit", fit)
    row = _networks._tuned(_networks._Task("task", *[None] * 4), _networks._PLAIN, Settings(32, 10, 1, None))
    assert (row.rate, row.final, row.run.seconds) == (0.04, {"held_out_loss": 0, "seed": 11}, 22)


def test_a_file_gets_the_linear_comparison_within_the_time_limit(demo, tmp_path):
    (tmp_path / "train.txt").write_text("3 0:1 2:1\n3 0:2\n7.5 1:1 2:1\n7.5 1:2\n")
    torch.set_num_threads(2)
    try:
        status, out, _ = demo(tmp_path / "train.txt", "--seconds", 1e-9)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
    assert status == 0
    assert "train.txt; 4 x 3" in out
    assert {name: len(run["gap"]) for name, run in curves(tmp_path).items()} == dict.fromkeys(LINEAR_RUNS, 2)


@pytest.mark.parametrize(("flag", "value"), [("--batch-size", 0), ("--seconds", 0), ("--seed", -1)])
def test_a_bad_flag_is_named_before_anything_runs(demo, flag, value):
    status, out, err = demo(flag, value)
    assert (status, out) == (1, "")
    assert flag in err


@pytest.mark.parametrize("best", [1 / 16, 1, 32])
def test_the_rivals_rate_is_found_on_either_side_of_the_start(best):
    assert best_rate(lambda rate: rate / best + best / rate, 1) == best
