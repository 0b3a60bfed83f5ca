"""The checks at the boundary. FUZZ_ROUNDS lengthens the property tests."""

import copy
import functools
import os

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import plain
import torch_erm as erm
from cases import PROBLEM_SAMPLERS, small_data

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CS. tensor support", "ignore:Sparse invariant checks")
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "150"))
X = np.random.default_rng(0).integers(2, size=(30, 5)).astype(float)
Y = np.arange(30) % 2


def read_only(array):
    array.flags.writeable = False
    return array


def memory_mapped(folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


def reversed_rows(repeats):
    rows, flipped = np.nonzero(X[:, ::-1])
    indptr = repeats * np.searchsorted(rows, np.arange(31))
    return scipy.sparse.csr_matrix(
        (np.full(repeats * len(rows), 1 / repeats), (4 - flipped).repeat(repeats), indptr), X.shape
    )


FORMS = {
    **{
        kind: lambda _, kind=kind: X.astype(kind)
        for kind in ("bool", "uint8", "int64", "float16", "float32", ">f8", "g", "O")
    },
    **{
        kind: lambda _, kind=kind: scipy.sparse.coo_array(X).asformat(kind)
        for kind in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")
    },
    **{
        str(kind): lambda _, kind=kind: torch.tensor(X).to_sparse(layout=kind)
        for kind in (torch.sparse_csr, torch.sparse_csc, torch.sparse_coo)
    },
    "list": lambda _: X.tolist(),
    "frame": lambda _: pd.DataFrame(X),
    "read-only": lambda _: read_only(X.copy()),
    "memory-mapped": memory_mapped,
    "fortran": lambda _: np.asfortranarray(X),
    "sliced": lambda _: X.repeat(2, 0)[::-1, ::-1].copy()[::-2, ::-1],
    "unsorted": lambda _: reversed_rows(1),
    "repeated": lambda _: reversed_rows(2),
    "sparse bool": lambda _: scipy.sparse.csr_matrix(X > 0),
    "uncoalesced": lambda _: torch.sparse_coo_tensor(
        np.tile(np.nonzero(X), 2), np.full(2 * int(X.sum()), 0.5), X.shape
    ),
    "requires grad": lambda _: torch.tensor(X, requires_grad=True),
    "bfloat16": lambda _: torch.tensor(X).bfloat16().T.contiguous().T,
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_input_just_works_and_is_left_unchanged(form, tmp_path):
    data = FORMS[form](tmp_path)
    parts = (
        [data.data, data.indices, data.indptr]
        if getattr(data, "format", None) == "csr"
        else [data] * isinstance(data, np.ndarray)
    )
    before, y, weights = copy.deepcopy(parts), read_only(Y[:, None].copy()), read_only(np.arange(30.0))
    options = {"loss": "logistic", "l2": 0.01, "sample_weight": weights}
    result = erm.solve(erm.Problem(data, y, **options), seed=0)
    assert result.objective == pytest.approx(plain.optimum(X, Y, **options), rel=2e-6)
    np.testing.assert_allclose(
        result.decision_function(data), X @ result.weight.double().numpy().T + float(result.bias)
    )
    assert all(map(np.array_equal, parts, before))


@pytest.mark.parametrize("form", ["coo", "csr", "tensor"])
def test_true_twice_in_one_place_is_one(form):
    rows, columns, values = [0, 0, 1], [1, 1, 0], np.ones(3, bool)
    matrix = {
        "coo": lambda: scipy.sparse.coo_array((values, (rows, columns))),
        "csr": lambda: scipy.sparse.csr_array((values, columns, [0, 2, 3])),
        "tensor": lambda: torch.sparse_coo_tensor([rows, columns], values, check_invariants=True),
    }[form]()
    assert erm.Problem(matrix, [1, 1], loss="squared", l2=0).objective([1, 1]) == 0


def test_sound_input_is_not_copied():
    assert erm.Problem(X, Y, loss="logistic")._objective.data.matrix.values.data_ptr() == X.ctypes.data
    unsorted = reversed_rows(1)
    assert (
        erm.Problem(unsorted, Y, loss="logistic")._objective.data.matrix.indices.data_ptr()
        == unsorted.indices.ctypes.data
    )


@pytest.mark.parametrize(
    "labels", [(0, 1), (-1, 1), (1, 2), (0.5, 0.75), (False, True), ("no", "yes"), (2**62, 2**62 + 1)]
)
def test_the_larger_label_is_the_positive_one(labels):
    result = erm.solve(erm.Problem([[-1.0], [1.0]], list(labels), loss="logistic"))
    assert result.weight > 0
    assert result.predict([[-1.0], [1.0]]).tolist() == list(labels)


def changed(array, place, value):
    array = array.astype(type(value) if isinstance(value, float) else object if value is None else array.dtype)
    array[place] = value
    return array


def broken(kind, name, place, value):
    matrix = scipy.sparse.coo_matrix(X).asformat(kind)
    getattr(matrix, name)[place] = value
    return matrix


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": changed(X, (3, 2), np.nan)}, r"X\[3, 2\] is nan"),
        ({"X": scipy.sparse.csc_matrix(changed(X, (7, 4), -np.inf))}, r"X\[7, 4\] is -inf"),
        ({"X": changed(X, (1, 1), 1e200)}, r"X\[1, 1\] is 1e\+200; X must be small enough"),
        ({"X": np.ma.masked_array(X, changed(0 * X, (2, 3), 1.0))}, r"X\[2, 3\] is masked"),
        ({"X": X[:0], "y": Y[:0]}, "X has no rows"),
        ({"X": X[:, :0]}, "X has no columns"),
        ({"X": X[:, 0]}, "X must be a matrix"),
        ({"X": X + 0j}, "X must hold real numbers"),
        ({"X": X.astype(str)}, "X must hold real numbers"),
        ({"X": broken("csr", "indices", 4, 5)}, r"X.indices\[4\] is 5"),
        ({"X": broken("csc", "indices", 2, -1)}, r"X.indices\[2\] is -1"),
        ({"X": broken("csr", "indptr", 9, 1)}, r"X.indptr\[9\] is 1, after"),
        ({"X": broken("csr", "indptr", 30, 10**6)}, "X.indptr ends at 1000000"),
        ({"X": broken("coo", "row", 0, 30)}, r"X.row\[0\] is 30"),
        ({"y": Y[1:]}, "y must have one row for each of X's 30 rows"),
        ({"y": changed(Y, 4, np.nan)}, r"y\[4\] is nan"),
        ({"y": changed(Y, 4, np.inf), "loss": "squared"}, r"y\[4\] is inf"),
        ({"y": changed(Y, 6, None)}, r"y\[6\] is None"),
        ({"y": pd.Series(["a", "b", pd.NA] * 10, dtype="string")}, r"y\[2\] is <NA>"),
        ({"y": 0 * Y}, "only one class"),
        ({"y": np.linspace(0, 1, 30)}, "not continuous values"),
        ({"sample_weight": Y}, "only one class with positive weight"),
        ({"sample_weight": changed(Y, 5, -1.0)}, r"sample_weight\[5\] is -1"),
        ({"sample_weight": 0 * Y}, "sample_weight is zero everywhere"),
        ({"sample_weight": Y[1:]}, "sample_weight must be a vector of 30"),
        ({"l2": -1}, "l2 must be finite and at least 0"),
        ({"l1": np.nan}, "l1 must be finite"),
        ({"loss": "log"}, "loss='log' is unknown"),
        ({"loss": torch.nn.MSELoss()}, "DFSDCA.track"),
    ],
)
def test_bad_input_names_the_argument_and_the_place(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        erm.Problem(**{"X": X, "y": Y, "loss": "logistic", **arguments})


def test_a_class_for_every_example_is_refused_before_memory_is_taken():
    with pytest.raises(MemoryError, match="2000000 classes"):
        erm.Problem(np.ones((2 * 10**6, 1)), np.arange(2 * 10**6), loss="logistic")


def test_a_malformed_tensor_is_refused():
    with pytest.raises(ValueError, match=r"X.indices\[0\] is 7"):
        erm.Problem(
            torch.sparse_csr_tensor([0] + [1] * 30, [7], [1.0], (30, 5), check_invariants=False), Y, loss="hinge"
        )


def test_objective_takes_any_form_of_weight_and_refuses_a_wrong_shape():
    rows, y = small_data()
    problem, weight = erm.Problem(rows, y, loss="hinge", l1=0.1, l2=0.2), np.linspace(-1, 1, 7)
    expected = plain.objective(rows, y, weight[None], 0.5, loss="hinge", l1=0.1, l2=0.2)
    assert problem.objective(weight, 0.5) == pytest.approx(expected)
    assert problem.objective(torch.tensor(weight[None], requires_grad=True), torch.tensor([0.5])) == pytest.approx(
        expected
    )
    with pytest.raises(ValueError, match=r"weight must have shape \(1, 7\)"):
        problem.objective(weight[1:])
    assert (erm.Problem(rows, y, loss="hinge").l2, erm.Problem(rows, y, loss="hinge", l1=1).l2) == (1 / 60, 0)


def test_mangled_sparse_matrices_are_refused_or_read_as_they_stand():
    refused = 0
    for seed in range(ROUNDS):
        rng = np.random.default_rng(seed)
        matrix = scipy.sparse.coo_matrix(X).asformat(rng.choice(["csr", "csc"]))
        for _ in range(rng.integers(1, 3)):
            name = rng.choice(["indices", "indptr"])
            part = getattr(matrix, name).astype(rng.choice([np.int32, np.int64]))
            part[rng.integers(len(part))] = rng.choice([-(2**31), -1, 0, 1, 4, 5, 29, 30, 2**31 - 1])
            setattr(matrix, name, part[:-1] if rng.random() < 0.1 else part)
        try:
            problem = erm.Problem(matrix, Y, loss="squared")
        except ValueError as error:
            refused += "X.ind" in str(error) or pytest.fail(str(error))
            continue
        dense = np.zeros(X.shape if matrix.format == "csr" else X.shape[::-1])
        for row in range(len(dense)):
            span = slice(*matrix.indptr[row : row + 2])
            np.add.at(dense[row], matrix.indices[span], matrix.data[span])
        dense, result = (
            dense if matrix.format == "csr" else dense.T,
            erm.solve(problem, method="sdca", tol=1e-2, seed=0),
        )
        assert result.objective == pytest.approx(
            plain.objective(dense, Y, result.weight, result.bias, loss="squared", l2=1 / 30)
        )
    assert 0.2 * ROUNDS < refused < ROUNDS


def test_random_problems_are_certified_and_no_method_beats_the_bound():
    for seed in range(ROUNDS):
        rng = np.random.default_rng(seed)
        n, d, loss = rng.choice([2, 5, 40, 200]), rng.choice([1, 3, 30]), rng.choice(plain.CONVEX)
        rows = rng.normal(rng.choice([0, 3]), 1, (n, d)) * (rng.random((n, d)) < rng.choice([0.2, 1]))
        rows *= rng.lognormal(0, rng.choice([0, 2]), d) * rng.lognormal(0, rng.choice([0, 1]), (n, 1))
        y = rng.normal(5, rng.choice([1, 100]), n) if loss in plain.REGRESSION else np.arange(n) % rng.choice([2, 3])
        strength = 10.0 ** rng.uniform(-4, 1)
        l1, l2 = [(0, strength), (0, strength), (strength, strength), (strength, 0)][rng.integers(4)]
        options = {
            "loss": str(loss),
            "l1": l1,
            "l2": l2,
            "fit_intercept": bool(seed % 2),
            "sample_weight": rng.lognormal(0, seed % 3, n),
        }
        problem = erm.Problem(scipy.sparse.csr_matrix(rows) if rng.random() < 0.5 else rows, y, **options)
        result = erm.solve(problem, seed=0)
        assert result.converged, seed
        assert result.objective == pytest.approx(
            plain.objective(rows, y, result.weight, result.bias, **options), rel=1e-9
        ), seed
        for step in rng.standard_normal((5, *result.weight.shape)) * np.logspace(-6, -2, 5)[:, None, None]:
            nearby = plain.objective(rows, y, result.weight.numpy() * (1 + step), result.bias, **options)
            assert nearby >= (result.objective - result.gap) * (1 - 1e-11), seed


def test_what_other_things_were_worked_out_from_cannot_be_changed():
    problem = erm.Problem(*small_data(), loss="logistic")
    sampler, weight = erm.AdaptiveSampler(60, 1), [torch.zeros(1, 7), torch.zeros(1)]
    fixed = [
        (problem, "loss l2 l1 fit_intercept classes num_examples"),
        (sampler, "num_examples batch_size rank world_size decay floor rule"),
        (erm.ChunkSampler(np.ones(60), 2), "batch_size chunks_per_batch"),
        (erm.SDCA(weight, problem), "sampler problem"),
    ]
    for owner, names in fixed:
        for name in names.split():
            before = getattr(owner, name)
            with pytest.raises(AttributeError):
                setattr(owner, name, 3)
            assert getattr(owner, name) is before


@pytest.mark.parametrize(
    "call",
    [
        *(functools.partial(build, batch_size=2) for build in PROBLEM_SAMPLERS.values()),
        *(functools.partial(each, sampler=erm.UniformSampler(60, 2)) for each in (erm.eso, erm.step_size)),
        functools.partial(erm.regularization_path, l2=[1]),
        functools.partial(erm.SDCA, []),
        erm.advise,
        erm.solve,
    ],
)
def test_data_in_place_of_a_problem_is_named(call):
    with pytest.raises(TypeError, match="problem must be a torch_erm.Problem, got ndarray"):
        call(small_data()[0])


def test_other_mixed_up_arguments_are_named():
    problem = erm.Problem(*small_data(), loss="logistic")
    with pytest.raises(TypeError, match=r"model.parameters\(\)"):
        erm.DFSDCA.for_problem(torch.nn.Linear(7, 1), problem)
    with pytest.raises(ValueError, match="l2 must be a vector"):
        erm.regularization_path(problem, l2=0.1)
    with pytest.raises(ValueError, match="box must be a pair"):
        erm.BlockCoordinateDescent([torch.zeros(2, requires_grad=True)], box=3)
