"""The back end and the sampler that an optimizer gets when it is given none."""

from __future__ import annotations

from .._loss import is_compiled
from .._problem import Problem
from ..samplers._base import BaseSampler
from ..samplers._bucket import BucketSampler
from ..samplers._importance import ImportanceSampler
from ..theory._steps import free_batch_size, ridge, row_design


def step_backend(problem: Problem, backend: str) -> str:
    if is_compiled(problem.loss):
        return backend
    if backend in ("numba", "triton"):
        raise ValueError(f"backend={backend!r} has no steps for the {problem.loss.name} loss; use 'auto' or 'torch'.")
    return "torch" if backend == "auto" else backend


def steps_one_by_one(problem: Problem, backend: str) -> bool:
    """Tell whether a step costs only its arithmetic. Elsewhere it also costs launches, and batches must be large."""
    return problem.device.type == "cpu" and backend in ("auto", "numba") and is_compiled(problem.loss)


def default_sampler(problem: Problem, backend: str, seed: int | None) -> BaseSampler:
    if steps_one_by_one(problem, backend):
        return ImportanceSampler.for_problem(problem, 1, seed=seed)
    return BucketSampler.for_problem(problem, free_batch_size(row_design(problem), ridge(problem)), seed=seed)
