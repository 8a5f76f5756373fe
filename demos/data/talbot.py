"""The inverse Laplace transform for the scripts that make the FRAP exports. It owes nothing to fpe_internal."""

import numpy as np

TALBOT_NODES = 24


def inverse(function, times):
    """At positive times, on the fixed Talbot contour of Abate and Valko (2004)."""
    angles = np.pi * np.arange(1, TALBOT_NODES) / TALBOT_NODES
    cotangents = 1 / np.tan(angles)
    nodes = np.r_[1, angles * (cotangents + 1j)]
    weights = np.r_[0.5, 1 + 1j * (angles + (angles * cotangents - 1) * cotangents)]
    scale = 2 * TALBOT_NODES / (5 * times[:, None])
    terms = weights * np.exp(times[:, None] * scale * nodes) * function(scale * nodes)
    return (scale * terms).real.sum(axis=1) / TALBOT_NODES
