"""The random walk behind the equation. It checks the solver, so it imports none of the solver's numerics."""
