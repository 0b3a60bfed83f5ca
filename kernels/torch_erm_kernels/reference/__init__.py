"""Plain torch: the oracle for the other back ends, and the fallback on any device."""

from .linear import gather, scatter
from .losses import conjugate_total, loss_terms
from .steps import coordinate_steps, dfsdca_steps, sdca_steps

__all__ = ["conjugate_total", "coordinate_steps", "dfsdca_steps", "gather", "loss_terms", "scatter", "sdca_steps"]
