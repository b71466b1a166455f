# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Application: how does the effect of smoking on birthweight change with the mother's age?
#
# We first repeat [the paper's](../docs/references.md#the-paper) analysis of Cattaneo's (2010)
# Pennsylvania births, with its sample, settings and figures. Then we give the analysis that we
# would publish ourselves. The outcome is the baby's weight in grams, the treatment is smoking
# during pregnancy, and [the data page](../data/README.md) describes the controls.

# %% tags=["parameters"]
c0 = 2.0
quantiles = [0.99, 0.95, 0.90]
trim = 0.03  # share cut from each end of the outcome, in the paper's sample only
seed = 0
output_dir = "output/birthweight"

# %% tags=["hide-input"]
import textwrap
import warnings
from itertools import cycle, product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import madml
from madml.notebook import METHOD_COLOURS, save_figure, use_style

use_style()
births = madml.datasets.birthweight()
AGE, EFFECT = "Mother's age (years)", "Effect on birthweight (g)"

# %% [markdown]
# ## The paper's sample
#
# It keeps the ages with at least ten smokers and ten non-smokers. Within each age and arm, it then
# drops the lightest and the heaviest 3% of babies.

# %%
counts = pd.crosstab(births.mage, births.mbsmoke)
supported = births[births.mage.isin(counts.index[counts.min(axis=1) >= 10])]
cells = supported.groupby(["mage", "mbsmoke"]).bweight
low, high = (cells.transform("quantile", share) for share in (trim, 1 - trim))
trimmed = supported[(supported.bweight > low) & (supported.bweight < high)]
print(f"All births: {len(births):,}")
print(f"Ages {supported.mage.min()} to {supported.mage.max()}: {len(supported):,}")
print(f"Trimmed on the outcome: {len(trimmed):,}")

# %% [markdown]
# The paper reports 4,107 rows out of 4,602, so this reading of its rule is close but not exact.
# Below is its summary table, with its 11 squares and products, beside the published means.

# %% tags=["hide-input"]
GENERATED = ["medu * fedu", "mage * fage", "mage**2", "mage * mmarried", "mage * medu"]
GENERATED += ["mage * fedu", "monthslb**2"]
LEAKING = ["mbsmoke * alcohol", "msmoke**2", "msmoke * alcohol", "msmoke * monthslb**2"]
supported, trimmed = (
    sample.assign(**{term: sample.eval(term) for term in GENERATED + LEAKING})
    for sample in (supported, trimmed)
)
published_means = [3384.354, 0.708, 0.034, 0.038, 0.054, 0.031, 0.252, 26.125, 12.703, 27.0]
published_means += [12.324, 10.822, 21.938, 1.858, 0.39, 0.183, 0.847, 0.822, 1.204, 6.556, 0.025]
published_means += [0.443, 0.803, 161.518, 730.422, 707.741, 19.57, 336.911, 328.405, 1396.431]
published_means += [0.017, 0.944, 0.037, 750.703]
summary = trimmed.agg(["mean", "std", "min", "max"]).T.astype({"min": int, "max": int})
summary.insert(0, "published mean", published_means)
summary.round(3)

# %% [markdown]
# Six rows of that table cannot be controls. `msmoke` counts the cigarettes, so it is positive
# exactly for smokers; four of the products are built on it or on the treatment; and `lbweight` says
# whether the outcome is at most 2,500 g. Such controls *leak* the treatment or the outcome into the
# models. We leave them out, and show below what they would do.

# %%
RESTATED = ["bweight", "mbsmoke", "msmoke", "lbweight"]
CONTROLS = [name for name in births if name not in RESTATED] + GENERATED
ROLES = {"outcome": "bweight", "treatment": "mbsmoke", "by": "mage"}


def fit(sample: pd.DataFrame, controls: list[str] = CONTROLS, **options: object) -> madml.Fit:
    """Fit, leaving any overlap warning to the fit's summary, where we read it."""
    with warnings.catch_warnings(action="ignore", category=madml.OverlapWarning):
        return madml.fit(sample, **ROLES, controls=controls, seed=seed, progress=False, **options)


print(len(CONTROLS), "controls")

# %% [markdown]
# ## The paper's four figures
#
# Its settings are unpenalised pilots, $c_0 = 2$, controls scaled to $[0, 1]$, propensities clipped
# to $[0.01, 0.99]$, and fitted outcomes kept within 12.5% of the observed range beyond its ends.
# [The first-stage notebook](02_first_stage.ipynb) explains $c_0$ and the pilots.
#
# Each of its figures has one basis, and six fits: its own losses and the standard ones, at three
# quantiles of the bootstrap. A lower quantile gives a lower penalty. Where the paper says "3 knots"
# we use one interior knot, since its other figures show that it counts the two ends.

