"""From a problem to a semi-discrete system: meshes, forms, PETSc solvers and Krylov reduction."""
