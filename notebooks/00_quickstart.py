# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Quickstart: does smoking cost older mothers' babies more weight?
#
# We have 4,642 births, and know each baby's weight, whether the mother smoked, and her age. The
# target is the conditional average treatment effect (CATE) of smoking at age $x$,
#
# $$\tau(x) = E[Y_1 - Y_0 \mid X = x],$$
#
# where $Y_1$ and $Y_0$ are the baby's weight with and without smoking. Smokers differ from other
# mothers in many ways, so the comparison has to hold a list of controls fixed.

# %% tags=["parameters"]
controls = "mmarried + medu + alcohol + fbaby + prenatal1"  # a formula, or a list
youngest = 13  # these two ages keep every birth
oldest = 45
method = "refit"  # or "paper", or "dml"
level = 0.95
seed = 0
output_dir = "output/quickstart"

# %%
import madml
from madml.notebook import save_figure, use_style

use_style()
births = madml.datasets.birthweight()
births = births[births.mage.between(youngest, oldest)]
births.groupby("mbsmoke")[["bweight", "mage", "medu", "mmarried"]].mean().round(2)

# %% [markdown]
# Smokers' babies are lighter. But smokers are also younger, less educated and less often married,
# so the raw gap is not the effect. One call adjusts for such differences and estimates the curve.
# It also looks for bends and interactions that the listed controls miss, and reports what it found.

# %%
fit = madml.fit(
    births,
    outcome="bweight",
    treatment="mbsmoke",
    by="mage",
    controls=controls,
    method=method,
    seed=seed,
    progress=False,
)
fit

# %% [markdown]
# `cate` gives the curve at any age in the data. Use `lower` and `upper` for an age that you chose
# beforehand. The band holds at all ages at once, so it is the one to read for the curve's shape. It
# assumes that the curve is smooth between the knots in the summary, and can miss a narrower
# feature. Neither allows for a common cause of smoking and birthweight that is missing from the
# controls.

# %%
fit.cate(at=[20, 25, 30, 35], level=level).round()

# %% [markdown]
# The youngest and oldest mothers include very few smokers, so we draw the middle 95% of the ages,
# with a band for that range.

# %%
ax = fit.plot(level=level, over=tuple(births.mage.quantile([0.025, 0.975])))
ax.axhline(fit.ate().estimate, color="black", linestyle="--", linewidth=1, label="Average effect")
ax.set(xlabel="Mother's age (years)", ylabel="Effect of smoking on birthweight (g)")
ax.locator_params(axis="x", integer=True)
ax.legend(loc="lower left", borderaxespad=1.5)
figure_path = save_figure(ax.figure, output_dir, "quickstart_cate")

# %% [markdown]
# Smoking lowers birthweight, and the estimated loss grows with age: from 128 g at 20 to 273 g at
# 30. The summary's test of a constant effect gives p = 0.041, which is modest evidence that the
# effect does vary. [The application](05_birthweight.ipynb) asks how well that stands up to the full
# set of controls, and [the theory notebook](01_theory.ipynb) explains where the band comes from.

# %%
ate = fit.ate(level)
print(f"ATE: {ate.estimate:.0f} g ({level:.0%} interval {ate.lower:.0f} to {ate.upper:.0f})")
print(f"Figure: {figure_path.as_posix()}")
