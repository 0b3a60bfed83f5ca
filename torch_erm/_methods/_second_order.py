"""What the second-order methods share: the iterate, its gap estimate, and the smoothing of a non-smooth loss."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._certificate._certify import certify
from .._certificate._duality import Certificate, dual_objective, is_certifiable
from .._certificate._newton_bound import tightened
from .._core._objective import Objective, Point, Start, Trial
from .._core._penalties import Penalty
from .._support import _arrays
from .._support._arrays import Values
from ..data._operator import Operator
from ..errors import DivergenceError
from ..losses._base import smoothed
from ._interface import Estimate, Method
from .nonsmooth._augmented_lagrangian import AugmentedLagrangian

# Predictions that are carried along keep the rounding of the largest that they have been. They are worked out anew
# once the loss is down to this share of what it was.
_REFRESH = 1e-3
# The objective is still once an iteration lowers it by less than this share. A gap is then loose if it is so many
# times that fall, and above this share and the one asked for.
_STILL = 1e-10
_LOOSE = 1e3
_TIGHT = 1e-13
# A gap that an iteration cuts to this share needs no help.
_FAST = 0.2
_PATIENCE = 8
_MOST_NEW_DOUBT = 30


class SmoothLoss(NamedTuple):
    """The data term that the steps see: the true one, or a smoothed one whose predictions are less ``shift``."""

    objective: Objective
    shift: Values | None = None

    def trial(self, predictions: Values) -> Trial:
        return self.objective.trial(self._shifted(predictions))._replace(predictions=predictions)

    def curvatures(self, trial: Trial) -> Values:
        return self.objective.curvatures(self._shifted(trial.predictions), trial.derivative)

    def _shifted(self, predictions: Values) -> Values:
        return predictions if self.shift is None else predictions - self.shift


class SecondOrder(Method):
    """Works on ``x``, the weight with the bias as its last row. The gap is always that of the true loss."""

    def __init__(self, objective: Objective, start: Start, tol: float) -> None:
        super().__init__(objective)
        self._tol = tol
        self.x = _arrays.stack_bias(*start)
        self.iterations = 0
        self._has_moved = True
        self._smoothing = None
        if objective.loss.needs_smoothing:
            unit = objective.residual_size
            self._smoothing = AugmentedLagrangian(unit, objective.zeros(*objective.targets.shape), unit)
        self._is_certifiable = is_certifiable(objective)
        # By how much certificates have found the unpenalised weights' part of the gap to exceed its estimate.
        self._doubt = 1.0
        self._smooth = self._smooth_loss()
        self._trial: Trial | None = None
        self._data_gradient: Values | None = None
        self._fresh_loss = 0.0
        self._last_value = self._last_gap = math.inf
        self._next_tight_bound = 0

    def advance(self) -> None:
        if (smoothing := self._smoothing) is not None:
            gamma = smoothing.gamma
            self._sharpen(smoothing)
            # The weights can be optimal long before the multiplier of a tiny residual has crossed its interval.
            self.expects_progress = smoothing.gamma < gamma
        before = self.x
        self._iterate()
        self._has_moved = bool((before != self.x).any())
        if not _arrays.namespace(self.x).isfinite(self.x).all():
            raise DivergenceError(f"Newton's method met values that are not finite after {self.iterations} iterations.")
        if abs(self._here().loss) < _REFRESH * self._fresh_loss:
            self._forget_predictions()
        self.iterations += 1
        self.passes += 1

    def estimate(self) -> Estimate:
        point = self._point()
        if not self._is_certifiable:
            return Estimate(point, -math.inf, math.inf)
        gap = self._estimated_gap(point)
        if self._is_due_for_a_tight_bound(point.objective, gap):
            return Estimate.of(self._tight_certificate(Estimate(point, -math.inf, gap)))
        return Estimate(point, -math.inf, gap)

    def certify(self, estimate: Estimate) -> Certificate:
        objective, duals = self.objective, -self._here().derivative
        fresh = objective.evaluate(self.x[:-1], self.x[-1])
        certificate = certify(objective, fresh, duals)
        if objective.has_free_weights and 0 < estimate.gap <= self._tol * abs(fresh.objective):
            self._doubt *= min(max(certificate.excess / estimate.gap, 1.0), _MOST_NEW_DOUBT)
        return certificate

    def state_dict(self) -> dict[str, Any]:
        state = {"x": _arrays.as_tensor(self.x), "iterations": self.iterations, "moved": self._has_moved}
        if (smoothing := self._smoothing) is not None:
            state |= {
                "gamma": smoothing.gamma,
                "shift": _arrays.as_tensor(smoothing.shift),
                "smoothing": smoothing.excess,
            }
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.x = self._loaded(state, "x", self.x)
        self.iterations = state["iterations"]
        self.passes = float(self.iterations)
        self._has_moved = state.get("moved", True)
        if self._smoothing is not None:
            shift = self._loaded(state, "shift", self._smoothing.shift)
            self._smoothing = AugmentedLagrangian(
                state["gamma"], shift, self._smoothing.unit, state.get("smoothing", 0.0)
            )
            self._smooth = self._smooth_loss()
        self._forget_predictions()

    def _iterate(self) -> None:
        raise NotImplementedError

    def _loss_has_changed(self) -> None:
        pass

    def _loaded(self, state: dict[str, Any], name: str, model: Values) -> Values:
        # The kernels trust these sizes.
        if tuple(state[name].shape) != tuple(model.shape):
            raise ValueError(f"the method's state must have {name} of shape {tuple(model.shape)}.")
        return _arrays.contiguous(self.objective.own(state[name]))

    def _smooth_loss(self) -> SmoothLoss:
        if (smoothing := self._smoothing) is None:
            return SmoothLoss(self.objective)
        return SmoothLoss(self.objective.replace(loss=smoothed(self.objective.loss, smoothing.gamma)), smoothing.shift)

    def _here(self) -> Trial:
        if self._trial is None:
            self._trial = self._smooth.trial(self._predict(self.x))
            self._fresh_loss = abs(self._trial.loss)
        return self._trial

    def _move_to(self, x: Values, trial: Trial) -> None:
        self.x = x
        self._trial = trial
        self._data_gradient = None

    def _forget_predictions(self) -> None:
        self._trial = self._data_gradient = None

    def _predict(self, x: Values, data: Operator | None = None) -> Values:
        return self.objective.predict(x[:-1], x[-1], data)

    def _gradient(self) -> Values:
        """Return the data term's gradient in ``x``."""
        if self._data_gradient is None:
            self._data_gradient = self.objective.gradient(self._here().derivative)
        return self._data_gradient

    def _point(self) -> Point:
        weight, bias, here = self.x[:-1], self.x[-1], self._here()
        if self._smoothing is not None:
            return self.objective.evaluate(weight, bias, here.predictions)._replace(derivative=here.derivative)
        return Point(weight, bias, here.predictions, here.derivative, here.loss + self.objective.penalty.value(weight))

    @functools.cached_property
    def _free_features(self) -> tuple[Values, Penalty]:
        """Their places, and the limits that are all their penalty."""
        falls, rises = self.objective.penalty.unbounded_directions(self.objective.data.width)
        features = self.objective.own(np.flatnonzero(falls | rises))
        return features, self.objective.penalty.restricted(features)

    def _decrement(self, gradient: Values) -> float:
        """Return about how far Newton's step along this gradient would lower the objective."""
        objective = self.objective
        curvature = (
            objective.ranks.sum(float(self._smooth.curvatures(self._here()).sum())) / objective.num_outputs or 1.0
        )
        squares = objective.column_squares[:, None]
        scaled = _arrays.stack_bias(gradient[:-1] / (squares + (squares == 0)), gradient[-1])
        return _arrays.dot(gradient, scaled) / (2 * curvature)

    def _estimated_gap(self, point: Point) -> float:
        """Return the gap for the present intercept, which without one is the true gap."""
        objective, penalty, gradient = self.objective, self.objective.penalty, self._gradient()
        if penalty.is_quadratic and penalty.strong_convexity and self._smoothing is None:
            slope = gradient[:-1] + penalty.strong_convexity * point.weight
            return _arrays.dot(slope, slope) / (2 * penalty.strong_convexity)
        if objective.loss.has_conjugate:
            # The certificate will take this part of the gradient out of the dual values.
            loose = 0 * gradient
            loose[-1] = gradient[-1]
            if objective.has_free_weights:
                free, on_free = self._free_features
                loose[free] = gradient[free] * (on_free.violation(point.weight[free], gradient[free]) > 0)
            dual = dual_objective(objective, -point.derivative, (loose - gradient)[:-1])
            gap = point.objective - dual - _arrays.dot(loose, self.x)
            if not objective.has_free_weights:
                return gap
            return min(max(gap, 0.0) + self._doubt * self._decrement(loose), point.objective - objective.floor)
        # The loss's part of the gap is then at least 0, and this is the penalty's.
        slope = -penalty.feasible_scale(-gradient[:-1]) * gradient[:-1]
        return penalty.value(point.weight) + penalty.conjugate(slope) - _arrays.dot(slope, point.weight)

    def _is_due_for_a_tight_bound(self, value: float, gap: float) -> bool:
        """Tell whether the objective has all but stopped falling, while the gap says that it could fall far."""
        fall, is_slow = abs(self._last_value - value), abs(gap) > _FAST * self._last_gap
        self._last_value = value
        self._last_gap = abs(gap)
        is_still = is_slow and fall < _STILL * abs(value)
        is_loose = max(_LOOSE * fall, max(self._tol, _TIGHT) * abs(value)) < abs(gap) < math.inf
        is_open = self._smoothing is None and not self.objective.has_free_weights
        return is_still and is_loose and is_open and self.iterations >= self._next_tight_bound

    def _tight_certificate(self, estimate: Estimate) -> Certificate:
        # If this one is not enough, the next has to wait until the iterations have paid for it.
        self._next_tight_bound = self.iterations + 1 + self.iterations // _PATIENCE
        certificate, curvature = self.certify(estimate), self._smooth.curvatures(self._here())
        return tightened(self.objective, certificate, self._point(), self._gradient(), curvature)

    def _sharpen(self, smoothing: AugmentedLagrangian) -> None:
        objective, here, point = self.objective, self._here(), self._point()
        # The loss's linear part at the present duals, which the true loss exceeds by the smoothing.
        linear = objective.mean_product(here.derivative, here.predictions) - objective.conjugate_total(-here.derivative)
        excess = point.objective - objective.penalty.value(point.weight) - linear
        is_solved = self._estimated_gap(point) <= 2 * excess
        if is_solved or not self._has_moved:
            smoothing.move(here.derivative, excess, is_stuck=not is_solved)
            self._smooth = self._smooth_loss()
            self._move_to(self.x, self._smooth.trial(here.predictions))
            self._loss_has_changed()
