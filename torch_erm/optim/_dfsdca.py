"""Dual-free SDCA for linear models."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_erm_kernels.interface import DfsdcaSettings, DfsdcaState

from .. import _checks
from .._duality import Point
from .._problem import Problem
from ..samplers._adaptive import AdaptiveSampler
from ..samplers._base import BaseSampler
from ..samplers._draw import Draw, check_draw
from ..theory._steps import importance_scores, intercept_scale, law_for, require_reachable, step_size
from . import _tracking
from ._base import require_one_rank
from ._binding import Binding
from ._defaults import default_sampler
from ._dual_free import DualFreeOptimizer
from ._tracking import Tracked


class DFSDCA(DualFreeOptimizer):
    """Dual-free SDCA: minimises the mean loss plus ``(weight_decay / 2) ‖w‖²`` at a linear rate, with a constant step.

    It keeps one dual value for each example and output, so the model's output must be linear in the parameters, as
    with ``nn.Linear`` or ``nn.EmbeddingBag``, and an example's features must be the same each time. For any other
    model use ``ModuleDFSDCA``. The loss can be anything written in torch::

        output = optimizer.track(model(x), draw)
        F.cross_entropy(output, target).backward()  # the plain batch mean
        optimizer.step()

    Args:
        lr: The step on the weights. The dual step θ is ``lr * weight_decay``. ``for_problem`` finds a safe one.
        weight_decay: The L2 penalty. A parameter group may set it to 0, as for a bias.
        process_group: The ranks that average gradients. The default is all of them if the sampler has a ``world_size``.
    """

    def __init__(
        self,
        params: Iterable[Tensor] | Iterable[dict[str, Any]],
        num_examples: int,
        lr: float,
        weight_decay: float,
        *,
        process_group: dist.ProcessGroup | None = None,
    ) -> None:
        super().__init__(params, num_examples, lr, weight_decay, process_group)

    @classmethod
    def for_problem(
        cls,
        params: Iterable[Tensor],
        problem: Problem,
        sampler: BaseSampler | None = None,
        *,
        lr: float | None = None,
        bound: str = "best",
        backend: str = "auto",
        seed: int | None = None,
        process_group: dist.ProcessGroup | None = None,
    ) -> DFSDCA:
        """Return an optimizer with the problem's penalty, a free bias, and ``step_size(problem, sampler) / l2`` as lr.

        ``track`` applies the problem's sample weights, so the loss stays the plain batch mean. ``seed`` is for the
        importance sampler that is made if none is given.
        """
        binding = Binding(params, problem, backend)
        problem._require_whole("DFSDCA.for_problem")
        if problem.l1 > 0:
            raise ValueError(f"DFSDCA cannot handle l1={problem.l1}. Use SDCA or BlockCoordinateDescent.")
        sampler = default_sampler(problem, backend, seed) if sampler is None else sampler
        if isinstance(sampler, AdaptiveSampler) and sampler.rule != "residue":
            raise ValueError(f"AdaptiveSampler's rule={sampler.rule!r} is for SDCA; DFSDCA needs rule='residue'.")
        if lr is None:
            lr = step_size(problem, sampler, bound=bound) / problem.l2
        require_reachable(law_for(problem.num_examples, sampler), problem._mass > 0)
        groups: list[dict[str, Any]] = [{"params": [binding.weight]}]
        if binding.bias is not None:
            bias_lr = _checks.real("lr", lr) * intercept_scale(problem)
            groups.append({"params": [binding.bias], "lr": bias_lr, "weight_decay": 0.0})
        optimizer = cls(groups, problem.num_examples, lr, problem.l2, process_group=process_group)
        optimizer._binding, optimizer._sampler = binding, sampler
        optimizer._slot("duals", (problem.num_examples, problem.num_outputs), binding.weight)
        optimizer._slot("residue_norms", (problem.num_examples,), binding.weight)
        return optimizer

    @property
    def duals(self) -> Tensor | None:
        """The dual values, examples × outputs, which tend to minus the loss's derivatives."""
        return self._memory.get("duals")

    def track(self, output: Tensor, draw: Draw) -> Tensor:
        """Tie a batch's outputs to their dual values. Compute the loss, a plain batch mean, from the result."""
        if not (output.requires_grad and torch.is_grad_enabled()):
            return output
        check_draw(draw, self.num_examples)
        if output.shape[:1] != draw.index.shape:
            raise ValueError(f"output has shape {tuple(output.shape)}, but draw has {len(draw.index)} examples.")
        like = self.param_groups[0]["params"][0]
        duals = self._slot("duals", (self.num_examples, output.numel() // output.shape[0]), like)
        if not self.iterations:
            _tracking.require_linear(output, self._tensors())
        # A copy, so that the hook outlives in-place changes to the result.
        tracked = output.clone()
        tracked.register_hook(lambda gradient: self._redirect(output, draw, duals, gradient))
        return tracked

    def epoch(self) -> None:
        binding = self._bound()
        assert self.sampler is not None
        require_one_rank(self.sampler, "epoch()")
        lr, decay, theta = float(self.param_groups[0]["lr"]), self.param_groups[0]["weight_decay"], self._theta()
        settings = DfsdcaSettings(theta, lr, 0.0 if binding.bias is None else float(self.param_groups[1]["lr"]))
        memories = self._memories()
        weight, bias = binding.read()
        anchor = binding.working(binding.by_feature(memories[0])) / -decay
        offset = weight - anchor
        # A remainder of mere rounding is not worth a second product with every row.
        negligible = offset.is_cpu and float(offset.abs().max()) <= 1e-15 * float(weight.abs().max())
        bias_memory = torch.zeros_like(bias) if binding.bias is None else binding.working(memories[1]).view(-1)
        duals, norms = self._memory["duals"], self._memory["residue_norms"]
        # The kernels work on copies, so that an error or Ctrl-C leaves the optimizer as it was.
        copies = [binding.working(tensor).clone() for tensor in (duals, bias, bias_memory, norms)]
        state = DfsdcaState(copies[0], anchor, None if negligible else offset, *copies[1:])
        visits = 0
        for batches, inverse_p in self._draws(len(self.sampler)):
            binding.backend.dfsdca_steps(binding.problem._examples, batches, inverse_p, state, settings)
            offset *= float(np.float64(1 - theta) ** batches.num_batches) if theta < 2 else np.inf
            visits += len(batches.members)
            if isinstance(self.sampler, AdaptiveSampler):
                self._feed(self.sampler, batches.members, state.residue_norms, self.sampler._draws)
        self._require_finite(anchor.to(binding.weight.dtype), offset, state.bias)
        binding.write(anchor + offset, state.bias)
        self._write_memories(anchor * -decay, state.bias_memory)
        duals.copy_(state.duals)
        norms.copy_(state.residue_norms)
        self._count(len(self.sampler), visits / self.num_examples)

    def _redirect(self, output: Tensor, draw: Draw, duals: Tensor, gradient: Tensor) -> Tensor:
        """Turn the gradient of the batch mean into each example's share of the step."""
        size, index = output.shape[0], draw.index.to(duals.device)
        by_example = gradient if gradient.ndim == 2 else gradient.reshape(size, -1)
        residues = torch.add(by_example, duals.index_select(0, index), alpha=1 / size)
        direction = residues * draw.weight.to(duals).unsqueeze(1)
        tracked = Tracked(draw, index, direction, residues, size)
        if self._binding is not None:
            problem = self._binding.problem
            if problem._is_weighted:
                mass = problem._examples.mass[index.to(problem.device), None]
                direction = direction * (mass * self.num_examples).to(duals)
            if not self.iterations:
                tracked.complaint = _compare_with_loss(problem, output, index, by_example.to(duals.dtype) * size)
        if direction.dtype != gradient.dtype or gradient.ndim != 2:
            direction = direction.to(gradient.dtype).view(gradient.shape)
        if self._is_due_for_audit():
            tracked.expected = _tracking.try_gradients_of(output, self._tensors(), direction)
        self._await_step(tracked)
        return direction

    def _after_step(self, tracked: Tracked) -> None:
        if isinstance(self.sampler, AdaptiveSampler):
            origin, index = tracked.draw.origin, tracked.draw.index.cpu().numpy()
            serial = self.sampler._draws if origin is None else origin.serial
            self._feed(self.sampler, index, self._memory["residue_norms"], serial)

    def _feed(self, sampler: AdaptiveSampler, index: Any, residue_norms: Tensor, serial: int) -> None:
        if "score_roots" not in self._cache:
            self._cache["score_roots"] = np.sqrt(importance_scores(self._bound().problem))
        norms = residue_norms[torch.from_numpy(index).to(residue_norms.device)].cpu()
        self._require_finite(norms)
        sampler._record(index, norms.double().numpy() * self._cache["score_roots"][index], serial)

    def _warm_start(self, weight: Tensor, bias: Tensor) -> None:
        """Start from the dual values that a model implies."""
        binding = self._bound()
        binding.write(weight, bias)
        point = binding.evaluate(weight, bias)
        self._memory["duals"].copy_(-point.derivative)
        self._write_memories(*binding.gradient(point))

    def _memories(self) -> list[Tensor]:
        return [self._slot(f"gradient_memory.{n}", param.shape, param) for n, param in enumerate(self._bound().params)]

    def _write_memories(self, by_weight: Tensor, by_bias: Tensor) -> None:
        of_weight, *of_bias = self._memories()
        self._bound().by_feature(of_weight).copy_(by_weight)
        for memory in of_bias:
            memory.copy_(by_bias.view_as(memory))

    def _dual_candidates(self, point: Point) -> list[Tensor]:
        return [-point.derivative, self._bound().working(self._memory["duals"])]


def _compare_with_loss(problem: Problem, output: Tensor, index: Tensor, derivative: Tensor) -> str | None:
    targets = problem._examples.targets[index.to(problem.device)].to(derivative)
    expected = problem.loss.derivative(output.detach().reshape(derivative.shape).to(derivative), targets)
    if float((derivative - expected).norm()) <= 0.05 * float(expected.norm()):
        return None
    return (
        f"the loss that was sent backward is not the plain batch mean of the problem's {problem.loss.name} loss, so "
        "this run solves another problem than gap() measures. Check the reduction, the labels, and any constant factor "
        "(F.mse_loss is twice the squared loss)."
    )