# %%
SETTINGS = {"scaling": "unit", "clip_propensity": 0.01, "clip_outcome": 0.125}
BASES = {
    "Quadratic, one knot": madml.BSpline(degree=2, knots=1),
    "Linear, one knot": madml.BSpline(degree=1, knots=1),
    "Local constant, four pieces": madml.BSpline(degree=0, knots=3),
    "Quadratic, no knot": madml.BSpline(degree=2, knots=0),
}
replicas = {}
for name, method, quantile in product(BASES, ["paper", "dml"], quantiles):
    options = {"basis": BASES[name], "penalty": madml.Bootstrap(c0, quantile, pilot=0), **SETTINGS}
    replicas[name, method, quantile] = fit(trimmed, method=method, **options)

# %% [markdown]
# The six fits are so alike that we draw them in one panel, with the band of the first.

# %% tags=["hide-input"]
TITLES = {"paper": "The paper's losses", "dml": "Standard losses"}
figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, sharey=True)
for ax, name in zip(axes.flat, BASES):
    for method, (quantile, dash) in product(TITLES, zip(quantiles, cycle(["-", "--", ":"]))):
        curve, colour = replicas[name, method, quantile].cate(), METHOD_COLOURS[method]
        label = f"{TITLES[method]}, quantile {quantile}"
        ax.plot(curve.mage, curve.estimate, dash, color=colour, linewidth=1.2, label=label)
    first = replicas[name, "paper", quantiles[0]].cate()
    shade = {"color": METHOD_COLOURS["paper"], "alpha": 0.14, "linewidth": 0}
    ax.fill_between(first.mage, first.band_lower, first.band_upper, **shade)
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.set(title=name, xlabel=AGE, ylabel=EFFECT, xticks=range(16, 37, 4))
    ax.label_outer()
title = "Shaded: the 95% uniform band of the first fit"
figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=2, title=title)
_ = save_figure(figure, output_dir, "birthweight_paper")

# %% [markdown]
# As in the paper, the effect is near zero or mildly negative for the youngest mothers and grows
# with age, under every basis. Unlike the paper, we find that neither the quantile nor the loss
# matters much. To see why, we count the controls that the lassos kept. Each arm and basis term has
# a pair of lassos, and the table gives the mean and the largest count over all the pairs in the
# four figures.

# %%
kept = pd.concat({key: result.diagnostics().controls_selected for key, result in replicas.items()})
kept = kept.rename_axis(["basis", "method", "quantile", "pair"]).groupby(["method", "quantile"])
kept.agg(mean="mean", largest="max", share_with_none=lambda count: (count == 0).mean()).round(2)

# %% [markdown]
# With $c_0 = 2$ the penalties are so high that, of 26 controls, no pair keeps more than two. Under
# the paper's losses, most keep none. With next to nothing in the models, it hardly matters which
# loss fitted them.
#
# ### Where a zero pilot has no solution
#
# Without a penalty, the smokers under one basis term must balance all 26 controls exactly. Under a
# thin term they may not, and the pilot does not exist. madml then uses cross-validated pilots for
# that arm and term alone, and notes it in the summary:

# %%
for (name, method, quantile), result in replicas.items():
    if method == "paper" and quantile == quantiles[0]:
        notes = " ".join(result.summary().partition("Notes:\n- ")[2].split())
        print(textwrap.fill(f"{name}: {notes or 'every pilot exists.'}", 90), end="\n\n")

# %% [markdown]
# ### Implied average effects
#
# The paper averages its quadratic curves over the sample.

# %%
implied = pd.DataFrame({q: replicas["Quadratic, one knot", "paper", q].ate() for q in quantiles}).T
implied["published"] = pd.Series({0.99: -295.221, 0.95: -292.9086, 0.90: -453.2242})
implied["raw difference"] = trimmed.groupby("mbsmoke").bweight.mean().diff()[1]
implied.rename_axis("quantile").round()

# %% [markdown]
# Our averages are within a few grams of the raw difference between smokers and non-smokers, so
# these settings barely adjust for the controls. They are near the first two published values. We
# do not reproduce the third, a loss of 453 g.
#
# ## The analysis that we would publish
#
# We keep the age restriction, because the data cannot speak about ages with no smokers. We do not
# trim on birthweight: very light babies are part of the effect, and dropping them changes what is
# estimated.
#
# One control needs repair. The father's age, `fage`, is 0 in some rows, and that must mean that it
# was not recorded. Left as it is, it tells the models of fathers who are decades younger than any
# other. These births are also unlike the rest:

