"""Passes over one rank's losses, at predictions that are already known."""

from __future__ import annotations

from torch_erm_kernels import Examples, reference
from torch_erm_kernels.cpu import full_pass
from torch_erm_kernels.cpu.losses import MULTINOMIAL, as_numbers
from torch_erm_kernels.interface import Backend
from torch_erm_kernels.reference.losses import Formulas, formulas

from .._support import _arrays
from .._support._arrays import Values, to_host
from ..data._operator import Operator


class Terms:
    """The data term in torch, for any loss on any device. Sums are weighted by the examples' sample weights."""

    def __init__(self, examples: Examples, data: Operator) -> None:
        self._examples = examples
        self._data = data

    @staticmethod
    def of(examples: Examples, data: Operator) -> Terms:
        is_compiled = not isinstance(examples.loss, Formulas)
        return (_CompiledTerms if data.on_host and is_compiled else Terms)(examples, data)

    def inputs(self, predictions: Values) -> Values:
        """Return what the loss is given for these predictions."""
        return predictions

    def evaluate(self, predictions: Values) -> tuple[float, Values]:
        """Return the sum of the losses, and their derivatives."""
        total, derivative = self._backend().loss_terms(self._examples, _arrays.as_tensor(predictions))
        return float(total), _arrays.like(predictions, derivative)

    def curvatures(self, predictions: Values, derivative: Values) -> Values:
        """Return each example's sample weight times its loss's curvature, as outputs × examples."""
        _, targets, sample_weight, loss = self._examples
        curvatures = formulas(loss).curvature(_arrays.as_tensor(predictions), targets, _arrays.as_tensor(derivative))
        return _arrays.like(predictions, (curvatures.T * sample_weight).contiguous())

    def conjugate_total(self, duals: Values) -> float:
        return float(self._backend().conjugate_total(self._examples, _arrays.as_tensor(duals)))

    def feasible(self, duals: Values) -> Values:
        """Return the duals moved into the conjugate's domain."""
        inside = formulas(self._examples.loss).feasible(_arrays.as_tensor(duals), self._examples.targets)
        return _arrays.like(duals, inside)

    def _backend(self) -> Backend:
        return reference if isinstance(self._examples.loss, Formulas) else self._data.backend


class AdjustedTerms(Terms):
    """Other terms, at ``counted * predictions + offset``. ``counted`` is 0 only for examples of weight 0."""

    def __init__(self, plain: Terms, offset: Values | None, counted: Values | None) -> None:
        super().__init__(plain._examples, plain._data)
        self._plain = plain
        self._offset = offset
        self._counted = counted

    def inputs(self, predictions: Values) -> Values:
        if self._counted is not None:
            predictions = predictions * self._counted
        return predictions if self._offset is None else predictions + self._offset

    def evaluate(self, predictions: Values) -> tuple[float, Values]:
        return self._plain.evaluate(self.inputs(predictions))

    def curvatures(self, predictions: Values, derivative: Values) -> Values:
        return self._plain.curvatures(self.inputs(predictions), derivative)

    def conjugate_total(self, duals: Values) -> float:
        total, sample_weight = self._plain.conjugate_total(duals), _arrays.like(duals, self._examples.sample_weight)
        return total if self._offset is None else total + float((sample_weight[:, None] * self._offset * duals).sum())


class _CompiledTerms(Terms):
    def __init__(self, examples: Examples, data: Operator) -> None:
        super().__init__(examples, data)
        self._arguments = as_numbers(examples.loss), examples.targets.numpy(), examples.sample_weight.numpy()

    def evaluate(self, predictions: Values) -> tuple[float, Values]:
        return full_pass.evaluate(*self._arguments, to_host(predictions))

    def curvatures(self, predictions: Values, derivative: Values) -> Values:
        return full_pass.weighted_curvatures(*self._arguments, to_host(predictions), to_host(derivative))

    def conjugate_total(self, duals: Values) -> float:
        if self._arguments[0][0] == MULTINOMIAL:
            return super().conjugate_total(duals)
        return full_pass.sum_conjugates(*self._arguments, to_host(duals))
