import gzip
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch

import torch_erm as erm
from cases import ROOT, data_file, real_data
from torch_erm.cli import main

TRAINING = "3 0:1 2:1\n3 0:2\n7.5 1:1 2:1\n7.5 1:2\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "train.txt").write_text(TRAINING)

    def command(*arguments):
        return main([str(argument) for argument in arguments]), *capsys.readouterr()

    return command


def test_help_and_version_answer_without_torch():
    script = """
import sys
from torch_erm.cli import main
for arguments in (["--help"], ["train", "--help"], ["--version"]):
    try:
        main(arguments)
    except SystemExit as stop:
        assert stop.code == 0
assert not {"torch", "numpy"} & set(sys.modules)
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "LIBLINEAR" in output
    assert output.endswith(f"torch-erm {erm.__version__}\n")


def test_predictions_use_the_models_labels_width_and_index_base(run, tmp_path):
    status, out, err = run("train", "train.txt", "model", "--logdir", "logs")
    assert (status, err) == (0, "")
    assert "converged:          True" in out
    assert list((tmp_path / "logs").glob("events.*"))
    # Neither file has an index 0. One is narrower than the model, and one wider.
    for line in ("7.5 1:1\n", "7.5 1:1 9:-50\n"):
        (tmp_path / "test.txt").write_text(line)
        assert run("predict", "test.txt", "model")[:2] == (0, "7.5\n")
    assert run("predict", "train.txt", "model", "out.txt")[1].splitlines()[1] == "accuracy:           1"
    assert (tmp_path / "out.txt").read_text() == "3\n3\n7.5\n7.5\n"
    label, *chances = run("predict", "test.txt", "model", "--probabilities")[1].split()
    assert (label, sum(map(float, chances))) == ("7.5", pytest.approx(1))
    assert json.loads(run("predict", "train.txt", "model", "--json")[1]) == {
        "examples": 4,
        "accuracy": 1,
        "predictions": [3, 3, 7.5, 7.5],
    }


def test_the_order_of_the_probabilities_is_told(run, tmp_path):
    (tmp_path / "three").write_text("9 1:1\n2 2:1\n5 3:1\n")
    run("train", "three", "model", "--loss", "multinomial")
    _, out, err = run("predict", "three", "model", "--probabilities")
    assert "probability columns: [2, 5, 9]" in err
    assert np.loadtxt(out.splitlines())[:, 1:].argmax(1).tolist() == [2, 0, 1]


def test_a_model_from_python_takes_the_index_base_from_the_file_or_the_flag(run, tmp_path):
    erm.solve(erm.Problem(np.eye(3), [10, 20, 30], loss="multinomial")).save("model")
    (tmp_path / "with_zero").write_text("10 0:1\n20 1:1\n")
    (tmp_path / "without_zero").write_text("20 1:1\n")
    assert run("predict", "with_zero", "model")[1].split() == ["10", "20"]
    assert run("predict", "without_zero", "model")[1].split() == ["10"]
    assert run("predict", "without_zero", "model", "--index-base", 0)[1].split() == ["20"]


@pytest.mark.parametrize(("loss", "solver"), [("logistic", "logistic"), ("squared_hinge", "svm")])
def test_a9a_gives_liblinears_accuracy(run, loss, solver):
    from sklearn.linear_model import LogisticRegression
    from sklearn.svm import LinearSVC

    options = {"C": 0.5, "fit_intercept": False, "tol": 1e-8}
    peer = (LinearSVC(**options) if solver == "svm" else LogisticRegression(solver="liblinear", **options)).fit(
        *real_data("a9a.bz2")
    )
    assert (
        run("train", data_file("a9a.bz2"), "model", "--loss", loss, "-C", 0.5, "--no-intercept", "--tol", 1e-10)[0] == 0
    )
    summary = json.loads(run("predict", data_file("a9a.t.bz2"), "model", "out.txt", "--json")[1])
    assert summary["accuracy"] == pytest.approx(
        peer.score(*erm.load_libsvm(data_file("a9a.t.bz2"), num_features=123)), abs=1e-3
    )
    np.testing.assert_allclose(erm.LinearModel.load("model").weight, peer.coef_, atol=5e-3)


def test_regression_and_advice(run):
    summary = json.loads(run("train", "train.txt", "model", "--loss", "tukey", "--l2", 1e-6, "--json")[1])
    assert (summary["gap"], summary["classes"]) == (None, None)
    least_squares = np.linalg.lstsq([[1, 0, 1], [2, 0, 0], [0, 1, 1], [0, 2, 0]], [3, 3, 7.5, 7.5], None)[1][0] / 4
    error = json.loads(run("predict", "train.txt", "model", "--json")[1])["mean_squared_error"]
    assert error == pytest.approx(least_squares, rel=0.01)
    assert json.loads(run("advise", "train.txt", "--json")[1])["sigma"] == pytest.approx(4 / 3)
    assert "Work on the" in run("advise", "train.txt")[1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("train absent.txt model", "absent.txt: No such file"),
        ("train train.txt train.txt", "would be overwritten"),
        ("train train.txt absent/model", "cannot be written"),
        ("train train.txt model --loss log", "loss='log' is unknown"),
        ("train train.txt model -C 0", "C must be finite and above 0"),
        ("train train.txt model --max-index 1", "line 1: the index in '2:1' is above max_index=1"),
        ("train train.txt model --max-bytes 10", "raise max_bytes"),
        ("predict train.txt train.txt", "not a torch_erm model file"),
    ],
)
def test_errors_are_one_line_and_write_nothing(run, arguments, cause, tmp_path):
    status, out, err = run(*arguments.split())
    assert (status, out, len(err.splitlines())) == (1, "", 1)
    assert cause in err
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("train.txt", TRAINING)]


def test_stopping_short_has_its_own_exit_code(run):
    status, _, err = run("train", "train.txt", "model", "--max-epochs", 1, "--method", "dfsdca")
    assert (status, err.startswith("torch-erm: warning: stopped after 1 epochs")) == (3, True)
    assert erm.LinearModel.load("model").weight.any()


@pytest.mark.slow
def test_standard_input_from_an_install_with_nowhere_to_cache(tmp_path):
    # Permissions do not bind root, so a plain file stands wherever a cache folder would go.
    for package in (ROOT / "torch_erm", ROOT / "kernels" / "torch_erm_kernels"):
        shutil.copytree(package, tmp_path / "site" / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in [folder / "__pycache__" for folder in (tmp_path / "site").glob("**/")] + [tmp_path / "home"]:
        blocked.touch()
    environment = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    environment |= {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path / "site")}
    script = "import sys, torch_erm_kernels as k, torch_erm.cli as c; assert 'site' in k.__file__; sys.exit(c.main())"
    command = [sys.executable, "-c", script, "train", "-", "model"]
    done = subprocess.run(
        command, input=gzip.compress(TRAINING.encode()), cwd=tmp_path, env=environment, capture_output=True, check=False
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert not list(tmp_path.rglob("*.nb[ic]"))
    torch.nn.Linear(3, 1).load_state_dict(torch.load(tmp_path / "model", weights_only=True)["state_dict"])


def test_several_labels(run, tmp_path):
    (tmp_path / "train.txt").write_text("4 2 5\n1,4 0:1\n1,4 0:1\n2 1:1\n2 1:1\n")
    assert run("train", "train.txt", "model", "--multilabel", "-C", 100)[0] == 0
    (tmp_path / "test.txt").write_text("1,4 0:1\n2,9 1:1\n")
    assert run("predict", "test.txt", "model")[1] == "1,4\n2\n"
    summary = json.loads(run("predict", "test.txt", "model", "--json")[1])
    assert summary == {"examples": 2, "accuracy": 0.5, "micro_f1": pytest.approx(6 / 7), "predictions": [[1, 4], [2]]}
    assert "--multilabel" in run("train", "train.txt", "model")[2]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--loss poisson --offset each -C inf", {"loss": "poisson", "offset": [0, 1, 2, 1, 0], "l2": 0}),
        ("--loss quantile --quantile 0.8", {"loss": erm.losses.Quantile(0.8)}),
        ("--loss squared --lower -0.1 --upper factors", {"loss": "squared", "box": (-0.1, [0, 2, 2])}),
        (
            "--loss squared --l1 0.3 --groups groups --penalty-weight factors",
            {"loss": "squared", "l1": 0.3, "groups": [0, 1, 1], "penalty_weight": [0, 2, 2]},
        ),
    ],
)
def test_the_flags_give_the_problems_arguments(run, tmp_path, flags, options):
    files = {
        "train.txt": TRAINING + "1 0:1 1:1 2:3\n",
        "each": "0\n1\n2\n1\n0\n",
        "groups": "a b b",
        "factors": "0, 2, 2",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    X, y = erm.load_libsvm("train.txt")
    expected = erm.solve(erm.Problem(X, y, **options))
    summary = json.loads(run("train", "train.txt", "model", "--json", *flags.split())[1])
    assert summary["objective"] == pytest.approx(expected.objective, rel=2e-6)
    lines = run("predict", "train.txt", "model", "--offset", "each")[1].split()
    assert [*map(float, lines)] == pytest.approx(expected.predict(X, [0, 1, 2, 1, 0]), rel=1e-2)
    assert "groups: it must hold only numbers" in run("train", "train.txt", "model", "--offset", "groups")[2]


def test_train_tells_its_route(run):
    assert json.loads(run("train", "train.txt", "model", "--json")[1])["route"] == ["tiny_newton"]
    assert "route:              sdca\n" in run("train", "train.txt", "model", "--method", "sdca")[1].replace(
        "centre > ", ""
    )
