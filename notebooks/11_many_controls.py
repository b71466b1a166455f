# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Many controls: how much weight do people gain by giving up smoking?
#
# The National Health and Nutrition Examination Survey examined American adults in the early 1970s,
# and its follow-up study, NHEFS, saw them again in 1982. We have 1,629 who smoked at the first
# visit. The treatment is having quit by the second, and the outcome is the weight gained between.
#
# Hernán and Robins's textbook answers the question with nine covariates, chosen by hand. But the
# first visit recorded dozens, and any of them, or any product of two, might be a confounder. If we
# decline to choose, we have more controls than there are quitters, and least squares has no unique
# answer. That is the setting for which the paper was written.
#
# 1. Decide which columns may be controls, and deal with their gaps.
# 2. Reproduce the textbook's estimate, and see why its models cannot take so many controls.
# 3. Compare madml's three methods, on the average effect and on the effect by age.

# %% tags=["parameters"]
level = 0.95
seed = 0
output_dir = "output/many_controls"

# %% tags=["hide-input"]
import warnings
from itertools import combinations_with_replacement

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from causaldata import nhefs
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import madml
from madml.notebook import METHOD_COLOURS, save_figure, use_style

use_style()

# %%
people = nhefs.load_pandas().data.astype(float)
people.groupby("qsmk")[["wt82_71", "age", "wt71", "smokeintensity", "smokeyrs"]].mean().round(1)

# %% [markdown]
# Quitters (`qsmk` = 1) gained 4.5 kg and the others 2.0 kg. But quitters were four years older, and
# older people gain less, so the raw gap is probably too small.
#
# ## Which columns may be controls?
#
# Only those that quitting cannot have changed. No method can check this for us, so we go through
# the codebook and keep what describes the first visit. That leaves out the weight, blood pressure,
# cigarettes, prices and taxes of 1982, and everything about deaths. The names do not always tell:
# `sbp` and `dbp` look like baseline blood pressure, and were measured in 1982. We also leave out
# `birthplace`, a code with 49 values, and keep the tobacco price and tax of 1971.

# %%
NUMBERS = ["age", "wt71", "ht", "smokeintensity", "smokeyrs", "school", "income", "cholesterol"]
NUMBERS += ["alcoholhowmuch", "pregnancies", "price71", "tax71"]
CATEGORIES = ["sex", "race", "education", "marital", "active", "exercise", "alcoholfreq"]
CATEGORIES += ["alcoholtype"]
HISTORY = ["asthma", "bronch", "tb", "hf", "pepticulcer", "colitis", "hepatitis", "chroniccough"]
HISTORY += ["hayfever", "polio", "tumor", "nervousbreak", "headache", "otherpain", "weakheart"]
HISTORY += ["allergies", "nerves", "lackpep", "wtloss", "infection"]
TWO_IS_MISSING = ["hbp", "hbpmed", "diabetes", "pica", "boweltrouble", "birthcontrol", "alcoholpy"]

# %% [markdown]
# ## Gaps in the controls
#
# Some gaps are blank, and in seven columns a gap is coded as 2. Dropping every row with a gap would
# cost us most of the sample, including all the men, who were not asked about pregnancies.

# %%
baseline = people[NUMBERS + HISTORY].join(people[TWO_IS_MISSING].replace(2, np.nan))
gaps = baseline.isna().loc[:, baseline.isna().any()]
print(f"{len(baseline.columns) + len(CATEGORIES)} covariates.", end=" ")
print(f"Only {(~gaps.any(axis=1)).sum()} of {len(people):,} rows have no gap.")
gaps.sum().to_frame("gaps")

# %% [markdown]
# So we fill each gap with its column's median, and add an *indicator* that is one where the gap
# was. A linear model can then give those rows a level of their own, whatever the filling. This
# adjusts for what was recorded, and for the fact that it was not. It assumes that where a value is
# missing, the unseen value is not itself a confounder.

# %%
filled = baseline.fillna(baseline.median()).join(gaps.add_suffix("_missing"))
dummies = pd.get_dummies(people[CATEGORIES].astype(int), columns=CATEGORIES, drop_first=True)
singles = filled.join(dummies).astype(float)

# %% [markdown]
# ## Gaps in the outcome
#
# An outcome cannot be filled in that way. Some people were not weighed in 1982, and that was more
# common among the quitters.

# %%
weighed = people.wt82_71.notna()
(~weighed).groupby(people.qsmk).agg(not_weighed="sum", share="mean").round(3)

# %% [markdown]
# We leave them out, so our estimates describe the people who were weighed. That is sound if, among
# people with the same controls, quitting does not change *which kind* of person goes unweighed. It
# would fail if, say, quitters who fell ill and lost weight stayed away. Exercise 2 asks how much
# that could matter. People who died or were lost before 1982 are not in the file at all.
#
# ## Products
#
# Smoking for 30 years may mean one thing in a man and another in a woman. To allow for that, we
# multiply every pair of columns, and square each. We centre the numbers first, so that a product is
# not nearly a copy of one of its factors. Then we drop any column that repeats another, or that is
# non-zero in fewer than 30 rows.

