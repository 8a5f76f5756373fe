"""The random walk behind the equation: an independent check of the solver."""
