"""The solution at any time, by inverting its Laplace transform."""
