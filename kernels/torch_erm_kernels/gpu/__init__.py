"""Triton kernels. A step is three launches: gather, update, scatter. No launch reads what it writes elsewhere."""

from .full_pass import conjugate_total, loss_terms
from .linear import gather, scatter
from .steps import coordinate_steps, dfsdca_steps, sdca_steps

__all__ = ["conjugate_total", "coordinate_steps", "dfsdca_steps", "gather", "loss_terms", "scatter", "sdca_steps"]
