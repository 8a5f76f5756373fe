"""The `fpe` command: a thin layer over the library."""
