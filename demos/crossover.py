# %% [markdown]
# # From subdiffusion to ordinary diffusion
#
# Real waiting times end somewhere. With a `tempering` $\lambda$, their power law is cut off after $1/\lambda$, and the
# symbol $s^\alpha$ becomes $\phi(s) = (s + \lambda)^\alpha - \lambda^\alpha$. On a line, the mean squared displacement
# then has the transform $2K / (s\,\phi(s))$. Expanding $1/\phi$ in powers of $\lambda / (s + \lambda)$ inverts it:
#
# $$\langle x^2 \rangle = \frac{2K}{\lambda^\alpha} \sum_{k \ge 1} P(k\alpha, \lambda t),$$
#
# with the regularised incomplete gamma function $P$. That is $2K t^\alpha / \Gamma(1 + \alpha)$ at first, and
# $2K \lambda^{1-\alpha} t / \alpha$ in the end.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import gamma, gammainc

import fpe_internal as fpe

HERE = Path(globals().get("__file__", "notebook")).resolve().parent
OUT = HERE.parent / "results" / "demos"
OUT.mkdir(parents=True, exist_ok=True)

ALPHA, TEMPERING, DIFFUSIVITY = 0.5, 1.0, 1.0

# The walls are too far away to matter. Elements of degree 2 hold x^2, so the mesh adds no error to this moment.
problem = fpe.Problem(
    fpe.Mesh("interval", lower=-150, upper=150, cells=3000).build(),
    states=[fpe.State("tracer", ALPHA, DIFFUSIVITY, initial=fpe.PointMass([0.0]), tempering=TEMPERING)],
    boundary={"default": "reflecting"},
    observe=fpe.Observe(msd_origin=[0.0]),
    degree=2,
)
times = np.geomspace(1e-3, 1e2, 11)
solution = fpe.solve(problem, times)
particles = fpe.simulate_particles(problem, times, count=10_000, seed=1)
particles

# %% [markdown]
# The solver should meet the closed form to its tolerance, and the particles within a few standard errors.

# %%
orders = ALPHA * np.arange(1, 1000)[:, None]  # the terms vanish once k alpha is well past lambda t
exact = 2 * DIFFUSIVITY / TEMPERING**ALPHA * gammainc(orders, TEMPERING * times).sum(axis=0)
error = abs(solution.observables["msd"] / exact - 1).max()
scores = (particles.observables["msd"] - exact) / particles.stderr["msd"]
print(f"solver: off by {error:.1g}; particles, in standard errors: {scores.round(1)}")
assert error < 1e-5
assert abs(scores).max() < 4

# %%
figure, (curve, slope) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
curve.loglog(times, exact, color="0.7", linewidth=5, label="closed form")
curve.loglog(times, solution.observables["msd"], label="solver")
curve.errorbar(times, particles.observables["msd"], 2 * particles.stderr["msd"], fmt="o", label="particles")
curve.loglog(times, 2 * DIFFUSIVITY * times**ALPHA / gamma(1 + ALPHA), "k:", label=r"$\propto t^\alpha$")
curve.loglog(times, 2 * DIFFUSIVITY * TEMPERING ** (1 - ALPHA) * times / ALPHA, "k--", label=r"$\propto t$")
curve.set(xlabel="t", ylabel="mean squared displacement", ylim=(exact[0] / 2, None))
curve.legend()
for result, style in ((solution, "-"), (particles, "o")):
    slope.semilogx(times, np.gradient(np.log(result.observables["msd"]), np.log(times)), style)
slope.set(xlabel="t", ylabel="apparent exponent")
figure.savefig(OUT / "crossover.png")
plt.close(figure)  # or a notebook would show it twice
figure
