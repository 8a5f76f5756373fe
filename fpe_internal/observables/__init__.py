"""From states in time to numbers: the columns of observables.csv, and first passage."""
