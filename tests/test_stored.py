"""Model files and checkpoints, and that everything stored by any release still opens."""

import os
import pickle
import shutil

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp

import plain
import stored_formats
import stored_routes
import torch_erm as erm
from cases import small_data
from stored_formats import LABELS, X

WHOLE_SETS = sorted(path.parent for path in stored_formats.FOLDER.glob("*/model.pt"))
releases = pytest.mark.parametrize("folder", WHOLE_SETS, ids=lambda path: path.name)
OPTIONS = {"loss": "logistic", "l2": 0.1}


@releases
def test_stored_model(folder):
    model = erm.LinearModel.load(folder / "model.pt")
    assert (model.classes.tolist(), model.loss, model.zero_based) == (["no", "yes"], erm.losses.Logistic(), None)
    assert model.predict(X).shape == LABELS.shape
    assert plain.objective(X, LABELS, model.weight, model.bias, **OPTIONS) == pytest.approx(
        plain.optimum(X, LABELS, **OPTIONS)
    )


@releases
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_stored_estimator(folder, monkeypatch):
    content = (folder / "estimator.pickle").read_bytes()
    estimator = pickle.loads(content)
    found = plain.objective(X, LABELS, estimator.coef_, estimator.intercept_, **OPTIONS)
    assert found == pytest.approx(plain.optimum(X, LABELS, **OPTIONS))
    assert (estimator.predict(X) == "yes").tolist() == (X @ estimator.coef_[0] + estimator.intercept_ > 0).tolist()
    assert (estimator.get_params()["positive"], estimator.model_.is_multilabel) == (False, False)
    assert estimator.fit(X, LABELS).objective_ == pytest.approx(found)
    monkeypatch.setattr("torch_erm.sklearn._base.PICKLE_VERSION", 0)
    with pytest.raises(ValueError, match="has version .; this release reads up to 0"):
        pickle.loads(content)


@pytest.mark.parametrize("name", stored_formats.LATER_MODELS)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("release", ["models", "0.2.0", "checkpoint-3"])
def test_stored_later_model(release, name):
    folder = stored_formats.FOLDER / release
    estimator, y = stored_formats.LATER_MODELS[name]
    expected = estimator.fit(X, y).predict(X)
    for stored in (erm.LinearModel.load(folder / f"{name}.pt"), pickle.loads((folder / f"{name}.pickle").read_bytes())):
        np.testing.assert_allclose(stored.predict(X), expected, atol=1e-4)


@releases
@pytest.mark.parametrize("method", ["sdca", "newton"])
def test_stored_checkpoint(folder, method, tmp_path):
    shutil.copytree(folder / f"checkpoint-{method}", tmp_path / "copy")
    stored = torch.load(next((tmp_path / "copy").iterdir()), weights_only=True)["history"]
    result = erm.solve(stored_formats.problem(), method=method, tol=1e-10, checkpoint=tmp_path / "copy")
    assert [list(record) for record in result.history[:2]] == stored
    assert result.objective == pytest.approx(plain.optimum(X, LABELS, **OPTIONS), rel=1e-9)


@pytest.mark.parametrize("name", stored_routes.JOBS)
def test_a_released_checkpoint_of_each_method_resumes(name, tmp_path):
    shutil.copytree(stored_routes.FOLDER / name, tmp_path / "copy")
    stored = torch.load(next((tmp_path / "copy").iterdir()), weights_only=True)
    problem, settings, _ = stored_routes.JOBS[name]
    result = erm.solve(problem, checkpoint=tmp_path / "copy", **settings)
    assert result.history[0].seconds == stored["history"][0][2]
    assert result.objective <= stored["objective"] * (1 + 1e-6)
    assert result.objective == pytest.approx(erm.solve(problem, tol=1e-9, method="newton").objective, rel=2e-6)


def test_released_pickles_of_problems_and_results():
    objects = pickle.loads((stored_routes.FOLDER / "objects.pickle").read_bytes())
    for problem, result in objects["solved"]:
        assert (problem.feature_names, result.feature_names, result.route) == (None, None, ())
        assert problem.objective(result.weight, result.bias) == pytest.approx(result.objective, rel=1e-12)
        assert erm.solve(problem, warm_start=result).objective == pytest.approx(result.objective, rel=2e-6)
    assert objects["chosen"].result.l2 == objects["chosen"].l2[objects["chosen"].best]
    for model in objects["models"]:
        assert model.predict(X).shape == LABELS.shape


@releases
@pytest.mark.parametrize("name", stored_formats.SAMPLERS)
def test_stored_sampler(folder, name):
    stored = torch.load(folder / "samplers.pt", weights_only=True)[name]
    sampler = (stored_formats.SAMPLERS | stored_formats.LATER_SAMPLERS)[name](1)
    sampler.load_state_dict(stored["state"])
    torch.testing.assert_close(sampler.probabilities, stored["probabilities"])
    assert list(sampler) == stored["rest"]


@pytest.mark.parametrize("name", stored_formats.LATER_SAMPLERS)
@pytest.mark.parametrize("release", ["blocks", "models", "0.2.0", "suspects"])
def test_stored_later_sampler(release, name):
    test_stored_sampler(stored_formats.FOLDER / release, name)


