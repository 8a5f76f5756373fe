"""What is asked: states, switching, boundaries, formulas and methods."""
