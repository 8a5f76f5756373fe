# %% [markdown]
# # From a microscope's mask to escape times
#
# The mask has the cytoplasm of a cell as label 1, and a patch at its rim as label 2. The nucleus is background, so
# it is a hole. Particles start behind it, bind and unbind on their way, and leave through the outer wall of label 2:
#
# $$-K \, \partial_n U = \kappa \, U \text{ there}, \qquad \partial_n U = 0 \text{ on all other walls}.$$
#
# The exit adds one term to the weak form of the free state $f$, which trades particles with the bound state $b$:
#
# $$(\partial_t G_f, w) + K (\nabla U_f, \nabla w) + \kappa \int_\text{exit} U_f w \, ds
# = (k_\text{off} U_b - k_\text{on} U_f, w).$$
#
# First see what was read.

# %%
import subprocess
import sys
from pathlib import Path

import numpy as np
from IPython.display import Image

import fpe_internal as fpe

HERE = Path(globals().get("__file__", "notebook")).resolve().parent
OUT = HERE.parent / "results" / "demos"
OUT.mkdir(parents=True, exist_ok=True)

path, picture = HERE / "cases" / "mask.toml", OUT / "mask_mesh.png"
command = [sys.executable, "-m", "fpe_internal", "check", path, "--picture", picture]
print(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)
Image(picture)

# %% [markdown]
# The walls are smooth. That matters: the flux through the exit is in proportion to its length, and a staircase of
# pixels is up to 41% too long however small they are.

# %%
case = fpe.read_case(path)
solution = case.updated({"solver.mesh_error": True}).solve()  # keeps the mask's mesh, and estimates its error
solution.dataframe()[["survival", "error.survival", "flux.2", "error.flux.2"]].iloc[::5]

# %%
print(solution.first_passage)
solution.plot(t=solution.times[np.searchsorted(solution.times, 3.0)])

# %% [markdown]
# A check of the walls. If all of them leak a little and nothing binds, the particles mix before they leave, and the
# mean escape time tends to area / ($\kappa$ length). The curves that the mask was drawn from have the area 157.1 and
# the length 65.89.

# %%
kappa = 1e-3
leaking = {"boundary.default": {"robin": kappa}, "boundary.2": {"robin": kappa}, "time.output": 1}
mean = case.updated({**leaking, "switching.rates": {"bound -> free": 1.0}}).solve().first_passage.mean
well_mixed = 157.1 / (kappa * 65.89)
print(f"mean {mean:.4g}, well mixed {well_mixed:.4g}")
assert abs(mean / well_mixed - 1) < 0.01
