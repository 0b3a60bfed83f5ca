"""Each compiled kernel against the plain torch one. Triton runs on the GPU if there is one, else in its interpreter."""

import importlib.util

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import torch

from torch_erm_kernels import Batches, Examples, LossCode, LossSpec, Matrix, Penalty, get_backend, reference
from torch_erm_kernels.interface import DfsdcaSettings, DfsdcaState, SdcaSettings, SdcaState
from torch_erm_kernels.reference.losses import formulas

REGRESSION = [LossCode.SQUARED, LossCode.HUBER, LossCode.CAUCHY, LossCode.TUKEY, LossCode.QUANTILE]
WITH_DUAL_STEPS = [code for code in LossCode if code < LossCode.SIGMOID or code == LossCode.QUANTILE]
SMOOTH = [code for code in LossCode if code not in (LossCode.HINGE, LossCode.QUANTILE, LossCode.POISSON)]
SIZE = 37
# The first batch repeats a row, and holds the empty row and the full one. None fills a tile.
BATCHES = [[3, 0, 1, 3, 20, 36, 3], [5], [*range(2, 21)]]
# The matrix's precision, the state's, the index type (None for dense rows), and the number of outputs.
LAYOUTS = {
    "f64-i32": (torch.float64, torch.float64, torch.int32, 1),
    "f32-i64": (torch.float32, torch.float32, torch.int64, 3),
    "f64-i64": (torch.float64, torch.float64, torch.int64, 11),
    "f32-i32": (torch.float32, torch.float32, torch.int32, 1),
    "mixed-dense": (torch.float32, torch.float64, None, 3),
}


class Case:
    def __init__(self, name, layout, code):
        if name == "triton" and not importlib.util.find_spec("triton"):
            pytest.skip("needs Triton")
        matrix_type, self.dtype, index_type, self.k = LAYOUTS[layout]
        self.device = torch.device("cuda" if name == "triton" and torch.cuda.is_available() else "cpu")
        self.backend, self.rng = get_backend(name, self.device), np.random.default_rng(code)
        self.k = max(self.k, 2) if code == LossCode.MULTINOMIAL else self.k
        X = self.rng.standard_normal((SIZE, SIZE)) * (self.rng.random((SIZE, SIZE)) < 0.1)
        X[0], X[1] = 0, self.rng.standard_normal(SIZE) / 3
        self.dense, rows = torch.tensor(X, dtype=matrix_type), scipy.sparse.csr_matrix(X)
        parts = zip((rows.data, rows.indices, rows.indptr), (matrix_type, index_type, torch.int64), strict=True)
        matrix = (
            Matrix(*(torch.tensor(part, dtype=kind) for part, kind in parts), X.shape)
            if index_type
            else Matrix.from_dense(self.dense)
        )
        targets = self.random(SIZE, self.k)
        if code == LossCode.POISSON:
            targets = (2 * targets).round().abs()
        elif code not in REGRESSION:
            targets = (
                torch.eye(self.k, dtype=self.dtype)[targets.argmax(1)]
                if code == LossCode.MULTINOMIAL
                else targets.sign()
            )
        # A parameter that float32 cannot hold shows a scalar that is rounded on its way.
        loss = LossSpec(code, 0.0 if code in (LossCode.HINGE, LossCode.SQUARED_HINGE) else 0.7)
        self.examples = Examples(matrix, targets, self.random(SIZE).abs() * (torch.arange(SIZE) != 4) / SIZE, loss)
        self.duals = -formulas(loss).derivative(self.random(SIZE, self.k), targets)

    def random(self, *shape):
        return torch.tensor(self.rng.standard_normal(shape), dtype=self.dtype)

    def moved(self, value):
        if isinstance(value, Matrix | torch.Tensor):
            return (value.clone() if isinstance(value, torch.Tensor) else value).to(self.device)
        return type(value)(*map(self.moved, value)) if hasattr(value, "_fields") else value

    def assert_close(self, found, expected):
        tolerance = 1e-10 if self.dtype == torch.float64 else 1e-4
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, check_device=False)

    def check_steps(self, run, *state):
        """``run`` takes a back end, the examples, the batches and the state, which it changes."""
        results = []
        for order in (1, -1):
            batches = Batches(np.concatenate([batch[::order] for batch in BATCHES]), np.cumsum([0, *map(len, BATCHES)]))
            results.append([self.moved(part) for part in state])
            run(self.backend, self.moved(self.examples), batches, *results[-1])
        before = state[0][0].clone()
        run(reference, self.examples, batches, *state)
        assert not torch.equal(before, state[0][0]) or not isinstance(state[0], tuple)
        for result in results:
            self.assert_close(*([part for part in parts if not isinstance(part, float)] for parts in (result, state)))