# %%
factors = singles.assign(**(singles[NUMBERS] - singles[NUMBERS].mean()))
pairs = combinations_with_replacement(factors, 2)
products = pd.DataFrame({f"{a} x {b}": factors[a] * factors[b] for a, b in pairs})
wide = singles.join(products)[weighed]
wide = wide.loc[:, ~wide.T.duplicated() & ((wide != 0).sum() >= 30)]

data = wide.join(people[["wt82_71", "qsmk"]])
SINGLES, ALL = [name for name in wide if name in singles], list(wide)
Y, D = data.wt82_71.to_numpy(), data.qsmk.to_numpy() == 1
print(f"{D.sum()} quitters and {(~D).sum():,} others.")
print(f"{len(SINGLES)} single controls, or {len(ALL):,} with their products.")

# %% [markdown]
# ## The textbook's estimate, and its limit
#
# The book's controls are sex, race, education, exercise and activity, and four numbers with their
# squares. It fits the propensity $\pi$ by logistic regression, weights each person by one over the
# chance of the arm that they are in, and compares the arms' weighted means. It reports 3.4 kg, with
# a 95% interval from 2.4 to 4.5.

# %%
BOOK = ["age", "wt71", "smokeintensity", "smokeyrs"]
BOOK += [f"{name} x {name}" for name in BOOK]
BOOK += list(dummies.filter(regex="sex|race|education|exercise|active"))


def by_weighting(controls: list[str]) -> float:
    z = (data[controls] - data[controls].mean()) / data[controls].std()
    pi = expit(LogisticRegression(C=1e6, solver="newton-cholesky").fit(z, D).decision_function(z))
    return np.average(Y[D], weights=1 / pi[D]) - np.average(Y[~D], weights=1 / (1 - pi[~D]))


assert round(by_weighting(BOOK), 1) == 3.4
print(f"With the book's {len(BOOK)} columns: {by_weighting(BOOK):.2f} kg")

# %% [markdown]
# Such models cannot take all our controls. With more controls than quitters, a regression fits
# every quitter's outcome exactly, and can do so in endless ways. They disagree about what we need
# from it, which is what the *others* would have gained by quitting. We can make that anything we
# like:

# %%
Z = np.column_stack([np.ones(len(wide)), (wide - wide.mean()) / wide.std()])
for wanted in (-20, 20):
    b = np.linalg.lstsq(np.vstack([Z[D], Z[~D].mean(0)]), np.r_[Y[D], wanted], rcond=None)[0]
    print(f"Largest residual among the quitters: {np.abs(Y - Z @ b)[D].max():.2f} kg.", end=" ")
    print(f"Mean prediction for the others: {(Z @ b)[~D].mean():+.0f} kg.")

# %% [markdown]
# Some controls must be left out or shrunk, and the three methods differ in how they do it.
#
# ## Three methods, on three sets of controls
#
# `"paper"` and `"dml"` run lassos, with the paper's losses and with the standard ones. The default,
# `"refit"`, [searches and sweeps](10_default.ipynb), and does not shrink what it finds as they do.

# %%
ROLES = {"outcome": "wt82_71", "treatment": "qsmk", "by": "age", "seed": seed, "progress": False}
SETS = {"The book's": BOOK, "Single": SINGLES, "With products": ALL}
fits, warned = {}, {}
for name, controls in SETS.items():
    for method in ("paper", "dml", "refit"):
        with warnings.catch_warnings(record=True, action="always") as warned[name, method]:
            fits[name, method] = madml.fit(data, **ROLES, controls=controls, method=method)

# %% tags=["hide-input"]
averages = pd.DataFrame({key: fit.ate(level) for key, fit in fits.items()}).T
averages["controls kept"] = [fit.diagnostics().controls_selected.mean() for fit in fits.values()]
averages["warnings"] = [len(raised) for raised in warned.values()]
averages.round(2).round({"controls kept": 1}).rename_axis(["controls", "method"])

# %% tags=["hide-input"]
figure, ax = plt.subplots(figsize=(7, 3.6))
ax.axvline(Y[D].mean() - Y[~D].mean(), color="0.4", linestyle=":", label="Raw difference")
ax.axvline(by_weighting(BOOK), color="0.4", linestyle="--", label="The textbook")
for shift, (method, marker) in enumerate({"paper": "s", "dml": "^", "refit": "o"}.items()):
    rows, places = averages.xs(method, level=1), np.arange(len(SETS)) + 0.2 * (shift - 1)
    style = {"fmt": marker, "color": METHOD_COLOURS[method], "label": f'"{method}"'}
    ax.errorbar(rows.estimate, places, xerr=rows.upper - rows.estimate, **style)
