"""The conditions in the plan's tables, with their thresholds. Costs are in sparse multiply-adds, as in ``Costs``."""

from __future__ import annotations

import math

from torch_erm_kernels.cpu.gram import BLAS_ADVANTAGE

from .._core._unpenalised import MOST_FREE
from .._methods._path_method import MOST_STEPS
from ..data._column_store import BYTES_FOR_AN_ENTRY
from ..losses._base import is_compiled
from ._facts import Facts
from ._memory import LEAST_CHUNK_BYTES, chunk_bytes, whole_arrays_fit

# Presolve and starts.

# The host takes a few tens of milliseconds over this many entries, and a device as long over a few thousand launches.
_TINY_FOR_A_DEVICE = 1e6
# A Hessian that costs so few iterations is always taken.
_ALWAYS_A_HESSIAN = 3
_FEWEST_ROWS_FOR_A_START = 2000


def is_tiny_for_a_device(facts: Facts) -> bool:
    is_movable = facts.is_automatic and not facts.on_cpu and facts.ranks == 1 and is_compiled(facts.loss)
    return is_movable and facts.counts.entries * facts.outputs <= _TINY_FOR_A_DEVICE


def takes_whole_hessians(facts: Facts) -> bool:
    costs = facts.costs
    is_plain = facts.penalty.is_quadratic and not facts.loss.needs_smoothing and facts.uses_numba
    is_cheap = costs.hessian(costs.first_rows) < _ALWAYS_A_HESSIAN * costs.iteration
    return facts.method in ("auto", "newton") and is_plain and is_cheap


def may_begin_with_the_null_model(facts: Facts) -> bool:
    """Whether a path's first model may have no weights, which the methods for a non-smooth loss only approach."""
    return len(facts.path) > 1 and facts.loss.needs_smoothing and facts.fit_intercept and not facts.penalty.is_quadratic


def may_have_easy_examples(facts: Facts) -> bool:
    """Whether a few SDCA steps might find most examples to be far beyond the margin."""
    loss, penalty = facts.loss, facts.penalty
    is_classifier = loss.is_classification and loss.has_conjugate and not loss.needs_smoothing
    has_steps = facts.uses_numba and facts.ranks == 1 and facts.has_compiled_loss
    is_ridge = penalty.is_quadratic and penalty.strong_convexity > 0
    return is_classifier and has_steps and is_ridge and facts.rows >= _FEWEST_ROWS_FOR_A_START


# Path methods.

# In iterations, what a general method takes for a first penalty and for each later one. A Gram matrix may cost as much.
_RIDGE_ITERATIONS = 40, 15
_LASSO_ITERATIONS = 12, 2
_OTHER_ITERATIONS = 12, 8
# A Gram matrix has at most this many rows, and takes this many bytes an entry with its copies.
_LARGEST_GRAM = 6000
_BYTES_FOR_A_GRAM_ENTRY = 48
# Rows are long if they have this multiple of their number in entries.
_LONG = 4
# Features are few if a whole Hessian costs at most this many iterations.
_CHEAP_HESSIAN = 10
# Tiny: the multiply-adds in a Hessian and its factor; for the hinge, the entries.
_TINY_STEP = 2e6
_TINY_HINGE = 2e4


def allows_path_methods(facts: Facts) -> bool:
    # One of their epochs can be many steps, which would get round a low limit.
    is_wanted = facts.is_automatic and bool(facts.path) and facts.may_share_work and facts.max_epochs >= MOST_STEPS
    has_kernels = facts.on_cpu and facts.ranks == 1 and is_compiled(facts.loss) and facts.loss.is_convex
    if not (is_wanted and has_kernels and whole_arrays_fit(facts)):
        return False
    # They copy half precision, which chunks can avoid. With fewer rows than features, chunked methods are slow.
    keeps_half = facts.is_half and facts.rows > facts.features and works_in_chunks(facts)
    return not keeps_half and all(penalty.as_elastic_net() is not None for penalty in facts.path)


def is_least_squares(facts: Facts) -> bool:
    return facts.loss.has_constant_curvature


def is_ridge_path(facts: Facts) -> bool:
    return all(penalty.is_quadratic and penalty.is_coercive for penalty in facts.path)


def row_gram_is_cheaper(facts: Facts) -> bool:
    cost = _row_gram_cost(facts)
    return cost < facts.costs.hessian(facts.rows) and _gram_pays(facts, facts.rows, cost, _RIDGE_ITERATIONS)


