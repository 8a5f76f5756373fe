# %% [markdown]
# # A nucleus of another material
#
# The mask has the cytoplasm as label 1 and the nucleus as label 2. In a formula, `inside(2)` is 1 in the cells of the
# nucleus and 0 in all others. Here it makes a protein diffuse five times more slowly there, and bind only there:
#
# $$(\partial_t G_f, w) + (K \nabla U_f, \nabla w)
# = (k_\text{off} U_b, w) - k_\text{on} \int_\text{nucleus} U_f w \, dx.$$
#
# The mesh follows the envelope, so no cell holds a jump. The density and its flux are continuous across it.

# %%
from pathlib import Path

import numpy as np

import fpe_internal as fpe

HERE = Path(globals().get("__file__", "notebook")).resolve().parent
OUT = HERE.parent / "results" / "demos"
OUT.mkdir(parents=True, exist_ok=True)

case = fpe.read_case(HERE / "cases" / "nucleus.toml")
solution = case.solve()
figure = solution.plot(t=solution.times[np.searchsorted(solution.times, 10.0)])
figure.savefig(OUT / "nucleus.png", dpi=80)
figure

# %% [markdown]
# The share of the protein that is in the nucleus:

# %%
share = solution.observables["region.nucleus"] / solution.observables["mass"]
solution.dataframe().assign(share=share)[["mass", "region.nucleus", "share"]].iloc[::4]

# %% [markdown]
# A check. The waits are tempered, so their mean is finite and an equilibrium exists. In it the free density is
# uniform, and the bound one in the nucleus is $\varphi'(0) \, k_\text{on} / k_\text{off}$ times as large, where
# $\varphi'(0) = \alpha \, l^{\alpha - 1}$ for the tempering $l$. The curves that the mask was drawn from enclose 157.1
# of cytoplasm, and an ellipse with the half axes 2.8 and 2.

# %%
alpha, p = case.states[1].alpha, case.parameters
held = np.pi * 2.8 * 2 * (1 + alpha * p["tempering"] ** (alpha - 1) * p["k_on"] / p["k_off"])
equilibrium = held / (held + 157.1)
print(f"at the end {share[-1]:.4f}, in equilibrium {equilibrium:.4f}")
assert abs(share[-1] / equilibrium - 1) < 0.01
