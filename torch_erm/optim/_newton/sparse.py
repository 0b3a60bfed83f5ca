"""Proximal Newton steps on a working set of features, for problems with an L1 term."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_erm_kernels import Matrix
from torch_erm_kernels.cpu.lasso import take_columns
from torch_erm_kernels.interface import Array

from ..._penalties import penalty_value
from .base import SecondOrder
from .quadratic import minimise_model

_SMALLEST_SET = 100
_MOST_STEPS = 8
_MOST_HALVINGS = 50


class ProximalNewton(SecondOrder):
    """Each iteration nearly solves the problem on the features in use and those that most want to be."""

    def _iterate(self) -> None:
        binding, x = self._bound(), self._memory["x"]
        problem, gradient = binding.problem, self._gradient()
        features, complete = self._working_set(x[:-1].numpy(), gradient[:-1].numpy())
        matrix = self._columns(features)
        rows = torch.from_numpy(np.append(features, problem.num_features))
        part, slope, here = x[rows], gradient[rows], self._here()
        first = violation = self._violation(part, slope)
        for _ in range(_MOST_STEPS):
            curvature = self._curvature(here)
            # A little of the largest curvature keeps the model bounded where the loss is flat.
            floor = problem._examples.mass[:, None] * (1e-10 if problem.loss.name in _CURVED else 1e-4)
            enough = violation * (1e-3 if complete or problem.loss.name == "squared" else 3e-2)
            target = minimise_model(problem, matrix, curvature + floor, part, slope, enough)
            direction = target - part
            change = binding.backend.gather(matrix, direction[:-1]).add_(direction[-1])
            before = penalty_value(binding.penalty, part[:-1])
            promised = float((slope * direction).sum()) + penalty_value(binding.penalty, target[:-1]) - before
            for halvings in range(_MOST_HALVINGS):
                length = 0.5**halvings
                moved = part + length * direction if halvings else target
                trial = self._try(torch.add(here.predictions, change, alpha=length))
                rise = trial.loss - here.loss + penalty_value(binding.penalty, moved[:-1]) - before
                if rise <= 1e-2 * length * promised + 1e-15 * (here.loss + before):
                    break
            else:
                break
            part, here = moved, trial
            if problem.loss.name == "squared":
                break
            weighted = problem._examples.mass[:, None] * here.derivative
            by_bias = weighted.sum(0, keepdim=True) * problem.fit_intercept
            slope = problem._sum_over_ranks(torch.cat([binding.backend.scatter(matrix, weighted), by_bias]))
            violation = self._violation(part, slope)
            if violation <= first * (0.01 if complete else 0.1):
                break
        self._move_to(x.index_copy(0, rows, part), here)

    def _working_set(self, weight: Array, gradient: Array) -> tuple[Array, bool]:
        """Return the features to work on, and whether all that break the optimality conditions are among them."""
        l1 = self._bound().problem.l1
        pull, in_use = np.abs(gradient).max(1), weight.any(1)
        pull[in_use] = np.inf
        size = max(_SMALLEST_SET, 2 * int(np.count_nonzero(in_use)))
        # Features that are close to entering come along, to spare a further round.
        features = np.flatnonzero(pull > 0.9 * l1)
        if len(features) > size:
            features = np.sort(features[np.argpartition(pull[features], -size)[-size:]])
        return features, bool(np.count_nonzero(pull > l1) <= size)

    def _columns(self, features: Array) -> Matrix:
        """Copy out these columns; from the last copy if it holds them all, which spares a pass over the data."""
        held, matrix = self._cache.get("columns", (None, None))
        if held is not None and np.isin(features, held, assume_unique=True).all():
            return matrix if len(features) == len(held) else take_columns(matrix, held.searchsorted(features))
        matrix = take_columns(self._bound().problem._examples.matrix, features)
        self._cache["columns"] = features, matrix
        return matrix

    def _violation(self, x: Tensor, gradient: Tensor) -> float:
        """Return the largest entry of the smallest subgradient."""
        problem, weight = self._bound().problem, x[:-1].numpy()
        slope = gradient[:-1].numpy() + problem.l2 * weight
        excess = np.where(weight == 0, np.abs(slope) - problem.l1, np.abs(slope + problem.l1 * np.sign(weight)))
        return max(float(excess.max(initial=0)), float(gradient[-1].abs().max()))


_CURVED = ("squared", "logistic", "multinomial")