ax.set_yticks(range(len(SETS)), [f"{name}\n({len(x):,} controls)" for name, x in SETS.items()])
ax.set(xlabel=f"Average effect of quitting (kg), with its {level:.0%} interval", ylim=(2.5, -0.5))
figure.legend(loc="outside upper center", ncols=5)
_ = save_figure(figure, output_dir, "many_controls_averages")

# %% [markdown]
# With the book's controls, the default gives 3.35 kg, close to the textbook's 3.44. With over a
# thousand it keeps 44, and gives 3.69 kg. Its standard error rises only from 0.52 to 0.55. So
# declining to choose the controls costs little, and the textbook's answer stands up.
#
# The two lasso methods stay between 2.7 and 2.9 kg, nearer to the raw difference of 2.5. The column
# of controls kept, which is a mean over the arms and terms, shows why. The paper's lassos keep
# about one control or none. Hardly any control is strong enough to pay its penalty, so little is
# adjusted for, and the narrower intervals do not allow for the bias that this leaves.
#
# We do not know the truth, and every interval holds the textbook's estimate. But with only 18
# controls there is no need for a penalty, and there the lassos already fall half a kilogram short
# of two methods that agree. [Notebook 04](04_simulations.ipynb) compares the methods where the
# truth is known.
#
# ## Does the gain depend on age?
#
# Each of those fits is also a curve. Here are the three that have all the controls.

# %% tags=["hide-input"]
figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), sharey=True)
for ax, method in zip(axes, ("paper", "dml", "refit")):
    curve, colour = fits["With products", method].cate(level=level), METHOD_COLOURS[method]
    ax.plot(curve.age, curve.estimate, color=colour)
    ax.fill_between(curve.age, curve.band_lower, curve.band_upper, color=colour, alpha=0.14, lw=0)
    ax.axhline(0, color="0.4", linewidth=0.8)
    p_value = fits["With products", method].test("constant").p_value
    ax.set(title=f'"{method}": constant effect, p = {p_value:.2f}', xlabel="Age in 1971 (years)")
axes[0].set_ylabel("Effect of quitting (kg)")
figure.suptitle(f"With all {len(ALL):,} controls, and {level:.0%} uniform bands", size="medium")
_ = save_figure(figure, output_dir, "many_controls_age")

# %%
fits["With products", "refit"]

# %% [markdown]
# All three curves peak in middle age. Only `"dml"` rejects a constant effect, and its curve plunges
# at the oldest ages, where there are few people. The default's curve is much flatter, and a level
# line fits easily inside its band. We would report a gain of between about 2.6 and 4.8 kg, with no
# clear sign that it depends on age.
#
# The summary also notes a few controls that are multiples of others, which madml dropped. With the
# products already listed, it found no further features to learn. None of this guards against a
# confounder that the survey did not record, such as an illness after 1971 that made someone both
# quit and lose weight.
#
# ## Exercises
#
# 1. Suppose that we had mistaken the 1982 blood pressures for baseline ones. Add them to the single
#    controls. Which way should the estimate move, and does any warning tell us of the mistake?
# 2. Suppose that the quitters who were not weighed gained less than the other quitters. By roughly
#    how much would they have to fall short, for the average effect to vanish?
#
# ### Solution 1
#
# Gaining weight raises blood pressure. So holding the later pressure fixed holds part of the
# outcome fixed, and should hide part of the effect. It does, and nothing warns us, because the data
# cannot show when a column was measured.

# %%
later = people.loc[weighed, ["sbp", "dbp"]]
later = later.fillna(later.median())
with warnings.catch_warnings(record=True, action="always") as raised:
    mistaken = madml.fit(data.join(later), **ROLES, controls=[*SINGLES, *later])
print(f"Without them: {fits['Single', 'refit'].ate().estimate:.2f} kg")
print(f"With them: {mistaken.ate().estimate:.2f} kg, and {len(raised)} warnings")

# %% [markdown]
# ### Solution 2
#
# If a share $q$ of the quitters fell short by $\delta$, the quitters' mean falls by $q \delta$. Set
# that equal to the effect. The answer is far beyond belief, so these gaps could trim the estimate,
# but could not explain it.

# %%
q = (~weighed)[people.qsmk == 1].mean()
print(
    f"They would have to fall short by {fits['With products', 'refit'].ate().estimate / q:.0f} kg."
)

# %% [markdown]
# ## Sources
#
# - Hernán and Robins (2020), *Causal Inference: What If*, chapter 12, for the question, this
#   extract of the data and the textbook's estimate.
# - NHEFS was run by the National Center for Health Statistics and the National Institute on Aging,
#   with other agencies of the United States Public Health Service. The extract and its codebook
#   come from Nick Huntington-Klein's `causaldata` package (MIT licence).
#
# [The references page](../docs/references.md) has full citations.
