"""Dual-free SDCA for linear models."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_erm_kernels.interface import DfsdcaSettings, DfsdcaState

from .. import _checks
from .._arrays import Values, as_tensor
from .._compiling import outside_graphs
from .._problem import Problem
from ..samplers import _feed
from ..samplers._adaptive import AdaptiveSampler
from ..samplers._base import BaseSampler
from ..samplers._draw import Draw, check_draw
from ..theory._steps import importance_scores, intercept_scale, law_for, require_reachable, step_size
from . import _tally, _tie, _tracking
from ._base import require_one_rank, version_of
from ._binding import Binding
from ._defaults import default_sampler
from ._dual_free import DualFreeOptimizer, DualMemory
from ._tracking import Tracked

# The kernels keep the memory exact, so between their epochs it is counted less often.
_EPOCHS_BETWEEN_COUNTS = 8
# State that says nothing of its data is of other data if its memory is off by this share.
_FOREIGN = 0.2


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
        objective = binding.objective
        objective.ranks.require_alone("DFSDCA.for_problem")
        if not objective.penalty.is_quadratic:
            raise ValueError(f"DFSDCA cannot handle l1={problem.l1}. Use SDCA or BlockCoordinateDescent.")
        sampler = default_sampler(problem, backend, seed) if sampler is None else sampler
        if isinstance(sampler, AdaptiveSampler) and sampler.rule != "residue":
            raise ValueError(f"AdaptiveSampler's rule={sampler.rule!r} is for SDCA; DFSDCA needs rule='residue'.")
        decay = objective.penalty.strong_convexity
        if lr is None:
            lr = step_size(problem, sampler, bound=bound) / decay
        require_reachable(law_for(problem.num_examples, sampler), objective.host_mass > 0)
        groups: list[dict[str, Any]] = [{"params": [binding.weight]}]
        if binding.bias is not None:
            bias_lr = _checks.real("lr", lr) * intercept_scale(problem)
            groups.append({"params": [binding.bias], "lr": bias_lr, "weight_decay": 0.0})
        optimizer = cls(groups, problem.num_examples, lr, decay, process_group=process_group)
        optimizer._binding = binding
        optimizer._sampler = sampler
        optimizer._residue_norms(optimizer._duals((problem.num_examples, problem.num_outputs)))
        return optimizer

    @property
    def duals(self) -> Tensor | None:
        """The dual values, examples × outputs, which tend to minus the loss's derivatives."""
        return self._memory.duals

    @outside_graphs
    def track(self, output: Tensor, draw: Draw) -> Tensor:
        """Tie a batch's outputs to their dual values. Compute the loss, a plain batch mean, from the result."""
        if not (output.requires_grad and torch.is_grad_enabled()):
            return output
        check_draw(draw, self.num_examples)
        if output.shape[:1] != draw.index.shape:
            raise ValueError(f"output has shape {tuple(output.shape)}, but draw has {len(draw.index)} examples.")
        duals = self._duals((self.num_examples, output.numel() // output.shape[0]))
        if not self._cache.is_inspected:
            is_checked = _tracking.require_linear(output, self._tensors())
            self._cache.is_inspected = True
            self._warn(None if is_checked or self._binding is not None else _tie.UNCHECKED, stacklevel=4)
        if self._is_known_broken():
            self._recover(draw)
        # A copy, so that the hook outlives in-place changes to the result.
        tracked = output.clone()
        tracked.register_hook(lambda gradient: self._redirect(output, draw, duals, gradient))
        return tracked

    def _recover(self, draw: Draw) -> None:
        if self._binding is not None:
            self._mend(self._group_of(draw))
            return
        _tally.start_from_zero(self._memory)
        self._cache.duals_version = version_of(self._memory.duals)
        self._warn(_tie.RESTARTED, stacklevel=5)

    def _epoch(self) -> None:
        binding, memory, sampler = self._bound(), self._memory, self.sampler
        assert sampler is not None
        require_one_rank(sampler, "epoch()")
        if self._is_known_broken() or (self.iterations and self.iterations >= memory.count_at):
            self._mend(None)
        if self.iterations >= memory.count_at:
            memory.count_at = self.iterations + _EPOCHS_BETWEEN_COUNTS * len(sampler)
        lr, decay, theta = float(self.param_groups[0]["lr"]), self.param_groups[0]["weight_decay"], self._theta()
        settings = DfsdcaSettings(theta, lr, 0.0 if binding.bias is None else float(self.param_groups[1]["lr"]))
        memories = self._gradient_memories()
        weight, bias = binding.read()
        anchor = binding.working(binding.by_feature(memories[0])) / -decay
        offset = weight - anchor
        # A remainder of mere rounding is not worth a second product with every row.
        negligible = offset.is_cpu and float(offset.abs().max()) <= 1e-15 * float(weight.abs().max())
        bias_memory = torch.zeros_like(bias) if binding.bias is None else binding.working(memories[1]).view(-1)
        duals = self._duals((self.num_examples, len(bias)))
        norms = self._residue_norms(duals)
        # The kernels work on copies, so that an error or Ctrl-C leaves the optimizer as it was.
        copies = [binding.working(tensor).clone() for tensor in (duals, bias, bias_memory, norms)]
        state = DfsdcaState(copies[0], anchor, None if negligible else offset, *copies[1:])
        visits = 0
        for batches, inverse_p in self._draws(len(sampler)):
            binding.backend.dfsdca_steps(binding.objective.examples, batches, inverse_p, state, settings)
            offset *= float(np.float64(1 - theta) ** batches.num_batches) if theta < 2 else np.inf
            visits += len(batches.members)
            if isinstance(sampler, AdaptiveSampler):
                self._feed(sampler, batches.members, state.residue_norms, None)
        self._require_finite(anchor.to(binding.weight.dtype), offset, state.bias)
        binding.write(anchor + offset, state.bias)
        for own, image in zip(memories, binding.like_params(anchor * -decay, state.bias_memory), strict=True):
            own.copy_(image)
        duals.copy_(state.duals)
        norms.copy_(state.residue_norms)
        self._cache.duals_version = version_of(duals)
        self._count(len(sampler), visits / self.num_examples)

    def _redirect(self, output: Tensor, draw: Draw, duals: Tensor, gradient: Tensor) -> Tensor:
        """Turn the gradient of the batch mean into each example's share of the step."""
        size, index, params = output.shape[0], draw.index.to(duals.device), self._tensors()
        by_example = gradient if gradient.ndim == 2 else gradient.reshape(size, -1)
        residues = torch.add(by_example, duals.index_select(0, index), alpha=1 / size)
        direction = residues * draw.weight.to(duals).unsqueeze(1)
        tracked = Tracked(draw, index, direction, residues, size, output.dtype)
        tracked.frozen = tuple(place for place, param in enumerate(params) if not param.requires_grad)
        if self._binding is None:
            tracked.tally = _tally.of_batch(self._memory, output, index, params)
        else:
            objective = self._binding.objective
            if objective.is_weighted:
                mass = objective.mass_tensor[index.to(objective.mass_tensor.device), None]
                direction = direction * (mass * self.num_examples).to(duals)
            if not self.iterations:
                tracked.complaint = _compare_with_loss(self._binding, output, index, by_example.to(duals.dtype) * size)
        if direction.dtype != gradient.dtype or gradient.ndim != 2:
            direction = direction.to(gradient.dtype).view(gradient.shape)
        if self._is_due_for_audit():
            tracked.expected = _tracking.own_gradients_of(output, params, direction)
        self._await_step(tracked)
        return direction

    def _after_step(self, tracked: Tracked) -> None:
        if tracked.tally is not None:
            _tally.record(self._memory, tracked.tally)
            tracked.complaint = _tie.UNCHECKED if tracked.tally.image is None else tracked.complaint
        if isinstance(self.sampler, AdaptiveSampler) and self._memory.residue_norms is not None:
            origin, index = tracked.draw.origin, tracked.draw.index.cpu().numpy()
            self._feed(self.sampler, index, self._memory.residue_norms, None if origin is None else origin.serial)

    def _feed(self, sampler: AdaptiveSampler, index: Any, residue_norms: Tensor, serial: int | None) -> None:
        if self._cache.score_roots is None:
            self._cache.score_roots = np.sqrt(importance_scores(self._bound().problem))
        norms = residue_norms[torch.from_numpy(index).to(residue_norms.device)].cpu()
        self._require_finite(norms)
        _feed.give_scores(sampler, index, norms.double().numpy() * self._cache.score_roots[index], serial)

    def _check_memory(self, group: dist.ProcessGroup | None, precision: torch.dtype, epoch: float) -> str | None:
        if self._binding is not None:
            return super()._check_memory(group, precision, epoch)
        self._gradient_memories()
        return _tally.review(self._memory, group, precision, math.ceil(epoch))

    def _image(self, memory: DualMemory) -> tuple[list[Tensor], float]:
        binding = self._bound()
        assert memory.duals is not None
        objective, duals = binding.objective, binding.working(memory.duals)
        image = -as_tensor(objective.gradient(objective.own(duals)))
        if not duals.is_cpu:
            return binding.like_params(image[:-1], image[-1]), 0.0
        squares = objective.host_mass**2 * (objective.data.squared_norms + objective.fit_intercept)
        terms = math.sqrt(float(duals.square().sum(1) @ torch.from_numpy(squares)))
        return binding.like_params(image[:-1], image[-1]), terms

    def _is_of_this_data(self, memory: DualMemory) -> bool:
        if memory.owner is not None:
            return True
        images, terms = self._image(memory)
        held = {place: own for place, own in memory.gradient_memory.items() if place not in memory.behind}
        error = _tie.norm_of(images[place] - own.to(images[place]) for place, own in held.items())
        return error <= _FOREIGN * (_tie.norm_of(images) + terms)

    def _own_duals(self) -> Values:
        binding = self._bound()
        assert self._memory.duals is not None
        return binding.objective.own(binding.working(self._memory.duals))


def _compare_with_loss(binding: Binding, output: Tensor, index: Tensor, derivative: Tensor) -> str | None:
    loss, targets = binding.objective.loss, binding.objective.target_tensor
    predictions = output.detach().reshape(derivative.shape).to(derivative)
    expected = loss.derivative(predictions, targets[index.to(targets.device)].to(derivative))
    if float((derivative - expected).norm()) <= 0.05 * float(expected.norm()):
        return None
    return (
        f"the loss that was sent backward is not the plain batch mean of the problem's {loss.name} loss, so "
        "this run solves another problem than gap() measures. Check the reduction, the labels, and any constant factor "
        "(F.mse_loss is twice the squared loss)."
    )
