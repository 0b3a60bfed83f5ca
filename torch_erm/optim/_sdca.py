"""Stochastic dual coordinate ascent."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels import Batches
from torch_erm_kernels.cpu import adaptive, planning
from torch_erm_kernels.cpu.sdca import sdca_steps_side_by_side
from torch_erm_kernels.interface import Array, SdcaSettings, SdcaState
from torch_erm_kernels.reference.steps import soft_threshold

from .._core._objective import Point
from .._core._problem import Problem, objective_of
from .._methods._interface import Metrics
from .._support import _checks
from .._support._ambient import in_plain_modes
from .._support._arrays import Values, as_tensor
from ..samplers import _feed
from ..samplers._adaptive import AdaptiveSampler
from ..samplers._base import BaseSampler
from ..theory._design import Design
from ..theory._steps import best_eso, distribution_for, require_reachable, require_smoothness, ridge
from ._base import BaseOptimizer, Closure, require_one_rank, run_closure, version_of
from ._binding import Binding
from ._defaults import default_sampler
from ._layout import Layout, fastest_layout
from ._memory import Memory, unset

# The anchor is worked out from the duals again this often, so that no error in it can last.
_EPOCHS_BETWEEN_RECOUNTS = 32
# The constant feature behind the intercept is this fraction of a typical row's square, shared by up to so many rows.
_BIAS_FRACTION = 1 / 4
_MOST_SHARERS = 16
# But it is at least this multiple of the penalty, so that a strong one does not hold the intercept back.
_BIAS_OVER_PENALTY = 16


@dataclass
class _Memory(Memory):
    """``anchor`` is ``Xᵀ(sample_weight * duals) / l2``, unless ``is_edited``. ``plan`` orders the epoch's examples."""

    duals: Tensor = field(default_factory=unset)
    anchor: Tensor = field(default_factory=unset)
    bias: Tensor = field(default_factory=unset)
    curvature: Tensor = field(default_factory=unset)
    position: int = 0
    epochs: int = 0
    seed: int | None = None
    plan: Tensor | None = None
    is_edited: bool = False
    # Where it is not the usual one.
    bias_scale: float | None = None

    required = (*Memory.required, "position", "epochs")


@dataclass
class _Cache:
    point: Point | None = None
    # Where the plan passes from one thread's visits to the next one's.
    cuts: Array | None = None
    duals_version: tuple[int, int] | None = None


