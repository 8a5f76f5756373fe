"""The routes from a system on the mesh to its states at the output times."""
