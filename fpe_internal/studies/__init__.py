"""What takes many solves: convergence studies and fits."""
