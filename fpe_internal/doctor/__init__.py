"""Checks of the installation. They must work where DOLFINx and MPI do not."""
