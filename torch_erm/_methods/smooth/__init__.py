"""Methods for a smooth loss with an L2 penalty, or with none."""
