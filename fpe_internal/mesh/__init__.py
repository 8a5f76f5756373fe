"""Shapes, files, groups and refinement: everything that ends in a Domain."""
