"""Libraries that are run in a process of their own.

gmsh, VTK and HDF5 can crash or loop on a damaged file. gmsh also resets signal handlers and has one global state,
which the caller may be using. A child process keeps all that away from the run, and lets Ctrl-C through.

`process.py` is the caller's side. The other files run in the child, and must not import this package, which would
start MPI in a process that is no rank.
"""
