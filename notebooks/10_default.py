# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The default method: what does `madml.fit` do, and why?
#
# The paper's lassos shrink their coefficients. [Notebook 01](01_theory.ipynb) showed that the bias
# from this fades in a large sample, but that it need not be small in one of ordinary size. The
# paper also takes it as given that one model is linear in the controls, and that the basis can draw
# the curve. madml's default method, `"refit"`, is built for when we cannot count on those things:
# for small samples, and for *misspecification*, which means a model of the wrong form.
#
# It has seven steps, and we build each of them in a few lines of NumPy. Two choose the controls,
# three make the estimate, one measures its error, and the last checks the basis. The method is this
# project's own. Simulations support it, and no theorem of the paper does.
#
# You need the signal and the moments of notebook 01, and the band of
# [notebook 03](03_second_stage.ipynb). The symbols are those of
# [the method's page](../docs/method.md), which also gives the reason for every constant.

# %% tags=["hide-input"]
names_at_start = set(globals())

# %% tags=["parameters"]
level = 0.95
seed = 0  # for the band's critical value; the sample is fixed
output_dir = "output/default"

# %% tags=["hide-input"]
# papermill only warns of a misspelt parameter, and would run on with the default. We stop instead.
PARAMETERS = "level seed output_dir"
known = names_at_start | {"names_at_start", "PARAMETERS", *PARAMETERS.split()}
unknown = [name for name in list(globals()) if name not in known | {"known"} and name[0] != "_"]
# A second run of the cell, in a live session, sees the notebook's own variables.
if unknown and "unknown" not in unknown:
    raise ValueError(f"Unknown parameters {unknown}. Choose from: {' '.join(PARAMETERS.split())}.")

# %% tags=["hide-input"]
import textwrap
import warnings
from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import interpolate, optimize, stats
from scipy.special import expit

import madml
from madml.notebook import COLOURS, METHOD_COLOURS, save_figure, use_style

use_style()


def say(text: str) -> None:
    print(textwrap.fill(text, 90))


# %% tags=["hide-input"]
STEPS = {
    "Search": "Find the controls\nthat clearly matter,\nand their shapes",
    "Shrink": "Keep the faint\ncontrols too, with\nshrunken slopes",
    "Weigh": "Make each arm\nstand for\neveryone",
    "Predict": "Predict both\noutcomes for\nevery row",
    "Balance": "Correct the\nprediction under\neach basis term",
    "Hold out": "Measure the error\non rows that the\nfit has not seen",
    "Add knots": "Look for bends\nthat the basis\ncannot draw",
}
PARTS = {"Choose the controls": (0, 1), "Estimate the curve": (2, 4), "Make a band": (5, 6)}
figure, ax = plt.subplots(figsize=(10.5, 2.7))
ax.set(xlim=(-0.5, 6.5), ylim=(-1.15, 1.05))
ax.axis("off")
centred, arrow = {"ha": "center", "va": "center"}, {"arrowstyle": "-|>", "color": "0.2"}
for place, (name, job) in enumerate(STEPS.items()):
    ax.add_patch(plt.Rectangle((place - 0.44, -0.5), 0.88, 1.1, color=COLOURS[0], alpha=0.14, lw=0))
    ax.text(place, 0.38, f"{place + 1}. {name}", weight="bold", **centred)
    ax.text(place, -0.13, job, size=9, **centred)
    if place:
        ax.annotate("", (place - 0.42, 0.05), (place - 0.58, 0.05), arrowprops=arrow)
for name, (first, last) in PARTS.items():
    ax.plot([first - 0.44, last + 0.44], [0.72, 0.72], color=COLOURS[0])
    ax.text((first + last) / 2, 0.88, name, color=COLOURS[0], **centred)
ax.plot([6, 6, 2], [-0.5, -0.82, -0.82], color="0.2", linewidth=1)
ax.annotate("", (2, -0.5), (2, -0.82), arrowprops=arrow | {"shrinkA": 0, "shrinkB": 0})
ax.text(4, -1, "If any knot was added, repeat steps 3 to 6 once", size=9, **centred)
_ = save_figure(figure, output_dir, "default_diagram")

# %% [markdown]
# ## An example with work for every step
#
# We draw 1,500 rows with 100 controls, the first of which is the `by` variable $X$. The example
# sets four traps:
#
# - `z1` is a strong confounder, and so is the *square* of `z2`, which nobody listed.
# - Thirty more controls are weak confounders. Each is easy to overlook, and they all push one way.
# - Those thirty act mostly at high $X$, so no one slope describes them. They have an
#   *interaction* with $X$.
# - The effect has a narrow hump.


# %%
def true_effect(x: np.ndarray) -> np.ndarray:
    return 1 + 2 * np.exp(-(((x - 0.4) / 0.06) ** 2) / 2)