class SDCA(BaseOptimizer):
    """Stochastic dual coordinate ascent: each step maximises the dual objective over the drawn examples' dual values.

    It needs a convex loss and ``l2 > 0``, and has no step size to tune. The weights follow from the duals, which start
    at 0, so the parameters' values are overwritten, and their gradients are not used.

    Args:
        sampler: A sampler with fixed probabilities gives serial or minibatch SDCA, and an ``AdaptiveSampler`` AdaSDCA+
            or AdaSDCA. With ``None``, each epoch on the CPU visits the examples in a random order, each as often as
            its damped dual residue calls for, which is usually the fastest.
        lr: The share of the exact step to take, at most 1.
        bound: Which ESO values make a minibatch safe; see ``eso``.
        seed: For the draws when there is no sampler.
    """

    _memory: _Memory
    _cache: _Cache

    @in_plain_modes
    def __init__(
        self,
        params: Iterable[Tensor],
        problem: Problem,
        sampler: BaseSampler | None = None,
        *,
        lr: float = 1.0,
        bound: str = "best",
        backend: str = "auto",
        seed: int | None = None,
    ) -> None:
        binding = Binding(params, problem, backend)
        _require_dual(problem)
        super().__init__(binding.params, {"lr": _checks.real("lr", lr)}, _Memory(), _Cache())
        self._follows_device = sampler is None
        if sampler is None and not binding.steps_one_by_one:
            sampler = default_sampler(problem, backend, seed)
        self._binding = binding
        self._sampler = sampler
        objective, memory = binding.objective, self._memory
        n, d, k = problem.num_examples, problem.num_features, problem.num_outputs
        self._layout = Layout(n, 1)
        self._bound_name = bound
        with objective.ranks.together():
            if sampler is not None:
                distribution = distribution_for(n, sampler).counted_once()
                self._check_sampler(sampler)
                require_reachable(distribution, objective.host_sample_weight > 0)
        self._batch_size = max(objective.ranks.gather(1 if sampler is None else distribution.size))
        memory.duals = binding.zeros(n, k)
        memory.anchor = binding.zeros(d, k)
        memory.bias = binding.zeros(k)
        memory.curvature = self._curvature()
        memory.seed = _checks.seed_or_default(seed) if sampler is None else None
        if not problem.loss.is_classification:
            memory.bias += as_tensor(objective.best_constant())
        self._notice_edits()

    @classmethod
    def for_problem(
        cls,
        params: Iterable[Tensor],
        problem: Problem,
        sampler: BaseSampler | None = None,
        *,
        lr: float = 1.0,
        bound: str = "best",
        backend: str = "auto",
        seed: int | None = None,
    ) -> SDCA:
        """The same as the constructor."""
        return cls(params, problem, sampler, lr=lr, bound=bound, backend=backend, seed=seed)

    @property
    def duals(self) -> Tensor:
        """The dual values, examples × outputs, which tend to minus the loss's derivatives."""
        return self._memory.duals

    def step(self, closure: Closure | None = None) -> Any:
        """Draw one batch, and update its dual values and the parameters. A closure is called, for its value alone."""
        self._bound().objective.ranks.require_alone("step()")
        self._bound().require_none_frozen()
        loss = run_closure(closure)
        self._run(1)
        return loss

    @in_plain_modes
    def metrics(self) -> Metrics:
        metrics, plan = super().metrics(), self._memory.plan
        if self.sampler is None and plan is not None:
            metrics["probabilities"] = plan.bincount(minlength=len(self.duals)) / len(plan)
        return metrics

    def _epoch(self) -> None:
        self._run(self._epoch_length())

    def _check_sampler(self, sampler: BaseSampler) -> None:
        require_one_rank(sampler, "SDCA")
        if isinstance(sampler, AdaptiveSampler):
            if sampler.batch_size != 1:
                raise ValueError(f"SDCA with an AdaptiveSampler needs batch_size=1, got {sampler.batch_size}.")
            if not self._bound().steps_one_by_one:
                raise ValueError(
                    "SDCA with an AdaptiveSampler takes one example at a time, which needs backend='numba'."
                )

    def _restored(self, stored: dict[str, Any]) -> _Memory:
        return self._memory.restored(stored, sized=("duals", "anchor", "bias", "curvature"))

    def _with_own_draws(self, memory: _Memory, groups: list[dict[str, Any]]) -> list[dict[str, Any]]:
        own = self._memory
        memory.curvature = own.curvature
        memory.bias_scale = own.bias_scale
        memory.seed = own.seed
        memory.position = 0
        memory.plan = None
        return groups

    def _is_of_this_data(self, memory: _Memory) -> bool:
        image = self._image_of(memory.duals)
        typical = (
            float(memory.duals.abs().max()) * math.sqrt(self._bound().objective.mean_squared_norm) / self._strength()
        )
        return float((image - memory.anchor).norm()) <= 1e-6 * float(image.norm()) + 1e-12 * typical

    def _notice_edits(self) -> None:
        version = version_of(self._memory.duals)
        self._memory.is_edited |= self._cache.duals_version not in (None, version)
        self._cache.duals_version = version

    def _signature(self) -> dict[str, Any]:
        return {**super()._signature(), "sampler": None if self.sampler is None else _feed.signature_of(self.sampler)}

    def _state(self) -> SdcaState:
        return SdcaState(self._memory.duals, self._memory.anchor, self._memory.bias)

    def _strength(self) -> float:
        return self._bound().objective.penalty.strong_convexity

    def _threshold(self) -> float:
        numbers = self._bound().objective.penalty.kernel_form()
        assert numbers is not None
        return numbers.l1 / numbers.l2

    def _bias_scale(self) -> float:
        """Return the square of the constant feature behind the intercept.

        A large one frees the intercept sooner, but shortens every step.
        """
        objective = self._bound().objective
        if not objective.fit_intercept:
            return 0.0
        least = _BIAS_OVER_PENALTY * self._strength() / min(objective.loss.smoothness, 1.0)
        return self._memory.bias_scale or max(self._typical_bias_scale(), least)

    def _typical_bias_scale(self) -> float:
        return _BIAS_FRACTION * self._bound().objective.mean_squared_norm / min(self._batch_size, _MOST_SHARERS)

    def _curvature(self) -> Tensor:
        binding = self._bound()
        problem, n = binding.problem, binding.problem.num_examples
        design = Design.of_rows(problem, self._bias_scale())
        if self.sampler is None:
            values = design.norms
        else:
            values = best_eso(
                distribution_for(n, self.sampler).counted_once(), design, ridge(problem), self._bound_name
            )
        return binding.working(torch.from_numpy(values * (binding.objective.ranks.size / (n * self._strength()))))

    def _settings(self) -> SdcaSettings:
        lr = float(self.param_groups[0]["lr"])
        if not 0 <= lr <= 1:
            raise ValueError(f"SDCA's lr must be between 0 and 1, got {lr}: a longer step can leave the dual's domain.")
        scale = self._bound().objective.ranks.size / self._strength()
        return SdcaSettings(self._memory.curvature, scale, self._threshold(), self._bias_scale(), lr)

    def _weight(self) -> Tensor:
        return soft_threshold(self._memory.anchor, self._threshold())

    def _image_of(self, duals: Tensor) -> Tensor:
        objective = self._bound().objective
        return as_tensor(objective.correlation(objective.own(duals))) / self._strength()

    def _own_point(self) -> Point:
        """Evaluate the iterate as it is held here, before any rounding to the parameters' precision."""
        if self._cache.point is None:
            self._cache.point = self._bound().evaluate(self._weight(), self._memory.bias)
        return self._cache.point

    def _epoch_length(self) -> int:
        return self._layout.length if self.sampler is None else len(self.sampler)

    @in_plain_modes
    def _run(self, steps: int) -> None:
        binding, settings, memory = self._bound(), self._settings(), self._memory
        self._notice_edits()
        if memory.is_edited:
            memory.duals.copy_(as_tensor(binding.objective.terms.feasible(self._own_duals())))
            self._recount()
        try:
            while steps:
                if memory.position == 0:
                    self._begin_epoch()
                count = min(steps, self._epoch_length() - memory.position)
                self._cache.point = None
                with self._combined_over_ranks():
                    self._take_steps(count, settings)
                steps -= count
                memory.position = (memory.position + count) % self._epoch_length()
        finally:
            self._cache.duals_version = version_of(memory.duals)
        self._require_finite(memory.anchor, memory.bias)
        binding.write(self._weight(), memory.bias)

    def _recount(self) -> None:
        self._memory.anchor.copy_(self._image_of(self._memory.duals))
        self._memory.is_edited = False
        self._cache.point = None

    @contextlib.contextmanager
    def _combined_over_ranks(self) -> Iterator[None]:
        """Add up the ranks' changes, as CoCoA+ does.

        Each of K ranks steps as if its every change counted K times. By convexity, the sum of the true changes then
        raises the dual objective by at least what each rank saw, however the rows are split.
        """
        ranks, (_, anchor, bias) = self._bound().objective.ranks, self._state()
        if ranks.size == 1:
            yield
            return
        before = torch.cat([anchor, bias[None]])
        yield
        change = torch.cat([anchor, bias[None]]).sub_(before)
        after = before.add_(ranks.sum(change), alpha=1 / ranks.size)
        anchor.copy_(after[:-1])
        bias.copy_(after[-1])

    def _begin_epoch(self) -> None:
        objective, memory, sampler = self._bound().objective, self._memory, self.sampler
        memory.epochs += 1
        if memory.epochs % _EPOCHS_BETWEEN_RECOUNTS == 0:
            self._recount()
        if sampler is None:
            self._plan_by_damped_residues()
        elif isinstance(sampler, AdaptiveSampler):
            self._plan_adaptively(sampler)
        if objective.fit_intercept:
            # The intercept is held near a centre by a quadratic term, which makes the steps possible. Moving the centre
            # to the intercept (the method of multipliers) takes that term's effect away again.
            imbalance = as_tensor(objective.mean(self._own_duals()))
            memory.bias += self._bias_scale() / self._strength() * imbalance

    def _plan_by_damped_residues(self) -> None:
        memory, point = self._memory, self._own_point()
        predictions, derivative = as_tensor(point.predictions), as_tensor(point.derivative)
        scores = planning.damped_scores(self._bound().objective.examples, predictions, derivative, *self._dual_data())
        length, teams = self._layout
        plan, self._cache.cuts = planning.visits(scores, length, (memory.seed or 0, memory.epochs), teams)
        memory.plan = torch.from_numpy(plan)

    def _plan_adaptively(self, sampler: AdaptiveSampler) -> None:
        objective, memory = self._bound().objective, self._memory
        memory.drives_sampler = True
        scores = (memory.curvature.numpy() + self._dual_convexity()) * (objective.host_sample_weight > 0)
        if sampler.rule != "importance":
            predictions = as_tensor(self._own_point().predictions)
            residues = adaptive.residue_scores(objective.examples, predictions, *self._dual_data())
            scores = residues if residues.any() else scores
        memory.plan = torch.from_numpy(_feed.plan_epoch(sampler, scores))

    def _dual_convexity(self) -> float:
        return ridge(self._bound().problem) / (len(self.duals) * self._strength())

    def _dual_data(self) -> tuple[Tensor, Tensor, float]:
        return self.duals, self._memory.curvature, self._dual_convexity()

    def _take_steps(self, count: int, settings: SdcaSettings) -> None:
        binding, memory, sampler = self._bound(), self._memory, self.sampler
        examples, n = binding.objective.examples, len(self.duals)
        if isinstance(sampler, AdaptiveSampler) and sampler.rule == "exact":
            fractions = _feed.fractions_for(sampler, memory.epochs)[memory.position : memory.position + count]
            adaptive.exact_adaptive_steps(examples, fractions, self._state(), settings, self._dual_convexity())
            self._count(count, count / n)
        elif self._layout.teams > 1 and self._cache.cuts is not None:
            sdca_steps_side_by_side(examples, np.split(self._planned(count), self._cache.cuts), self._state(), settings)
            self._count(count, count / n)
        else:
            for batches in self._batches(count):
                binding.backend.sdca_steps(examples, batches, self._state(), settings)
                self._count(batches.num_batches, len(batches.members) / n)

    def _planned(self, count: int) -> Array:
        plan, position = self._memory.plan, self._memory.position
        members = np.empty(0, np.int64) if plan is None else plan.cpu().numpy()[position : position + count]
        if len(members) != count or members.view(np.uint64).max() >= len(self.duals):
            raise ValueError("the optimizer's state is damaged: its plan names examples that do not exist.")
        return members

    def _batches(self, count: int) -> Iterator[Batches]:
        if self.sampler is None or isinstance(self.sampler, AdaptiveSampler):
            yield Batches.of_size(self._planned(count), 1)
        else:
            yield from (drawn.batches for drawn in self._draws(count))

    def _run_whole_epochs(self) -> None:
        """Take the caller's word that ``step`` is not used, and lay the epochs out for speed."""
        if self.sampler is None:
            self._layout = fastest_layout(self._bound().problem)

    def _take_moved_state(self) -> None:
        """Take the caller's word that it has moved the duals within their domain, and the anchor with them."""
        self._clear_cache()
        self._bound().write(self._weight(), self._memory.bias)

    def _own_duals(self) -> Values:
        return self._bound().objective.own(self.duals)

    def _dual_candidates(self, point: Point) -> list[Values]:
        return [self._bound().objective.own(self.duals.clone())]


def _require_dual(problem: Problem) -> None:
    loss, penalty = problem.loss, objective_of(problem).penalty
    if not loss.is_convex:
        raise ValueError(f"SDCA needs a convex loss, not {loss.name!r}. Use DFSDCA.")
    if not loss.has_conjugate:
        raise ValueError(f"SDCA needs the loss's conjugate, which {loss.name} does not define. Use DFSDCA.")
    if not loss.needs_smoothing:
        require_smoothness(problem, "SDCA")
    if penalty.as_elastic_net() is None:
        raise ValueError("SDCA has no steps for penalty_weight, box or groups. Use solve with method='auto'.")
    if penalty.strong_convexity == 0:
        raise ValueError("SDCA needs l2 > 0. Use BlockCoordinateDescent for a problem without it.")
