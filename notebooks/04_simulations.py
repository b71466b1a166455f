# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Simulations: do the 95% bands cover 95% of the time?
#
# A simulation draws many samples from a *design* whose true curve we know, and counts how often the
# band holds it. We rerun the paper's study, ask why our table differs from the published one, and
# then try the default method on harder designs of our own.
#
# By default the tables come from per-replication results stored in `data/`, and a replication of
# every cell is recomputed to show that the code still gives them. With `rerun = True` everything is
# computed afresh, in one to two hours on two cores. A rerun that is killed resumes from its
# checkpoints in `output_dir`.

# %% tags=["parameters"]
rerun = False
checked = 1  # stored replications of each cell to recompute
replications = 200  # of the paper's methods; this and the next seven apply only to a rerun
default_replications = 300  # of the default method, on the paper's designs
own_replications = 300
extension_replications = 500
null_replications = 1000  # 500 would measure a test's size only to within two points
curve_replications = 200
ablation_replications = 10  # on each named design
seed = 2027
workers = None  # local processes; one for each core by default
scheduler = None  # or the address of a Dask scheduler
output_dir = "output/simulations"

# %%
import warnings
from dataclasses import fields
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import madml
from madml.notebook import COLOURS, METHOD_COLOURS, data_file, save_figure, use_style
from madml.simulation import DESIGNS, Design, PaperDesign, Repair, ScriptDesign, run, summarise

use_style()

# %% tags=["hide-input"]
STORED_SEED = 2027
stored = None if rerun else pd.read_parquet(data_file("simulations.parquet"))
if not rerun and seed != STORED_SEED:
    print(f"Showing the stored results, whose seed is {STORED_SEED}. Set rerun to use {seed}.")
    seed = STORED_SEED
if replications < 100:  # so that one small number makes a trial run quick
    default_replications = min(default_replications, replications)
    curve_replications = min(curve_replications, replications)
gathered = []
DEFAULT = {"refit": {}}


# %% tags=["hide-input"]
def study(cell: str, design: Design, count: int, methods: dict = DEFAULT) -> pd.DataFrame:
    """Return a cell's replications: run afresh, or stored and spot-checked."""
    options = {"seed": seed, "workers": workers, "scheduler": scheduler}
    if rerun:
        checkpoint = Path(output_dir) / f"{cell} ({list(methods)[-1]}).npz"
        table = run(design, methods, replications=count, checkpoint=checkpoint, **options)
        gathered.append(table.assign(cell=cell))
        return gathered[-1]
    table = stored[(stored.cell == cell) & stored.method.isin(list(methods))]
    if table.replication.nunique() != count:
        print(f"{cell}: showing the {table.replication.nunique()} stored replications.")
    fresh = run(design, methods, replications=checked, progress=False, **options)
    scores = fresh.columns.drop(["method", "bias_product", "failure"])
    remedy = f"{cell}: the stored results come from other code. Set rerun = True."
    old = table[table.replication < checked]
    np.testing.assert_allclose(fresh[scores], old[scores], rtol=1e-4, atol=1e-6, err_msg=remedy)
    return table


def named_studies(cells: list[str], count: int, methods: dict = DEFAULT) -> pd.DataFrame:
    return pd.concat([study(x, DESIGNS[x], count, methods) for x in cells], ignore_index=True)


# %% [markdown]
# ## The paper's designs
#
# $X$ is uniform on $[1, 2]$. The 100 controls are $X$, $X^2$ and 98 normals with correlation
# $2^{-|j - k|}$. Let $L$ be the sum of the first few normals, and $L^\dagger$ the same sum after
# each $z$ is bent into $z + \max(0, 1 + z)^2$. With $T = X + X^2 / 2$, and $Y_0$ pure noise:
#
# | Design | Normals that matter | Log odds of treatment | Mean of $Y_1$ | Wrong model |
# | --- | --- | --- | --- | --- |
# | S1 | 4 | $T + L - c$ | $1 + T + L$ | neither |
# | S2 | 2 | $T + L - c$ | $1 + T + L^\dagger$ | outcome |
# | S3 | 3 | $T - L^\dagger - c$ | $1 + T + L$ | propensity |
#
# The constant $c$ makes half of the rows treated. The target is $E[Y_1 \mid X = x]$, and the basis
# is three quadratic B-splines. The text does not give the coefficients. They are ones in the
# authors' script, and so here. We tuned nothing to the published table.

