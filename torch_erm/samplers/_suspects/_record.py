"""Each example's scores over the epochs, kept as running means."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_erm_kernels.cpu import planning
from torch_erm_kernels.interface import Array

from ._classes import class_quantiles
from ._share import share_by_probabilities

# In its first epoch a model changes so fast that a score tells mostly when the example came. These are that epoch's
# weights beside the second's. Probabilities bear it better, as those of an untrained model are neutral.
_FIRST_WEIGHT_OF_SCORES = 0.02
_FIRST_WEIGHT_OF_PROBABILITIES = 0.3
# A skipped example's score grows without bound. A new score has at least this share of its mean, so that it can return.
_LEAST_RATE = 0.2
# The largest errors are near 1, and so show what the gradient is a multiple of.
_SCALE_LEVEL = 0.99
# Under label smoothing, a gradient that is smaller than this share of the scale may not point at the label.
_TELLING_ERROR = 0.3


class Feedback(NamedTuple):
    """One epoch's feedback.

    Attributes:
        scores: Each example's mean score, or -1.
        members: The example of each visit, or none if no visit has residuals.
        weights: Each visit's weight, which undoes its chance.
        residuals: Each visit's label, its error ``1 - p_label``, and the best other class's probability. The
            last two are read off the loss's gradient, and so carry its scale. What is not known is -1.
    """

    scores: Array
    members: Array
    weights: Array
    residuals: Array


@dataclass(frozen=True)
class RunningMean:
    """Rows of weighted means over the epochs. A value also stands for the epochs that its example has missed.

    Attributes:
        reached: The epochs' total weight at each example's latest value; 0 if it has had none.
    """

    means: Array
    reached: Array
    epochs: int = 0

    @classmethod
    def empty(cls, rows: int, count: int) -> RunningMean:
        return cls(np.zeros((rows, count), np.float32), np.zeros(count, np.float32))

    def after(
        self, values: Array, is_new: Array, weight: float, first_weight: float, least_rate: float = 0
    ) -> RunningMean:
        reached = self.reached
        if self.epochs == 1:
            reached = reached * np.float32(first_weight * weight / reached.max())
        total = np.float32(reached.max() + weight)
        rates = np.maximum(1 - reached / total, np.float32(least_rate)) * is_new
        means = self.means + rates * (values.astype(np.float32) - self.means)
        return RunningMean(means, np.where(is_new, total, reached), self.epochs + 1)


@dataclass(frozen=True)
class Record:
    """What is known of each example. It is never changed in place, so a state can hold it without a copy.

    Attributes:
        scores: The mean scores.
        probabilities: The mean probabilities of the label and of its best rival, if the model is a classifier.
        classes: The labels, or -1.
        scales: Each class's largest errors so far.
        wrong_share: The mean of the epochs' estimates from the probabilities, and ``share_weight`` their weight.
        first_level: The first epoch's mean score.
        outlier_level: The root of the mean score that a plainly wrong label reaches.
    """

    scores: RunningMean
    probabilities: RunningMean
    classes: Array
    scales: Array
    wrong_share: float = 0.0
    share_weight: float = 0.0
    first_level: float = 0.0
    outlier_level: float = 0.0

    @classmethod
    def empty(cls, count: int) -> Record:
        return cls(RunningMean.empty(1, count), RunningMean.empty(2, count), np.full(count, -1, np.int32), np.zeros(0))

    @property
    def has_probabilities(self) -> bool:
        return 2 * self.probabilities.epochs > self.scores.epochs

    def after(self, feedback: Feedback, is_skipping: bool) -> Record:
        is_new = feedback.scores >= 0
        if not is_new.any():
            return self
        rate, scores = _LEAST_RATE * is_skipping, feedback.scores.clip(0, np.finfo(np.float32).max)
        means = self.scores.after(scores, is_new, float(is_new.mean()), _FIRST_WEIGHT_OF_SCORES, rate)
        first_level = self.first_level or float(scores[is_new].mean())
        record = replace(self, scores=means, first_level=first_level)._after_residuals(feedback)
        # A skipped example's score grows without bound, which must not hide the others.
        return record if is_skipping or record.has_probabilities else record._with_outlier_level()

    def _with_outlier_level(self) -> Record:
        """Far outliers, as in a regression, would set the level above most of their own kind, hence the bound."""
        highest = np.quantile(self.scores.means[0, self.scores.reached > 0], 0.995)
        return replace(self, outlier_level=float(min(highest, 6 * self.first_level)) ** 0.5)

    def _after_residuals(self, feedback: Feedback) -> Record:
        _, members, weights, residuals = feedback
        if not len(members):
            return self
        if not (has_label := residuals[:, 0] >= 0).all():
            members, weights, residuals = members[has_label], weights[has_label], residuals[has_label]
        labels, errors, rivals = residuals[:, 0].astype(np.int32), residuals[:, 1], residuals[:, 2]
        classes = self.classes.copy()
        if errors.min() < 0:
            classes[members] = labels
            return replace(self, classes=classes)
        count = max(len(self.scales), int(labels.max()) + 1)
        scales = class_quantiles(errors, labels, _SCALE_LEVEL, count)
        scales[: len(self.scales)] = np.maximum(scales[: len(self.scales)], self.scales)
        divisors = _multiples(scales).astype(np.float32)[labels]
        errors, rivals = (errors / divisors).clip(max=1), (rivals / divisors).clip(max=1)
        is_sure = (errors > _TELLING_ERROR) | (classes[members] < 0)
        classes[members[is_sure]] = labels[is_sure]
        values = np.array([planning.mean_scores(members, each, len(classes)) for each in (1 - errors, rivals)])
        is_new = values[0] >= 0
        # An epoch counts by its errors. Once the model has memorised the labels, it tells nothing more of them.
        weight = float(errors @ weights / len(feedback.members)) ** 2 + 1e-12
        means = self.probabilities.after(values, is_new, weight, _FIRST_WEIGHT_OF_PROBABILITIES)
        record = replace(self, probabilities=means, classes=classes, scales=scales)
        return record._with_share(share_by_probabilities(1 - errors, rivals, labels, weights), weight)

    def _with_share(self, share: float | None, weight: float) -> Record:
        if share is None:
            return self
        weight *= _FIRST_WEIGHT_OF_PROBABILITIES if self.probabilities.epochs == 1 else 1
        total = self.share_weight + weight
        return replace(
            self, wrong_share=self.wrong_share + weight / total * (share - self.wrong_share), share_weight=total
        )

    def state_dict(self) -> dict[str, Any]:
        state: dict[str, Any] = _state_of(self)
        state["ceiling"] = state.pop("outlier_level")
        return state

    @classmethod
    def from_state(cls, state: Mapping[str, Any], count: int) -> Record:
        parts = _arrays_of(state)
        means = {name: RunningMean(**_arrays_of(state[name])) for name in ("scores", "probabilities")}
        parts.update(means, outlier_level=parts.pop("ceiling"))
        record = cls(**parts)
        shapes = [record.classes.shape, *(each.means.shape[1:] + each.reached.shape for each in means.values())]
        if shapes != [(count,), (count, count), (count, count)]:
            raise ValueError("sampler state is damaged: its history of scores does not fit this sampler.")
        return record


def _multiples(scales: Array) -> Array:
    """Return what each class's gradients are a multiple of, given its largest errors, which fall short of that."""
    usual = float(np.quantile(scales[scales > 0], 0.75)) if scales.any() else 1.0
    # A mean has the multiple 1, and 1 / k if k batches are accumulated.
    usual = 1 / int(1.02 / usual) if usual < 1.02 else usual
    # An easy class has no large error, so only one that is far from the others counts as weighted.
    is_weighted = (scales > 1.1 * usual) | ((scales > 0) & (scales < 0.4 * usual))
    return np.where(is_weighted, scales, usual)


def _state_of(value: Any) -> Any:
    if isinstance(value, Record | RunningMean):
        return {field.name: _state_of(getattr(value, field.name)) for field in fields(value)}
    return torch.from_numpy(value) if isinstance(value, np.ndarray) else value


def _arrays_of(state: Mapping[str, Any]) -> dict[str, Any]:
    return {name: each.numpy(force=True) if isinstance(each, torch.Tensor) else each for name, each in state.items()}
