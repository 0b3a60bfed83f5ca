"""The dfSDCA step in an autograd loop, for any kind of dual memory.

With residues ``Δ_j = ∇loss_j + α_j``, a tracked backward pass leaves ``G = Σ_j x_j Δ_j / (n p_j)`` in ``.grad``. Beside
the duals we keep their image ``m = -Xᵀα / n``, and step by

    w -= lr (G + m + λ w),    m += θ G,    α_j -= θ Δ_j / p_j,    θ = lr λ.

Where ``w = Xᵀα / (λ n)``, the term ``m + λ w`` is 0 and this is the thesis's update. From any other start it shrinks by
``1 - θ`` in each step, and for a parameter with no penalty it steers to the right optimum.
"""

from __future__ import annotations

import math
import warnings
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .. import _checks
from ..samplers._adaptive import AdaptiveSampler
from ..samplers._draw import Draw
from . import _tracking
from ._base import BaseOptimizer, Closure, Metrics, own_state, run_closure
from ._tracking import Tracked

# With sparse gradients, each step clears the start's remainder from at least this many weights.
_SMALLEST_SWEEP = 4096


class DualFreeOptimizer(BaseOptimizer):
    # Makes GradScaler hand its scale to step(), where it can be refused, and not unscale .grad alone.
    _step_supports_amp_scaling = True

    def __init__(
        self, params: Any, num_examples: int, lr: float, weight_decay: float, process_group: dist.ProcessGroup | None
    ) -> None:
        self.num_examples = _checks.integer("num_examples", num_examples)
        self.process_group = process_group
        super().__init__(
            params, {"lr": _checks.real("lr", lr), "weight_decay": _checks.real("weight_decay", weight_decay)}
        )
        self._theta()

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._cache.pop("tracked", None)
        if not set_to_none:
            return super().zero_grad(set_to_none)
        # torch's own version spends longer in its wrappers than a small model does in its step.
        for _, param in self._params():
            param.grad = None
        return None

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step on the batch that was last tracked and sent backward."""
        if hasattr(self, "found_inf"):
            raise RuntimeError(
                f"{type(self).__name__} does not work with GradScaler, whose scale would enter the dual values. "
                "Use bfloat16 autocast, which needs no scaler."
            )
        loss = run_closure(closure)
        tracked: Tracked | None = self._cache.pop("tracked", None)
        if tracked is None or tracked.gradients is None:
            raise RuntimeError(
                "step() needs a backward() through the value that track() returned, since the last step."
            )
        group, theta = self._group_of(tracked.draw), self._theta()
        with torch.no_grad():
            # The ranks share their gradients, and so fail together.
            suspects = [tracked.shares] if group is None else [g for g in tracked.gradients if g is not None]
            self._require_finite(*map(_tracking.entries_of, suspects))
            _tracking.require_expected_gradients(tracked, self._tensors(), group)
            self._step_duals(tracked, theta, group)
            for place, ((options, param), gradient) in enumerate(zip(self._params(), tracked.gradients, strict=True)):
                if param.requires_grad:
                    self._step_parameter(place, param, gradient, options, theta)
        self._count(1, tracked.draw.index.shape[0] * (1 if group is None else group.size()) / self.num_examples)
        self._after_step(tracked)
        if tracked.complaint:
            warnings.warn(tracked.complaint, stacklevel=3)
        return loss

    def metrics(self) -> Metrics:
        recent = {"residues": self._memory["residue_norms"]} if "residue_norms" in self._memory else {}
        return {**recent, **super().metrics(), "step_size": self._theta()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        owner = own_state(state_dict).get("memory", {}).get("owner")
        if owner is not None:
            self._require_owner(owner)
        super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "process_group": None}

    def _group_or_world(self) -> dist.ProcessGroup | None:
        return self.process_group or (dist.group.WORLD if dist.is_available() and dist.is_initialized() else None)

    def _require_owner(self, owner: list[int]) -> None:
        group = self._group_or_world()
        if group is None or [group.rank(), group.size()] != owner:
            raise ValueError(
                f"optimizer state holds the dual values of rank {owner[0]} of {owner[1]} alone. "
                "With a sampler that gives each rank its own examples, every rank saves and loads its own state."
            )

    def _signature(self) -> dict[str, Any]:
        return {**super()._signature(), "num_examples": self.num_examples}

    def _sized_memory(self) -> set[str]:
        return set() if self._binding is None else {"duals", "residue_norms"}

    def _tensors(self) -> list[Tensor]:
        return [param for _, param in self._params()]

    def _theta(self) -> float:
        steps = [float(group["lr"]) * group["weight_decay"] for group in self.param_groups if group["weight_decay"] > 0]
        if not steps:
            raise ValueError("weight_decay must be above 0 in at least one group: the dual step is lr * weight_decay.")
        return float(min(steps))

    def _group_of(self, draw: Draw) -> dist.ProcessGroup | None:
        """Return the ranks over which gradients are averaged, if there are several."""
        ranks, group = 1 if draw.origin is None else int(draw.origin.world_size), self.process_group
        if ranks > 1:
            group = self._group_or_world()
            if group is None or group.size() != ranks:
                raise RuntimeError(f"the sampler has world_size={ranks}, but there is no process group of that size.")
        return group

    def _slot(self, name: str, shape: tuple[int, ...], like: Tensor) -> Tensor:
        """Return a tensor of the memory, made on first use, and on the device of ``like``."""
        if name not in self._memory:
            self._memory[name] = like.new_zeros(shape, dtype=torch.promote_types(like.dtype, torch.float32))
        elif self._memory[name].device != like.device:
            self._memory[name] = self._memory[name].to(like.device)
        tensor: Tensor = self._memory[name]
        if tensor.shape != shape:
            raise ValueError(f"the memory of {name} has shape {tuple(tensor.shape)}, but this batch needs {shape}.")
        return tensor

    def _is_due_for_audit(self) -> bool:
        return self.iterations & (self.iterations - 1) == 0

    def _await_step(self, tracked: Tracked) -> None:
        """Register a batch from within its backward pass."""
        params = self._tensors()
        _tracking.require_fresh_gradients(params, self._cache.get("tracked"))
        _tracking.keep_gradients_after_backward(tracked, params)
        self._cache["tracked"] = tracked

    def _after_step(self, tracked: Tracked) -> None:
        pass

    def _step_duals(self, tracked: Tracked, theta: float, group: dist.ProcessGroup | None) -> None:
        rows, shares, origin = tracked.rows, tracked.shares, tracked.draw.origin
        owned = group is not None and origin is not None and origin.exclusive and origin.world_size > 1
        if owned and group is not None:
            self._memory["owner"] = [group.rank(), group.size()]
        elif "owner" in self._memory:
            raise RuntimeError("each rank holds only its own examples' dual values, so the sampler cannot be changed.")
        elif group is not None:
            rows, shares = _tracking.gather_from_ranks(rows, shares, group)
        duals = self._memory["duals"]
        duals.index_add_(0, rows, shares, alpha=-theta * self.num_examples / (1 if group is None else group.size()))
        # With a problem, the log gets exact residues.
        if self._binding is None or isinstance(self.sampler, AdaptiveSampler):
            norms = torch.linalg.vector_norm(tracked.residues, dim=1).mul_(tracked.residue_scale)
            self._slot("residue_norms", duals.shape[:1], duals).index_copy_(0, tracked.rows, norms)

    def _step_parameter(
        self, place: int, param: Tensor, tracked: Tensor | None, options: dict[str, Any], theta: float
    ) -> None:
        lr, decay = float(options["lr"]), options["weight_decay"]
        memory = self._slot(f"gradient_memory.{place}", param.shape, param)
        gradient = param.grad
        if gradient is not None and gradient.is_sparse and decay > 0 and math.isclose(lr * decay, theta):
            self._sweep(place, param, memory, decay, theta, gradient._nnz())
        else:
            param.sub_(torch.add(memory, param, alpha=decay), alpha=lr)
        # The step may be clipped, but the memory has to follow the duals exactly.
        if gradient is not None:
            param.sub_(gradient, alpha=lr)
        if tracked is not None:
            memory.add_(tracked.to(memory.dtype), alpha=theta)

    def _sweep(self, place: int, param: Tensor, memory: Tensor, decay: float, theta: float, touched: int) -> None:
        """Shrink ``m + λ w`` on one slice of rows, by as much as it would have shrunk since that slice's last turn."""
        rows = len(param)
        length = min(rows, max(touched, _SMALLEST_SWEEP * rows // param.numel(), 1))
        start = self._memory.get(f"sweep.{place}", 0)
        self._memory[f"sweep.{place}"] = start + length if start + length < rows else 0
        part = param[start : start + length]
        shrinkage = -math.expm1(math.log1p(-theta) * rows / length) if theta < 1 else theta
        part.sub_(torch.add(memory[start : start + length], part, alpha=decay), alpha=shrinkage / decay)