# %%
METHODS = {
    "dml, bootstrap": {"method": "dml"},
    "dml, cross-validated": {"method": "dml", "penalty": madml.CrossValidated()},
    "paper, bootstrap": {"method": "paper"},
    "paper, cross-validated": {"method": "paper", "penalty": madml.CrossValidated()},
}
PAPER = {
    f"{name}, n = {n}": PaperDesign(name, n) for n in (500, 1000) for name in ("S1", "S2", "S3")
}
paper = pd.concat(
    study(cell, design, count, methods)
    for cell, design in PAPER.items()
    for count, methods in [(replications, METHODS), (default_replications, DEFAULT)]
).reset_index(drop=True)
table = summarise(paper, by=["cell", "method"])
print(f"Failed fits: {table.failures.sum()} of {table.replications.sum():,}")

# %% [markdown]
# ## Table 1, published and measured
#
# `ibias2`, `ivar` and `imse` are the squared bias, variance and mean squared error, averaged over
# $x$. `cov` is pointwise coverage at $x = 1.5$, and `ucov` is uniform coverage. `width` is the mean
# width of the 95% band. A coverage near 0.95 has a Monte Carlo standard error of 0.015 at 200
# replications, 0.013 at 300, 0.010 at 500 and 0.007 at 1,000. The paper calls its estimator MA-DML,
# for model-assisted double machine learning, and its benchmark DML. They are `"paper"` and `"dml"`
# here, and `"refit"` is the default method, learned controls included.

# %% tags=["hide-input"]
MEASURES = ["ibias2", "ivar", "imse", "cov90", "cov95", "ucov90", "ucov95"]
PUBLISHED = [
    [0.04, 0.31, 0.35, 0.92, 0.96, 1.00, 1.00],
    [0.00, 0.34, 0.34, 0.93, 0.97, 1.00, 1.00],
    [0.16, 2.17, 2.33, 0.92, 0.97, 0.83, 0.86],
    [0.03, 2.12, 2.15, 0.90, 0.94, 0.88, 0.91],
    [0.03, 0.55, 0.59, 0.87, 0.93, 0.95, 0.97],
    [0.01, 0.79, 0.80, 0.91, 0.95, 0.99, 0.99],
    [0.12, 0.20, 0.32, 0.83, 0.90, 0.96, 0.96],
    [0.01, 0.22, 0.23, 0.83, 0.90, 0.99, 0.99],
    [0.40, 2.10, 2.50, 0.84, 0.91, 0.33, 0.39],
    [0.19, 2.07, 2.26, 0.83, 0.89, 0.50, 0.55],
    [0.11, 0.34, 0.46, 0.74, 0.82, 0.80, 0.84],
    [0.01, 0.53, 0.54, 0.84, 0.89, 0.89, 0.91],
]
cells, printed = list(paper.cell.unique()), ["published DML", "published MA-DML"]
published = pd.DataFrame(PUBLISHED, pd.MultiIndex.from_product([cells, printed]), MEASURES)
order = pd.MultiIndex.from_product(
    [cells, [*printed, *METHODS, *DEFAULT]], names=["cell", "method"]
)
side_by_side = pd.concat([published, table[[*MEASURES, "imse_se", "width"]]]).reindex(order)
side_by_side.map(lambda value: "" if np.isnan(value) else f"{value:.3f}")

# %% tags=["hide-input"]
figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True)
titles = {"cov95": "Pointwise interval at $x = 1.5$", "ucov95": "Uniform band"}
for ax, (score, title) in zip(axes, titles.items()):
    ax.axhline(0.95, color="0.4", linewidth=0.8)
    for offset, method, marker in zip(np.linspace(-0.25, 0.25, 5), METHODS | DEFAULT, "osos^"):
        rows = table.xs(method, level="method")
        margin = 1.96 * rows[f"{score}_se"]
        style = {"fmt": marker, "ms": 5, "color": METHOD_COLOURS[method.split(",")[0]]}
        ax.errorbar(np.arange(6) + offset, rows[score][cells], margin[cells], label=method, **style)
    ax.set_xticks(range(6), [cell.replace(", ", "\n") for cell in cells])
    ax.set_title(title)
