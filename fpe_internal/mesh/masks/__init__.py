"""From a microscope's mask to a mesh with smooth walls.

A staircase of pixels has the right area but too long a wall (by 4/pi for a disc) however small the pixels are, so
it gets every Robin flux wrong.
"""
