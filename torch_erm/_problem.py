"""The problem that the samplers, optimizers and solver share."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels import Examples, Matrix, Penalty, get_backend
from torch_erm_kernels.interface import Array

from . import _checks, losses
from ._penalties import penalty_value
from .data import _targets
from .data._matrix import as_matrix, widened

Value = TypeVar("Value")


def working_dtype(device: torch.device) -> torch.dtype:
    """The precision of everything but the matrix: a proof needs float64, which Apple's GPUs lack."""
    return torch.float32 if device.type == "mps" else torch.float64


class Problem:
    """Minimise ``Σ_j s_j loss(x_j·w + b, y_j) / Σ_j s_j + (l2 / 2) ‖w‖² + l1 ‖w‖₁``.

    Args:
        X: Examples as rows: a torch tensor (strided, CSR, CSC or COO), a NumPy array or a SciPy sparse matrix. CSR and
            C-ordered floats are used in place, so leave them unchanged while the problem lives.
        y: Numbers, with a column for each output if there are several, or class labels of any kind. Of two classes
            the larger is the positive one. More classes are fitted one against the rest, unless the loss is
            ``"multinomial"``.
        loss: A name, such as ``"logistic"``, or an object from ``torch_erm.losses``.
        l2: ``None`` means 1/n, or 0 where ``l1 > 0``.
        fit_intercept: Whether there is a ``b``. It is never penalised.
        sample_weight: The ``s_j``. A weight of 2 equals two copies of the example, and 0 equals its removal.

    Attributes:
        classes: The sorted class labels, or ``None`` for regression.
    """

    loss: losses.Loss = _checks.fixed()
    l2: float = _checks.fixed()
    l1: float = _checks.fixed()
    fit_intercept: bool = _checks.fixed()
    classes: Array | None = _checks.fixed()

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        loss: str | losses.Loss,
        l2: float | None = None,
        l1: float = 0.0,
        fit_intercept: bool = True,
        sample_weight: Any = None,
    ) -> None:
        with self._on_every_rank():
            matrix, self._squared_norms = as_matrix(X)
            self.loss, self.l1 = losses._resolve(loss), _checks.real("l1", l1)
            l2 = None if l2 is None else _checks.real("l2", l2)
            if not isinstance(fit_intercept, bool | np.bool_):
                raise TypeError(f"fit_intercept must be True or False, got {fit_intercept!r}.")
            self.fit_intercept, self._is_weighted = bool(fit_intercept), sample_weight is not None
            n = matrix.shape[0]
            labels = _targets.as_labels(y, n)
            weights = _checks.non_negative_vector("sample_weight", sample_weight, n) if self._is_weighted else None
            if self.loss.is_classification:
                classes, size = _targets.classes_in(labels, None if weights is None else weights > 0), 0.0
            else:
                classes, targets = None, _targets.regression_targets(labels)
                size = float(np.abs(targets if weights is None else targets[weights > 0]).max(initial=0))
        shared = {"loss": self.loss, "l2": l2, "l1": self.l1, "fit_intercept": self.fit_intercept}
        self._require_agreement(**shared, dtype=matrix.values.dtype, shape_of_a_label=labels.shape[1:])
        own = n, matrix.shape[1], 1.0 if weights is None else float(weights.max()), size, classes
        counts, widths, heaviest, sizes, all_classes = zip(*self._gather_from_ranks(own), strict=True)
        self._target_size: float = max(sizes)
        if not max(heaviest):
            raise ValueError("sample_weight is zero everywhere; at least one example needs a positive weight.")
        self.l2 = (0.0 if self.l1 > 0 else 1 / sum(counts)) if l2 is None else l2
        self._mass = np.full(n, 1 / max(heaviest)) if weights is None else weights / max(heaviest)
        self._mass /= sum(self._gather_from_ranks(float(self._mass.sum())))
        if classes is not None:
            with self._on_every_rank():
                classes = classes if len(counts) == 1 else _targets.classes_in(np.concatenate(all_classes))
                targets = _targets.class_targets(labels, classes, one_hot=self.loss.name == "multinomial")
        self.classes = classes
        place = matrix.values.device, working_dtype(matrix.values.device)
        tensors = (torch.from_numpy(array).to(*place) for array in (targets, self._mass))
        self._examples = Examples(widened(matrix, max(widths)), next(tensors), next(tensors), self.loss._spec)

    @property
    def num_examples(self) -> int:
        return self._examples.matrix.shape[0]

    @property
    def num_features(self) -> int:
        return self._examples.matrix.shape[1]

    @property
    def num_outputs(self) -> int:
        return self._examples.targets.shape[1]

    @property
    def dtype(self) -> torch.dtype:
        """The precision of X, and of the weights that ``solve`` returns."""
        return self._examples.matrix.values.dtype

    @property
    def device(self) -> torch.device:
        return self._examples.mass.device

    def objective(self, weight: Any, bias: Any = None) -> float:
        """Return the objective at ``weight`` (outputs × features, or a vector for one output) and ``bias``."""
        k, d = self.num_outputs, self.num_features
        w = self._like_parameters("weight", weight, [(k, d), (d,)] if k == 1 else [(k, d)]).reshape(k, d).T.contiguous()
        backend = get_backend("auto", self.device)
        predictions = backend.gather(self._examples.matrix, w)
        if bias is not None:
            predictions += self._like_parameters("bias", bias, [(k,), ()] if k == 1 else [(k,)])
        loss = self._sum_over_ranks(backend.loss_terms(self._examples, predictions).total)
        return float(loss) + penalty_value(self._penalty, w)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.num_examples} × {self.num_features}, loss={self.loss!r}, l2={self.l2:g}, "
            f"l1={self.l1:g}, fit_intercept={self.fit_intercept})"
        )

    def _variant(self, **changes: Any) -> Problem:
        """Return a problem on the same data, with another ``l2``, ``l1`` or ``loss`` of the same kind of targets."""
        variant = copy.copy(self)
        vars(variant).update(changes)
        variant._examples = self._examples._replace(loss=variant.loss._spec)
        return variant

    def _like_parameters(self, name: str, value: Any, shapes: list[tuple[int, ...]]) -> Tensor:
        array = _checks.as_floats(name, value)
        if array.shape not in shapes:
            raise ValueError(f"{name} must have shape {shapes[0]} for this problem, but has {array.shape}.")
        return torch.from_numpy(array.copy()).to(self._examples.mass)

    # The solvers reach other ranks' examples through these alone. Here there are no other ranks.

    _rank, _world_size = 0, 1

    def _sum_over_ranks(self, tensor: Tensor) -> Tensor:
        return tensor

    def _gather_from_ranks(self, value: Value) -> list[Value]:
        return [value]

    def _on_every_rank(self) -> contextlib.AbstractContextManager[None]:
        """Return a context whose error, on any one rank, is raised on all."""
        return contextlib.nullcontext()

    def _require_whole(self, what: str) -> None:
        if self._world_size > 1:
            raise ValueError(f"{what} needs all the examples in one process, which a ShardedProblem does not have.")

    def _require_agreement(self, **arguments: Any) -> None:
        first, *others = self._gather_from_ranks(arguments)
        for rank, theirs in enumerate(others, 1):
            for name, value in first.items():
                if theirs[name] != value:
                    raise ValueError(f"{name} is {value!r} on rank 0, but {theirs[name]!r} on rank {rank}.")

    @functools.cached_property
    def _mean_squared_norm(self) -> float:
        return sum(self._gather_from_ranks(float((self._mass * self._squared_norms).sum())))

    def _mean_target(self) -> Tensor:
        _, targets, mass, _ = self._examples
        mean = self._sum_over_ranks(mass @ targets)
        # The second round makes it exact for constant targets, where only an objective of exactly 0 can be certified.
        return mean + self._sum_over_ranks(mass @ (targets - mean))

    @property
    def _penalty(self) -> Penalty:
        return Penalty(self.l1, self.l2)

    @functools.cached_property
    def _host_matrix(self) -> Matrix:
        """The matrix on the CPU, where step sizes are worked out."""
        return self._examples.matrix.to("cpu")

    def _fingerprint(self) -> list[float]:
        """Numbers that tell this problem from another of the same size, to match stored state to it."""
        ramp = np.linspace(1, 2, self.num_examples) * self._mass
        targets = self._examples.targets.cpu().numpy()
        spread = np.linspace(1, 2, self.num_outputs)
        sizes = self.num_examples, self.num_features, self.num_outputs
        data = [(ramp * self._squared_norms).sum(), (ramp[:, None] * spread * np.abs(targets + 0.3)).sum()]
        return [float(value) for value in (*sizes, *self.loss._spec, self.l1, self.l2, self.fit_intercept, *data)]

    def _has_fingerprint(self, stored: list[float]) -> bool:
        return all(math.isclose(*pair, rel_tol=1e-9) for pair in zip(stored, self._fingerprint(), strict=True))


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a torch_erm.Problem, got {type(problem).__name__}.")
