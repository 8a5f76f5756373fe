"""What is made of one problem: observables, first passage and particles."""
