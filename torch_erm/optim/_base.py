"""What all optimizers share: exact state, copying, and reporting on a problem."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_erm_kernels import Batches

from .._duality import Point
from .._penalties import model_decrease
from .._problem import Problem
from ..errors import DivergenceError
from ..samplers._adaptive import AdaptiveSampler
from ..samplers._base import BaseSampler, Drawn
from ._binding import Assessment, Binding

STATE_VERSION = 1
_STATE_KEY = "torch_erm"

Closure = Callable[[], Any]
Metrics = dict[str, float | Tensor]


class Progress(NamedTuple):
    """A point, a lower bound on the optimum that may be loose, and what the gap is thought to be."""

    point: Point
    dual: float
    gap: float


class BaseOptimizer(Optimizer):
    """Keeps all that changes in ``_memory``, which torch would otherwise cast to the parameters' dtype on loading.

    Methods change ``_memory`` in place, and rebind no attribute, because Lightning calls them on a proxy.
    """

    def __init__(self, params: Any, defaults: dict[str, Any]) -> None:
        self._memory: dict[str, Any] = {"iterations": 0, "passes": 0.0}
        # What can be worked out again from the memory, and so is never saved.
        self._cache: dict[str, Any] = {}
        self._binding: Binding | None = None
        self._sampler: BaseSampler | None = None
        super().__init__(params, defaults)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self._binding is not None or self._memory["iterations"]:
            raise RuntimeError(f"{type(self).__name__} takes no further parameters once it is in use. Build a new one.")
        # torch's wrapper around this method imports its compiler, which takes longer than most solves.
        inspect.unwrap(Optimizer.add_param_group)(self, param_group)

    @property
    def problem(self) -> Problem | None:
        return None if self._binding is None else self._binding.problem

    @property
    def sampler(self) -> BaseSampler | None:
        """The sampler that ``epoch()`` draws from, and that the step size was made for, if there is one."""
        return self._sampler

    @property
    def iterations(self) -> int:
        return int(self._memory["iterations"])

    @property
    def effective_passes(self) -> float:
        """The work so far, in passes over the data."""
        return float(self._memory["passes"])

    def epoch(self) -> None:
        """Run one pass of iterations inside the kernels. Needs ``for_problem``."""
        self._bound()
        raise NotImplementedError

    def objective(self) -> float:
        """Return the problem's objective at the parameters. Needs ``for_problem``."""
        return self._point().objective

    def gap(self) -> float:
        """Return an upper bound on the objective minus the optimum; infinite for a loss that is not convex.

        It costs a few passes over the data, and needs ``for_problem``.
        """
        return self._assess(self._point()).gap

    def metrics(self) -> Metrics:
        """Return what ``TensorBoardLogger`` records: numbers, and tensors for histograms."""
        metrics: Metrics = {"effective_passes": self.effective_passes, "step_size": float(self.param_groups[0]["lr"])}
        if self.sampler is not None:
            metrics["probabilities"] = self.sampler.probabilities
        if self._binding is not None:
            point = self._point()
            metrics |= self._assess(point)._asdict()
            if "duals" in self._memory:
                metrics["residues"] = self._binding.working(self._memory["duals"]) + point.derivative
            if not self._binding.problem.loss.is_convex:
                metrics["stationarity"] = self._stationarity_at(point)
        return metrics

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the state. It includes the sampler's, once this optimizer has drawn from it itself."""
        state = super().state_dict()
        drives_sampler = self.sampler is not None and self._memory.get("drives_sampler")
        own = {
            "version": STATE_VERSION,
            "signature": self._signature(),
            "fingerprint": None if self.problem is None else self.problem._fingerprint(),
            "memory": copy.deepcopy(self._memory),
            "sampler": self.sampler.state_dict() if self.sampler is not None and drives_sampler else None,
        }
        return {**state, "state": {_STATE_KEY: own}}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        own = own_state(state_dict)
        if own.get("version") != STATE_VERSION:
            raise ValueError(f"optimizer state has version {own.get('version')}; this release reads {STATE_VERSION}.")
        for key, mine in self._signature().items():
            if own["signature"].get(key, mine) != mine:
                raise ValueError(f"optimizer state has {key}={own['signature'][key]}, but this optimizer has {mine}.")
        if self.problem is not None and own["fingerprint"] and not self.problem._has_fingerprint(own["fingerprint"]):
            raise ValueError("optimizer state was saved on another problem: the data, loss or penalty differs.")
        memory = copy.deepcopy(own["memory"])
        for name, value in self._memory.items():
            # The kernels trust these sizes.
            if isinstance(value, Tensor) and name in self._sized_memory():
                if not isinstance(memory.get(name), Tensor) or memory[name].shape != value.shape:
                    raise ValueError(f"optimizer state must have {name} of shape {tuple(value.shape)}.")
                memory[name] = memory[name].to(value.device).contiguous()
        if self.sampler is not None and own["sampler"] is not None:
            self.sampler.load_state_dict(own["sampler"])
        super().load_state_dict({**state_dict, "state": {}})
        self._memory.clear()
        self._memory.update(memory)
        self._cache.clear()

    def __getstate__(self) -> dict[str, Any]:
        # A scheduler's patched step() and any hooks belong to the original.
        skipped = ("_optimizer_", "step", "_cache")
        return {key: value for key, value in vars(self).items() if not key.startswith(skipped)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).setdefault("_cache", {})

    def _sized_memory(self) -> set[str]:
        """Name the tensors in memory whose shape never changes."""
        return set(self._memory)

    def _signature(self) -> dict[str, Any]:
        """Return what stored state must agree on to be loaded."""
        shapes = [[list(param.shape) for param in group["params"]] for group in self.param_groups]
        sizes = {} if self.problem is None else {"num_examples": self.problem.num_examples}
        return {"kind": type(self).__name__, "shapes": shapes, **sizes}

    def _bound(self) -> Binding:
        if self._binding is None:
            raise RuntimeError("this needs a Problem, which only an optimizer built by for_problem has.")
        return self._binding

    def _params(self) -> Iterator[tuple[dict[str, Any], Tensor]]:
        return ((group, param) for group in self.param_groups for param in group["params"])

    def _point(self) -> Point:
        binding = self._bound()
        return binding.evaluate(*binding.read())

    def _assess(self, point: Point) -> Assessment:
        binding = self._bound()
        return binding.assessment(point.objective, binding.lower_bound(*self._dual_candidates(point)))

    def _dual_candidates(self, point: Point) -> list[Tensor]:
        return [-point.derivative]

    def _glance(self) -> Progress:
        """Assess the iterate for ``solve``, as cheaply as the method allows."""
        return self._progress_at(self._point())

    def _progress_at(self, point: Point) -> Progress:
        _, dual, gap = self._assess(point)
        return Progress(point, dual, gap)

    def _proof(self, glance: Progress) -> Progress:
        """Make a glance's bound tight, and its gap true."""
        return glance

    def _stationarity_at(self, point: Point, curvature: float | None = None) -> float:
        """Return ``L`` times the decrease that a proximal gradient step promises: ``‖∇‖² / 2`` without a penalty."""
        binding = self._bound()
        problem = binding.problem
        if curvature is None:
            curvature = problem.loss.smoothness * problem._mean_squared_norm or 1.0
        by_weight, by_bias = binding.gradient(point)
        decrease = model_decrease(point.weight, by_weight, by_bias.new_tensor(curvature), binding.penalty)
        return curvature * float(decrease.sum()) + float(by_bias @ by_bias) / 2

    def _draws(self, num_batches: int) -> Iterator[Drawn]:
        """Yield the sampler's next batches: in blocks that stay in the cache or, for a GPU, all at once."""
        assert self.sampler is not None
        self._memory["drives_sampler"] = True
        binding, blocks = self._binding, []
        in_blocks = binding is None or isinstance(self.sampler, AdaptiveSampler) or binding.steps_one_by_one
        while num_batches:
            drawn = self.sampler._take(num_batches)
            num_batches -= drawn.batches.num_batches
            if in_blocks:
                yield drawn
            else:
                blocks.append(drawn)
        if blocks:
            batches, inverse_p = zip(*blocks, strict=True)
            yield Drawn(Batches.joined(batches), np.concatenate(inverse_p))

    def _count(self, iterations: int, passes: float) -> None:
        self._memory["iterations"] += iterations
        self._memory["passes"] += passes

    def _require_finite(self, *tensors: Tensor) -> None:
        # Reading a value would stall a GPU. There the check falls to whoever next reads the objective.
        if not all(math.isfinite(tensor.sum()) for tensor in tensors if tensor.is_cpu):
            raise DivergenceError(
                f"{type(self).__name__} met values that are not finite after {self.iterations} iterations. "
                "Lower lr, or look for NaN in the data and the parameters."
            )


def own_state(state_dict: dict[str, Any]) -> dict[str, Any]:
    """Return the part of a stored state that is ours and not torch's."""
    own: dict[str, Any] = state_dict.get("state", {}).get(_STATE_KEY, {})
    return own


def run_closure(closure: Closure | None) -> Any:
    if closure is None:
        return None
    with torch.enable_grad():
        return closure()


def require_one_rank(sampler: BaseSampler, what: str) -> None:
    if sampler.world_size > 1:
        raise ValueError(f"{what} runs in one process, but the sampler has world_size={sampler.world_size}.")
