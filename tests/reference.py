"""Independent answers: one spatial mode of the model, inverted by mpmath."""

import mpmath
import numpy as np
import scipy.linalg


def transform(z, orders, block, load):
    """G(z) for (diag(z^alpha) + block) U = load."""
    matrix = mpmath.diag([z ** mpmath.mpf(alpha) for alpha in orders]) + mpmath.matrix(np.asarray(block).tolist())
    mobile = mpmath.lu_solve(matrix, mpmath.matrix(list(load)))
    return [z ** (mpmath.mpf(alpha) - 1) * value for alpha, value in zip(orders, mobile, strict=True)]


def inverted(function, t, size, *, shift=0.0, degree=48):
    """Talbot's rule in enough digits. Its contour crosses the imaginary axis at 0.63 degree / t."""
    values = {}

    def component(z, index):
        if z not in values:
            values[z] = function(z + shift)
        return values[z][index]

    with mpmath.workdps(degree):
        parts = [
            mpmath.invertlaplace(lambda z, i=index: component(z, i), t, method="talbot", degree=degree)
            for index in range(size)
        ]
        return np.array([float(part * mpmath.exp(shift * t)) for part in parts])


def mode(orders, block, initial, t, *, source=None, **options):
    """The amplitudes at time t; `source` is the transform of the source's amplitudes."""
    if source is None and all(alpha == 1 for alpha in orders):
        return scipy.linalg.expm(-t * np.asarray(block, float)) @ initial

    def function(z):
        extra = source(z) if source else [0] * len(orders)
        return transform(z, orders, block, [a + b for a, b in zip(initial, extra, strict=True)])

    return inverted(function, t, len(orders), **options)


def generator(size, rates):
    """Q from {(origin, target): rate}."""
    matrix = np.zeros((size, size))
    for (origin, target), rate in rates.items():
        matrix[target, origin] += rate
        matrix[origin, origin] -= rate
    return matrix


def p1_sine(k, cells):
    """The eigenvalue of sin(k pi x) on a uniform P1 mesh of (0, 1), and the nodal amplitude of its L2 projection."""
    angle = k * np.pi / cells
    eigenvalue = 12 * cells**2 * np.sin(angle / 2) ** 2 / (2 + np.cos(angle))
    return eigenvalue, eigenvalue / (k * np.pi) ** 2
