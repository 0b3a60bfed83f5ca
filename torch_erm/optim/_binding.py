"""The tie between a linear model's parameters and a problem."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_erm_kernels import Backend, Penalty, get_backend

from .. import _duality
from .._problem import Problem, require_problem
from ._defaults import steps_one_by_one


class Assessment(NamedTuple):
    """The objective, a lower bound on the optimum, and their difference. Without convexity the gap is infinite."""

    objective: float
    dual: float
    gap: float


class Binding:
    """Finds the weight and the bias among ``params``, and converts them to and from the kernels' form."""

    def __init__(
        self, params: Iterable[Tensor], problem: Problem, backend: str, penalty: Penalty | None = None
    ) -> None:
        require_problem(problem)
        self.problem, self.backend_name, self.penalty = problem, backend, penalty or problem._penalty
        self.backend: Backend = get_backend(backend, problem.device)
        if isinstance(params, torch.nn.Module):
            raise TypeError("params must be the model's tensors, as from model.parameters(), and not the model.")
        tensors = [params] if isinstance(params, Tensor) else list(params)
        if not all(isinstance(tensor, Tensor) for tensor in tensors):
            raise TypeError("params must be the model's tensors: for_problem sets up the parameter groups itself.")
        k, d = problem.num_outputs, problem.num_features
        weight_shapes, bias_shapes = [(k, d), (d, k), *[(d,)] * (k == 1)], [(k,), (1, k), *[()] * (k == 1)]
        for weight, *bias in (tensors, tensors[::-1]) if tensors else ():
            fits = [tuple(each.shape) in bias_shapes for each in bias] == [True] * problem.fit_intercept
            if fits and tuple(weight.shape) in weight_shapes:
                self.weight, self.bias = weight, bias[0] if bias else None
                break
        else:
            raise ValueError(
                f"params have shapes {[tuple(tensor.shape) for tensor in tensors]}, but the problem needs those of "
                f"nn.Linear({d}, {k}, bias={problem.fit_intercept}), as it has fit_intercept={problem.fit_intercept}."
            )
        # A square weight is taken to be laid out as in nn.Linear.
        self._outputs_first = tuple(self.weight.shape) == (k, d)

    def __getstate__(self) -> dict[str, Any]:
        # The back end is a module, which cannot be pickled.
        return {**vars(self), "backend": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, backend=get_backend(state["backend_name"], state["problem"].device))

    @property
    def steps_one_by_one(self) -> bool:
        return steps_one_by_one(self.problem, self.backend_name)

    @property
    def params(self) -> list[Tensor]:
        return [self.weight] if self.bias is None else [self.weight, self.bias]

    def by_feature(self, tensor: Tensor) -> Tensor:
        """Return a features × outputs view of a tensor that is shaped like the weight."""
        return tensor.detach().T if self._outputs_first else tensor.detach().view(self.problem.num_features, -1)

    def working(self, tensor: Tensor) -> Tensor:
        """Return the tensor as the kernels want it. It is a copy only if it has to be."""
        return tensor.detach().to(self.problem._examples.mass).contiguous()

    def zeros(self, *shape: int) -> Tensor:
        return self.problem._examples.mass.new_zeros(shape)

    def read(self) -> tuple[Tensor, Tensor]:
        bias = self.zeros(self.problem.num_outputs) if self.bias is None else self.working(self.bias).view(-1)
        return self.working(self.by_feature(self.weight)), bias

    def write(self, weight: Tensor, bias: Tensor) -> None:
        self.by_feature(self.weight).copy_(weight)
        self.write_bias(bias)

    def write_bias(self, bias: Tensor) -> None:
        if self.bias is not None:
            self.bias.detach().copy_(bias.view_as(self.bias))

    def evaluate(self, weight: Tensor, bias: Tensor, predictions: Tensor | None = None) -> _duality.Point:
        return _duality.evaluate(self.problem, self.backend, self.penalty, weight, bias, predictions)

    def gradient(self, point: _duality.Point) -> tuple[Tensor, Tensor]:
        """Return the data term's gradient in the weight and in the bias, which is 0 if there is none."""
        problem = self.problem
        by_bias = problem._sum_over_ranks(problem._examples.mass @ point.derivative) * problem.fit_intercept
        return _duality.correlation(problem, self.backend, point.derivative), by_bias

    def lower_bound(self, *candidates: Tensor) -> float:
        """Return the best bound that any of these dual values proves."""
        if not self.problem.loss.is_convex:
            return -torch.inf
        return max(_duality.lower_bound(self.problem, self.backend, self.penalty, duals) for duals in candidates)

    def assessment(self, objective: float, bound: float) -> Assessment:
        gap = max(objective - bound, 0.0) + _duality.rounding_allowance(self.problem, objective)
        return Assessment(objective, bound, gap)
