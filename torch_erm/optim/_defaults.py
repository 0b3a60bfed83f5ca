"""The sampler that an optimizer gets when it is given none."""

from __future__ import annotations

from .._problem import Problem
from ..samplers._base import BaseSampler
from ..samplers._bucket import BucketSampler
from ..samplers._importance import ImportanceSampler
from ..theory._steps import free_batch_size, ridge, row_design


def steps_one_by_one(problem: Problem, backend: str) -> bool:
    """Tell whether a step costs only its arithmetic. Elsewhere it also costs launches, and batches must be large."""
    return problem.device.type == "cpu" and backend in ("auto", "numba")


def default_sampler(problem: Problem, backend: str, seed: int | None) -> BaseSampler:
    if steps_one_by_one(problem, backend):
        return ImportanceSampler.for_problem(problem, 1, seed=seed)
    return BucketSampler.for_problem(problem, free_batch_size(row_design(problem), ridge(problem)), seed=seed)