rng, n, d = np.random.default_rng(0), 1500, 100
listed = pd.DataFrame(rng.normal(size=(n, d - 1))).rename(columns=lambda i: f"z{i + 1}")
listed.insert(0, "x", X := rng.random(n))
faint = 3 * X**2 * listed.loc[:, "z3":"z32"].sum(axis=1)
strongly = 0.5 * listed.z1 + 0.4 * (listed.z2**2 - 1)
treated = rng.random(n) < expit(strongly + 0.12 * faint).to_numpy()
Y = (2 * strongly + 0.07 * faint).to_numpy() + treated * true_effect(X) + rng.normal(size=n)

# %% [markdown]
# The basis starts as quadratic B-splines. Their number depends on the size of the smaller arm, and
# here that allows two interior knots. The matrix `p` has a column for each term $p_j$.
#
# We call an arm's indicator $D$, so `for D in ARMS` visits the control arm and then the treated.
# Every row has the same sampling weight, $w = 1 / n$.


# %%
def splines(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    places = np.pad([X.min(), *knots, X.max()], 2, mode="edge")
    return interpolate.BSpline.design_matrix(x, places, 2).toarray()


knots = np.quantile(X, [1 / 3, 2 / 3])
p = splines(X, knots)
ARMS, w = (~treated, treated), 1 / n
print(f"{treated.sum()} rows are treated, and the basis has {p.shape[1]} terms.")

# %% [markdown]
# One tool does most of the work. A *ridge regression* with row weights $v$ minimises
# $\sum v \, (Y - R b)^2 + \sum_l \lambda_l b_l^2$, where $R$ holds the regressors and $b$ their
# coefficients. With $V$ and $\Lambda$ the diagonal matrices of the weights and the penalties,
#
# $$b = (R' V R + \Lambda)^{-1} R' V \, Y.$$
#
# The function `ridge` returns the matrix in front of $Y$. With no penalty it is least squares.


# %%
def ridge(R: np.ndarray, v: ArrayLike = 1.0, penalty: ArrayLike = 0.0) -> np.ndarray:
    return np.linalg.solve((R.T * v) @ R + penalty * np.eye(R.shape[1]), R.T * v)


def standardised(columns: pd.DataFrame) -> np.ndarray:
    return ((columns - columns.mean()) / columns.std(ddof=0)).to_numpy()


def by_arm(columns: np.ndarray) -> np.ndarray:
    """Give each arm its own copy of the columns, and so its own slopes."""
    return np.hstack([columns * D[:, None] for D in ARMS])


# %% [markdown]
# After each step we draw the estimate before it and after it. Until step 7 the basis cannot draw
# the hump. So the fair target is the *best curve* that it can draw, which is the regression of the
# true effect on its terms. The *error* is the root mean square distance from that curve.

# %% tags=["hide-input"]
grid = np.linspace(X.min(), X.max(), 200)
best, estimates = ridge(p) @ true_effect(X), {}
LABELS = {"xlabel": "$x$", "ylabel": "Effect"}


def error_of(beta: np.ndarray) -> float:
    return np.sqrt(np.mean((p @ (beta - best)) ** 2))


def show(step: str, beta: np.ndarray, file: str | None = None) -> None:
    """Draw the curve with coefficients beta beside the last one, and keep it for the next."""
    before, estimates[step] = list(estimates.values())[-1], beta
    figure, ax = plt.subplots(figsize=(7, 2.6))
    ax.plot(grid, true_effect(grid), "k:", linewidth=1, label="Truth")
    ax.plot(grid, splines(grid, knots) @ best, "k--", linewidth=1, label="Best curve")
    for name, coef, colour in [("Before", before, "0.65"), ("After", beta, COLOURS[0])]:
        error = error_of(coef)
        ax.plot(grid, splines(grid, knots) @ coef, color=colour, label=f"{name}: error {error:.2f}")
        print(f"{name}: error {error:.2f}, average effect {np.mean(p @ coef):.2f}")
    ax.set(title=step, ylim=(0, 4), **LABELS)
    figure.legend(loc="outside center right")
    save_figure(figure, output_dir, f"default_{file or step.lower()}")


# %% [markdown]
# Steps 1 and 2 only choose controls. To see what a choice is worth, we use the plainest estimate
# there is: regress $Y$ on each arm's basis terms and those controls, and subtract one arm's curve
# from the other's. With no controls at all, it is the raw difference between the arms.


# %%
def by_regression(controls: pd.DataFrame, *shrunk: np.ndarray) -> np.ndarray:
    """Any further columns get a ridge penalty of one. Step 2 will need that."""
    R, k = np.hstack([by_arm(p), standardised(controls), *shrunk]), p.shape[1]
    b = ridge(R, penalty=np.arange(R.shape[1]) >= 2 * k + controls.shape[1]) @ Y
    return b[k : 2 * k] - b[:k]


estimates["Raw"] = by_regression(listed[[]])
print(f"Raw difference: {np.mean(p @ estimates['Raw']):.2f}. Truth: {true_effect(X).mean():.2f}.")

# %% [markdown]
# ## Step 1: Search
#
# A lasso both picks controls and shrinks them. We want only the picking, so we use *forward
# selection*: add the candidate with the largest t-ratio, refit, and repeat. We do it for the
# outcome and for the treatment, and keep what *either* finds. A confounder that is faint in one
# model can still cause bias if it is strong in the other.
#
# The treatment's model is logistic, and its fitted chance of treatment is the *propensity score*.
# Its penalty is there for step 3, and is zero for now.


# %%
def logistic(R: np.ndarray, D: np.ndarray, penalty: ArrayLike = 0.0) -> np.ndarray:
    """Return the fitted chances, by setting the penalised loss's gradient to zero."""
    solution = optimize.root(lambda b: w * (expit(R @ b) - D) @ R + penalty * b, 0 * R[0])
    return expit(R @ solution.x)


# %% [markdown]
# We need not refit for each candidate. Take the part $c$ of a candidate that the model's columns
# cannot explain. With $e$ the model's residuals and $\sigma^2$ their variances, the squared t-ratio
# is
#
# $$t^2 = \frac{(\sum c \, e)^2}{\sum \sigma^2 c^2}.$$


# %%
def fit_model(model: str, held: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the model's regressors, its residuals and their variances."""
    if model == "outcome":
        R = np.hstack([by_arm(p), held])
        e = Y - R @ (ridge(R) @ Y)
        return R, e, np.full(n, e @ e / (n - R.shape[1]))
    R = np.column_stack([np.ones(n), held])
    pi = logistic(R, treated)
    return R, treated - pi, pi * (1 - pi)


def squared_t(model: str, held: pd.DataFrame, candidates: pd.DataFrame) -> pd.Series:
    R, e, variance = fit_model(model, held)
    c = candidates.to_numpy() - R @ (ridge(R, variance) @ candidates.to_numpy())
    return pd.Series((e @ c) ** 2 / (variance @ c**2 + 1e-9), candidates.columns)


# %% [markdown]
# Among $d$ irrelevant controls, the largest $t^2$ is about $2 \log d$, so a listed control must
# pass that. When none does, we try *features*: here, each control's square and a step at each of
# its quartiles. There are more of those to be lucky with, so they must pass 7 more.

# %%
shapes = [(listed**2).add_suffix(" squared")]
shapes += [1.0 * listed.gt(listed.quantile(q)).add_suffix(f" step {q}") for q in (0.25, 0.5, 0.75)]
features = pd.concat(shapes, axis=1)
columns = listed.join(features)


def search(model: str) -> list[str]:
    found = []
    while True:
        t2 = squared_t(model, columns[found], columns)
        lines, others = t2[listed.columns] - 2 * np.log(d), t2[features.columns] - 2 * np.log(d) - 7
        margin = lines if lines.max() > 0 else others
        if margin.max() <= 0:
            return found
        found.append(margin.idxmax())


# %%
found = {model: search(model) for model in ("outcome", "treatment")}
strong = [name for name in columns if name in ["x", *found["outcome"], *found["treatment"]]]
for model, names in found.items():
    print(f"For the {model}: {', '.join(names)}")
real = listed.loc[:, "z3":"z32"].columns
print(f"Of the {len(real)} weak confounders, the search found {real.isin(strong).sum()}.")
show("Search", by_regression(columns[strong]))

# %% [markdown]
# madml's own search also tries ranks, bends and interactions, which are products of controls. It
# lets a column apply to one arm alone, asks for a second t-ratio that is robust to outliers, and
# drops what has become idle.
#
# ## Step 2: Shrink
#
# The search leaves out whatever is too faint to see, and those small biases add up. Least squares
# on every control has no such bias, but it is noisy when most controls are irrelevant. A ridge lies
# between the two, and we let the data say where.
#
# Take the part $C$ of the left-out controls that the basis and the strong controls cannot explain,
# and the same part $e$ of a model's residuals. Suppose that the slopes of $C$ are random, with
# $\kappa$ times the variance of the noise. Then $e$ has a covariance proportional to
# $I + \kappa \, C C'$, and its normal likelihood, the *restricted likelihood*, says how large
# $\kappa$ is. No one slope need be visible, since the evidence of all of them is pooled.
#
# We try a grid of values for the share of the variance of $e$ that $C$ explains. We then take that
# share's mean under the likelihood, because the likeliest value can be zero by chance.
# Confounders predict both responses in the same direction, and that agreement counts as evidence
# too.

# %%
left = standardised(listed.drop(columns=strong, errors="ignore"))
held = np.hstack([p, columns[strong].drop(columns="x")])  # p already spans x
free, SHARES = n - held.shape[1], expit(np.linspace(-12, 8, 201))
C = left - held @ (ridge(held) @ left)


def kappa_of(share: float) -> float:
    return share / (1 - share) * free / np.sum(C**2)


def gain(e: np.ndarray, kappa: float) -> float:
    """Return twice the log likelihood ratio of this kappa against zero."""
    M = np.eye(C.shape[1]) + kappa * C.T @ C
    unexplained = 1 - kappa * (e @ C) @ np.linalg.solve(M, e @ C) / free
    return -free * np.log(unexplained) - np.linalg.slogdet(M)[1]


residuals, kappa, evidence = {}, {}, 0
for model, names in found.items():
    e = fit_model(model, columns[names])[1]
    e = e - held @ (ridge(held) @ e)
    residuals[model] = e / np.sqrt(e @ e / free)
    gains = np.array([gain(residuals[model], kappa_of(share)) for share in SHARES])
    share = np.average(SHARES, weights=np.exp(gains / 2) * SHARES * (1 - SHARES))
    kappa[model], evidence = kappa_of(share), evidence + max(gains.max(), 0)
    print(f"The {left.shape[1]} left-out controls explain {share:.1%} of the {model}'s residuals.")
along = [e @ C for e in residuals.values()]
by_chance = np.sum((C.T @ C) ** 2) - np.sum(C**2) ** 2 / free  # the variance of their product
evidence += (along[0] @ along[1]) ** 2 / by_chance
print(f"The evidence is {evidence:.1f}. Below 7.5, madml would drop them all.")

# %% [markdown]
# The ridge penalty that suits such slopes is $1 / \kappa$. We multiply the controls by
# $\sqrt\kappa$ instead, with the outcome's $\kappa$, so that a penalty of one does the same.
#
# A ridge alone is not enough. It shrinks every combination of the controls, and one of those is the
# very combination in which the arms differ. Whatever it leaves of that is credited to the
# treatment. So we add the *direction* $h$: the ridge's prediction of the treatment's residuals from
# the same controls. It is one column, so we can afford to give it a slope in each arm, and to let
# that slope vary with $X$. Its scale makes a penalty of one hardly shrink it.

# %%
shrunk = np.sqrt(kappa["outcome"]) * left
h = left @ ridge(C, penalty=1 / kappa["treatment"]) @ residuals["treatment"]
h *= 3 * np.sqrt(kappa["outcome"] / kappa["treatment"])


def direction(p: np.ndarray) -> np.ndarray:
    return h[:, None] * np.column_stack([np.ones(n), p / p.max(0)])


print(f"A ridge alone: error {error_of(by_regression(columns[strong], shrunk)):.2f}")
show("Shrink", by_regression(columns[strong], shrunk, by_arm(direction(p))), file="sweep")

# %% [markdown]
# The shrunken controls and the direction will return in step 4. The other steps use the strong
# controls alone. Standardised and with an intercept, those are the $s$ columns of $z$.
#
# ## Step 3: Weigh
#
# Regression is one way to adjust, and weighting is the other. Fit the propensity score $\pi$, the
# chance of being in the arm, by logistic regression on $z$. A row in the arm then stands for itself
# and for $o = (1 - \pi) / \pi$ rows outside it.
#
# Two guards keep the weights steady, and both fade as the sample grows. With $\bar\pi$ the arm's
# share, the slopes get a ridge penalty of $25 \, \bar\pi (1 - \bar\pi) / n$, as if 25 more rows had
# shown them to be zero. And $o$ is capped, so that no one row carries the estimate.

# %%
z = np.column_stack([np.ones(n), standardised(columns[strong])])
s = z.shape[1]
slopes = np.arange(s) > 0  # the intercept is never penalised


def odds(D: np.ndarray) -> np.ndarray:
    share = D.mean()
    pi = logistic(z, D, 25 * share * (1 - share) / n * slopes)
    return np.minimum((1 - pi) / pi, (1 - share) / share * np.sqrt(D.sum()))


# %% [markdown]
# From here on, each term's moment in an arm is a weighted sum of outcomes,
# $\sum_i \omega_{ij} Y_i$. The curve's coefficients are $\beta = Q^{-1} (\text{moments})$, with
# $Q = E_n[p p']$. So a step is just a better choice of the weights $\omega$, which start as
# $w \, p_j D (1 + o)$.


# %%
def weigh(p: np.ndarray, D: np.ndarray) -> np.ndarray:
    return w * p.T * D * (1 + odds(D))  # a row of weights for each term


def effect(p: np.ndarray, weights: Callable) -> np.ndarray:
    """Return the coefficients of the treated arm's curve less those of the control arm's."""
    control_arm, treated_arm = (np.linalg.solve(w * p.T @ p, weights(p, D) @ Y) for D in ARMS)
    return treated_arm - control_arm


show("Weigh", effect(p, weigh))

# %% [markdown]
# The weights make no use of what we know about the outcome, nor of the faint controls. They are
# our insurance against a misspecified outcome model, and not a better estimate by themselves.
#
# ## Step 4: Predict
#
# Now we combine the two, as the signal of notebook 01 does. Regress $Y$ on each arm's basis terms,
# strong controls and direction, and on the shrunken controls, which have one slope for both arms.
# The last two get one row's worth of ridge. Call the prediction for the arm at hand $m$. Every row
# has one, whichever arm it is in, and $m = H Y$ for a matrix $H$.


# %%
def predictor(p: np.ndarray, D: np.ndarray, used: ArrayLike = 1.0) -> np.ndarray:
    """Predict every row as if it were in the arm D. The fit leaves out rows that are not `used`."""
    own = np.hstack([p, z[:, 1:], direction(p)])
    in_arm = np.arange(own.shape[1]) >= p.shape[1] + len(strong)
    penalty = w * np.r_[in_arm, in_arm, np.ones(shrunk.shape[1])] + 1e-10  # p already spans x
    as_if = np.hstack([*(own * np.array_equal(D, arm) for arm in ARMS), shrunk])
    return as_if @ ridge(np.hstack([by_arm(own), shrunk]), w * used, penalty)


# %% [markdown]
# The moment is the mean of $p_j m$ over everyone, plus the errors $Y - m$ under some weights $u_j$,
# which for now are those of step 3. That is again a weighted sum of outcomes:
#
# $$\sum w p_j m + \sum u_j (Y - m) = \sum \omega_j Y, \qquad \omega_j = u_j + H' (w p_j - u_j).$$
#
# The bracket compares everyone with the weighted arm. So the regression *moves the weights*, by as
# much as it takes to remove the imbalance in its regressors.


# %%
def predict(p: np.ndarray, D: np.ndarray, start: Callable = weigh) -> np.ndarray:
    u = start(p, D)
    return u + (w * p.T - u) @ predictor(p, D)


show("Predict", effect(p, predict))

# %% [markdown]
# But $m$ gives each strong control one slope for all $X$, and so does the propensity score. For
# any of our weak confounders that the search picked up, both models are misspecified in that.
#
# ## Step 5: Balance
#
# Here the paper's idea comes in: each term gets its own outcome model. Regress the errors $Y - m$
# on $z$, with the paper's weights $v_j = w \, p_j D \, o$, and add the prediction to $m$.
#
# A term may rest on few rows. They are worth $N(v_j) = (\sum v_j)^2 / \sum v_j^2$ equally weighted
# ones, so one *effective* row weighs $\sum v_j / N(v_j)$. The ridge penalty is $25 + s$ times that.
# A term with many rows thus gets its own model, and a thin one stays near $m$.


# %%
def correctors(p: np.ndarray, D: np.ndarray) -> list[np.ndarray]:
    """Return, for each term, the matrix that turns the errors Y - m into their predictions."""
    return [z @ ridge(z, v, (25 + s) * (v @ v) / v.sum() * slopes) for v in w * p.T * D * odds(D)]


# %% [markdown]
# This regression moves the weights by the same formula as before. It acts on the errors of step 4,
# so it moves the weights that those errors get. Its result is the $u_j$ that step 4 starts from.


# %%
def corrected(p: np.ndarray, D: np.ndarray) -> np.ndarray:
    start = zip(weigh(p, D), w * p.T, correctors(p, D))
    return np.array([u + (everyone - u) @ H for u, everyone, H in start])


def balance(p: np.ndarray, D: np.ndarray) -> np.ndarray:
    return predict(p, D, start=corrected)


show("Balance", effect(p, balance))
first, last = error_of(estimates["Raw"]), error_of(estimates["Balance"])
print(f"Over the five steps, the error has gone from {first:.2f} to {last:.2f}.")

# %% [markdown]
# ## Step 6: Hold out
#
# The estimate is done, and it needs a standard error. That comes from the size of the outcomes'
# noise. But a residual understates the noise, because the fit has moved towards it, and it does so
# most in the rows that weigh most. So we predict each row from a fit *without that row*. The error
# of that prediction is its held-out or *leave-one-out residual*.
#
# No refitting is needed. If row $i$ has the share $H_{ii}$ in its own fitted value, its
# leave-one-out residual is its residual over $1 - H_{ii}$. Any other prediction for the row then
# loses that residual, times the row's share in that prediction.


# %%
def held_out(H: np.ndarray, own: np.ndarray, response: np.ndarray) -> np.ndarray:
    """`own` gives each row's fitted value, and `H` the prediction that is wanted for it."""
    return H @ response - H.diagonal() * (response - own @ response) / (1 - own.diagonal())


def in_sample(H: np.ndarray, own: np.ndarray, response: np.ndarray) -> np.ndarray:
    return H @ response


# %% [markdown]
# Let $m^-$ be the held-out prediction of step 4, and $r$ each row's held-out residual in its own
# arm. Let $a_j$ be the held-out prediction of step 5's regression, run on $r$, and $g$ the arm's
# curve. A row's *influence* on moment $j$, its share of that moment's error, is
#
# $$w p_j (m^- - g) + \omega_j r + (w p_j - u_j) a_j.$$
#
# The first part is the luck of which people were drawn. The second is the noise in their outcomes,
# under the weights that the estimate really gives them. The third does for step 5's correction
# what the first does for $m$.


# %%
def influence(p: np.ndarray, D: np.ndarray, hold: Callable = held_out) -> np.ndarray:
    omega, u, Q = balance(p, D), corrected(p, D), w * p.T @ p
    own = sum(arm[:, None] * predictor(p, arm) for arm in ARMS)
    g, m = p @ np.linalg.solve(Q, omega @ Y), hold(predictor(p, D), own, Y)
    r = Y - hold(own, own, Y)
    a = np.array([hold(H, H, r) for H in correctors(p, D)])
    return np.linalg.solve(Q, w * p.T * (m - g) + omega * r + (w * p.T - u) * a)


# %% [markdown]
# At a point $x$, the effect's influences $\psi$ are the treated arm's less the control arm's, and
# its variance is $\sum \psi^2$. This is a *sandwich* variance, with $Q^{-1}$ on either side. Where
# a few rows make up that sum, the variance is itself uncertain. So the normal critical value
# becomes Student's $t$, with Satterthwaite's degrees of freedom,
#
# $$\frac{2 (\sum \psi^2)^2}{\sum \psi^4 - (\sum \psi^2)^2 / n}.$$


# %%
def curve(knots: np.ndarray, hold: Callable = held_out) -> pd.DataFrame:
    """Run steps 3 to 6 in the basis with these knots."""
    p, on_grid = splines(X, knots), splines(grid, knots)
    psi = on_grid @ (influence(p, treated, hold) - influence(p, ~treated, hold))
    squares, fourths = (psi**2).sum(1), (psi**4).sum(1)
    t = stats.t.ppf((1 + level) / 2, 2 * squares**2 / (fourths - squares**2 / n))
    estimate, std_error = on_grid @ effect(p, balance), np.sqrt(squares)
    return pd.DataFrame({"estimate": estimate, "std_error": std_error, "margin": t * std_error})


# %%
stiff, naive = curve(knots), curve(knots, hold=in_sample)
normal = stats.norm.ppf((1 + level) / 2)
widening = {
    "Leave-one-out residuals": stiff.std_error / naive.std_error - 1,
    "Student's t too": stiff.margin / (normal * naive.std_error) - 1,
}
for name, change in widening.items():
    print(f"{name}: intervals {change.mean():+.0%} on average, and {change.max():+.0%} at most")

# %% tags=["hide-input"]
figure, ax = plt.subplots(figsize=(7, 2.6))
lower = 0 * grid
for (name, change), colour in zip(widening.items(), COLOURS):
    ax.fill_between(grid, lower, change, color=colour, alpha=0.6, linewidth=0, label=name)
    lower = change
ax.yaxis.set_major_locator(plt.MultipleLocator(0.05))
ax.yaxis.set_major_formatter("{x:+.0%}")
ax.set(title="Hold out: ordinary residuals give intervals that are too short", xlabel="$x$")
ax.set(ylabel="Added to the width", ylim=(0, None), xlim=(0, 1))
figure.legend(loc="outside center right", reverse=True)
_ = save_figure(figure, output_dir, "default_hold_out")

# %% [markdown]
# The estimate is the same, and only its intervals change. They allow for noise, and not for a basis
# that is too stiff to draw the hump.


# %% tags=["hide-input"]
def show_intervals(step: str, before: tuple, after: tuple) -> None:
    """Draw two curves, each given with the half-width of its pointwise intervals."""
    figure, ax = plt.subplots(figsize=(7, 2.6))
    ax.plot(grid, true_effect(grid), "k:", linewidth=1, label="Truth")
    for name, (middle, half), colour in [("Before", before, "0.5"), ("After", after, COLOURS[0])]:
        ax.plot(grid, middle, color=colour, label=name)
        ax.fill_between(grid, middle - half, middle + half, color=colour, alpha=0.12, linewidth=0)
        ax.plot(grid, np.c_[middle - half, middle + half], color=colour, linewidth=0.6)
    ax.set(title=f"{step}, with {level:.0%} pointwise intervals", **LABELS)
    figure.legend(loc="outside center right")
    save_figure(figure, output_dir, f"default_{step.lower().replace(' ', '_')}")


# %% [markdown]
# ### The same numbers as madml's
#
# We give madml all 100 controls and the square that we learned. `learner=None` keeps it from
# learning features of its own, and `basis=` from adding knots. It still searches and shrinks. Its
# search is more careful than ours, so we can only expect to be close.

# %%
learned = [name for name in strong if name in features]
data = listed.assign(y=Y, d=treated)
ROLES = {"outcome": "y", "treatment": "d", "by": "x", "seed": seed, "progress": False}
as_ours = {"controls": [*listed, *learned], "learner": None, "basis": madml.BSpline(2, list(knots))}
with warnings.catch_warnings(record=True, action="always") as raised:
    table = madml.fit(data.join(features[learned]), **ROLES, **as_ours).cate(grid, level)

gap = ((table.estimate - stiff.estimate) / stiff.std_error).abs().max()
assert gap < 0.15
say(f"Our curve is within {gap:.2f} standard errors of madml's everywhere. madml also warns:")
for warning in raised:
    say(str(warning.message))

# %% [markdown]
# For an exact check of steps 3 to 6, we give madml our strong controls alone. They are so few that
# it keeps them all, and it has nothing to shrink. On our side we set step 2's columns to zero.

# %%
with warnings.catch_warnings(action="ignore", category=madml.OverlapWarning):  # the same warning
    few = madml.fit(data.join(features[learned]), **ROLES, **as_ours | {"controls": strong})
step_2, (shrunk, h) = (shrunk, h), (0 * shrunk, 0 * h)
table, ours = few.cate(grid, level), curve(knots)
shrunk, h = step_2

np.testing.assert_allclose(table.estimate, ours.estimate, atol=1e-4)
np.testing.assert_allclose(table.std_error, ours.std_error, atol=1e-4)
np.testing.assert_allclose(table.upper - table.estimate, ours.margin, atol=1e-4)
print("The curve, its standard errors and its intervals equal madml's.")

# %% [markdown]
# A feature that madml learns for itself differs from a listed one in two small ways. In step 4 it
# has one slope for both arms, with one row's worth of ridge. And in step 6 the last two
# parts of the influence grow by $n / (n - 3 f)$, because the search shaped $f$ factors to fit these
# very outcomes.
#
# ## Step 7: Add knots
#
# The warning is right: no care over the controls can make this basis draw the hump. To find what it
# misses, we need a *signal* or *pseudo-outcome* for each row, a noisy reading of the effect at that
# row's $X$. In an arm it is $m + D (1 + o) (Y - m)$, and the effect's is the difference between the
# arms. (madml's signal includes step 5's correction.)


# %%
def signal(D: np.ndarray) -> np.ndarray:
    m = predictor(p, D) @ Y
    return m + D * (1 + odds(D)) * (Y - m)


signals = signal(treated) - signal(~treated)

# %% [markdown]
# This is forward selection once more. The model is a quadratic in $X$, and the candidates are bumps
# of four widths, all along the ranks of $X$. The signals' noise is uneven, so each row's squared
# residual stands for its variance. A narrow bump has more places to arise by chance, and must pass
# a higher threshold: 16 for the narrowest, and about 5 for the widest.

# %%
THRESHOLDS = {width: 16 * (64 * width) ** -0.55 for width in (1 / 8, 1 / 16, 1 / 32, 1 / 64)}
rank, quadratic = stats.rankdata(X) / n, splines(X, [])
bumps = pd.DataFrame(
    [(centre, width) for width in THRESHOLDS for centre in np.arange(0, 1 + width, width)],
    columns=["centre", "width"],
)
heights = np.exp(-(((rank[:, None] - bumps.centre.values) / bumps.width.values) ** 2) / 2)
c, e = (values - quadratic @ (ridge(quadratic) @ values) for values in (heights, signals))
bumps["t2"] = (e @ c) ** 2 / (e**2 @ c**2)
centre, width, t2 = bumps.loc[(bumps.t2 - bumps.width.map(THRESHOLDS)).idxmax()]
print(f"Best bump: at x = {np.quantile(X, centre):.2f}, of width 1/{1 / width:.0f}.")
print(f"Its squared t-ratio is {t2:.0f}, against a threshold of {THRESHOLDS[width]:.1f}.")

# %% [markdown]
# We put knots within 3.5 widths of the bump, $1.1 \sqrt{3 / t}$ widths apart. That is more than it
# takes to draw it, for a reason that [notebook 03](03_second_stage.ipynb) shows. Then steps 3 to 6
# run again. A curve that probably bends may bend more than its knots can draw, so the standard
# errors grow by 5%.

# %%
added = np.arange(centre - 3.5 * width, centre + 3.5 * width, 1.1 * np.sqrt(3 / t2**0.5) * width)
kept = [share for share in (1 / 3, 2 / 3) if abs(share - centre) > 3.5 * width]
more_knots = np.quantile(X, np.sort([*kept, *added[(added > 0.05) & (added < 0.95)]]))
final = curve(more_knots)
show_intervals("Add knots", (stiff.estimate, stiff.margin), (final.estimate, 1.05 * final.margin))
for name, (count, result) in {"Before": (knots, stiff), "After": (more_knots, final)}.items():
    error = np.sqrt(np.mean((result.estimate - true_effect(grid)) ** 2))
    print(f"{name}: {len(count)} knots, and an error of {error:.2f} against the truth itself")

# %% [markdown]
# The curve now follows the hump. The price is wider intervals, and a curve that wiggles with the
# noise.
#
# madml's own scan also tries ramps and steps, and goes on until no shape passes. With two `by`
# variables it looks along the diagonals too. It gives up a knot that would leave a term with fewer
# than 20 effective rows of an arm. A variable with few values, such as years of schooling, gets a
# term for each value at a hint of a step, and the steps are then shrunk as far as they are in
# doubt. And a row far out in a tail of $X$ has its influence enlarged.
#
# ## All seven steps in one call
#
# Here is the default, given nothing but the listed controls, beside the paper's estimator.

# %%
fit = madml.fit(data, **ROLES, controls=list(listed))
with warnings.catch_warnings(action="ignore", category=madml.OverlapWarning):  # the same warning
    paper = madml.fit(data, **ROLES, controls=list(listed), method="paper")
fit

# %% tags=["hide-input"]
figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True)
for ax, (method, result) in zip(axes, {"paper": paper, "refit": fit}.items()):
    table, colour = result.cate(grid, level), METHOD_COLOURS[method]
    band = {"color": colour, "alpha": 0.14, "linewidth": 0, "label": f"{level:.0%} uniform band"}
    ax.plot(grid, true_effect(grid), "k:", linewidth=1, label="Truth")
    ax.plot(grid, table.estimate, color=colour, label="Estimate")
    ax.fill_between(grid, table.band_lower, table.band_upper, **band)
    ax.set(title=f'method="{method}"', xlabel="$x$")
    inside = pd.Series(true_effect(grid)).between(table.band_lower, table.band_upper).mean()
    average, truth = result.ate(level), true_effect(X).mean()
    say(
        f'The band of "{method}" holds the truth at {inside:.0%} of x. Its interval for the '
        f"average effect, {average.lower:.2f} to {average.upper:.2f}, "
        f"{'holds' if average.lower < truth < average.upper else 'misses'} the true {truth:.2f}."
    )
axes[1].plot(grid, final.estimate, color="0.4", linewidth=0.8, label="Ours, by hand")
axes[0].set_ylabel("Effect")
figure.legend(*axes[1].get_legend_handles_labels(), loc="outside upper center", ncols=4)
_ = save_figure(figure, output_dir, "default_against_paper")

# %% [markdown]
# The paper's estimator has no way to find the square or the hump, and we gave it a sample that
# breaks its assumptions. The default can find both. What it cannot abolish is confounding that is
# both faint and confined to part of the range: the direction is estimated from all the rows, and
# stands for the weak confounders only roughly, as Exercise 2 shows.
#
# We built this example to need every step, and one sample proves nothing.
# [Notebook 04](04_simulations.ipynb) measures what the steps buy over many samples, and
# [the coverage page](../docs/coverage.md) says where the band still fails.
#
# ## Exercises
#
# 1. Show that step 4's weights balance, exactly, every regressor that has no penalty:
#    $\sum \omega_j R = E_n[p_j R]$. What follows if the outcome is linear in those regressors?
# 2. Step 4 already balances $z$ under each term. So what is left for step 5? Compare the imbalance
#    in `faint`, the way in which the weak confounders really act, after steps 3, 4 and 5.
# 3. Check the formula for a held-out prediction, by refitting step 4 without one treated row.
# 4. The method draws no folds. Which numbers can the seed, or the order of the rows, still change?
#
# ### Solution 1
#
# A regression reproduces any regressor that it does not penalise, so $H R = R$. Then
# $\omega_j' R = u_j' R + (w p_j - u_j)' R = w p_j' R$, whatever $u_j$ is. If $Y = R b$ plus noise,
# the moment is therefore $E_n[p_j R b]$ plus noise, just as if we had seen everyone's outcome. A
# wrong propensity then does no harm.

# %%
R = np.hstack([p, columns[strong]])
np.testing.assert_allclose(balance(p, treated) @ R, w * p.T @ R, atol=1e-6)
print(f"All {R.shape[1]} columns are balanced under all {p.shape[1]} terms.")

# %% [markdown]
# ### Solution 2
#
# Step 4 gets its balance cheaply, by moving the weights of rows at *every* $X$. A row at low $X$
# can make up for one at high $X$, which is harmless only if a control has the same slope at both.
# Step 5 moves only the weights of the rows under the term. The table gives, for each term, the gap
# between the weighted arms in the mean of `faint`. Step 4 reaches all the weak confounders, through
# the direction, and step 5 only those that the search found.

# %%
gaps = {
    step: (weights(p, treated) - weights(p, ~treated)) @ faint / p.mean(0)
    for step, weights in {"Weigh": weigh, "Predict": predict, "Balance": balance}.items()
}
for step, gap in gaps.items():
    print(f"After {step}, the largest gap is {np.abs(gap).max():.1f}.")
pd.DataFrame(gaps).T.rename_axis(columns="term").round(1)

# %% [markdown]
# ### Solution 3
#
# Leaving a row out is giving it a weight of zero. We take the row with the largest share in its own
# prediction, where holding out matters most.

# %%
H, own = predictor(p, treated), sum(D[:, None] * predictor(p, D) for D in ARMS)
row = (treated * H.diagonal()).argmax()
without = predictor(p, treated, used=np.arange(n) != row)[row] @ Y
np.testing.assert_allclose(held_out(H, own, Y)[row], without, atol=1e-5)
print(f"Outcome {Y[row]:.2f}. Predicted with the row {H[row] @ Y:.2f}, and without {without:.2f}.")

# %% [markdown]
# ### Solution 4
#
# Only what is simulated, which is the band's critical value and the p-values of its tests.

# %%
other = madml.fit(data[::-1], **ROLES | {"seed": seed + 1}, controls=list(listed))
change = (other.cate(grid) - fit.cate(grid)).abs().max()
assert change[["estimate", "std_error", "lower", "upper"]].max() < 1e-5 < change.band_upper
print(
    f"The curve and its intervals stay. The band's edge moves by {change.band_upper:.2f} at most."
)

# %% [markdown]
# ## References
#
# [The references page](../docs/references.md) has full citations.
#
# - Baybutt and Navjeevan for a moment and a weighted outcome regression for each term.
# - Belloni, Chernozhukov and Hansen (2014) for keeping the controls that either model selects.
# - Friedman (1991) for growing a model from steps, bends and their products.
# - Hahn, Carvalho, Puelz and He (2018) for why a ridge needs the treatment's direction.
# - Imbens and Kolesár (2012) for corrected residuals and Student's $t$ in small samples.
#
# [Notebook 11](11_many_controls.ipynb) takes the method to real data with many controls.
