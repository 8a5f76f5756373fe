# %% [markdown]
# # FRAP, with a fit
#
# A disc is bleached in a closed cell. Free molecules diffuse; bound ones stay put for power-law times:
#
# $$\partial_t G_f = D \Delta G_f - k_\text{on} G_f + k_\text{off} U_b, \qquad
# \partial_t G_b = k_\text{on} G_f - k_\text{off} U_b, \qquad U_b = D_t^{1-\alpha} G_b.$$
#
# The membrane reflects, which is the natural condition of the weak form:
#
# $$(\partial_t G_f, w) + D (\nabla G_f, \nabla w) = (k_\text{off} U_b - k_\text{on} G_f, w) = -(\partial_t G_b, w).$$

# %%
import dataclasses
from pathlib import Path

import numpy as np

import fpe_internal as fpe

HERE = Path(globals().get("__file__", "notebook")).resolve().parent
OUT = HERE.parent / "results" / "demos"
OUT.mkdir(parents=True, exist_ok=True)

case = fpe.read_case(HERE / "cases" / "frap.toml", {"solver.accuracy": 1e-3, "time.output.count": 60})
truth = case.solve()
figure = truth.plot(t=truth.times[20])
figure.savefig(OUT / "frap_fit.png")
figure

# %% [markdown]
# Here the measurement is made up: the recovery of the disc, with 1% noise. Yours would be `data="curve.csv"`.

# %%
recovery = truth.observables["region.spot"] / (np.pi * 1.5**2)
measured = recovery + 0.01 * np.random.default_rng(0).standard_normal(len(recovery))
table = fpe.Fit(
    data={"seconds": truth.times, "recovery": measured},
    time="seconds",
    match={"region.spot / (pi * spot^2)": "recovery"},
    vary={"alpha": [0.1, 1], "D": [0.1, 20], "k_off": [0.02, 20]},
)
wrong_guess = case.updated({"alpha": 0.9, "D": 0.5, "k_off": 2})
result = fpe.fit(dataclasses.replace(wrong_guess, fit=table))
result

# %% [markdown]
# The truth lies within three standard errors, and ordinary diffusion has a far higher AIC: these data do support an
# order below 1. The mesh was made for the recovery curve, and moves each parameter far less than the noise does.

# %%
for name, estimate in result.parameters.items():
    assert abs(estimate.value - case.parameters[name]) < 3 * estimate.stderr
    assert estimate.mesh_error < estimate.stderr
assert result.ordinary.aic > result.aic + 10
result.plot()
