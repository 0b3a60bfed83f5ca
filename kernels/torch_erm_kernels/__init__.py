"""The numerical kernels of torch_erm. Internal: they trust their input, and their interface may change."""

from .dispatch import get_backend
from .interface import Backend, Batches, Examples, LossCode, LossSpec, LossTerms, Matrix, Penalty

__all__ = ["Backend", "Batches", "Examples", "LossCode", "LossSpec", "LossTerms", "Matrix", "Penalty", "get_backend"]