def run_programs_in(order, monkeypatch):
    """The interpreter runs a launch's programs in turn. A result that depends on the turn would show a race."""
    from triton.runtime.interpreter import InterpreterBuilder

    def set_grid_idx(builder, *place):
        count = int(np.prod(builder.grid_dim))
        turns = np.arange(count)[::-1] if order == "reversed" else np.random.default_rng(count).permutation(count)
        turn = turns[np.ravel_multi_index(place, builder.grid_dim)]
        builder.grid_idx = tuple(map(int, np.unravel_index(turn, builder.grid_dim)))

    monkeypatch.setattr(InterpreterBuilder, "set_grid_idx", set_grid_idx)


@pytest.fixture(params=["numba", "triton"])
def name(request, monkeypatch):
    if request.param == "triton" and importlib.util.find_spec("triton"):
        # Each loss meets both ways of launching steps, in some layouts each.
        if "f64" in request.node.callspec.params.get("layout", ""):
            monkeypatch.setattr("torch_erm_kernels.gpu.steps.MOST_TILES_IN_A_RUN", 0)
        # So that the full row is split, and that each split has to loop.
        monkeypatch.setattr("torch_erm_kernels.gpu.launching.MOST_SPLITS", 2)
        monkeypatch.setattr("torch_erm_kernels.gpu.launching.TILE", 256)
    return request.param


def case_for(name, layout, code):
    if name == "numba" and layout in ("f32-i32", "f32-i64", "f64-i64"):
        # The CPU's steps always hold their state in float64, and each further layout costs a compilation.
        layout = {"f32-i32": "f64-i32"}.get(layout, "mixed-dense" if code % 2 else "f64-i64")
    return Case(name, layout, code)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_gather_and_scatter(name, layout):
    case = Case(name, layout, LossCode.SQUARED)
    matrix, weight, dense = case.examples.matrix, case.random(SIZE, case.k), case.dense.to(case.dtype)
    for rows in (None, BATCHES[0], BATCHES[0][::-1], BATCHES[2], []):
        index, chosen = (None, dense) if rows is None else (torch.tensor(rows, dtype=torch.int64), dense[rows])
        coefficients = case.random(len(chosen), case.k)
        for backend, move in ((case.backend, case.moved), (reference, lambda value: value)):
            case.assert_close(backend.gather(*map(move, (matrix, weight, index))), chosen @ weight)
            case.assert_close(backend.scatter(*map(move, (matrix, coefficients, index))), chosen.T @ coefficients)


@pytest.mark.slow(every=3, among="triton")
@pytest.mark.parametrize("layout", ["f64-i32", "f32-i64", "f64-i64", "f32-i32"])
@pytest.mark.parametrize("code", LossCode, ids=lambda code: code.name)
def test_full_pass(name, layout, code):
    case = case_for(name, layout, code)
    predictions = case.random(SIZE, case.k) * torch.logspace(-3, 3, SIZE, dtype=case.dtype)[:, None]
    predictions = predictions.clamp(max=20) if code == LossCode.POISSON else predictions
    for scaled in (predictions, predictions.clamp(-3, 3)):
        found = case.backend.loss_terms(case.moved(case.examples), case.moved(scaled))
        case.assert_close(found, reference.loss_terms(case.examples, scaled))
    if code in (*WITH_DUAL_STEPS, LossCode.POISSON):
        for duals in (case.duals, 0 * case.duals, -reference.loss_terms(case.examples, predictions).derivative):
            found = case.backend.conjugate_total(case.moved(case.examples), case.moved(duals))
            case.assert_close(found, reference.conjugate_total(case.examples, duals))


@pytest.mark.slow(every=7, among="triton")
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("code", WITH_DUAL_STEPS, ids=lambda code: code.name)
def test_sdca_steps(name, layout, code):
    case = case_for(name, layout, code)
    state = SdcaState(case.duals, case.random(SIZE, case.k), case.random(case.k))
    curvature = case.random(SIZE).mul(3).exp() * (torch.arange(SIZE) > 0)

    def run(backend, examples, batches, state):
        backend.sdca_steps(examples, batches, state, SdcaSettings(curvature.to(state.bias.device), 3.3, 0.1, 0.3, 0.9))

    case.check_steps(run, state)