# %%
unknown = (supported.fage == 0).rename("father's age unknown")
shown = supported.groupby(unknown)[["bweight", "mbsmoke", "mmarried"]]
shown.mean().round(2).assign(births=shown.size())

# %% [markdown]
# So we keep them, fill the gap with the mean age, and add a control that marks it. Everything else
# is the default.

# %%
mended = supported.assign(fage=supported.fage.mask(unknown, supported.fage[~unknown].mean()))
mended = mended.assign(**{term: mended.eval(term) for term in GENERATED}, fage_unknown=1 * unknown)
OUR_CONTROLS = [*CONTROLS, "fage_unknown"]
ours = fit(mended, OUR_CONTROLS)
ours

# %% [markdown]
# We draw the middle 90% of the mothers' ages, with a band that is uniform over that range.

# %%
middle = tuple(supported.mage.quantile([0.05, 0.95]))
ax = ours.plot(over=middle)
ax.set(xlabel=AGE, ylabel="Effect of smoking on birthweight (g)")
_ = save_figure(ax.figure, output_dir, "birthweight_cate")

# %% [markdown]
# Smoking costs a little over 200 g on average. The estimated loss is about 100 g at age 19 and
# about 320 g at 33. That trend is suggestive and no more, as the summary's test of a constant
# effect shows. Beyond the figure's range, the oldest ages have so few smokers that the data say
# very little:

# %%
ours.cate(at=[16, 26, 36]).round()

# %% [markdown]
# ### Why the quickstart gives another answer
#
# [The quickstart](00_quickstart.ipynb) rejects a constant effect at the 5% level, and we do not. It
# has every birth, and five controls besides age. We go from there to here one change at a time, and
# follow that test and the slope of the best straight line through the curve.

# %%
FEW = ["mmarried", "medu", "alcohol", "fbaby", "prenatal1"]
route = {
    "The quickstart": fit(births, FEW),
    "+ ages 16 to 36 only": fit(supported, FEW),
    "+ all the controls (our analysis)": ours,
}


# %% tags=["hide-input"]
def evidence(result: madml.Fit) -> dict[str, float]:
    slope = result.trend().loc["mage"]
    return {
        "ATE (g)": round(result.ate().estimate),
        "p-value of a constant effect": round(result.test("constant").p_value, 3),
        "Slope (g a year)": round(slope.estimate, 1),
        "Its standard error": round(slope.std_error, 1),
    }


pd.DataFrame.from_dict({name: evidence(result) for name, result in route.items()}, orient="index")

# %% [markdown]
# The two analyses agree on the curve's direction, and differ in how sure they are. Leaving out the
# extreme ages changes little. Adding the other controls makes the slope steeper, if anything, but
# it also makes the estimates noisier, and the p-value rises from 0.029 to 0.098. So the
# quickstart's 0.041 and our 0.098 fall on two sides of a conventional line, and say much the same
# thing. The loss probably grows with age, and these data do not settle it. We would report the
# second, because its controls are more complete.
#
# ### What if a confounder is missing?
#
# The estimate is causal only if these controls hold every common cause. They omit income and diet,
# and the number of prenatal visits may itself respond to smoking. The data cannot say whether
# something is missing. A *sensitivity analysis* says how strong it would have to be to matter.
#
# Its strength is two shares: what it would explain of the variance left in birthweight, and of the
# variation in the weights that make smokers and non-smokers alike.
# [Notebook 09](09_whose_effect.ipynb) has the formula. For a yardstick, we borrow the shares of
# some controls that we do have.

# %%
YARDSTICKS = ["nprenatal", "mrace", "alcohol"]
bounds = {f"Like {name}": ours.sensitivity(like=name) for name in YARDSTICKS}
bounds["3% of each"] = usual = ours.sensitivity(0.03, 0.03)
print(f"The estimate could be zero at shares of {usual.robustness_value:.1%},", end=" ")
print(f"and its confidence limit at {usual.confidence_robustness_value:.1%}.")
pd.DataFrame(bounds).T[["lower", "upper", "confidence_lower", "confidence_upper"]].round()

# %%
ax = ours.plot_sensitivity(like=YARDSTICKS)
_ = save_figure(ax.figure, output_dir, "birthweight_sensitivity")

# %% [markdown]
# To explain the whole effect away, a confounder would need 11% of both. A confounder like any of
# the three yardsticks would move the estimate by 12 g at most, and one with 3% of each would still
# leave a loss of 169 g. So it is hard to doubt that smoking does harm, though its size is less
# sure.
#
# Two cautions apply. A yardstick measures only what a control adds to all the others, so one that
# has close relatives in the list looks weak. And these bounds are for the average effect. They say
# nothing of its trend with age.
#
# ### Why our band is wider than the paper's
#
# Several things changed at once between the paper's first figure and ours. We make the changes one
# at a time, and follow the average treatment effect (ATE), the band's mean width over the ages, and
# the mean number of controls in each pair of models.

