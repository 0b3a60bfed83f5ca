"""The methods that ``solve`` knows by name."""

from __future__ import annotations

from typing import NamedTuple

from .._problem import Problem
from ..optim._base import BaseOptimizer
from ..optim._block_descent import BlockCoordinateDescent
from ..optim._defaults import steps_one_by_one
from ..optim._dfsdca import DFSDCA
from ..optim._newton.smooth import QuasiNewton
from ..optim._newton.sparse import ProximalNewton
from ..optim._sdca import SDCA
from ..samplers._adaptive import AdaptiveSampler
from ..samplers._base import BaseSampler
from ._start import Start, cold_start, rough_start

METHODS = ("auto", "sdca", "adasdca", "adasdca+", "dfsdca", "coordinate_descent", "newton")


class Options(NamedTuple):
    backend: str
    seed: int
    sampler: BaseSampler | None


def build(problem: Problem, method: str, options: Options, start: Start | None) -> BaseOptimizer:
    """Return the named method's optimizer, on parameters of its own."""
    backend, seed, sampler = options
    if method == "newton" and not steps_one_by_one(problem, backend):
        raise ValueError("method='newton' runs on the CPU alone, with backend='numba'.")
    is_smooth_newton = method == "newton" and problem.l1 == 0
    weight, bias = start or (rough_start(problem, seed) if is_smooth_newton else cold_start(problem))
    params = [weight.clone().T, bias.clone()][: 1 + problem.fit_intercept]
    if method == "newton":
        return QuasiNewton(params, problem, seed) if is_smooth_newton else ProximalNewton(params, problem)
    if method == "coordinate_descent":
        return BlockCoordinateDescent.for_problem(params, problem, sampler, backend=backend, seed=seed)
    if method.startswith("adasdca"):
        sampler = AdaptiveSampler.for_problem(problem, 1, rule="exact" if method == "adasdca" else "residue", seed=seed)
    kind: type[DFSDCA | SDCA] = DFSDCA if method == "dfsdca" else SDCA
    optimizer = kind.for_problem(params, problem, sampler, backend=backend, seed=seed)
    if isinstance(optimizer, SDCA):
        optimizer._run_whole_epochs()
    if start is not None:
        optimizer._warm_start(*start)
    return optimizer
