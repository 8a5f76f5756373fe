"""Draws cell_mask.png and nucleus_mask.png: a cell as a segmented image would show it, in pixels of 0.1 micrometres."""

from pathlib import Path

import numpy as np
from PIL import Image

PIXEL, ROWS, COLUMNS = 0.1, 170, 230
CYTOPLASM, EXIT, NUCLEUS = 1, 2, 2
PALETTE = [0, 0, 0, 120, 170, 220, 250, 160, 60]  # only for the eye: the labels are the indices

rows, columns = np.indices((ROWS, COLUMNS)) + 0.5
x, y = PIXEL * columns - 11.0, PIXEL * (ROWS - rows) - 8.5  # from the cell's centre; rows count downwards
radius, angle = np.hypot(x / 1.3, y), np.arctan2(y, x / 1.3)

cell = radius < 6.5 + 0.9 * np.cos(3 * angle) + 0.5 * np.sin(5 * angle)
nucleus = np.hypot((x + 1.5) / 2.8, (y - 0.5) / 2.0) < 1
with_a_hole = np.where(cell & ~nucleus, CYTOPLASM, 0)
with_a_hole[cell & (np.hypot(x - 9.6, y - 0.8) < 1.5)] = EXIT
with_a_nucleus = np.where(nucleus, NUCLEUS, cell * CYTOPLASM)

for name, labels in (("cell_mask.png", with_a_hole), ("nucleus_mask.png", with_a_nucleus)):
    image = Image.fromarray(labels.astype(np.uint8))
    image.putpalette(PALETTE)
    image.save(Path(__file__).with_name(name))
