"""Methods for the piecewise linear losses: the hinge and the quantile loss."""