@pytest.mark.parametrize("build", [stored_formats.watchful, stored_formats.mixing])
def test_stored_tracked_sampler(build):
    stored = torch.load(stored_formats.FOLDER / "suspects" / "tracked.pt", weights_only=True)[build.__name__]
    sampler = build(1)
    sampler.load_state_dict(stored["state"])
    if build is stored_formats.watchful:
        assert sampler.metrics()["skipped_share"] == stored["metrics"]["skipped_share"] > 0.1
        assert (sampler.suspicion() > 0.5).tolist() == [index % 18 < 3 for index in range(240)]
    torch.testing.assert_close(stored_formats.tracked_draws(sampler, sampler), stored["rest"])


@pytest.mark.filterwarnings("ignore")
def test_a_released_sampler_state_passes_through_distributed_checkpoint(tmp_path):
    stored = torch.load(stored_formats.FOLDER / "0.2.0" / "samplers.pt", weights_only=True)["adaptive_shuffle"]
    dcp.save({"sampler": stored["state"]}, checkpoint_id=tmp_path)
    dcp.load({"sampler": (sampler := stored_formats.LATER_SAMPLERS["adaptive_shuffle"](1))}, checkpoint_id=tmp_path)
    assert list(sampler) == stored["rest"]


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        pytest.param(folder, name, id=f"{name}-{folder.name}")
        for folder in WHOLE_SETS
        for name in stored_formats.OPTIMIZERS + stored_formats.LATER_OPTIMIZERS * (folder.name != "0.1.0")
    ],
)
def test_stored_optimizer(folder, name):
    stored = torch.load(folder / "optimizers.pt", weights_only=True)[name]
    model, optimizer, run = stored_formats.training(name)
    model.load_state_dict(stored["model"])
    optimizer.load_state_dict(stored["state"])
    run(8)
    torch.testing.assert_close(model.state_dict(), stored["later"], rtol=0, atol=1e-9)


def test_stored_optimizer_and_sampler_of_a_dataset():
    stored = torch.load(stored_formats.FOLDER / "dataset" / "dataset.pt", weights_only=True)
    (bag, optimizer, sampler), run = stored_formats.dataset_training(1)
    for part, state in zip((bag, optimizer, sampler), stored["states"], strict=True):
        part.load_state_dict(state)
    run(6)
    torch.testing.assert_close(bag.weight.detach(), stored["later"], rtol=0, atol=1e-9)
    run(200)
    assert optimizer.gap() < 1e-8


@pytest.mark.parametrize(
    ("loss", "labels"),
    [
        ("multinomial", np.array(["a", "bb", "c"], object)),
        ("hinge", np.array([3, 5, 9])),
        (erm.losses.Huber(0.3), np.arange(3.0)),
    ],
)
def test_a_model_survives_its_file(loss, labels, tmp_path):
    rows, y = small_data(classes=3)
    result = erm.solve(erm.Problem(rows, labels[y], loss=loss, fit_intercept=loss != "hinge"), seed=0)
    result.save(tmp_path / "model")
    model = erm.LinearModel.load(tmp_path / "model")
    assert model.loss == result.loss
    np.testing.assert_array_equal(model.predict(rows), result.predict(rows), strict=True)
    torch.testing.assert_close(model.module()(torch.tensor(rows)), result.decision_function(rows))


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


def test_foreign_and_damaged_files_are_refused_and_run_no_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = erm.solve(stored_formats.problem())
    result.save("model")
    content, data = torch.load("model", weights_only=True), (tmp_path / "model").read_bytes()
    torch.save({**content, "classes": Trap()}, "trap")
    torch.save({**content, "version": 4}, "newer")
    torch.save({**content, "num_features": 4}, "inconsistent")
    (tmp_path / "short").write_bytes(data[:-30])
    (tmp_path / "flipped").write_bytes(data.replace(result.weight.numpy().tobytes(), bytes(24)))
    for name in ("trap", "newer", "inconsistent", "short", "flipped"):
        with pytest.raises(erm.FormatError, match="version 4" if name == "newer" else "damaged"):
            erm.LinearModel.load(name)
    assert not (tmp_path / "sprung").exists()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(content, file):
        file.write(b"half")
        raise OSError("disk full")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        erm.solve(stored_formats.problem()).save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("method", ["auto", "sdca", "adasdca+", "dfsdca", "coordinate_descent"])
def test_a_checkpoint_resumes_on_one_process(method, tmp_path):
    problem, options = erm.Problem(*small_data(), loss="logistic"), {"method": method, "tol": 1e-10}
    with pytest.warns(erm.ConvergenceWarning):
        erm.solve(problem, max_epochs=1, seed=0, checkpoint=tmp_path, **options)
    resumed, unbroken = erm.solve(problem, checkpoint=tmp_path, **options), erm.solve(problem, seed=0, **options)
    # Newton's method rebuilds its Hessian on resuming, so only it takes another path.
    torch.testing.assert_close(resumed.weight, unbroken.weight, rtol=0, atol=1e-4 if method == "auto" else 0)
    assert torch.equal(erm.solve(problem, checkpoint=tmp_path, **options).weight, resumed.weight)
    with pytest.raises(ValueError, match="of another problem"):
        erm.solve(erm.Problem(*small_data(), loss="logistic", l2=1.0), checkpoint=tmp_path)
