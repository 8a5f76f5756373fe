# %% [markdown]
# # Escape from a polyhedron, under mpirun
#
# Particles start at a point $x_0$, and leave through one face. With $U_i = D_t^{1-\alpha_i} G_i$,
#
# $$\partial_t G_i = K_i \Delta U_i + \sum_j Q_{ij} U_j, \qquad G_i = 0 \text{ on the window}, \quad
# \partial_n U_i = 0 \text{ on the wall}.$$
#
# For test functions that vanish on the window,
#
# $$(\partial_t G_i, w) + K_i (\nabla U_i, \nabla w) = \sum_j Q_{ij} (U_j, w), \qquad (G_\text{free}(0), w) = w(x_0).$$
#
# A notebook runs on one process, so this demo starts mpirun itself, and then reads the files that it wrote.
# To be quick, it asks for an `accuracy` of only 2%, which elements of degree 3 reach on the file's own mesh. For the
# case's 0.1%, the solver refines along the window's edge, where the solution is singular. That takes under a minute.

# %%
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
from IPython.display import Image

HERE = Path(globals().get("__file__", "notebook")).resolve().parent
OUT = HERE.parent / "results" / "demos"
OUT.mkdir(parents=True, exist_ok=True)

fpe = [sys.executable, "-m", "fpe_internal"]
mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
case, results = HERE / "cases" / "polyhedron.toml", OUT / "polyhedron"
print(case.read_text())
quicker = "--set", "solver.accuracy=2e-2"
_ = subprocess.run([mpirun, "-n", "2", *fpe, "run", case, *quicker, "--out", results, "--overwrite"], check=True)

# %% [markdown]
# The survival falls like $t^{-0.6}$, the least order. So the quantiles of the escape time exist, but its mean does not.

# %%
print(json.loads((results / "summary.json").read_text())["first_passage"])
observed, errors = (pandas.read_csv(results / name, index_col="t") for name in ("observables.csv", "errors.csv"))
slope = np.diff(np.log(observed["survival"]))[-1] / np.diff(np.log(observed.index))[-1]
print(f"The last slope is {slope:.3f}.")
assert abs(slope + 0.6) < 0.02
observed[["survival"]].assign(error=errors["survival"])

# %%
subprocess.run([*fpe, "plot", results, "--time", "0.1", "--no-animation"], check=True)
Image(results / "fields.png")

# %%
Image(results / "observables.png")
