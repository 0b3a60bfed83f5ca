"""Stochastic dual coordinate ascent."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels import Batches
from torch_erm_kernels.cpu import adaptive, planning
from torch_erm_kernels.cpu.sdca import sdca_steps_side_by_side
from torch_erm_kernels.interface import SdcaSettings, SdcaState
from torch_erm_kernels.reference.steps import soft_threshold

from .. import _checks
from .._duality import Point, dual_objective, implied_duals
from .._problem import Problem
from ..samplers._adaptive import AdaptiveSampler
from ..samplers._base import BaseSampler
from ..theory._design import Design
from ..theory._steps import best_eso, law_for, require_reachable, ridge
from ._base import BaseOptimizer, Closure, Metrics, Progress, require_one_rank, run_closure
from ._binding import Binding
from ._defaults import default_sampler, steps_one_by_one
from ._layout import Layout, fastest_layout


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
        if not problem.loss.is_convex:
            raise ValueError(f"SDCA needs a convex loss, not {problem.loss.name!r}. Use DFSDCA.")
        if problem.l2 == 0:
            raise ValueError("SDCA needs l2 > 0. Use BlockCoordinateDescent for a problem without it.")
        super().__init__(binding.params, {"lr": _checks.real("lr", lr)})
        if sampler is None and not steps_one_by_one(problem, backend):
            sampler = default_sampler(problem, backend, seed)
        self._binding, self._sampler = binding, sampler
        n, d, k = problem.num_examples, problem.num_features, problem.num_outputs
        law, self._layout = None, Layout(n, 1)
        with problem._on_every_rank():
            if sampler is not None:
                law = law_for(n, sampler).counted_once()
                self._check_sampler(sampler)
                require_reachable(law, problem._mass > 0)
        self._bias_scale = _bias_scale(problem, max(problem._gather_from_ranks(1 if law is None else law.size)))
        design = Design.of_rows(problem, self._bias_scale)
        values = design.norms if law is None else best_eso(law, design, ridge(problem), bound)
        self._memory |= {
            "duals": binding.zeros(n, k),
            "anchor": binding.zeros(d, k),
            "bias": binding.zeros(k),
            "curvature": binding.working(torch.from_numpy(values * (problem._world_size / (n * problem.l2)))),
            "position": 0,
            "epochs": 0,
            "seed": _checks.seed_or_default(seed) if sampler is None else None,
        }
        if problem.fit_intercept and not problem.loss.is_classification:
            self._memory["bias"] += problem._mean_target()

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
        return self._state().duals

    def step(self, closure: Closure | None = None) -> Any:
        """Draw one batch, and update its dual values and the parameters. A closure is called, for its value alone."""
        self._bound().problem._require_whole("step()")
        loss = run_closure(closure)
        self._run(1)
        return loss

    def epoch(self) -> None:
        self._run(self._epoch_length())

    def metrics(self) -> Metrics:
        metrics = super().metrics()
        if self.sampler is None and "plan" in self._memory:
            plan = self._memory["plan"]
            metrics["probabilities"] = plan.bincount(minlength=len(self.duals)) / len(plan)
        return metrics

    def _check_sampler(self, sampler: BaseSampler) -> None:
        require_one_rank(sampler, "SDCA")
        if isinstance(sampler, AdaptiveSampler):
            if sampler.batch_size != 1:
                raise ValueError(f"SDCA with an AdaptiveSampler needs batch_size=1, got {sampler.batch_size}.")
            if not steps_one_by_one(self._bound().problem, self._bound().backend_name):
                raise ValueError(
                    "SDCA with an AdaptiveSampler takes one example at a time, which needs backend='numba'."
                )

    def _sized_memory(self) -> set[str]:
        return {"duals", "anchor", "bias", "curvature"}

    def _signature(self) -> dict[str, Any]:
        return {**super()._signature(), "sampler": None if self.sampler is None else self.sampler._signature()}

    def _state(self) -> SdcaState:
        return SdcaState(self._memory["duals"], self._memory["anchor"], self._memory["bias"])

    def _settings(self) -> SdcaSettings:
        problem, lr = self._bound().problem, float(self.param_groups[0]["lr"])
        if not 0 <= lr <= 1:
            raise ValueError(f"SDCA's lr must be between 0 and 1, got {lr}: a longer step can leave the dual's domain.")
        scale, threshold = problem._world_size / problem.l2, problem.l1 / problem.l2
        return SdcaSettings(self._memory["curvature"], scale, threshold, self._bias_scale, lr)

    def _weight(self) -> Tensor:
        problem = self._bound().problem
        return soft_threshold(self._state().anchor, problem.l1 / problem.l2)

    def _own_point(self) -> Point:
        """Evaluate the iterate as it is held here, before any rounding to the parameters' precision."""
        if "point" not in self._cache:
            duals, _, bias = self._state()
            # At the start, the pass over the data would only multiply by zeros.
            known = None if self.iterations or duals.any() else duals + bias
            self._cache["point"] = self._bound().evaluate(self._weight(), bias, known)
        point: Point = self._cache["point"]
        return point

    def _epoch_length(self) -> int:
        return self._layout.length if self.sampler is None else len(self.sampler)

    def _run(self, steps: int) -> None:
        binding, settings, memory = self._bound(), self._settings(), self._memory
        while steps:
            if memory["position"] == 0:
                self._begin_epoch()
            count = min(steps, self._epoch_length() - memory["position"])
            self._cache.pop("point", None)
            with self._combined_over_ranks():
                self._take_steps(count, settings)
            steps -= count
            memory["position"] = (memory["position"] + count) % self._epoch_length()
        self._require_finite(memory["anchor"], memory["bias"])
        binding.write(self._weight(), memory["bias"])

    @contextlib.contextmanager
    def _combined_over_ranks(self) -> Iterator[None]:
        """Add up the ranks' changes, as CoCoA+ does.

        Each of K ranks steps as if its every change counted K times. By convexity, the sum of the true changes then
        raises the dual objective by at least what each rank saw, however the rows are split.
        """
        problem, (_, anchor, bias) = self._bound().problem, self._state()
        if problem._world_size == 1:
            yield
            return
        before = torch.cat([anchor, bias[None]])
        yield
        change = torch.cat([anchor, bias[None]]).sub_(before)
        after = before.add_(problem._sum_over_ranks(change), alpha=1 / problem._world_size)
        anchor.copy_(after[:-1])
        bias.copy_(after[-1])

    def _begin_epoch(self) -> None:
        problem, memory, sampler = self._bound().problem, self._memory, self.sampler
        memory["epochs"] += 1
        if sampler is None:
            point = self._own_point()
            scores = planning.damped_scores(problem._examples, point.predictions, point.derivative, *self._dual_data())
            length, teams = self._layout
            plan, self._cache["cuts"] = planning.visits(scores, length, (memory["seed"], memory["epochs"]), teams)
            memory["plan"] = torch.from_numpy(plan)
        elif isinstance(sampler, AdaptiveSampler):
            memory["drives_sampler"] = True
            scores = (memory["curvature"].numpy() + self._dual_convexity()) * (problem._mass > 0)
            if sampler.rule != "importance":
                point = self._own_point()
                residues = adaptive.residue_scores(problem._examples, point.predictions, *self._dual_data())
                scores = residues if residues.any() else scores
            memory["plan"] = torch.from_numpy(sampler._plan_epoch(scores))
        if problem.fit_intercept:
            # The intercept is held near a centre by a quadratic term, which makes the steps possible. Moving the centre
            # to the intercept (the method of multipliers) takes that term's effect away again.
            imbalance = problem._sum_over_ranks(problem._examples.mass @ memory["duals"])
            memory["bias"] += self._bias_scale / problem.l2 * imbalance

    def _dual_convexity(self) -> float:
        problem = self._bound().problem
        return ridge(problem) / (problem.num_examples * problem.l2)

    def _dual_data(self) -> tuple[Tensor, Tensor, float]:
        return self.duals, self._memory["curvature"], self._dual_convexity()

    def _take_steps(self, count: int, settings: SdcaSettings) -> None:
        binding, sampler = self._bound(), self.sampler
        examples, n = binding.problem._examples, len(self.duals)
        if isinstance(sampler, AdaptiveSampler) and sampler.rule == "exact":
            position = self._memory["position"]
            fractions = sampler._generator(1, 0, self._memory["epochs"]).random(n)[position : position + count]
            adaptive.exact_adaptive_steps(examples, fractions, self._state(), settings, self._dual_convexity())
            self._count(count, count / n)
        elif self._layout.teams > 1:
            plans = np.split(self._memory["plan"].numpy(), self._cache["cuts"])
            sdca_steps_side_by_side(examples, plans, self._state(), settings)
            self._count(count, count / n)
        else:
            for batches in self._batches(count):
                binding.backend.sdca_steps(examples, batches, self._state(), settings)
                self._count(batches.num_batches, len(batches.members) / n)

    def _batches(self, count: int) -> Iterator[Batches]:
        if self.sampler is None or isinstance(self.sampler, AdaptiveSampler):
            position = self._memory["position"]
            members = self._memory["plan"].cpu().numpy()[position : position + count]
            if members.view(np.uint64).max() >= len(self.duals):
                raise ValueError("the optimizer's state is damaged: its plan names examples that do not exist.")
            yield Batches.of_size(members, 1)
        else:
            yield from (drawn.batches for drawn in self._draws(count))

    def _run_whole_epochs(self) -> None:
        """Take the caller's word that ``step`` is not used, and lay the epochs out for speed."""
        if self.sampler is None:
            self._layout = fastest_layout(self._bound().problem)

    def _warm_start(self, weight: Tensor, bias: Tensor) -> None:
        binding, state = self._bound(), self._state()
        duals, slope = implied_duals(binding.problem, binding.backend, binding.evaluate(weight, bias))
        state.duals.copy_(duals)
        state.anchor.copy_(slope / binding.problem.l2)
        state.bias.copy_(bias)
        self._cache.clear()
        binding.write(self._weight(), state.bias)

    def _dual_candidates(self, point: Point) -> list[Tensor]:
        return [self.duals]

    def _glance(self) -> Progress:
        binding, point = self._bound(), self._own_point()
        problem = binding.problem
        # The anchor is the duals' image already, up to rounding, so the pass that recomputes it can wait for the end.
        bound = dual_objective(problem, binding.backend, binding.penalty, self.duals, self._state().anchor * problem.l2)
        if not problem.fit_intercept:
            return Progress(point, bound, point.objective - bound)
        # Until the duals sum to zero this is no bound, but it tells when balancing them is worth a pass.
        imbalance = problem._sum_over_ranks(problem._examples.mass @ self.duals)
        return Progress(point, 0.0, point.objective - bound + float(imbalance @ point.bias))

    def _proof(self, glance: Progress) -> Progress:
        return self._progress_at(glance.point)


def _bias_scale(problem: Problem, batch_size: int) -> float:
    """Return the square of the constant feature behind the intercept.

    A large one frees the intercept sooner, but shortens every step, so it is a fraction of a typical row.
    """
    if not problem.fit_intercept:
        return 0.0
    typical = problem._mean_squared_norm
    return max(typical / (4 * min(batch_size, 16)), 16 * problem.l2 / min(problem.loss.smoothness, 1.0))
