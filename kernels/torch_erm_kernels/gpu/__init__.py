"""Triton kernels. A step is gather, update, scatter. No program reads what another writes in the same launch."""

from .full_pass import conjugate_total, loss_terms
from .linear import gather, scatter
from .steps import coordinate_steps, dfsdca_steps, sdca_steps

__all__ = ["conjugate_total", "coordinate_steps", "dfsdca_steps", "gather", "loss_terms", "scatter", "sdca_steps"]