axes[0].set_ylabel("Coverage at a nominal 95%")
figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=5)
_ = save_figure(figure, output_dir, "simulations_coverage")

# %% [markdown]
# The default stays near its nominal level in all six cells.
#
# On these designs, the estimator as printed does not. With bootstrap penalties its 95% band covers
# about 90% of the time on S2, under 10% on S1, and never on S3. Most of its error there is bias:
# the product of the two lassos' shrinkage errors is larger than a standard error at these sample
# sizes. Cross-validated penalties shrink less, so on S1 and S3 they help without curing it. On S2
# the paper's losses do beat the standard ones, as its theory says. Yet the published table shows
# far less bias than ours.

# %% [markdown]
# ## Why our table differs from the published one
#
# The authors have published a [simulation script](https://github.com/mnavjeev/DR_CATE), and it does
# not do what the text describes. It may belong to another revision of the paper. So it would be
# unfair to judge their table by the text alone. We start from the script's set-up and change one
# thing at a time, until we reach the printed one.
#
# | Step | From the script's | To the printed |
# | --- | --- | --- |
# | Sizes | 400 rows, 50 controls, 5 terms, sparsity 7 | 500, 100, 3, and sparsity 6, 4 or 5 |
# | Critical value | Treats 40 points as independent | Follows the curve's own correlation |
# | Designs | 70% treated; models miss a bend above $z = 2$ | Half treated; above $z = -1$ |
# | Penalties | Cross-validation | The multiplier bootstrap |
#
# The script's sparsity also counts the intercept, so the printed designs have one more normal that
# matters.
#
# Both the script and the text take the 97.5th percentile of the largest $|t|$ for a 95% band. A
# last step corrects that to the 95th, which is what madml uses. We imitate the script's
# cross-validation with madml's own solver. [The paper's map](../docs/paper.md#the-authors-script)
# says how closely.

# %%
WALK_REPLICATIONS = min(40, replications)
SCRIPT_RULE = madml.CrossValidated(folds=3, grid="script")
PRINTED_SPARSITY = {"S1": 6, "S2": 4, "S3": 5}


def set_ups(name: str) -> dict[str, tuple]:
    resized = ScriptDesign(name, 500, 100, PRINTED_SPARSITY[name], terms=3)
    return {
        "script": (ScriptDesign(name), SCRIPT_RULE),
        "resized": (resized, SCRIPT_RULE),
        "printed design": (PaperDesign(name, 500), SCRIPT_RULE),
        "printed": (PaperDesign(name, 500), madml.Bootstrap()),
        "printed penalties": (resized, madml.Bootstrap()),
    }


# %% [markdown]
# A band covers when the largest error along the curve, in standard errors, is below the critical
# value. We keep that largest $|t|$ from each sample, so one fit can be scored under every critical
# value.


