"""What is made of solutions: observables, convergence studies, fits and particles."""
