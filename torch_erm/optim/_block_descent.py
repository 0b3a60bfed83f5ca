"""Proximal block coordinate descent on any smooth function."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels import Penalty
from torch_erm_kernels.reference.steps import proximal_step

from .. import _checks
from .._penalties import Box, checked_penalty, has_box, model_decrease, penalty_value
from .._problem import Problem, working_dtype
from ..errors import DivergenceError
from ..samplers._adaptive import AdaptiveSampler
from ..samplers._base import BaseSampler
from . import _block_rules
from ._base import BaseOptimizer, Closure, Metrics, run_closure
from ._block_rules import Rule
from ._smoothness import checked_smoothness, solve_semidefinite
from ._tracking import gradients_of

_MOST_DOUBLINGS = 200


class _Evaluation(NamedTuple):
    """The parameters as one vector, with the smooth part's gradient and, if a closure gave it, its value."""

    x: Tensor
    gradient: Tensor
    value: float | None


class BlockCoordinateDescent(BaseOptimizer):
    """Minimises a smooth function ``f``, convex or not, plus a separable penalty, a block of coordinates at a time.

    The coordinates are the entries of all parameters, in order. A step minimises, over its block ``S``,
    ``∇f·u + uᵀ M u / 2 + penalty(x + u)``. That lies above the objective, so no step goes uphill.

    Args:
        smoothness: The ``M`` with ``f(x + u) <= f(x) + ∇f·u + uᵀ M u / 2``: a number, a diagonal or a matrix. With
            ``None`` it is found by backtracking, and ``step`` needs a closure.
        rule: ``"full"``, ``"cyclic"``, ``"uniform"`` (a uniform subset), ``"importance"`` or ``"bucket"`` (by the
            diagonal of ``M``), ``"greedy"`` (the largest promised decrease), one of our samplers, or a function
            ``(iteration, x, gradient) -> indices``.
        block_size: The coordinates in a block, for the named rules. A greedy block is the best one for a diagonal
            ``M``; for a full matrix it is built up one best coordinate at a time.
        l1, l2, box: The penalty ``l1 ‖x‖₁ + (l2 / 2) ‖x‖²`` within ``(lower, upper)``. Groups may have their own.
        lr: Divides ``M``. Up to 1, the guarantee holds.
    """

    def __init__(
        self,
        params: Iterable[Tensor] | Iterable[dict[str, Any]],
        smoothness: Any = None,
        *,
        rule: Rule = "uniform",
        block_size: int = 1,
        l1: float = 0.0,
        l2: float = 0.0,
        box: Box | None = None,
        lr: float = 1.0,
        seed: int | None = None,
    ) -> None:
        super().__init__(params, {"lr": _checks.real("lr", lr), "l1": l1, "l2": l2, "box": box})
        self._tensors = [param for _, param in self._params() if param.requires_grad]
        if not self._tensors:
            raise ValueError("none of the parameters requires a gradient.")
        self._groups = [n for n, group in enumerate(self.param_groups) for p in group["params"] if p.requires_grad]
        self._widths = [param.numel() for param in self._tensors]
        self._penalties()
        count, like = sum(self._widths), self._flat(self._tensors)
        self._backtracks = smoothness is None
        diagonal, self._matrix = checked_smoothness(1.0 if smoothness is None else smoothness, like)
        self._memory["curvature"] = diagonal
        self._set_rule(rule, block_size, count, None if self._backtracks else diagonal.cpu().numpy(), seed)

    @classmethod
    def for_problem(
        cls,
        params: Iterable[Tensor],
        problem: Problem,
        sampler: BaseSampler | None = None,
        *,
        rule: Rule | None = None,
        block_size: int | None = None,
        box: Box | None = None,
        lr: float = 1.0,
        bound: str = "best",
        backend: str = "auto",
        seed: int | None = None,
    ) -> BlockCoordinateDescent:
        """Return compiled primal coordinate descent, in which a step costs the non-zeros of its block's columns.

        A coordinate is one feature, with all its outputs, so a ``sampler`` is over ``problem.num_features``. The
        intercept takes a step of its own once an epoch. It keeps a copy of X by columns.

        Args:
            rule: As in the constructor, and ``"importance"`` by default. Greedy rules and functions cost a pass a step.
            block_size: By default 1 on the CPU, and as many as the theory says are nearly free on a GPU.
            box: Limits on every weight, but not on the intercept.
        """
        from ._coordinate_descent import CoordinateDescent

        if sampler is not None and rule is not None:
            raise ValueError("give either sampler or rule, not both.")
        chosen = sampler if sampler is not None else rule
        return CoordinateDescent(params, problem, chosen, block_size, box, lr, bound, backend, seed)

    def step(self, closure: Closure | None = None) -> Any:
        """Update one block. The closure zeroes the gradients, computes ``f``, calls ``backward`` and returns ``f``."""
        if self._backtracks and closure is None:
            raise ValueError("step() needs a closure to find the smoothness by backtracking; or give smoothness.")
        for param, penalty in zip(self._tensors, self._penalties(), strict=True):
            if has_box(penalty):
                param.detach().clamp_(penalty.lower, penalty.upper)
        loss, here = self._evaluate(closure)
        block = self._select(here)
        if closure and self._backtracks:
            moved, decrease = self._backtrack(here, block, closure)
        else:
            moved, decrease = self._move(here, block)
        self._assign(moved)
        if isinstance(self.sampler, AdaptiveSampler):
            change = (moved - here.x)[block].abs() * self._memory["curvature"][block].sqrt()
            self.sampler._record(block.cpu().numpy(), change.cpu().numpy(), self.sampler._draws)
        self._cache["last"] = here, decrease
        self._count(1, len(block) / len(moved))
        return loss

    def stationarity(self, closure: Closure | None = None) -> float:
        """Return ``λ(x) = -L min_u [∇f·u + L ‖u‖² / 2 + penalty(x + u) - penalty(x)]``.

        That is ``‖∇f‖² / 2`` if there is no penalty, and 0 exactly at stationary points. ``L`` bounds the smoothness of
        any one block. It is taken at the current parameters with a closure or on a problem, and otherwise where the
        last step began.
        """
        return self._stationarity(self._last()[0] if closure is None else self._evaluate(closure)[1])

    def proportion(self) -> float:
        """Return ``θ(S, x)`` for the last step: the decrease that its block promised, divided by the stationarity."""
        here, decrease = self._last()
        stationarity = self._stationarity(here)
        return decrease / stationarity if stationarity else 0.0

    def forcing(self, optimum: float | None = None) -> float:
        """Return ``μ(x)``, the stationarity divided by the objective minus ``optimum``, where the last step began.

        That step cut the error at least by the factor ``1 - proportion() * forcing()``. Without ``optimum`` the gap of
        a problem, or else an optimum of 0, stands in for it.
        """
        here = self._last()[0]
        error = self._objective_of(here) - (self._optimum_bound() if optimum is None else optimum)
        return self._stationarity(here) / error if error > 0 else math.inf

    def metrics(self) -> Metrics:
        metrics = super().metrics()
        if "last" in self._cache:
            metrics |= {"stationarity": self.stationarity(), "proportion": self.proportion()}
            here = self._last()[0]
            if here.value is not None:
                metrics = {"objective": self._objective_of(here), **metrics, "forcing": self.forcing()}
        return metrics

    def _set_rule(self, rule: Rule, block_size: int, count: int, scores: Any, seed: int | None) -> None:
        self._block_size = _block_rules.block_size_of(rule, block_size, count)
        self._sampler = _block_rules.sampler_for(rule, count, self._block_size, scores, seed)
        self._rule = None if self.sampler is not None else rule

    def _signature(self) -> dict[str, Any]:
        rule = self._rule if isinstance(self._rule, str) else "function" if self._rule else type(self.sampler).__name__
        return {**super()._signature(), "rule": rule, "block_size": self._block_size}

    def _last(self) -> tuple[_Evaluation, float]:
        """Return where the last step began, and the decrease that its block promised."""
        self._require_a_step()
        last: tuple[_Evaluation, float] = self._cache["last"]
        return last

    def _require_a_step(self) -> None:
        if "last" not in self._cache:
            raise RuntimeError("this describes the last step, and there has been none yet.")

    def _optimum_bound(self) -> float:
        return 0.0

    def _objective_of(self, here: _Evaluation) -> float:
        if here.value is None:
            raise RuntimeError("the objective is not known, because step() was given no closure.")
        return here.value + sum(map(penalty_value, self._penalties(), here.x.split(self._widths)))

    def _penalties(self) -> list[Penalty]:
        penalties = [checked_penalty(group["l1"], group["l2"], group["box"]) for group in self.param_groups]
        return [penalties[place] for place in self._groups]

    def _by_parameter(self, function: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        parts = (vector.split(self._widths) for vector in vectors)
        return torch.cat([function(*each) for each in zip(*parts, self._penalties(), strict=True)])

    def _option(self, values: list[float]) -> Tensor:
        """Spread one number for each parameter over its coordinates."""
        like = self._memory["curvature"]
        return torch.cat([like.new_full((width,), value) for value, width in zip(values, self._widths, strict=True)])

    def _flat(self, tensors: Iterable[Tensor]) -> Tensor:
        device = self._tensors[0].device
        return torch.cat([each.detach().to_dense().reshape(-1).to(device, working_dtype(device)) for each in tensors])

    def _assign(self, x: Tensor) -> None:
        for param, part in zip(self._tensors, x.split(self._widths), strict=True):
            param.detach().copy_(part.view_as(param))

    def _evaluate(self, closure: Closure | None) -> tuple[Any, _Evaluation]:
        loss = run_closure(closure)
        gradients = [param.grad for param in self._tensors]
        if all(gradient is None for gradient in gradients):
            if not (isinstance(loss, Tensor) and loss.requires_grad):
                raise RuntimeError("no parameter has a gradient: call backward() before step(), or in the closure.")
            gradients = gradients_of(loss, self._tensors)
        pairs = zip(self._tensors, gradients, strict=True)
        gradient = self._flat(torch.zeros_like(param) if found is None else found for param, found in pairs)
        self._require_finite(gradient)
        self._memory["curvature"] = self._memory["curvature"].to(gradient.device)
        return loss, _Evaluation(self._flat(self._tensors), gradient, None if loss is None else _as_float(loss))

    def _is_smooth(self) -> bool:
        return not any(penalty.l1 or has_box(penalty) for penalty in self._penalties())

    def _select(self, here: _Evaluation) -> Tensor:
        x, gradient, _ = here
        if self.sampler is not None:
            block = np.unique(next(iter(self._draws(1))).batches.members)
        elif callable(self._rule):
            block = _block_rules.checked_block(self._rule(self.iterations, x.clone(), gradient.clone()), len(x))
        elif self._rule != "greedy":
            block = _block_rules.cyclic_blocks(self.iterations, 1, self._block_size, len(x))
        elif self._matrix is not None and self._block_size > 1 and self._is_smooth():
            l2 = self._option([penalty.l2 for penalty in self._penalties()])
            return _block_rules.forward_selection(gradient + l2 * x, self._matrix.to(x) + l2.diag(), self._block_size)
        else:
            coupled = self._matrix is not None and self._block_size > 1
            curvature = torch.full_like(x, self._block_smoothness()) if coupled else self._memory["curvature"]
            return self._by_parameter(model_decrease, x, gradient, curvature).topk(self._block_size).indices
        return torch.from_numpy(block).to(x.device)

    def _move(self, here: _Evaluation, block: Tensor) -> tuple[Tensor, float]:
        """Return the new point, and the decrease that the model promises."""
        x, gradient, _ = here
        lr = self._option([float(self.param_groups[place]["lr"]) for place in self._groups])
        block = block[lr[block] > 0]
        moved, curvature = x.clone(), self._memory["curvature"] / lr
        if self._matrix is not None and len(block) > 1:
            roots = lr[block].sqrt()
            matrix = self._matrix.to(x)[block][:, block] / torch.outer(roots, roots)
            if self._is_smooth():
                l2 = self._option([penalty.l2 for penalty in self._penalties()])[block]
                slope = gradient[block] + l2 * x[block]
                step = solve_semidefinite(matrix + l2.diag(), -slope)
                moved[block] += step
                return moved, -float(slope @ step) / 2
            # A proximal step needs a diagonal that lies above the block's matrix.
            curvature[block] = torch.linalg.eigvalsh(matrix)[-1]
        moved[block] = self._by_parameter(proximal_step, x, gradient, curvature)[block]
        return moved, float(self._by_parameter(model_decrease, x, gradient, curvature)[block].sum())

    def _backtrack(self, here: _Evaluation, block: Tensor, closure: Closure) -> tuple[Tensor, float]:
        """Halve the block's smoothness, then double it until the model lies above the function at the new point."""
        x, gradient, value = here
        if value is None:
            raise ValueError("the closure must return the loss, for backtracking.")
        curvature = self._memory["curvature"]
        # A single coordinate has a smoothness of its own; larger blocks share one.
        shared = block if self._block_size == len(block) == 1 else slice(None)
        noise = 8 * max(torch.finfo(param.dtype).eps for param in self._tensors) * abs(value)
        # A decrease that is lost in rounding could not show a smoothness to be too small.
        if self._move(here, block)[1] > 16 * noise:
            curvature[shared] /= 2
        try:
            for _ in range(_MOST_DOUBLINGS):
                moved, decrease = self._move(here, block)
                self._assign(moved)
                step = self._flat(self._tensors) - x
                if not step.any():
                    return moved, decrease
                if _as_float(run_closure(closure)) <= value + float(step @ (gradient + curvature * step / 2)) + noise:
                    return moved, decrease
                curvature[shared] *= 2
        finally:
            self._assign(x)
        raise DivergenceError(
            "backtracking found no step that goes downhill. The closure must be smooth and repeatable."
        )

    def _block_smoothness(self) -> float:
        """Return ``L``, a bound on the largest eigenvalue of any block of ``M``."""
        diagonal = self._memory["curvature"]
        if self._matrix is None or self._block_size == 1:
            return float(diagonal.max()) or 1.0
        if "spectral_norm" not in self._cache:
            self._cache["spectral_norm"] = float(torch.linalg.eigvalsh(self._matrix)[-1])
        return min(self._cache["spectral_norm"], float(diagonal.topk(self._block_size).values.sum())) or 1.0

    def _stationarity(self, here: _Evaluation) -> float:
        smoothness = self._block_smoothness()
        decrease = self._by_parameter(model_decrease, here.x, here.gradient, torch.full_like(here.x, smoothness))
        return smoothness * float(decrease.sum())


def _as_float(loss: Any) -> float:
    return float(loss.detach() if isinstance(loss, Tensor) else loss)
