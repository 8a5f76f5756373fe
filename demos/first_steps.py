# %% [markdown]
# # First steps
#
# Particles switch between two states. In state $i$ they wait between jumps for times with a power-law tail of
# order $\alpha_i$. With $U_i = D_t^{1-\alpha_i} G_i$, the Riemann-Liouville derivative, their densities obey
#
# $$\partial_t G_i = K_i \Delta U_i + \sum_j Q_{ij} U_j, \qquad G_i = 0 \text{ on the boundary}.$$
#
# The weak form, for every test function $w$ that vanishes on the boundary, is
#
# $$(\partial_t G_i, w) + K_i (\nabla U_i, \nabla w) = \sum_j Q_{ij} (U_j, w).$$

# %%
from pathlib import Path

import fpe_internal as fpe

HERE = Path(globals().get("__file__", "notebook")).resolve().parent
OUT = HERE.parent / "results" / "demos"
OUT.mkdir(parents=True, exist_ok=True)

problem = fpe.Problem(
    fpe.Mesh("rectangle", cells=64).build(),  # or any DOLFINx mesh
    states=[
        fpe.State("slow", alpha=0.4, initial="x > 0.5 and y < 0.75"),
        fpe.State("fast", alpha=0.6, initial=lambda x: (x[0] < 0.75) & (x[1] > 0.5)),
    ],
    switching=fpe.Switching.symmetric(a=1.0),
)
problem

# %% [markdown]
# The default method takes no time steps, so the output times may span many decades.

# %%
solution = fpe.solve(problem, times=[1e-6, 1e-4, 1e-2, 0.1, 10.0])
solution

# %% [markdown]
# `plot` draws each state with pyvista. `solution.field("slow", t=1e-4)` is a DOLFINx Function for your own use.

# %%
figure = solution.plot(t=1e-4)
figure.savefig(OUT / "first_steps.png")
figure

# %% [markdown]
# Stepping reaches the same masses by another road.

# %%
stepped = fpe.solve(problem, times=[0.1], method=fpe.CQ(steps=100, order=4))
difference = stepped.observables["mass"][0] / solution.observables["mass"][3] - 1
print(f"The two methods differ by {difference:.1e}.")
assert abs(difference) < 1e-6

# %% [markdown]
# Both roads share the mesh, whose own error is far larger. Ask for an accuracy, and the mesh is refined until the goals
# have it. Every number then comes with its whole error.

# %%
accurate = fpe.solve(problem, times=[0.01, 0.1], method=fpe.Solver(accuracy=1e-5, goals=["mass"]))
assert accurate.mesh_error <= 1e-5
accurate