@pytest.mark.slow(every=7, among="triton")
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("code", SMOOTH, ids=lambda code: code.name)
def test_dfsdca_steps(name, layout, code):
    case = case_for(name, layout, code)
    anchor, offset = case.random(2, SIZE, case.k)
    state = DfsdcaState(case.duals, anchor, offset if code % 2 else None, *case.random(2, case.k), case.random(SIZE))

    def run(backend, examples, batches, state):
        backend.dfsdca_steps(examples, batches, 1 + batches.members / 7, state, DfsdcaSettings(0.03, 0.7, 0.9))

    case.check_steps(run, state)


@pytest.mark.slow(every=7, among="triton")
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("code", SMOOTH, ids=lambda code: code.name)
def test_coordinate_steps(name, layout, code):
    case = case_for(name, layout, code)
    penalty = [Penalty(), Penalty(l1=0.1), Penalty(0.1, 0.3, -0.7, 0.3)][code % 3]
    curvature = (0.3 + case.random(SIZE).abs()) * (torch.arange(SIZE) > 0)

    def run(backend, examples, batches, weight, predictions):
        backend.coordinate_steps(examples, batches, weight, predictions, curvature.to(weight.device), penalty)

    case.check_steps(run, *case.random(2, SIZE, case.k))


@pytest.mark.slow(every=4)
@pytest.mark.parametrize("name", ["triton"], indirect=True)
@pytest.mark.parametrize("layout", ["f64-i64"])
@pytest.mark.parametrize("order", ["reversed", "shuffled"])
@pytest.mark.parametrize("code", [LossCode.LOGISTIC, LossCode.MULTINOMIAL], ids=lambda code: code.name)
def test_the_order_of_programs_changes_nothing(name, layout, order, code, monkeypatch):
    pytest.importorskip("triton")
    run_programs_in(order, monkeypatch)
    test_gather_and_scatter(name, layout)
    for check in (test_full_pass, test_sdca_steps, test_dfsdca_steps, test_coordinate_steps):
        check(name, layout, code)


@pytest.mark.parametrize("name", ["triton"], indirect=True)
def test_many_outputs_leave_the_middle_of_a_step_to_torch(name, monkeypatch):
    pytest.importorskip("triton")
    for module in ("steps", "full_pass"):
        monkeypatch.setattr(f"torch_erm_kernels.gpu.{module}.MOST_WHOLE_OUTPUTS", 2)
    for check in (test_full_pass, test_sdca_steps, test_dfsdca_steps, test_coordinate_steps):
        check(name, "f32-i64", LossCode.MULTINOMIAL)


def test_the_logistic_step_solves_its_equation_at_extremes(name):
    case, count = Case(name, "f64-i32", LossCode.LOGISTIC), 400
    rng, ones = case.rng, torch.ones(count, 1, dtype=torch.float64)
    z, q = (torch.tensor(rng.lognormal(0, spread, (count, 1))) for spread in (2, 8))
    z *= torch.tensor(rng.choice([-1, 1], (count, 1)))
    old = torch.tensor(scipy.special.expit(rng.normal(0, 20, (count, 1))) * rng.integers(2, size=(count, 1)))
    examples = Examples(Matrix.from_dense(z), ones, 0 * ones[:, 0], LossSpec(LossCode.LOGISTIC))
    state = case.moved(SdcaState(old, ones[:1], 0 * ones[0]))
    settings = SdcaSettings(case.moved(q[:, 0]), 1.0, 0.0, 0.0, 1.0)
    case.backend.sdca_steps(case.moved(examples), Batches.of_size(np.arange(count), count), state, settings)
    case.assert_close(state.duals, formulas(examples.loss).dual_step(z, ones, old, q))


def test_the_cpus_own_exp_and_log_keep_their_relative_accuracy():
    cpu, z = (
        get_backend("numba", torch.device("cpu")),
        torch.tensor([[0.0, 1e-9, -0.3, 1.1, 17.0, -40.0, 40.0, 650.0]]).double().T,
    )
    for point in z:
        examples = Examples(None, torch.ones(1, 1).double(), torch.ones(1).double(), LossSpec(LossCode.LOGISTIC))
        total, derivative = cpu.loss_terms(examples, point[None])
        tail = scipy.special.expit(-float(point))
        assert float(total) == pytest.approx(np.logaddexp(0, -float(point)), rel=2e-15, abs=0)
        assert float(derivative) == pytest.approx(-tail, rel=2e-15, abs=0)
        entropy = scipy.special.xlogy(tail, tail) + scipy.special.xlog1py(1 - tail, -tail)
        assert float(cpu.conjugate_total(examples, torch.tensor([[tail]], dtype=torch.float64))) == pytest.approx(
            entropy, rel=1e-14, abs=0
        )
