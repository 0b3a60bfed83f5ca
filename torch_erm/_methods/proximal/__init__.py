"""Methods for L1, group and box penalties: proximal Newton, and the solvers of its subproblem."""
