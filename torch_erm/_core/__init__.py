"""The problem: its data term, its penalty, and the model that solves it."""
