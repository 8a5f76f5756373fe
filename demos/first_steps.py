# %% [markdown]
# # First steps
#
# Particles switch between two states. In state $i$ they wait between jumps for times with a power-law tail of
# order $\alpha_i$. With $U_i = D_t^{1-\alpha_i} G_i$, the Riemann-Liouville derivative, their densities obey
#
# $$\partial_t G_i = K_i \Delta U_i + \sum_j Q_{ij} U_j.$$
#
# They live in a square whose walls reflect them, but for a window on the right, where $G_i = 0$. The weak form, for
# every test function $w$ that vanishes on the window, is
#
# $$(\partial_t G_i, w) + K_i (\nabla U_i, \nabla w) = \sum_j Q_{ij} (U_j, w).$$

# %%
from pathlib import Path

import matplotlib.pyplot as plt

import fpe_internal as fpe

HERE = Path(globals().get("__file__", "notebook")).resolve().parent
OUT = HERE.parent / "results" / "demos"
OUT.mkdir(parents=True, exist_ok=True)

problem = fpe.Problem(
    fpe.Mesh("rectangle", cells=64).build(),  # or any DOLFINx mesh
    states=[
        fpe.State("slow", alpha=0.4, initial="x > 0.5 and y < 0.75"),
        fpe.State("fast", alpha=0.6, initial="x < 0.75 and y > 0.5"),  # or a function of x
    ],
    switching=fpe.Switching.symmetric(a=1.0),
    boundary={"default": "reflecting", "window": {"kind": "absorbing", "where": "x > 0.999 and abs(y - 0.5) < 0.125"}},
)
problem

# %% [markdown]
# The default method takes no time steps, so the output times may span many decades.

# %%
solution = fpe.solve(problem, times=[1e-6, 1e-4, 1e-2, 0.1, 10.0])
solution

# %% [markdown]
# `plot` draws each state. `solution.field("slow", t=1e-4)` is a DOLFINx Function for your own use.

# %%
figure = solution.plot(t=1e-4)
figure.savefig(OUT / "first_steps.png")
figure

# %% [markdown]
# Time steps give the same masses.

# %%
stepped = fpe.solve(problem, times=[0.1], method=fpe.CQ(steps=100, order=4))
difference = stepped.observables["mass"][0] / solution.observables["mass"][3] - 1
print(f"The two methods differ by {difference:.1e}.")
assert abs(difference) < 1e-6

# %% [markdown]
# ## An answer with its whole error
#
# Both methods used the same mesh, whose own error is far larger than that. Leave the cells to the solver, and ask for
# an `accuracy` in the columns that you care about, the `goals`. Every number then comes with an error that holds the
# mesh's too.

# %%
coarse = fpe.Problem(fpe.Mesh("rectangle").build(), problem.states, problem.switching, problem.boundary)
accurate = fpe.solve(coarse, times=[0.01, 0.1], method=fpe.Solver(accuracy=1e-4, goals=["mass"]))
assert accurate.mesh_error <= 1e-4
accurate

# %% [markdown]
# `dataframe` hands the observables and their errors to pandas. Here is how far off the first mesh was.

# %%
table = accurate.dataframe()[["mass", "error.mass"]]
table.assign(first_mesh_was_off_by=solution.dataframe()["mass"] - table["mass"])

# %% [markdown]
# `grid` hands the mesh and the densities to PyVista, where `grid.plot(scalars="slow")` opens a view that you can turn.
# A cell's first three nodes are its corners, so matplotlib can draw the mesh that the solver chose. Its cells crowd
# at the ends of the window, where the solution is singular.

# %%
grid = accurate.grid(t=0.01)
corners = grid.cell_connectivity.reshape(grid.n_cells, -1)[:, :3]
x, y, _ = grid.points.T
axes = plt.figure().add_subplot(aspect=1, title=f"{grid.n_cells} cells of degree {accurate.problem.degree}")
plt.colorbar(axes.tricontourf(x, y, grid["slow"], levels=20), label="slow")
_ = axes.triplot(x, y, corners, color="white", linewidth=0.4)