# %%
few_knots = {"basis": madml.BSpline(degree=2, knots=1)}
as_printed = {"method": "paper", "penalty": madml.Bootstrap(c0, quantiles[0], pilot=0), **SETTINGS}
changes = {
    "The paper's analysis": replicas["Quadratic, one knot", "paper", quantiles[0]],
    "+ no trimming on the outcome": fit(supported, **few_knots, **as_printed),
    "+ the default knots": fit(supported, **as_printed),
    "+ the default penalties and scaling, no clipping": fit(supported, method="paper"),
    "+ the father's age mended": fit(mended, OUR_CONTROLS, method="paper"),
    "+ the default method, on listed controls": fit(mended, OUR_CONTROLS, learner=None),
    "+ learned features (our analysis)": ours,
}


# %% tags=["hide-input"]
def precision(result: madml.Fit) -> dict[str, float]:
    curve, ate = result.cate(at=np.unique(trimmed.mage)), result.ate()
    return {
        "ATE (g)": ate["estimate"],
        "Its standard error": ate["std_error"],
        "Band width (g)": (curve.band_upper - curve.band_lower).mean(),
        "Controls": result.diagnostics().controls_selected.mean(),
    }


pd.DataFrame({name: precision(result) for name, result in changes.items()}).T.round().astype(int)

# %% [markdown]
# Putting the lightest and heaviest babies back widens the band, and so does one more knot. Neither
# has anything to do with adjusting for the controls. Lower penalties do adjust, and move the ATE by
# about 30 g. Mending the father's age makes no difference to the lassos.
#
# The default method moves the ATE as far again, and costs by far the most width. It keeps all 27
# controls without a lasso's shrinkage, and its standard errors allow for how few smokers carry the
# estimate at the oldest ages, where its band is thousands of grams wide. The learned features
# change little. [The simulations](04_simulations.ipynb) show what the default's width buys in
# coverage.
#
# ### Balance and overlap

# %% tags=["hide-input"]
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5.5))
ours.plot_balance(left)
ours.plot_overlap(right)
_ = save_figure(figure, output_dir, "birthweight_balance")
ours.balance().abs().max().round(2).rename("largest standardised difference")

# %%
shown = ["arm", "support", "rows", "effective_rows", "min_propensity", "max_imbalance"]
ours.diagnostics()[shown].round({"effective_rows": 0, "min_propensity": 2, "max_imbalance": 2})

# %% [markdown]
# Weighting cuts the largest difference between the arms to a fraction of what it was, and both arms
# are found over most of the range of propensities. The weak spot is the oldest smokers. Their last
# term rests on the fewest effective rows, which is why the band opens out there.
#
# ## What the leaking controls do
#
# With `msmoke` among the controls, no smoker has a counterpart among non-smokers, and madml stops:

# %%
try:
    fit(mended, [*OUR_CONTROLS, "msmoke", "lbweight", *LEAKING])
except madml.OverlapError as error:
    print(textwrap.fill(str(error), 90))

# %% [markdown]
# A leak that falls short of perfect separation gets through. To see what it does, we blur `msmoke`
# by changing a single non-smoker's record, and add the leaks in turn.

# %%
blurred = mended.copy()
blurred.loc[blurred.msmoke.idxmin(), "msmoke"] = 1
blurred = blurred.assign(**{term: blurred.eval(term) for term in LEAKING})
variants = {
    "our analysis": (mended, OUR_CONTROLS),
    "trimmed on the outcome": (mended.loc[trimmed.index], OUR_CONTROLS),
    "with lbweight": (mended, [*OUR_CONTROLS, "lbweight"]),
    "with every leak": (blurred, [*OUR_CONTROLS, "lbweight", "msmoke", *LEAKING]),
}
rows = {}
for name, (sample, controls) in variants.items():
    for method in ("refit", "dml"):
        result = fit(sample, controls, method=method)
        warned = "extrapolated" in result.summary()
        rows[name, method] = {**np.round(result.ate()[:2]), "overlap warning": warned}
pd.DataFrame.from_dict(rows, orient="index")

# %% [markdown]
# `lbweight` absorbs part of the effect and shrinks it by a fifth or more, with no overlap warning.
# With every leak, the standard estimator's error collapses from 22 g to 7 g: false precision, since
# nothing is left to compare. The default's error grows instead, and both fits carry a warning.
