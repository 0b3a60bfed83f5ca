"""The methods that ``solve`` knows by name."""

from __future__ import annotations

from typing import NamedTuple

from .._core._objective import Start
from .._core._problem import Problem, objective_of, restated
from .._methods._choice import full_pass_method
from .._methods._interface import Method
from ..optim._as_methods import DualEpochs, DualFreeEpochs, Epochs, parameters_at
from ..optim._block_descent import BlockCoordinateDescent
from ..optim._dfsdca import DFSDCA
from ..optim._sdca import SDCA
from ..samplers._adaptive import AdaptiveSampler
from ..samplers._base import BaseSampler
from ._start import rough_start

METHODS = ("auto", "sdca", "adasdca", "adasdca+", "dfsdca", "coordinate_descent", "newton")


class Options(NamedTuple):
    backend: str
    seed: int
    sampler: BaseSampler | None
    # Whether arrays over all examples and outputs are within the memory allowed.
    fits_whole: bool = True


def build(problem: Problem, method: str, options: Options, start: Start | None, tol: float) -> Method:
    backend, seed, sampler, _ = options
    objective = objective_of(problem).on(backend)
    if method == "newton":
        return full_pass_method(objective, start or rough_start(objective, seed), tol, seed)
    if objective.room is not None:
        problem = restated(problem, objective.but(room=None))
    params = parameters_at(start or objective.cold_start(), problem.fit_intercept)
    if method == "coordinate_descent":
        return Epochs(BlockCoordinateDescent.for_problem(params, problem, sampler, backend=backend, seed=seed))
    if method == "dfsdca":
        return DualFreeEpochs(DFSDCA.for_problem(params, problem, sampler, backend=backend, seed=seed), start)
    if method.startswith("adasdca"):
        sampler = AdaptiveSampler.for_problem(problem, 1, rule="exact" if method == "adasdca" else "residue", seed=seed)
    return DualEpochs(SDCA(params, problem, sampler, backend=backend, seed=seed), start)
