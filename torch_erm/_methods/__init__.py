"""The algorithms that ``solve`` runs, by the kind of problem that they suit."""
