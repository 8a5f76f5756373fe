# %% [markdown]
# # The paper's orders of convergence, and higher ones
#
# Example 5 of Nie, Sun and Deng (arXiv:1811.04723) starts from discontinuous data on the unit square:
#
# $$\partial_t G_1 = \Delta U_1 - a (U_1 - U_2), \quad \partial_t G_2 = \Delta U_2 + a (U_1 - U_2),
# \quad U_i = D_t^{1-\alpha_i} G_i.$$
#
# Their scheme takes P1 elements, and the Taylor coefficients $d_k$ of $((1-s)/\tau)^{1-\alpha_i}$:
#
# $$\Big(\frac{G_i^n - G_i^{n-1}}{\tau}, w\Big) + (\nabla U_i^n, \nabla w) = \sum_j Q_{ij} (U_j^n, w),
# \qquad U_i^n = \sum_{k=0}^{n-1} d_k G_i^{n-k}.$$
#
# Its error is $O(h^2 + \tau)$.

# %%
from pathlib import Path

import fpe_internal as fpe

HERE = Path(globals().get("__file__", "notebook")).resolve().parent
OUT = HERE.parent / "results" / "demos"
OUT.mkdir(parents=True, exist_ok=True)


def example_5(cells):
    states = [
        fpe.State("one", alpha=0.4, initial="x > 1/2 and y < 3/4"),
        fpe.State("two", alpha=0.6, initial="x < 3/4 and y > 1/2"),
    ]
    return fpe.Problem(fpe.Mesh("rectangle", cells=cells).build(), states, fpe.Switching(a=1))


in_space = fpe.converge(example_5(8), times=[0.1], vary="space", levels=4)
assert abs(in_space.levels[-1].l2_rate - 2) < 0.05
in_space

# %%
in_space.plot()

# %% [markdown]
# In time the paper's scheme has order 1. The corrected BDF schemes reach 2, 3 and 4 on the same rough data.

# %%
problem = example_5(32)
for order in (1, 2, 3, 4):
    in_time = fpe.converge(problem, [0.1], fpe.CQ(steps=25, order=order), vary="time", levels=4)
    last = in_time.levels[-1]
    print(f"order {order}: error {last.l2_error:.1e} with {last.resolution} steps, rate {last.l2_rate:.2f}")
    assert abs(last.l2_rate - order) < 0.1

# %% [markdown]
# A study measures the error afterwards. An `accuracy` controls it: the solver chooses the cells and their degree, and
# takes no steps. The mass then serves as a reference for the paper's scheme on 32 by 32 cells.

# %%
reference = fpe.solve(example_5(8), [0.1], fpe.Solver(accuracy=1e-6, goals=["mass"]))
print(reference.statistics["adapted"])
paper = fpe.solve(problem, [0.1], fpe.CQ(steps=1600))
reference.dataframe()[["mass", "error.mass"]].assign(paper_scheme=paper.observables["mass"])

# %%
figure = reference.plot()
figure.savefig(OUT / "convergence_orders.png")
figure
