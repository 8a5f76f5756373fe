# %% [markdown]
# # The equation against particles
#
# $$\partial_t G_i = K_i \Delta U_i + \sum_j Q_{ij} U_j, \qquad U_i = D_t^{1-\alpha_i} G_i,$$
#
# or weakly $(\partial_t G_i, w) + K_i (\nabla U_i, \nabla w) = \sum_j Q_{ij} (U_j, w)$, is the law of a random walk.
# In operational time the walker is a Brownian motion that switches state at the rates $Q$. Over an operational
# span $s$ in state $i$, the clock advances by $s^{1/\alpha_i}$ times a one-sided stable variable.
# Simulating that shares no numerics with the solver.

# %%
from pathlib import Path

import pandas

import fpe_internal as fpe

HERE = Path(globals().get("__file__", "notebook")).resolve().parent
OUT = HERE.parent / "results" / "demos"
OUT.mkdir(parents=True, exist_ok=True)

problem = fpe.Problem(
    fpe.Mesh("rectangle", cells=8).build(),
    states=[
        fpe.State("a", alpha=0.5, diffusivity=0.3, initial=fpe.PointMass([0.25, 0.5])),
        fpe.State("b", alpha=0.8, diffusivity=0.1),
        fpe.State("c", alpha=1.0, diffusivity=0.02),
    ],
    switching=fpe.Switching({"a -> b": 2, "b -> c": 3, "c -> a": 1}),
    boundary={"default": "reflecting", "xmax": "absorbing"},
    observe=fpe.Observe(msd_origin=[0.25, 0.5]),
)
times = [0.03, 0.3, 3.0, 10.0]
# The particles will be good to about 1%, so the equation needs no more than 0.1%.
solution = fpe.solve(problem, times, fpe.Solver(accuracy=1e-3, goals=["mass.a", "mass.b", "mass.c", "msd"]))
figure = solution.plot(t=0.3)
figure.savefig(OUT / "against_particles.png")
figure

# %%
particles = fpe.simulate_particles(problem, times, count=100_000, seed=1)
particles

# %% [markdown]
# The differences, in standard errors, should be of the size of 1.

# %%
columns = ["mass.a", "mass.b", "mass.c", "msd", "survival"]
walked, stderr = (pandas.DataFrame(own, index=times)[columns] for own in (particles.observables, particles.stderr))
scores = (walked - solution.dataframe()[columns]) / stderr
assert (scores.abs() < 4).all(axis=None)
scores.round(1)
