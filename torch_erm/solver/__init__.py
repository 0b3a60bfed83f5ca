"""``solve``, paths and folds: the plan, presolve, the driver and checkpoints. docs/architecture.md follows a solve."""
