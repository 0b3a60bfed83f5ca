"""Block coordinate descent on a problem, in the kernels."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels import Batches, Penalty

from .. import _checks
from .._duality import Point
from .._penalties import Box, checked_penalty, has_box, model_decrease, penalty_value
from .._problem import Problem
from ..data._matrix import transposed
from ..samplers._adaptive import AdaptiveSampler
from ..theory._design import Design
from ..theory._laws import AnySet
from ..theory._steps import best_eso, free_batch_size
from . import _block_rules
from ._base import BaseOptimizer, Closure, run_closure
from ._binding import Binding
from ._block_descent import BlockCoordinateDescent, _Evaluation
from ._block_rules import Rule


class CoordinateDescent(BlockCoordinateDescent):
    """What ``BlockCoordinateDescent.for_problem`` returns. It holds the weight and ``X w + b`` in full precision."""

    def __init__(
        self,
        params: Iterable[Tensor],
        problem: Problem,
        rule: Rule | None,
        block_size: int | None,
        box: Box | None,
        lr: float,
        bound: str,
        backend: str,
        seed: int | None,
    ) -> None:
        binding = Binding(params, problem, backend)
        binding.penalty = checked_penalty(problem.l1, problem.l2, box)
        smoothness, d = problem.loss.smoothness, problem.num_features
        problem._require_whole("BlockCoordinateDescent")
        if smoothness == math.inf:
            raise ValueError("BlockCoordinateDescent needs a smooth loss, and the hinge is not. Use SDCA.")
        BaseOptimizer.__init__(self, binding.params, {"lr": _checks.real("lr", lr)})
        self._binding = binding
        self._columns = problem._examples._replace(matrix=transposed(problem._examples.matrix))
        host = self._columns.matrix.to("cpu")
        self._column_lengths = np.diff(host.indptr.numpy())
        design, ridge = Design.of_columns(problem, host), problem.l2 / smoothness
        serial = binding.steps_one_by_one
        if block_size is None:
            block_size = 1 if serial or callable(rule) else free_batch_size(design, ridge)
        scores = design.norms + (ridge or design.norms.mean())
        self._set_rule(("importance" if serial else "bucket") if rule is None else rule, block_size, d, scores, seed)
        law = AnySet(np.ones(d), self._block_size) if self.sampler is None else self.sampler._law().counted_once()
        values = best_eso(law, design, ridge or float(design.norms.mean()) or 1.0, bound)
        self._memory |= {
            "curvature": binding.working(torch.from_numpy(values * smoothness)),
            "weight": binding.zeros(d, problem.num_outputs),
            "bias": binding.zeros(problem.num_outputs),
            "predictions": binding.zeros(problem.num_examples, problem.num_outputs),
        }

    def step(self, closure: Closure | None = None) -> Any:
        loss = run_closure(closure)
        binding = self._bound()
        # Comparing the parameters costs O(d), so within an epoch it is done only if they show signs of a change.
        if self._cache.get("versions") != self._versions() or self.iterations % self._epoch_length() == 0:
            self._follow_parameters()
        self._run(1)
        block = self._cache["last"][0]
        moved = self._memory["weight"][block]
        self._require_finite(moved, self._memory["bias"])
        binding.by_feature(binding.weight)[block.to(binding.weight.device)] = moved.to(binding.weight)
        binding.write_bias(self._memory["bias"])
        self._cache["versions"] = self._versions()
        return loss

    def epoch(self) -> None:
        self._follow_parameters()
        self._run(self._epoch_length())
        self._require_finite(self._memory["weight"], self._memory["bias"])
        self._bound().write(self._memory["weight"], self._memory["bias"])

    def stationarity(self, closure: Closure | None = None) -> float:
        return self._stationarity(self._evaluation_of(self._point()))

    def _signature(self) -> dict[str, Any]:
        return {**super()._signature(), "kind": "BlockCoordinateDescent.for_problem"}

    def _versions(self) -> list[int]:
        return [number for param in self._bound().params for number in (param._version, param.data_ptr())]

    def _epoch_length(self) -> int:
        return -(-len(self._column_lengths) // self._block_size) if self.sampler is None else len(self.sampler)

    def _follow_parameters(self) -> None:
        """Start from the parameters, unless they are just what was last written to them."""
        binding, memory = self._bound(), self._memory
        weight, bias = binding.read()
        if has_box(binding.penalty):
            weight = weight.clamp(binding.penalty.lower, binding.penalty.upper)
        # Without a branch on the outcome, which would stall a GPU.
        for name, current in (("weight", weight), ("bias", bias)):
            kept = memory[name].to(binding.weight.dtype) == current.to(binding.weight.dtype)
            change = torch.where(kept, 0.0, current - memory[name])
            memory[name].copy_(torch.where(kept, memory[name], current))
            if not change.is_cpu or change.any():
                matrix = binding.problem._examples.matrix
                memory["predictions"] += change if name == "bias" else binding.backend.gather(matrix, change)
        binding.write(memory["weight"], memory["bias"])

    def _run(self, steps: int) -> None:
        binding, memory, length = self._bound(), self._memory, self._epoch_length()
        lr = float(self.param_groups[0]["lr"])
        if self._cache.get("lr") != lr:
            # A huge curvature stands in for an lr of 0.
            self._cache |= {"lr": lr, "curvature": memory["curvature"] / max(lr, 1e-30)}
        while steps:
            if self.iterations % length == 0 and binding.problem.fit_intercept:
                self._step_intercept(lr)
            # The very last step runs apart, so that proportion() can find where it began.
            count = max(1, min(steps - 1, length - self.iterations % length))
            for batches in self._blocks(count):
                adaptive = isinstance(self.sampler, AdaptiveSampler)
                if steps == 1 or adaptive:
                    block = torch.from_numpy(np.unique(batches.members)).to(memory["weight"].device, non_blocking=True)
                    self._cache["last"] = block, memory["weight"][block]
                arguments = memory["weight"], memory["predictions"], self._cache["curvature"], binding.penalty
                binding.backend.coordinate_steps(self._columns, batches, *arguments)
                if isinstance(self.sampler, AdaptiveSampler):
                    change = (memory["weight"][block] - self._cache["last"][1]).norm(dim=1)
                    scores = (change * memory["curvature"][block].sqrt()).nan_to_num().cpu().numpy()
                    self.sampler._record(block.cpu().numpy(), scores, self.sampler._draws)
                visited = int(self._column_lengths[batches.members].sum())
                self._count(batches.num_batches, visited / max(len(self._columns.matrix.values), 1))
            steps -= count

    def _step_intercept(self, lr: float) -> None:
        binding, memory = self._bound(), self._memory
        derivative = binding.backend.loss_terms(self._columns, memory["predictions"]).derivative
        step = (self._columns.mass @ derivative) * (lr / binding.problem.loss.smoothness)
        memory["bias"] -= step
        memory["predictions"] -= step

    def _blocks(self, count: int) -> Iterator[Batches]:
        d, size = len(self._column_lengths), self._block_size
        if self.sampler is not None:
            yield from (drawn.batches for drawn in self._draws(count))
        elif self._rule in ("full", "cyclic"):
            yield Batches.of_size(_block_rules.cyclic_blocks(self.iterations, count, size, d), size)
        else:
            for _ in range(count):
                block = self._choose_by_gradient()
                yield Batches.of_size(block, len(block))

    def _choose_by_gradient(self) -> Any:
        binding, memory = self._bound(), self._memory
        weight = memory["weight"]
        gradient = binding.gradient(binding.evaluate(weight, memory["bias"], memory["predictions"]))[0]
        if callable(self._rule):
            block = self._rule(self.iterations, weight.squeeze(1).clone(), gradient.squeeze(1))
            return _block_rules.checked_block(block, len(weight), self._block_size)
        gains = model_decrease(weight, gradient, memory["curvature"][:, None], binding.penalty).sum(1)
        return gains.topk(self._block_size).indices.cpu().numpy()

    def _evaluation_of(self, point: Point) -> _Evaluation:
        """Stack the bias under the weight, as one more coordinate."""
        binding = self._bound()
        by_weight, by_bias = binding.gradient(point)
        value = point.objective - penalty_value(binding.penalty, point.weight)
        return _Evaluation(torch.cat([point.weight, point.bias[None]]), torch.cat([by_weight, by_bias[None]]), value)

    def _last(self) -> tuple[_Evaluation, float]:
        binding, memory = self._bound(), self._memory
        self._require_a_step()
        block, before = self._cache["last"]
        weight = memory["weight"].clone()
        weight[block] = before
        here = self._evaluation_of(binding.evaluate(weight, memory["bias"]))
        gains = model_decrease(weight, here.gradient[:-1], self._cache["curvature"][:, None], binding.penalty)
        return here, float(gains[block].sum())

    def _objective_of(self, here: _Evaluation) -> float:
        return (here.value or 0.0) + penalty_value(self._bound().penalty, here.x[:-1])

    def _optimum_bound(self) -> float:
        return max(self._assess(self._point()).dual, 0.0)

    def _stationarity(self, here: _Evaluation) -> float:
        smoothness = self._memory["curvature"].max().clamp(min=1e-30)
        by_weight = model_decrease(here.x[:-1], here.gradient[:-1], smoothness, self._bound().penalty)
        by_bias = model_decrease(here.x[-1], here.gradient[-1], smoothness, Penalty())
        return float(smoothness * (by_weight.sum() + by_bias.sum()))