# %% tags=["hide-input"]
def walk_once(name: str, set_up: str, method: str, number: int) -> dict:
    design, rule = set_ups(name)[set_up]
    data, truth = design.draw(np.random.default_rng([seed, number])), design.truth()
    at = truth.at.clip(data.x.min(), data.x.max())
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = madml.fit(data, **design.arguments(), method=method, penalty=rule, progress=False)
        warned = len(caught) > 0
        curve, wider = (fit.potential_outcome(1, at, level) for level in (0.95, 0.975))
    error = curve.estimate - np.interp(at, truth.at, truth.curve)
    t = (error / curve.std_error).abs()
    labels = {"design": name, "set_up": set_up, "method": method, "replication": number}
    scores = {"mean_error": error.mean(), "ise": (error**2).mean(), "warned": warned}
    for key, band in {"corrected": curve, "printed": wider}.items():
        scores[key] = ((band.band_upper - band.estimate) / band.std_error).mean()
    return labels | scores | {"t_middle": t[len(t) // 2], "t_largest": t.max()}


# %% tags=["hide-input"]
def walk(replications: int) -> pd.DataFrame:
    jobs = [
        joblib.delayed(walk_once)(name, set_up, method, number)
        for number in range(replications)
        for name in PRINTED_SPARSITY
        for set_up in set_ups(name)
        for method in ("paper", "dml")
    ]
    return pd.DataFrame(joblib.Parallel(workers or -1)(jobs))


# %% tags=["hide-input"]
if rerun:
    walked = walk(WALK_REPLICATIONS)
    Path(output_dir).mkdir(parents=True, exist_ok=True)
    compact = walked.astype(dict.fromkeys(walked.select_dtypes(float), "float32"))
    compact.to_parquet(Path(output_dir) / "script_walk.parquet", compression="zstd")
else:
    walked = pd.read_parquet(data_file("script_walk.parquet"))
    if checked:
        kept = walked[walked.replication == 0]
        numbers = kept.select_dtypes("floating").columns
        remedy = "The stored walk comes from other settings or code. Set rerun = True."
        np.testing.assert_allclose(walk(1)[numbers], kept[numbers], 1e-4, 1e-6, err_msg=remedy)

# %% [markdown]
# The script's critical value is the 97.5th percentile of the largest of 40 independent absolute
# normals, which has a closed form. The last row of the table is a side trip: it makes the change of
# penalties on the script's designs, to see whether the order of the steps matters.

# %%
walked["script"] = stats.norm.ppf((1 + 0.975 ** (1 / 40)) / 2)
WALK = {  # the set-up, and the critical value that it is scored with
    "The script": ("script", "script"),
    "Printed sizes": ("resized", "script"),
    "Printed critical value": ("resized", "printed"),
    "Printed designs": ("printed design", "printed"),
    "Printed penalties": ("printed", "printed"),
    "Corrected critical value": ("printed", "corrected"),
    "Printed but for the designs": ("printed penalties", "printed"),
}
scored = pd.concat(
    walked[walked.set_up == set_up].assign(step=step, critical=walked[critical])
    for step, (set_up, critical) in WALK.items()
)
scored = scored.assign(band=scored.t_largest <= scored.critical, interval=scored.t_middle <= 1.96)


# %% tags=["hide-input"]
def walk_table(*scores: str) -> pd.DataFrame:
    means = scored.groupby(["step", "design", "method"])[list(scores)].mean()
    return means.stack().unstack(["design", "method"]).loc[list(WALK)].round(2)


print(f"Monte Carlo error of a coverage, from {WALK_REPLICATIONS} samples a cell:")
for share in (0.95, 0.5):
    print(f"  {np.sqrt(share * (1 - share) / WALK_REPLICATIONS):.3f} near {share}")
print("Mean critical values:", scored.groupby("step", sort=False).critical.mean().round(2).tolist())
walk_table("band").droplevel(1)

# %% tags=["hide-input"]
figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), sharex=True, sharey=True)
PUBLISHED_BANDS = {"paper": [1.00, 0.91, 0.99], "dml": [1.00, 0.86, 0.97]}
for panel, (ax, name) in enumerate(zip(axes, PRINTED_SPARSITY)):
    ax.axvline(0.95, color="0.4", linewidth=0.8)
    for shift, (method, values) in zip((-0.1, 0.1), PUBLISHED_BANDS.items()):
        mine = scored[(scored.design == name) & (scored.method == method)]
        bands = mine.groupby("step", sort=False).band.agg(["mean", "sem"])[:-1]
        places, colour = np.arange(len(bands)) + shift, METHOD_COLOURS[method]
        ax.errorbar(bands["mean"], places, xerr=1.96 * bands["sem"], fmt="o-", color=colour)
        ax.plot(values[panel], shift - 1, "D", color=colour, label=method)
    ax.set(title=name, xlabel="Coverage of the 95% band")
ax.set_yticks(range(-1, len(bands)), ["Published, 500 rows", *bands.index])
ax.invert_yaxis()
axes[0].legend(loc="upper left")
_ = save_figure(figure, output_dir, "simulations_script_walk")

# %% [markdown]
# The critical value does not touch the estimates or the pointwise intervals. Below, `mean_error` is
# the bias averaged over $x$, `ise` is the mean squared error, and `interval` is the coverage of the
# 95% interval at $x = 1.5$.

# %%
changed = [step for step in WALK if "critical" not in step]
walk_table("mean_error", "ise", "interval").loc[changed]

