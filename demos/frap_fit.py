# %% [markdown]
# # FRAP, fitted straight from the microscope's exports
#
# A disc is bleached in a closed cell. Free molecules diffuse; bound ones stay put for power-law times:
#
# $$\partial_t G_f = D \Delta G_f - k_\text{on} G_f + k_\text{off} U_b, \qquad
# \partial_t G_b = k_\text{on} G_f - k_\text{off} U_b, \qquad U_b = D_t^{1-\alpha} G_b.$$
#
# The membrane reflects, which is the natural condition of the weak form:
#
# $$(\partial_t G_f, w) + D (\nabla G_f, \nabla w) = (k_\text{off} U_b - k_\text{on} G_f, w) = -(\partial_t G_b, w).$$
#
# There are two exports, for a small and a large spot. Each has frames before the bleach, a background, fading and
# noise. They are made up, from the exact solution in Bessel functions, by `data/make_raw_frap.py`. The case file says
# how to normalise them. It gives no mesh size, and its symmetry makes the cell an interval of radii.

# %%
from pathlib import Path

import fpe_internal as fpe

HERE = Path(globals().get("__file__", "notebook")).resolve().parent
OUT = HERE.parent / "results" / "demos"
OUT.mkdir(parents=True, exist_ok=True)

path = HERE / "cases" / "raw_frap.toml"
print(*(HERE / "data" / "small_spot.csv").read_text().splitlines()[:6], "...", sep="\n")
print("[fit]" + path.read_text().partition("[fit]")[2])

# %%
result = fpe.fit(fpe.read_case(path))
result

# %% [markdown]
# The diffusivity and the order are within 1% of those that made the data, and every value is within three standard
# errors. The mesh moves each less than the noise does. Ordinary diffusion has a far higher AIC: these data do support
# an order below 1.

# %%
truth = {"D": 2, "k_on": 1, "k_off": 0.5, "alpha": 0.6, "depth[small_spot]": 0.7, "depth[large_spot]": 0.85}
for name, estimate in result.parameters.items():
    assert abs(estimate.value - truth[name]) < 3 * estimate.stderr
    assert estimate.mesh_error < estimate.stderr
assert all(abs(result.parameters[name].value / truth[name] - 1) < 0.01 for name in ("D", "alpha"))
assert result.ordinary.aic > result.aic + 10 and not result.warnings
figure = result.plot()
figure.savefig(OUT / "frap_fit.png")
figure

# %% [markdown]
# The whole cell with the fitted values, half a second after a spot of radius 1.5 was bleached:

# %%
cell = fpe.read_case(HERE / "cases" / "frap.toml", {**result.values, "solver.accuracy": 1e-2, "time.output": [0.5]})
cell.solve().plot()