def column_gram_pays(facts: Facts) -> bool:
    if facts.has_free_weights and facts.features >= facts.rows:
        return False
    iterations = _RIDGE_ITERATIONS if facts.has_free_weights or is_ridge_path(facts) else _LASSO_ITERATIONS
    return _gram_pays(facts, facts.features, facts.costs.hessian(facts.rows), iterations)


def rows_are_long(facts: Facts) -> bool:
    is_long = facts.counts.entries >= _LONG * facts.rows**2
    return is_long and _gram_pays(facts, facts.rows, _row_gram_cost(facts), _OTHER_ITERATIONS)


def is_tiny_and_smooth(facts: Facts) -> bool:
    n, size = facts.rows, facts.features + 1
    is_tiny = n * size**2 / 2 + size**3 / 6 + 40 * n <= _TINY_STEP
    return is_tiny and _can_copy_columns(facts) and facts.has_compiled_loss and not facts.loss.needs_smoothing


def is_tiny_hinge(facts: Facts) -> bool:
    is_hinge = facts.loss.needs_smoothing and facts.loss.is_classification and facts.has_compiled_loss
    is_tiny = facts.rows * (facts.features + 1) <= _TINY_HINGE
    return is_hinge and is_tiny and _can_copy_columns(facts) and not facts.fit_intercept


def is_narrow_ridge_path(facts: Facts) -> bool:
    return len(facts.path) > 2 and is_ridge_path(facts) and _can_screen(facts) and _is_narrow(facts)


def is_sparse_model_path(facts: Facts) -> bool:
    """Whether every penalty has an L1 term, and copies of the columns pay."""
    # Copying sparse columns takes whole passes, which one solve earns back only if it gets Hessians too.
    pays = not facts.is_sparse or _is_narrow(facts) or len(facts.path) * facts.folds > 1
    return pays and _can_screen(facts) and not any(penalty.is_quadratic for penalty in facts.path)


def _row_gram_cost(facts: Facts) -> float:
    return facts.rows**2 * (facts.features + facts.rows / 2) / BLAS_ADVANTAGE + 8 * facts.rows**2


def _gram_pays(facts: Facts, size: float, cost: float, iterations: tuple[int, int]) -> bool:
    budget = facts.costs.iteration * (iterations[0] + iterations[1] * (len(facts.path) * facts.folds - 1))
    return cost < budget and size <= _LARGEST_GRAM and _BYTES_FOR_A_GRAM_ENTRY * size**2 <= facts.max_bytes


def _can_copy_columns(facts: Facts) -> bool:
    return facts.outputs == 1 and BYTES_FOR_AN_ENTRY * facts.counts.entries <= facts.max_bytes


def _can_screen(facts: Facts) -> bool:
    # Screening begins at weights of 0, so with a start the general method is quicker.
    return _can_copy_columns(facts) and not facts.loss.needs_smoothing and not facts.has_start


def _is_narrow(facts: Facts) -> bool:
    return facts.costs.hessian(facts.rows) < _CHEAP_HESSIAN * facts.costs.iteration and not is_least_squares(facts)


# SDCA, or a second-order method.

# What second-order solves were seen to take, over many kinds of data.
_NEWTON_ITERATIONS = 12
_NEWTON_HESSIANS = 4
_LBFGS_ITERATIONS = 300
_ROUNDS_OF_SMOOTHING = 5
_INTERIOR_ITERATIONS = 25
_INTERIOR_PASSES = 4
# An SDCA epoch takes about as long as this many of their iterations, and a chunked solve as this many epochs.
_EPOCH = 2
_EPOCHS_IN_CHUNKS = 80
# SDCA's epochs, from the theory's passes. Those are a worst case that residue sampling beats by far, hence the limit.
_FEWEST_EPOCHS = 9
_EPOCHS_FOR_A_PASS = 3
_MOST_EXPECTED_EPOCHS = 25
# On tiny data, SDCA solves the hinge sooner only without an intercept, and with ‖x‖² / (λ n) below this.
_HARD_HINGE = 30


def sdca_is_quicker(facts: Facts) -> bool:
    """With a sampler, SDCA is taken wherever it can be."""
    loss, penalty = facts.loss, facts.penalty
    has_dual_step = loss.has_conjugate and (loss.needs_smoothing or loss.smoothness < math.inf)
    if not (has_dual_step and penalty.strong_convexity > 0 and penalty.as_elastic_net() and not facts.has_offset):
        return False
    if facts.has_sampler:
        return True
    if works_in_chunks(facts):
        return whole_arrays_fit(facts) and loss.couples_outputs and _is_wide_text(facts)
    if not is_compiled(loss):
        return False
    if loss.needs_smoothing:
        return not (facts.uses_numba and _interior_point_is_quicker(facts))
    if not facts.uses_numba or loss.couples_outputs or not penalty.is_quadratic:
        return False
    passes = 1 + facts.dual_work / penalty.strong_convexity
    return min(_FEWEST_EPOCHS + _EPOCHS_FOR_A_PASS * passes, _MOST_EXPECTED_EPOCHS) <= newton_in_epochs(facts)


