"""Measurements as functions: curves and images, interpolated linearly. io/tables/ reads them."""
