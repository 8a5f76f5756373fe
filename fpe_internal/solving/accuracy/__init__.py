"""The error of the mesh: estimating it, and refining until it is small enough. docs/accuracy.md explains both."""