# %% [markdown]
# **What is reproduced.** With the script's designs, penalties and critical value, at the table's
# sizes, the paper's band covers 98% to 100% of the time, and its pointwise interval 90% to 95%.
# That is the published pattern: intervals near their level, and bands at or above it. The wide
# critical value explains only the excess. With the printed one, the band still covers 92% to 98%.
# With so few samples, read each of these figures to within about seven points.
#
# **What changes it.** Two steps do the damage, on S1 and S3. The printed designs are harder,
# with one more confounder, fewer treated rows and a larger bend, and the printed penalties shrink
# more. Either one alone lowers coverage, and together they take it to almost nothing. On S2 the
# paper's band covers 80% or more at every step.
#
# **What is not reproduced.**
#
# - The published table has the paper's losses less biased than the standard ones in every design.
#   We find that only on the printed S2, where the outcome model is badly wrong, and there
#   under either penalty rule. On the printed S1 and S3, `"paper"` is *more* biased than
#   `"dml"` under either penalty rule, here and in the full study above. On the script's designs a
#   wrong model is barely wrong, and `"paper"` is slightly the more biased in all three.
# - The published mean squared errors at 500 rows run from 0.34 to 2.33. On the script's designs at
#   those sizes, ours are 0.06 or less, and S2 shows none of the published dip in coverage.
#   So neither set-up gives back the whole table.
#
# This walk does not try 1,000 rows, or the script's bootstrap for pointwise intervals. None of it
# contradicts the paper's theorems, which describe large samples. It shows that at 500 rows the
# published method is reliable on some designs and not on others.

# %% [markdown]
# ## Curves that no spline contains
#
# From here on the target is the CATE and the method is the default. Each design is in
# `madml.simulation.DESIGNS` under the name shown, and [its page](../docs/simulation.md#designs)
# describes them. The default was developed on S1 to S3 and on most of these designs, with another
# seed than this one.
#
# A basis can only approximate a real curve, and a band allows for noise but not for that gap. So
# we score the band against the true curve itself, over the middle 95% of $X$. "Fixed knots" are
# those that the sample's size alone would give. The default starts from them, and lets the data
# add more.

# %%
NAMES = list(DESIGNS)
CURVED, STRAIGHT = NAMES[NAMES.index("steep rise") : -2], ["straight line", "flat line"]


def fixed_knots(design: Design) -> dict:
    """Follow the rule of docs/api.md, for a design in which half are treated."""
    smaller_arm = design.rows / 2 / (1 if isinstance(design.arguments()["by"], str) else 9)
    return {"fixed knots": {"basis": madml.BSpline(2, int(smaller_arm ** (1 / 3) / 3) - 1)}}


# Fixed knots fail so plainly that a few samples show it, except where we need a rate or a ratio.
FINE = ["twice the hump", *STRAIGHT]
parts = [named_studies(CURVED + STRAIGHT, curve_replications)]
for name in CURVED + STRAIGHT:
    count = curve_replications if name in FINE else max(curve_replications // 4, 1)
    parts.append(named_studies([name], count, fixed_knots(DESIGNS[name])))
curves = pd.concat(parts, ignore_index=True)
shapes = summarise(curves, by=["cell", "method"])
shapes = shapes.assign(warned=shapes.warned / shapes.replications)
shapes = shapes[["ucov95", "width", "warned", "replications"]]
shapes = shapes.unstack().loc[CURVED + STRAIGHT].rename(columns={"refit": "chosen knots"})
shapes.round(3)

# %%
covered, widths = shapes.ucov95.loc[CURVED, "chosen knots"], shapes.width.loc[STRAIGHT]
flat = curves[(curves.cell == "flat line") & (curves.method == "refit")]
print(f"On the curves, coverage averages {covered.mean():.3f}; the lowest is {covered.min():.3f}.")
growth = widths["chosen knots"] / widths["fixed knots"] - 1
print(f"On the two lines, choosing the knots widens the band by at most {growth.max():.1%}.")
print(
    f'On the flat line, "constant" is rejected {np.mean(flat.p_constant < 0.05):.1%} of the time.'
)

# %% tags=["hide-input"]
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.8), sharey=True)
places = np.arange(len(shapes))
for ax, score in ((left, "ucov95"), (right, "width")):
    ax.hlines(places, *shapes[score].to_numpy().T, color="0.85", zorder=0)
    ax.plot(shapes[score]["fixed knots"], places, "x", color=COLOURS[4], label="Fixed knots")
    ax.plot(shapes[score]["chosen knots"], places, "o", color=COLOURS[0], label="Chosen knots")
