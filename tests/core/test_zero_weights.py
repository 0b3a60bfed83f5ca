"""An example of weight 0 counts as removed, even where its loss overflows."""

import numpy as np
import pytest
import torch

import torch_erm as erm


class OwnCounts(erm.losses.Loss):
    is_convex = True

    def value(self, prediction, target):
        return prediction.exp() - target * prediction


def counts(n):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 3))
    y = rng.poisson(np.exp(0.6 * X[:, 0]))
    X[7, 0] = 2000
    return X, y, np.arange(n) != 7


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16], ids=str)
@pytest.mark.parametrize("settings", [{}, {"method": "newton"}, {"backend": "torch"}], ids=str)
@pytest.mark.parametrize(
    "options",
    [{"l2": 0.01}, {"l2": 0}, {"l1": 0.01}, {"l2": 0.01, "offset": np.ones(200)}, {"l2": 0.01, "loss": OwnCounts()}],
)
def test_a_solve(options, settings, dtype):
    X, y, is_kept = counts(200)
    X, options = torch.from_numpy(X).to(dtype), {"loss": "poisson"} | options
    problem = erm.Problem(X, y, sample_weight=is_kept, **options)
    result = erm.solve(problem, **settings)
    without = {name: value[is_kept] if name == "offset" else value for name, value in options.items()}
    expected = erm.solve(erm.Problem(X[is_kept], y[is_kept], **without))
    assert result.objective == pytest.approx(expected.objective, rel=2e-6)
    assert problem.objective(result.weight, result.bias) == pytest.approx(result.objective, rel=1e-12)


@pytest.mark.parametrize("grid", ["l1", "l2"])
@pytest.mark.parametrize("n", [200, 50_000])
def test_a_row_that_folds_leave_out(n, grid):
    X, y, is_kept = counts(n)
    rows, strengths = np.flatnonzero(is_kept), {grid: [0.1, 0.03, 0.01]}
    folds = [(rows[::2], rows[1::2]), (rows[1::2], rows[::2])]
    renumbered = [tuple(np.searchsorted(rows, part) for part in fold) for fold in folds]
    expected = erm.cross_validate(erm.Problem(X[rows], y[rows], loss="poisson", l2=0), folds=renumbered, **strengths)
    problem = erm.Problem(X, y, loss="poisson", l2=0)
    np.testing.assert_allclose(erm.cross_validate(problem, folds=folds, **strengths).scores, expected.scores, rtol=1e-3)
    held_out = [(training, np.append(rest, 7)) for training, rest in folds]
    problem = erm.Problem(X, y, loss="poisson", l2=0, sample_weight=is_kept)
    np.testing.assert_allclose(
        erm.cross_validate(problem, folds=held_out, **strengths).scores, expected.scores, rtol=1e-3
    )


def test_a_held_out_row_whose_loss_overflows_spoils_only_its_own_scores():
    X, y, _ = counts(200)
    rows = np.arange(200)
    chosen = erm.cross_validate(erm.Problem(X, y, loss="poisson"), folds=[(rows[::2], rows[1::2])], l2=[100, 0.01])
    assert (chosen.best, chosen.scores[0, 1] < -1e100) == (0, True)
