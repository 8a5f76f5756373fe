"""Writes column_logger.csv: a made-up export of a fluorometer with a probe at each end of a column.

The model is that of docs/tutorials/breakthrough.md. Nothing here uses fpe_internal: the column's Laplace transform is
known in closed form, and is inverted as a Fourier series. Lengths are in centimetres and times in hours.
"""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

LENGTH, VELOCITY, DISPERSIVITY = 30.0, 10.0, 0.8
K_IN, K_OUT, ALPHA = 0.15, 0.8, 0.6
# The dye is fed from 0.5 h to 1.5 h, through tubing that mixes like four stirred tanks in a row.
DOSE, FEED, TANKS, TANK_TIME = 400.0, (0.5, 1.5), 4, 0.1
START, STEP, ROWS = datetime(2025, 6, 16, 9), timedelta(minutes=4), 541
BACKGROUND, INLET_NOISE, OUTLET_NOISE = 0.05, 0.005, 0.03  # the noise is relative
# The series repeats after PERIOD steps, and each repeat is damped by exp(-DAMPING). It has FINE points in a step.
PERIOD, DAMPING, FINE = 8192, 25.0, 16


def inlet(s):
    return DOSE * (np.exp(-s * FEED[0]) - np.exp(-s * FEED[1])) / (s * (1 + s * TANK_TIME) ** TANKS)


def outlet(s):
    """With a given flux at the inlet, and no gradient at the outlet."""
    symbol = s + K_IN * s**ALPHA / (s**ALPHA + K_OUT)
    root, peclet = np.sqrt(1 + 4 * DISPERSIVITY * symbol / VELOCITY), LENGTH / DISPERSIVITY
    passing = 4 * root * np.exp(peclet * (1 - root) / 2)
    return inlet(s) * passing / ((1 + root) ** 2 - (1 - root) ** 2 * np.exp(-peclet * root))


def logged(transform, noise, seed):
    points, spacing = PERIOD * FINE, STEP / timedelta(hours=1) / FINE
    shift = DAMPING / (points * spacing)
    damped = np.fft.irfft(transform(shift + 2j * np.pi * np.fft.rfftfreq(points, spacing))) / spacing
    rows = FINE * np.arange(ROWS)
    exact = BACKGROUND + damped[rows] * np.exp(shift * spacing * rows)
    return exact * (1 + noise * np.random.default_rng(seed).standard_normal(ROWS))


if __name__ == "__main__":
    lines = ["Synthetic fluorometer log; uranine", "", "Timestamp;Inlet [ppb];Outlet [ppb]"]
    for row, (fed, left) in enumerate(zip(logged(inlet, INLET_NOISE, 0), logged(outlet, OUTLET_NOISE, 1), strict=True)):
        lines.append(f"{START + row * STEP:%d.%m.%Y %H:%M};" + f"{fed:.4f};{left:.4f}".replace(".", ","))
    Path(__file__).with_name("column_logger.csv").write_text("\n".join(lines) + "\n")