left.axvline(0.95, color="0.4", linewidth=0.8)
left.set(xlabel="Coverage of the true curve, at a nominal 95%", ylim=(len(places) - 0.5, -0.5))
left.set_yticks(places, shapes.index)
right.set(xlabel="Mean width of the band (outcome's units)", xlim=(0, None))
figure.legend(*left.get_legend_handles_labels(), loc="outside upper center", ncols=2)
_ = save_figure(figure, output_dir, "simulations_curves")

# %% [markdown]
# With fixed knots the band is narrow and wrong, and on the hump it never holds the truth. A warning
# alone would not do, since it appears reliably only when the bend is large. With chosen knots the
# band is about twice as wide, and it covers. A straight line pays about 2% in width for that
# protection.
#
# The weakest case is "half a hump", a bend about as tall as the noise. Some samples do not show it,
# and it then gets no knots. On "logarithm" the default nearly always warns, because the last term,
# far out in the tail, rests on few rows.
#
# ## Harder designs
#
# Now both arms depend on many controls. A wrong model misses a bend in one control and a product
# of two others.

# %%
SHOWN = ["failures", "warned", "ibias2", "imse", "ucov95", "ucov95_se", "ate_cov95", "width"]
HARD = ["more controls than rows", "heavy tails", "rare treatment", "curve outside the span"]
hard = named_studies([*HARD, "many weak confounders"], own_replications)
summarise(hard, "cell")[SHOWN].round(3)

# %% [markdown]
# The band is at its level or above in all five. In "curve outside the span" the data add knots,
# which makes the band wider than it needs to be.
#
# ## Far more controls than rows
#
# Among hundreds of controls, some resemble confounders by chance. The yardstick is a fit that is
# told which controls confound, and is given no others. We did not use "fading confounders" while
# developing the method.

# %%
CONFOUNDERS = {"200 rows, 600 controls": range(0, 10, 2), "fading confounders": range(10)}
wide = [named_studies(list(CONFOUNDERS), own_replications)]
for name, numbers in CONFOUNDERS.items():
    told = {"controls": [f"z{number}" for number in numbers], "learner": None}
    wide.append(named_studies([name], own_replications, {"told the confounders": told}))
wide = pd.concat(wide, ignore_index=True)
squared = (wide.ate - wide.cell.map(lambda name: DESIGNS[name].truth().ate)) ** 2
errors = np.sqrt(squared.groupby([wide.cell, wide.method]).mean())
compared = summarise(wide, ["cell", "method"])[["failures", "imse", "ucov95", "ate_cov95", "width"]]
compared.assign(ate_rmse=errors).sort_index().round(3)

# %% [markdown]
# Not knowing the confounders raises the ATE's error by under a tenth. The band and the ATE's
# interval cover 93% to 94% of the time, which is one or two Monte Carlo errors short.
#
# ## When neither model is linear
#
# In the first four designs, a few steps, bends or products confound the effect, and the noise is
# several times as large as they are. That is harder than the data of
# [notebook 08](08_real_data.ipynb), where the signal is strong and easy to learn. The last two come
# from [other authors](../docs/references.md#designs).

# %%
NONLINEAR = ["steps", "bends", "products", "skewed controls", "both models wrong"]
NONLINEAR += ["Nie and Wager A", "Kang and Schafer"]
nonlinear = named_studies(NONLINEAR, own_replications)
summarise(nonlinear, by="cell")[SHOWN].round(3)

# %% [markdown]
# In the first six, the band is above its level and the ATE's interval covers at least 93% of the
# time. Kang and Schafer's outcome has so little noise that what the search misses still shows as
# bias, and there the two cover 93% and 91%. The last table of this notebook shows what the learned
# controls buy.
#
# A learner of your own takes the place of the search for features. Here it is a sum of one spline
# for each control.

