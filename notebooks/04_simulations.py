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
# band holds it. That share is the band's *coverage*. The first half of this notebook is about the
# paper's estimator: when its band covers, why our table differs from the published one, and what
# the post-lasso refit changes. The second half tries the default method on harder designs.
#
# By default the tables come from per-replication results stored in `data/`, and a replication of
# every cell is recomputed to show that the code still gives them. With `rerun = True` everything is
# computed afresh, in a few hours on two cores. A rerun that is killed resumes from its
# checkpoints in `output_dir`. Sentences that hold a result are printed from it.

# %% tags=["hide-input"]
names_at_start = set(globals())

# %% tags=["parameters"]
rerun = False
checked = 1  # stored replications of each cell to recompute
replications = 500  # of the paper's methods; this and the next seven apply only to a rerun
default_replications = 300  # on the paper's designs, the widest, and the refit's CATE
own_replications = 300
extension_replications = 500
null_replications = 1000  # 500 would measure a test's size only to within two points
curve_replications = 200  # also of the designs with many faint confounders
ablation_replications = 10  # on each named design
seed = 2027
workers = None  # local processes; one for each core by default
scheduler = None  # or the address of a Dask scheduler
output_dir = "output/simulations"

# %% tags=["hide-input"]
# papermill only warns of a misspelt parameter, and would run on with the default. We stop instead.
PARAMETERS = """rerun checked replications default_replications own_replications
extension_replications null_replications curve_replications ablation_replications seed workers
scheduler output_dir"""
known = names_at_start | {"names_at_start", "PARAMETERS", *PARAMETERS.split()}
unknown = [name for name in list(globals()) if name not in known | {"known"} and name[0] != "_"]
# A second run of the cell, in a live session, sees the notebook's own variables.
if unknown and "unknown" not in unknown:
    raise ValueError(f"Unknown parameters {unknown}. Choose from: {' '.join(PARAMETERS.split())}.")

# %%
import textwrap
import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import count as count_from
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtri
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import madml
from madml.notebook import COLOURS, METHOD_COLOURS, data_file, save_figure, use_style
from madml.simulation import (
    DESIGNS,
    Design,
    PaperDesign,
    Repair,
    ScriptDesign,
    Truth,
    run,
    summarise,
)

use_style()

# %% tags=["hide-input"]
STORED_SEED = 2027
stored = None if rerun else pd.read_parquet(data_file("simulations.parquet"))
if not rerun:
    print("These are stored results. The counts above apply to a rerun, and tables give their own.")
if not rerun and seed != STORED_SEED:
    print(f"Showing the stored results, whose seed is {STORED_SEED}. Set rerun to use {seed}.")
    seed = STORED_SEED
if replications < 100:  # so that one small number makes a trial run quick
    default_replications = min(default_replications, replications)
    curve_replications = min(curve_replications, replications)
gathered = []
DEFAULT = {"refit": {}}


# %% tags=["hide-input"]
def resumed(name: str, study_in: Callable[[Path], pd.DataFrame]) -> pd.DataFrame:
    """Run a study from its checkpoint. One with other settings is kept, and a new one begun."""
    for number in count_from(1):
        try:
            return study_in(Path(output_dir) / f"{name}{f' {number}' * (number > 1)}.npz")
        except madml.InputError as error:
            if "other settings" not in str(error):
                raise


def stored_rows(cell: str, fresh: pd.DataFrame, methods: list[str]) -> pd.DataFrame:
    """Return a cell's stored replications, once the first few have been found again."""
    table = stored[(stored.cell == cell) & stored.method.isin(methods)]
    scores = fresh.columns.drop(["method", "bias_product", "failure"], errors="ignore")
    remedy = f"{cell}: the stored results come from other code. Set rerun = True."
    old = table[table.replication < checked]
    np.testing.assert_allclose(fresh[scores], old[scores], rtol=1e-4, atol=1e-6, err_msg=remedy)
    return table


