"""Numba kernels. Element-wise passes over all examples stay in torch, whose exp and log are vectorised."""

from ..reference.losses import conjugate_total, loss_terms
from .coordinate import coordinate_steps
from .dfsdca import dfsdca_steps
from .linear import gather, scatter
from .sdca import sdca_steps

__all__ = ["conjugate_total", "coordinate_steps", "dfsdca_steps", "gather", "loss_terms", "scatter", "sdca_steps"]