# %%
models = RidgeCV(), LogisticRegression(C=0.1)
own = {"own learner": {"learner": [make_pipeline(SplineTransformer(), x) for x in models]}}
additive = named_studies(["bends", "weights and clusters"], max(curve_replications // 2, 1), own)
summarise(additive, by="cell")[SHOWN].round(3)

# %% [markdown]
# With weights and clusters the band covers. On "bends" it covers only 88% of the time, and the
# ATE's interval 83%, where the default's search reaches its level. A learner of your own must fit
# well, because what it misses still confounds. So madml compares its answer with that of the
# search, and warns if they clearly differ. A fit warns, for this or another reason, in 92 of the
# 100 samples of "bends", and in 5 of the 100 with weights and clusters.
#
# ## Clusters, weights, groups, two variables and tests
#
# Clusters share shocks to the outcome's level, its slope in $X$ and the effect. The survey samples
# people with a chance that depends on their outcome and on an effect modifier. The five groups are
# of unequal size, and their coverage is simultaneous.
#
# A test's *size* is how often it rejects a true hypothesis, and should be 5%. Its *power* is how
# often it rejects a false one. In "sloping effect" the CATE runs from −0.5 to 0.5.

# %%
SETTINGS = ["50 clusters", "50 clusters, treated as wholes", "informative weights"]
SETTINGS += ["weights and clusters", "five groups", "two by variables", "sloping effect"]
NULLS = ["no effect", "no effect, 50 clusters", "no effect, rare treatment", "constant effect"]
parts = named_studies(SETTINGS, extension_replications), named_studies(NULLS, null_replications)
extended = pd.concat(parts, ignore_index=True)
coverage = summarise(extended, by="cell")
rejected = (extended[["p_zero", "p_constant"]] < 0.05).groupby(extended.cell, sort=False)
sizes = rejected.mean().loc[NULLS]
sizes.loc["constant effect", "p_zero"] = np.nan  # "zero" is false there
print("Power against the sloping effect:", rejected.mean().loc["sloping effect"].round(2).to_dict())

# %% tags=["hide-input"]
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2))
panels = [
    (left, coverage[["ucov95", "ate_cov95"]], ["Uniform band", "ATE's interval"], 0.95),
    (right, sizes, ['Test of "zero"', 'Test of "constant"'], 0.05),
]
for ax, shares, labels, nominal in panels:
    places, counts = np.arange(len(shares)), coverage.replications[shares.index]
    for offset, (_, share), label, marker in zip((-0.14, 0.14), shares.items(), labels, "os"):
        margin = 1.96 * np.sqrt(share * (1 - share) / counts)
        style = {
            "fmt": marker,
            "color": METHOD_COLOURS["refit"],
            "mfc": "w" if offset > 0 else None,
        }
        ax.errorbar(share, places + offset, xerr=margin, label=label, **style)
    ax.axvline(nominal, color="0.4", linewidth=0.8)
    ax.set_yticks(places, shares.index)
    ax.set_ylim(len(places) - 0.5, -0.5)
    ax.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
left.set_xlabel("Coverage at a nominal 95%")
right.set_xlabel("Size: true hypotheses rejected at the 5% level")
_ = save_figure(figure, output_dir, "simulations_extensions")

# %% [markdown]
# [The coverage page](../docs/coverage.md) has these figures as a table. The bars are 95% intervals
# for the Monte Carlo error. A test shares its calibration with a band, so the test of "zero"
# rejects exactly when the band leaves zero out. The bands err on the wide side, so the sizes are
# 2% to 3%.
#
# ## Awkward variances
#
# With rare events, an arm may have none under a basis term, and so no residuals to measure. A giant
# cluster leaves few independent pieces. Dummies for the clusters fit each cluster's mean exactly.
# The last column compares the ATE's mean standard error with the true spread of its estimates.

# %%
awkward = named_studies(
    ["rare events", "giant cluster", "fixed effects", "skewed noise"], own_replications
)
by_cell = awkward.groupby("cell", sort=False)
ratio = by_cell.ate_std_error.mean() / by_cell.ate.std()
summarise(awkward, by="cell")[SHOWN].assign(std_error_over_spread=ratio).round(3)