def study(cell: str, design: Design, count: int, methods: dict = DEFAULT) -> pd.DataFrame:
    """Return a cell's replications: run afresh, or stored and spot-checked."""
    start = partial(run, design, methods, seed=seed, workers=workers, scheduler=scheduler)
    if not rerun:
        return stored_rows(cell, start(replications=checked, progress=False), list(methods))
    name = f"{cell} ({list(methods)[-1]})"
    table = resumed(name, lambda path: start(replications=count, checkpoint=path))
    gathered.append(table.assign(cell=cell))
    return gathered[-1]


def named_studies(cells: list[str], count: int, methods: dict = DEFAULT) -> pd.DataFrame:
    return pd.concat([study(x, DESIGNS[x], count, methods) for x in cells], ignore_index=True)


def span(values: pd.Series, digits: int = 2) -> str:
    low, high = (f"{value:.{digits}f}" for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def say(text: str) -> None:
    print(textwrap.fill(text, 100))


# %% [markdown]
# ## Coverage as the sample grows
#
# The paper's theorems describe large samples, so we begin with designs that meet its assumptions,
# and let the sample grow. $X$ is uniform on $[0, 1]$, and 100 controls are uniform with variance
# one. Let $L$ be half the sum of the first four, and $B$ half the sum of $\max(z, 0)^2 - 1/2$ over
# the same four. The outcome is $Y = D (1 + X + m)$ plus standard normal noise, and the target is
# $E[Y_1 \mid X = x]$, in three quadratic B-splines. A model is *misspecified*, or wrong, if it
# leaves out $B$ or the squares.
#
# | Design | Log odds of treatment | $m$ |
# | --- | --- | --- |
# | Both right | $0.8 L$ | $1.5 L$ |
# | Outcome wrong | $0.8 L$ | $0.4 L + 1.5 B$ |
# | Propensity wrong | $0.4 L + 0.6 B$ | $1.5 L$ |
# | Outcome far wrong | $0.7 (z_1 + z_2)$ | $1.5 (z_1^2 + z_2^2 - 2)$ |
#
# We compare three methods. `"paper"` is the estimator as printed, which the paper calls MA-DML, for
# model-assisted double machine learning. `"dml"` is its benchmark, with the usual losses.
# `"post-lasso"` refits the paper's two losses on the controls that its lassos select.

# %%
THREE = {
    "dml, bootstrap": {"method": "dml"},
    "paper, bootstrap": {"method": "paper"},
    "post-lasso": {"method": "post-lasso"},
}
BOUNDED = [f"bounded, {x}" for x in ("both right", "outcome wrong", "propensity wrong")]
FAR, ROWS = "bounded, outcome far wrong", (1000, 4000, 16_000)
parts = []
for name in [*BOUNDED, FAR]:
    for n in ROWS:
        # Large samples are slow, and a share of the replications is enough to see the trend.
        share = 10 if n > 4000 else 5 if n > 1000 or name == FAR else 1
        count = max(replications // share, 1)
        cell = study(f"{name}, n = {n}", replace(DESIGNS[name], rows=n), count, THREE)
        parts.append(cell.assign(design=name, rows=n))
growing = pd.concat(parts, ignore_index=True)
by_size = summarise(growing, by=["design", "method", "rows"]).sort_index()

# %% tags=["hide-input"]
figure, axes = plt.subplots(1, 4, figsize=(11, 3.5), sharey=True)
for ax, name in zip(axes, [*BOUNDED, FAR]):
    ax.axhline(0.95, color="0.4", linewidth=0.8)
    for shift, method, marker in zip((0.93, 1, 1.07), THREE, "so^"):
        rows, label = by_size.loc[name, method], method.split(",")[0]
        style = {"fmt": f"{marker}-", "ms": 5, "color": METHOD_COLOURS[label], "label": label}
        ax.errorbar(shift * rows.index, rows.ucov95, 1.96 * rows.ucov95_se, **style)
    ax.set(xscale="log", title=name.removeprefix("bounded, ").capitalize(), xlabel="Rows")
    ax.set_xticks(ROWS, [f"{n:,}" for n in ROWS])
    ax.minorticks_off()
axes[0].set(ylabel="Coverage of the 95% band", ylim=(0, 1.03))
figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
_ = save_figure(figure, output_dir, "simulations_sample_size")

# %% tags=["hide-input"]
covers, counts = by_size.ucov95.unstack("method"), by_size.replications
say(f"A point has from {counts.min()} to {counts.max()} replications.")
for n in (ROWS[0], ROWS[-1]):
    rows = covers.xs(n, level="rows").loc[BOUNDED]
    spans = (f'"{method.split(",")[0]}" {span(rows[method])}' for method in THREE)
    say(f"At {n:,} rows, coverage on the first three designs is: {', '.join(spans)}.")
far = covers.loc[FAR, ROWS[-1]]
say(
    f'With a far-wrong outcome and {ROWS[-1]:,} rows, "paper" covers '
    f'{far["paper, bootstrap"]:.2f}, "dml" {far["dml, bootstrap"]:.2f} and "post-lasso" '
    f"{far['post-lasso']:.2f}."
)

# %% [markdown]
# The bars are 95% intervals for the Monte Carlo error. Look for three things.
#
# - Each lasso shrinks its coefficients, and the product of the two errors biases the curve. The
#   theory says that this fades as the sample grows, so the line of `"paper"` should rise. How
#   slowly it does so is what the theory cannot say.
# - The paper's losses matter when a model is far from right. There the benchmark's bias does not
#   fade, and its line should not rise.
# - The refit removes the shrinkage, so its line should be near the level from the start.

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
#
# These designs are outside the paper's own assumptions, in three ways.
#
# - **Bounded controls.** The first-stage assumption needs them, and normals are unbounded.
# - **Overlap.** Identification needs the propensity score to stay clear of 0 and 1, and the first
#   stage needs the log odds to be bounded below. Here they are unbounded. Those of S1 have a
#   standard deviation near 3, and in S3 the weights $1 / \pi$ have no finite variance.
# - **Light-tailed residuals.** The outcome model's residuals must be subgaussian. In S2 they hold
#   the squares of normals, which are not.

# %%
METHODS = {
    "dml, bootstrap": {"method": "dml"},
    "dml, cross-validated": {"method": "dml", "penalty": madml.CrossValidated()},
    "paper, bootstrap": {"method": "paper"},
    "paper, cross-validated": {"method": "paper", "penalty": madml.CrossValidated()},
    "post-lasso": {"method": "post-lasso"},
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
print("Replications a cell:", table.replications.groupby("method").min().to_dict())

# %% [markdown]
# ## Table 1, published and measured
#
# `ibias2`, `ivar` and `imse` are the squared bias, variance and mean squared error, averaged over
# $x$. `cov` is pointwise coverage at $x = 1.5$, and `ucov` is uniform coverage. `width` is the mean
# width of the 95% band. A coverage near 0.95 has a Monte Carlo standard error of 0.015 at 200
# replications, 0.013 at 300, 0.010 at 500 and 0.007 at 1,000. The published rows are the
# paper's DML and MA-DML, and `"refit"` is the default method, learned controls included.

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
figure, axes = plt.subplots(2, 1, figsize=(10, 6.5), sharex=True)
titles = {"cov95": "Pointwise interval at $x = 1.5$", "ucov95": "Uniform band"}
COLUMNS = [printed[0], *list(METHODS)[:2], printed[1], *list(METHODS)[2:], "refit"]
for ax, (score, title) in zip(axes, titles.items()):
    ax.axhline(0.95, color="0.4", linewidth=0.8)
    for offset, method, marker in zip(np.linspace(-0.33, 0.33, 8), COLUMNS, "DosDos^v"):
        ours = dict(zip(printed, ("dml", "paper"))).get(method, method.split(",")[0])
        style = {"fmt": marker, "ms": 5, "color": METHOD_COLOURS[ours], "label": method}
        if method in printed:
            shares, margin = published[score].xs(method, level=1)[cells], None
            style |= {"mfc": "white", "ms": 6}
        else:
            rows = table.xs(method, level="method").loc[cells]
            shares, margin = rows[score], 1.96 * rows[f"{score}_se"]
        ax.errorbar(np.arange(6) + offset, shares, margin, **style)
    ax.vlines(np.arange(5) + 0.5, -0.03, 1.03, color="0.9", linewidth=0.8)
    ax.set(title=title, ylabel="Coverage at a nominal 95%", ylim=(-0.03, 1.03))
ax.set_xticks(range(6), cells)
figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4)
_ = save_figure(figure, output_dir, "simulations_coverage")

# %% tags=["hide-input"]
bands = table.ucov95.unstack().loc[cells]
for name in ("S1", "S2", "S3"):
    rows = bands.filter(like=name, axis=0)
    say(
        f'On {name}, the band of "paper" covers {span(rows["paper, bootstrap"])} with bootstrap '
        f"penalties, and {span(rows['paper, cross-validated'])} with cross-validated ones."
    )
say(f'On all three, "post-lasso" covers {span(bands["post-lasso"])}.')
say(f"The default covers {span(bands.refit)}.")

# %% [markdown]
# The hollow diamonds are the published values. Where the band of `"paper"` fails, compare `ibias2`
# with `ivar` in the table: a bias as large as the standard error is enough to do it.
# Cross-validated penalties shrink less than the bootstrap's, and so leave less of that bias.
#
# ## What the refit changes
#
# Here are the nine cells in which each method has the most replications. The last column is the
# refit's mean squared error as a share of the printed estimator's.

# %%
main = pd.concat([paper, growing[(growing.rows == 1000) & (growing.design != FAR)]])
main = main.reset_index(drop=True)
nine = summarise(main, by=["cell", "method"]).unstack().loc[main.cell.unique()]
refit = nine.ucov95[list(THREE)].assign(
    imse_ratio=nine.imse["post-lasso"] / nine.imse["paper, bootstrap"]
)
say(f'The band of "post-lasso" covers {refit["post-lasso"].mean():.3f} on average.')
refit.round(3)

# %% [markdown]
# Those designs score one arm. In the next four, the target is the CATE and both arms are
# confounded, with and without clusters and weights. In the two with weights, the outcome model is
# wrong too.

# %%
BOTH_ARMS = ["both models right", "50 clusters", "informative weights", "weights and clusters"]
count = min(default_replications, replications)
both_arms = named_studies(BOTH_ARMS, count, {"post-lasso": THREE["post-lasso"]})
SHOWN = ["replications", "failures", "warned", "ibias2", "imse", "ucov95", "ate_cov95", "width"]
summarise(both_arms, by="cell")[SHOWN].round(3)

# %% [markdown]
# ### Does the printed estimator know when it misses?
#
# `"paper"` and `"dml"` compare their curves with the refitted ones, and warn when the two lie far
# apart. That warning should come whenever shrinkage makes the band miss. It should not come in a
# randomised trial, where there is no confounding for the shrinkage to leave behind. We count any
# `OverlapWarning`. So we leave out S1 to S3, whose poor overlap draws one of its own.

# %%
trial = named_studies(["bounded, randomised"], max(2 * replications // 5, 1), THREE)
missed = main[main.design.isin(BOUNDED) & (main.ucov95 == 0)]
warns = pd.concat([missed.assign(samples="the band misses"), trial.assign(samples="a trial")])
warns = warns[warns.method != "post-lasso"].groupby(["samples", "method"], sort=False).warned
warns.agg(count="size", share_warned="mean").round(3)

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
WALK_REPLICATIONS = min(200, replications)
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
    with warnings.catch_warnings(action="ignore"):  # the scores show what they warn of
        fit = madml.fit(data, **design.arguments(), method=method, penalty=rule, progress=False)
        curve, wider = (fit.potential_outcome(1, at, level) for level in (0.95, 0.975))
    error = curve.estimate - np.interp(at, truth.at, truth.curve)
    t = (error / curve.std_error).abs()
    labels = {"design": name, "set_up": set_up, "method": method, "replication": number}
    scores = {"mean_error": error.mean(), "ise": (error**2).mean()}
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
    WALK_REPLICATIONS = walked.replication.nunique()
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

# %% tags=["hide-input"]
steps = scored.groupby(["method", "step", "design"])[
    ["band", "interval", "ise", "mean_error"]
].mean()
ours = steps.loc["paper"]
say(
    "With the script's designs, penalties and critical value, at the table's sizes, \"paper\" has "
    f"a band that covers {span(ours.band['Printed sizes'])} and an interval that covers "
    f"{span(ours.interval['Printed sizes'])}. With the printed critical value the band covers "
    f"{span(ours.band['Printed critical value'])}."
)
for step, change in {
    "Printed designs": "The printed designs alone",
    "Printed but for the designs": "The printed penalties alone",
    "Printed penalties": "The two together",
}.items():
    shares = ", ".join(f"{share:.2f} on {name}" for name, share in ours.band[step].items())
    say(f"{change} take that to {shares}.")
less = (ours.mean_error.abs() < steps.loc["dml"].mean_error.abs())["Printed penalties"]
say(
    'As printed, "paper" is less biased than "dml" on: '
    f"{', '.join(less.index[less]) or 'no design'}. The published table has it so on all three."
)
errors = published.imse.filter(like="n = 500")
say(
    f"The published mean squared errors at 500 rows are {span(errors)}. On the script's designs "
    f"at those sizes, ours are {span(steps.ise.xs('Printed sizes', level='step'))}."
)

# %% [markdown]
# The published pattern is one of intervals near their level, and bands at or above it. Look for
# the step at which that pattern is lost. The printed designs are harder than the script's, with one
# more confounder, fewer treated rows and a larger bend, and the printed penalties shrink more. A
# set-up would reproduce the whole table only if it gave back the errors as well as the coverage.
#
# This walk does not try 1,000 rows, or the script's bootstrap for pointwise intervals. None of it
# contradicts the paper's theorems, which describe large samples.

# %% [markdown]
# ## Curves that no spline contains
#
# From here on the target is the CATE and the method is the default. Most designs are in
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
# Fixed knots give a narrow band, which is wrong wherever they cannot draw the curve. Chosen knots
# pay for coverage with width, and the two lines show what that protection costs when it is not
# needed. The hardest case is "half a hump", a bend about as tall as the noise, which some samples
# do not show at all. On "logarithm" a warning is to be expected, because the last term, far out in
# the tail, rests on few rows.
#
# ## Schooling, scales, slanted edges and long tails
#
# Real `by` variables are seldom uniform. Years of schooling and a seven-point scale have few
# values, and the effect can jump at one of them. With two variables, an edge can run across both.
# Along a long tail, a few far and noisy rows carry the end of the curve. There the effect is
# constant, so the last column is the size of the test.
#
# These designs are defined here, and show how to write your own. Each has eight normal controls, of
# which one confounds. It is scored at each value of a variable with few, and otherwise over the
# middle 95%.
#
# | Design | `by`, and the effect | Rows |
# | --- | --- | --- |
# | Schooling | Years from 8 to 18, heaped at 12 and 16, with a step of 0.35 at each | 8,000 |
# | Three degrees | Years from 6 to 18, heaped at 9, 12 and 15, with a step of 0.3 at each | 8,000 |
# | Leaving age | From 14 to 24, heaped at 16, 18 and 21. A line, with steps at 16 and 21 | 6,000 |
# | Scale | Seven equally common points, with an effect of 0.9 at the middle one alone | 1,500 |
# | Heaped scale | From 0 to 10. The effect is a line, with a dip at the commonest answer | 3,000 |
# | Nine points | A scale on which the effect is 0.5 above the midpoint, and else zero | 2,500 |
# | Slanted edge | A steep rise across the diagonal of two uniform variables | 5,000 |
# | Slanted ridge | A ridge along the other diagonal | 5,000 |
# | Noisy tail | Log-normal, with noise whose standard deviation is $0.3 + 0.5 x$ | 2,000 |
#
# "Leaving age", "nine points" and "slanted ridge" were made after the method was tuned. The two
# lines and the plane show what the protection costs where it is not needed.


# %% tags=["hide-input"]
def whole_numbers(first: int, *counts: int) -> Callable:
    """Return the quantile function of whole numbers from `first` on, with these frequencies."""
    return lambda share: first + np.searchsorted(np.cumsum(counts) / sum(counts), share)


@dataclass(frozen=True)
class AwkwardBy:
    rows: int
    quantiles: tuple[Callable, ...]  # of each `by` variable
    effect: Callable
    noise: Callable = np.ones_like  # its standard deviation, given x

    def at(self, shares: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the `by` variables at these quantiles (2, points), and the effect there."""
        by = {name: 1.0 * at(share) for name, at, share in zip("xw", self.quantiles, shares)}
        return by, self.effect(*by.values())

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        (by, effect), z = self.at(rng.random((2, self.rows))), rng.normal(size=(self.rows, 8))
        treated = rng.random(self.rows) < expit(0.6 * z[:, 0] - 0.2)
        y = z[:, 0] + treated * effect + self.noise(by["x"]) * rng.normal(size=self.rows)
        return pd.DataFrame(z).add_prefix("z").assign(**by, d=treated, y=y, effect=effect)

    def arguments(self) -> dict:
        by, controls = ["x", "w"][: len(self.quantiles)], [f"z{j}" for j in range(8)]
        return {"outcome": "y", "treatment": "d", "by": by, "controls": controls}

    def truth(self) -> Truth:
        (by, effect), (_, everywhere) = (
            self.at(np.reshape(np.meshgrid(shares, shares), (2, -1)))
            for shares in (np.linspace(0.025, 0.975, 33), (np.arange(400) + 0.5) / 400)
        )
        kept = np.unique(list(by.values()), axis=1, return_index=True)[1]
        return Truth({name: x[kept] for name, x in by.items()}, effect[kept], everywhere.mean())


SCHOOLING = (whole_numbers(8, 1, 1, 1, 1, 7, 1, 1, 1, 4, 1, 1),)
DEGREES = (whole_numbers(6, 1, 1, 1, 5, 1, 1, 9, 2, 2, 5, 1, 2, 1),)
SCALE, HEAPED = (whole_numbers(1, *[1] * 7),), (whole_numbers(0, 2, 1, 1, 2, 2, 5, 2, 3, 3, 1, 2),)
LEAVING = (whole_numbers(14, 1, 2, 8, 2, 7, 1, 1, 5, 2, 1, 1),)
NINE = (whole_numbers(1, 1, 2, 2, 3, 5, 3, 4, 2, 1),)
SQUARE, WITH_AGES = (np.asarray, np.asarray), (np.asarray, lambda share: 18 + 62 * share)
LOG_NORMAL = (lambda share: np.exp(ndtri(share)),)
AWKWARD_BY = {
    "schooling": AwkwardBy(8000, SCHOOLING, lambda x: 0.35 * np.digitize(x, [12, 16])),
    "schooling, a line": AwkwardBy(8000, SCHOOLING, lambda x: 0.07 * (x - 8)),
    "three degrees": AwkwardBy(8000, DEGREES, lambda x: 0.3 * np.digitize(x, [9, 12, 15])),
    "leaving age": AwkwardBy(6000, LEAVING, lambda x: 0.03 * x + 0.35 * np.digitize(x, [16, 21])),
    "scale": AwkwardBy(1500, SCALE, lambda x: 0.9 * (x == 4)),
    "scale, a line": AwkwardBy(1500, SCALE, lambda x: 0.15 * x),
    "heaped scale": AwkwardBy(3000, HEAPED, lambda x: 0.08 * x - 0.6 * (x == 5)),
    "nine points": AwkwardBy(2500, NINE, lambda x: 0.5 * (x > 5)),
    "slanted edge": AwkwardBy(5000, SQUARE, lambda x, w: 1.5 * expit(15 * (x - w))),
    "slanted plane": AwkwardBy(5000, SQUARE, lambda x, w: 0.75 * (1 + x - w)),
    "slanted ridge": AwkwardBy(5000, WITH_AGES, lambda x, w: np.exp(-25 * (x + w / 90 - 1) ** 2)),
    "noisy tail": AwkwardBy(2000, LOG_NORMAL, np.ones_like, noise=lambda x: 0.3 + 0.5 * x),
}

# %%
parts = [
    study(name, design, null_replications if name == "noisy tail" else curve_replications)
    for name, design in AWKWARD_BY.items()
]
awkward_by = pd.concat(parts, ignore_index=True)
rejects = (awkward_by.p_constant < 0.05).groupby(awkward_by.cell).mean()
shown = summarise(awkward_by, by="cell")[["replications", "warned", "ucov95", "width"]]
shown.assign(rejects_constant=rejects).round(3)

# %% [markdown]
# ## Harder designs
#
# Now both arms depend on many controls. A wrong model misses a bend in one control and an
# interaction of two others.

# %%
HARD = ["more controls than rows", "heavy tails", "rare treatment", "curve outside the span"]
hard = named_studies([*HARD, "many weak confounders"], own_replications)
summarise(hard, "cell")[SHOWN].round(3)

# %% [markdown]
# ## Many faint confounders
#
# An economist's first check of an estimate is least squares on every control. Where hundreds of
# controls each confound a little, that regression is right, and any method that keeps only the
# controls that stand out is biased. So least squares is the benchmark here, wherever there are
# enough rows for it. The designs with clusters and with skewed controls were not used to
# tune the method. The sparse ones show what the protection costs. In the last two, an interaction
# confounds, and least squares cannot hold it.


# %% tags=["hide-input"]
def least_squares_once(design: Design, number: int) -> dict:
    """Regress the outcome on the treatment, its product with centred x, and every control."""
    data = design.draw(np.random.default_rng([seed, number]))
    controls = pd.get_dummies(data[["x", *design.arguments()["controls"]]], drop_first=True)
    slope = data.d * (data.x - data.x.mean())
    regressors = np.column_stack([data.d, slope, np.ones(len(data)), controls.to_numpy(float)])
    ate = np.nan
    if regressors.shape[1] < len(data):
        gram = regressors.T @ regressors  # a site that was not drawn makes it singular
        ate = np.linalg.solve(gram + 1e-8 * np.eye(len(gram)), regressors.T @ data.y.to_numpy())[0]
    return {"method": "least squares", "replication": number, "ate": ate}


def least_squares(cell: str, count: int) -> pd.DataFrame:
    numbers = range(count if rerun else checked)
    fresh = pd.DataFrame([least_squares_once(DESIGNS[cell], number) for number in numbers])
    if not rerun:
        return stored_rows(cell, fresh, ["least squares"])
    gathered.append(fresh.assign(cell=cell, failure=""))
    return gathered[-1]


def ate_errors(results: pd.DataFrame) -> pd.Series:
    """Return the root mean squared error of the ATE, by cell and method."""
    truths = {name: DESIGNS[name].truth().ate for name in results.cell.unique()}
    squared = (results.ate - results.cell.map(truths)) ** 2
    return np.sqrt(squared.groupby([results.cell, results.method]).mean())


# %%
DENSE = NAMES[NAMES.index("dense") : NAMES.index("steep rise")]
dense = named_studies(DENSE, curve_replications)
regressed = [least_squares(name, curve_replications) for name in DENSE[:-2]]
errors = ate_errors(pd.concat([dense, *regressed], ignore_index=True)).unstack()
silent = ((dense.ucov95 == 0) | (dense.ate_cov95 == 0)) & (dense.warned == 0)
shown = summarise(dense, by="cell")[["replications", "warned", "ucov95", "ate_cov95"]]
shown = shown.assign(silent_miss=silent.groupby(dense.cell).mean(), ate_rmse=errors.refit)
shown.assign(least_squares_rmse=errors["least squares"]).round(3)

# %% [markdown]
# `silent_miss` is the share of samples in which the band or the ATE's interval misses with no
# warning. With as many controls as rows, no regression can remove dense confounding. The most that
# a method can do there is to notice it, and say so. On "sites" a warning is to be expected for
# another reason, because a small site can lie wholly in one arm.
#
# ## Far more controls than rows
#
# Among hundreds of controls, some resemble confounders by chance. The benchmark is a fit that is
# told which controls confound, and is given no others.

# %%
CONFOUNDERS = {"200 rows, 600 controls": range(0, 10, 2), "fading confounders": range(10)}
wide = [named_studies(list(CONFOUNDERS), default_replications)]
for name, numbers in CONFOUNDERS.items():
    told = {"controls": [f"z{number}" for number in numbers], "learner": None}
    wide.append(named_studies([name], default_replications, {"told the confounders": told}))
wide = pd.concat(wide, ignore_index=True)
errors = ate_errors(wide)
compared = summarise(wide, ["cell", "method"])[SHOWN]
compared.assign(ate_rmse=errors).sort_index().round(3)

# %% [markdown]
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
# Kang and Schafer's outcome has so little noise that whatever the search misses shows as bias.
# The last table of this notebook shows what the learned controls buy.
#
# A learner of your own takes the place of the search for features. Here it is a sum of one spline
# for each control.

# %%
models = RidgeCV(), LogisticRegression(C=0.1)
own = {"own learner": {"learner": [make_pipeline(SplineTransformer(), x) for x in models]}}
additive = named_studies(["bends", "weights and clusters"], max(curve_replications // 2, 1), own)
summarise(additive, by="cell")[SHOWN].round(3)

# %% [markdown]
# Compare "bends" with the table above. A learner of your own must fit well, because what it misses
# still confounds. So madml compares its answer with that of the search, and warns if they clearly
# differ. `warned` counts the samples in which a fit warns, for this or another reason.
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

# %% tags=["hide-input"]
shown = coverage[["replications", "ucov95", "ate_cov95"]]
shown.join(rejected.mean().set_axis(["rejects_zero", "rejects_constant"], axis=1)).round(3)

# %% [markdown]
# The bars are 95% intervals for the Monte Carlo error. Both hypotheses are true in the "no effect"
# designs, and "constant" is true in "constant effect". Elsewhere a rejection rate is power. A test
# shares its calibration with a band, so the test of "zero" rejects exactly when the band leaves
# zero out.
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
# degrees of freedom. Both make a band err on the wide side, and both draw a warning. One giant
# cluster cannot reveal its own shock, so its standard error can be too small. Use the interval
# there, and do not build one from the standard error.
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
# A failure here is a ratio that madml refused because a mean might be zero. It counts as a miss.
#
# ## What each step of the default buys
#
# [Notebook 10](10_default.ipynb) builds the steps. Here we leave out one at a time, on the same
# samples of most of the designs above. The table of curves did that for the last step, "Add
# knots".

# %%
VARIANTS = {
    "listed controls": "Search: no learned controls",
    "no sweep": "Shrink: the other controls dropped",
    "no relax": "Weigh: a constant propensity",
    "no borrow": "Balance: no ridge",
    "no correct": "Hold out: plain residuals",
    "no student": "Hold out: no Student's t",
}
LEFT_OUT = {f"no {step.name}": {"method": Repair(**{step.name: False})} for step in fields(Repair)}
LEFT_OUT["listed controls"] = {"learner": None}
parts = [paper, curves, hard, wide, nonlinear, extended, awkward, asked]
parts.append(dense[dense.cell.isin(DENSE[:2])])  # the others are slow
whole = pd.concat(parts).query("method == 'refit'")
ablated = pd.concat(
    study(name, (DESIGNS | PAPER)[name], ablation_replications, LEFT_OUT)
    for name in whole.cell.unique()
)

# %% [markdown]
# A few samples of one design say little, so we pool the designs. Coverage is the mean over all the
# samples. The squared error and the width are relative to the default's on the same samples, as a
# geometric mean over the designs. The last columns name the design that the change hurts most.

# %% tags=["hide-input"]
whole = whole[whole.replication <= ablated.replication.max()]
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
# Each step guards against something else, so look at the design in the last column too.
#
# - **Learned controls** are for designs in which neither model is linear.
# - **The Shrink step** is for controls that are each too faint to be found, as with fixed effects.
# - **The ridge** of the Balance step is for poor overlap, and should show in the error and the
#   width more than in the coverage.
# - **Leave-one-out residuals** and **Student's $t$** leave the estimate alone, and widen the band.
# - **The propensity score** need not pay on these designs, where the search can get the outcome
#   model right. It is the only protection when that model is wrong in a way that the search cannot
#   see.
#
# A few samples of each design are enough for the averages. The last two columns are rough.

# %% tags=["hide-input"]
if rerun:
    everything = pd.concat(gathered, ignore_index=True)
    everything = everything.astype(dict.fromkeys(everything.select_dtypes(float), "float32"))
    labels = ["cell", "method", "failure"]
    everything.to_parquet(
        Path(output_dir) / "simulations.parquet", compression="zstd", use_dictionary=labels
    )
