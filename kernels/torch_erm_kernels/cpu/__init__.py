"""Numba kernels."""

from .coordinate import coordinate_steps
from .dfsdca import dfsdca_steps
from .full_pass import conjugate_total, loss_terms
from .linear import gather, scatter
from .sdca import sdca_steps

__all__ = ["conjugate_total", "coordinate_steps", "dfsdca_steps", "gather", "loss_terms", "scatter", "sdca_steps"]
