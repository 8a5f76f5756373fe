"""The entries of [tables]: from a file or an array to a function that formulas can call."""