# %% [markdown]
# With rare events the variance rests on a floor, and with a giant cluster Student's $t$ has few
# degrees of freedom. Both bands are then wider than they need to be, and both fits always warn.
# The giant cluster's standard error is too small, because one cluster cannot reveal its own
# shock, so use the interval and do not build one from the standard error. With fixed effects the
# standard error is within a tenth of the true spread, and so it is with skewed noise.
#
# ## Other questions
#
# [Notebook 09](09_whose_effect.ipynb) asks for the effect on the treated, on the controls and where
# the arms overlap, and uses three arms, a known propensity and a ratio. Here is each one's
# coverage, with each model wrong in turn. One control raises both the effect and the chance of
# treatment, so the targets' true averages differ.

# %%
QUESTIONS = [name for name in DESIGNS if ", wrong " in name]
asked = named_studies(QUESTIONS, own_replications)
questions = summarise(asked, by="cell")[SHOWN]
questions.assign(truth=[DESIGNS[name].truth().ate for name in QUESTIONS]).round(3)

# %% [markdown]
# Every band and every interval covers at least 95% of the time, whichever model is wrong. The one
# failure is a ratio that madml refused because a mean might be zero, and it counts as a miss.
#
# ## What each step of the default buys
#
# [Notebook 10](10_default.ipynb) builds the steps. Here we leave out one at a time, on the same
# samples of every named design. The first table, on curves, did that for the last step, "Add
# knots".

# %%
VARIANTS = {
    "listed controls": "Search: no learned controls",
    "no sweep": "No Sweep",
    "no relax": "Weigh: a constant propensity",
    "no borrow": "Balance: no ridge",
    "no correct": "Hold out: plain residuals",
    "no student": "Hold out: no Student's t",
}
LEFT_OUT = {f"no {step.name}": {"method": Repair(**{step.name: False})} for step in fields(Repair)}
LEFT_OUT["listed controls"] = {"learner": None}
ablated = pd.concat(
    study(name, design, ablation_replications, LEFT_OUT)
    for name, design in (DESIGNS | PAPER).items()
)

# %% [markdown]
# A few samples of one design say little, so we pool the designs. Coverage is the mean over all the
# samples. The squared error and the width are relative to the default's on the same samples, as a
# geometric mean over the designs. The last columns name the design that the change hurts most.

# %% tags=["hide-input"]
parts = [paper, curves, hard, wide, nonlinear, extended, awkward, asked]
whole = pd.concat(parts).query("method == 'refit' and replication <= @ablated.replication.max()")
each = summarise(pd.concat([whole, ablated], ignore_index=True), by=["method", "cell"])
relative = each[["imse", "width"]] / each.loc["refit", ["imse", "width"]]
ablation = each[["ucov95", "ate_cov95"]].groupby("method").mean()
ablation = ablation.join(np.exp(np.log(relative).groupby("method").mean()))
worst = relative.imse.unstack()
ablation = ablation.assign(largest_imse=worst.max(axis=1), on=worst.idxmax(axis=1))
ablation.loc["refit", "on"] = ""
print(f"{len(whole):,} samples of {whole.cell.nunique()} designs")
ablation = ablation.astype({"largest_imse": float})
ablation.loc[["refit", *VARIANTS]].rename(index={"refit": "The default"} | VARIANTS).round(3)

# %% [markdown]
# - **Learned controls** matter most. Without them the band fails wherever neither model is linear.
# - **The sweep** adds about two points to the ATE's coverage. It is essential with fixed effects,
#   where each dummy is too weak to be found alone.
# - **The ridge** of the Balance step leaves coverage alone, and cuts the error and the width by
#   over a tenth. It matters most where overlap is poor.
# - **Held-out residuals** add five points to the band's coverage, and **Student's $t$** adds one.
# - **The propensity** does not pay on these designs, where the search nearly always gets the
#   outcome model right. A constant one covers as well, with a tenth less squared error. We keep it
#   because it is the only protection when the outcome model is wrong in a way that the search
#   cannot see.
#
# Ten samples of each design are enough for these averages. The last two columns are rough.

# %% tags=["hide-input"]
if rerun:
    everything = pd.concat(gathered, ignore_index=True)
    everything = everything.astype(dict.fromkeys(everything.select_dtypes(float), "float32"))
    labels = ["cell", "method", "failure"]
    everything.to_parquet(
        Path(output_dir) / "simulations.parquet", compression="zstd", use_dictionary=labels
    )