def may_leave_sdca(facts: Facts) -> bool:
    """A method that was asked for is kept. So is SDCA on a device, where its rate says little of its time."""
    return facts.method == "auto" and not facts.has_sampler and facts.uses_numba


def newton_in_epochs(facts: Facts) -> float:
    costs = facts.costs
    if works_in_chunks(facts):
        return _EPOCHS_IN_CHUNKS
    if suits_interior_point(facts):
        return _INTERIOR_ITERATIONS * (_INTERIOR_PASSES + costs.hessian(costs.num_rows) / costs.iteration) / _EPOCH
    hessians = 1 if is_least_squares(facts) else _NEWTON_HESSIANS
    iterations = _NEWTON_ITERATIONS + hessians * costs.hessian(costs.first_rows) / costs.iteration
    rounds = _ROUNDS_OF_SMOOTHING if facts.loss.needs_smoothing else 1
    return min(iterations, _LBFGS_ITERATIONS) * rounds / _EPOCH


def _interior_point_is_quicker(facts: Facts) -> bool:
    if not (facts.loss.is_classification and suits_interior_point(facts)):
        # In regression every example's dual value has to find its end, so SDCA is done with none soon.
        return suits_interior_point(facts)
    hardness = facts.mean_squared_norm / (facts.penalty.strong_convexity * facts.rows)
    return facts.costs.is_bound_by_python and (facts.fit_intercept or hardness > _HARD_HINGE)


def _is_wide_text(facts: Facts) -> bool:
    """Whether the weights outnumber the dual values."""
    return facts.uses_numba and facts.is_sparse and facts.ranks == 1 and facts.features > facts.rows / 2


# Chunked methods.

# From this many multiply-adds in a product with the weights, chunks pay for their calls.
_LARGE_PRODUCT = 2e7
# From this many outputs, so does doing without a Hessian for each.
_MANY_OUTPUTS = 8


def works_in_chunks(facts: Facts) -> bool:
    is_wanted = _prefers_chunks(facts) or not whole_arrays_fit(facts)
    return is_wanted and can_work_in_chunks(facts) and chunk_bytes(facts) >= LEAST_CHUNK_BYTES


def can_work_in_chunks(facts: Facts) -> bool:
    loss, penalty = facts.loss, facts.penalty
    is_allowed = facts.method in ("auto", "newton") and not facts.has_sampler
    has_model = penalty.as_elastic_net() is not None and loss.is_convex and not loss.couples_outputs
    has_steps = facts.has_compiled_loss and loss.smoothness < math.inf
    return is_allowed and has_steps and not facts.has_free_weights and (penalty.is_quadratic or has_model)


def _prefers_chunks(facts: Facts) -> bool:
    if not facts.uses_numba:
        return True
    is_large = facts.counts.entries * facts.outputs >= _LARGE_PRODUCT and facts.outputs >= _MANY_OUTPUTS
    return is_large and facts.penalty.is_quadratic and (facts.loss.couples_outputs or not facts.is_sparse)


# General methods.

# The interior-point method is taken while a Hessian costs at most this many iterations of L-BFGS, or next to nothing.
_DEAREST_HESSIAN = 150
_NEXT_TO_NOTHING = 2e8


def suits_interior_point(facts: Facts) -> bool:
    tables = facts.penalty.tables(facts.features) if facts.loss.needs_smoothing else None
    if tables is None or tables.limits is not None or tables.groups is not None:
        return False
    if facts.has_free_weights:
        # The method of multipliers would seldom leave enough examples at a residual of 0 for a certificate.
        return facts.features <= MOST_FREE
    costs = facts.costs
    return costs.hessian(costs.num_rows) <= max(_DEAREST_HESSIAN * costs.iteration, _NEXT_TO_NOTHING)


def outputs_go_apart(facts: Facts) -> bool:
    """Whether the outputs' own paces gain more than sharing the passes over the data does."""
    loss, penalty = facts.loss, facts.penalty
    if facts.outputs == 1 or loss.couples_outputs or loss.has_constant_curvature or penalty.couples_outputs:
        return False
    return loss.needs_smoothing or not penalty.is_quadratic or facts.costs.affords_hessians
