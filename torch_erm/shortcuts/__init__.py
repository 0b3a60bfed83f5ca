"""Solvers for one kind of problem each, which take a whole path of penalties as one computation."""
