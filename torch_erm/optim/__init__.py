"""The solvers, as ``torch.optim`` optimizers."""
