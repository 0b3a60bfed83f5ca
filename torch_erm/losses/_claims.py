"""Tries a user's loss at a few points, so that a slip in it is named and not built into a proof."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from ._base import Loss, formulas_of, per_example

_MOST_EXAMPLES = 64
# Uneven, so that no probe sits on a kink.
_OFFSETS = (-4.3, -1.7, -0.61, -0.13, 0.17, 0.53, 1.9, 4.1)
_SLACK = 1e-6


def check_loss(loss: Loss, targets: Tensor) -> None:
    """Raise if ``value`` is not a loss, or if a claim of the class is false at one of the points."""
    y = targets[:: -(-len(targets) // _MOST_EXAMPLES)].clone()
    centre = loss.best_constant(targets.mean(0)).expand_as(y)
    _check_value(loss, centre + _OFFSETS[4], y)
    if loss.needs_smoothing:
        raise ValueError(f"{loss.name} sets needs_smoothing, but only the built-in losses have a smoothed form.")
    pattern = 1 + torch.arange(y.shape[1]).to(y) / 7
    for base in (centre, y):
        _check_claims(loss, [base + offset * pattern for offset in _OFFSETS], y)


def probe(loss: Loss, targets: Tensor) -> float:
    """Return a number that tells this loss from another, to match stored state to it."""
    y = targets[:_MOST_EXAMPLES]
    values = torch.stack([formulas_of(loss).value(torch.full_like(y, offset), y) for offset in _OFFSETS])
    return float(values.nan_to_num(0.0, 0.0, 0.0).asinh().abs().sum())


def _check_value(loss: Loss, z: Tensor, y: Tensor) -> None:
    with torch.inference_mode(False), torch.enable_grad():
        values = loss.value(z.clone().requires_grad_(), y.clone())
    shapes = [z.shape, z.shape[:1]] if loss.couples_outputs or z.shape[1] == 1 else [z.shape]
    if not isinstance(values, Tensor) or values.shape not in shapes:
        found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(
            f"{loss.name}.value must return a tensor with the loss of each entry, unreduced; "
            f"for predictions of shape {tuple(z.shape)} it returned {found}."
        )
    if not values.requires_grad and type(loss).derivative is Loss.derivative:
        raise ValueError(f"autograd cannot follow {loss.name}.value. Write it in torch, or define derivative too.")
    math_of, moved = formulas_of(loss), z.clone()
    moved[:, 0] += 1
    if not (loss.couples_outputs or _agree(math_of.value(z, y)[:, 1:], math_of.value(moved, y)[:, 1:])):
        raise ValueError(f"one output changes another's term in {loss.name}.value, so set couples_outputs = True.")
    moved = z.clone()
    moved[0] += 1
    if not _agree(math_of.value(z, y)[1:], math_of.value(moved, y)[1:]):
        raise ValueError(f"{loss.name}.value must depend on each example alone, and be the same on every call.")


def _check_claims(loss: Loss, points: list[Tensor], y: Tensor) -> None:
    math_of = formulas_of(loss)
    probes = [(z, per_example(math_of.value(z, y)), math_of.derivative(z, y)) for z in points]
    for z, value, slope in probes:
        size = _SLACK * (1 + value.abs() + per_example((z * slope).abs()))
        _refuse(loss, value < loss.least_value * y.shape[1] - size, f"least_value = {loss.least_value}")
        if loss.has_conjugate:
            excess = value + per_example(math_of.conjugate(-slope, y)) - per_example(z * slope)
            # At the edge of the domain, rounding may make the conjugate infinite.
            _refuse(loss, (excess.abs() > size) & (excess < math.inf), "its conjugate")
    for (z, value, slope), (other, other_value, other_slope) in itertools.permutations(probes, 2):
        size = _SLACK * (1 + value.abs() + other_value.abs())
        if loss.is_convex:
            _refuse(loss, other_value < value + per_example(slope * (other - z)) - size, "is_convex = True")
        change, distance = (other_slope - slope).norm(dim=1), (other - z).norm(dim=1)
        _refuse(loss, change > loss.smoothness * distance * (1 + _SLACK) + size, f"smoothness = {loss.smoothness}")


def _agree(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second, rtol=_SLACK, atol=0, equal_nan=True)


def _refuse(loss: Loss, broken: Tensor, claim: str) -> None:
    if bool(broken.any()):
        raise ValueError(f"the values of the {loss.name} loss contradict {claim}.")
