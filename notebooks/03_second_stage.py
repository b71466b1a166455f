# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The second stage: how do signals become a curve with a band?
#
# The conditional average treatment effect (CATE) is a curve: the mean effect among rows whose
# variable $X$ equals $x$. [Notebook 01](01_theory.ipynb) turned each row into a *signal*, a noisy
# stand-in for the outcome that it would have in one arm. So the curve is a regression of signals on
# $X$. This notebook builds everything that follows by hand, and checks it against `madml.fit`:
#
# 1. The paper's curve, its standard error and its uniform band.
# 2. The *refit*, which the default method uses to remove the lassos' bias.
# 3. *Learned controls*, which it adds when the listed ones do not enter linearly.
#
# Throughout, $Y$ is the outcome, $D$ is one in the arm at hand and zero outside it, $Z$ holds an
# intercept and the controls, and $E_n$ is the mean over all $n$ rows. The first example has two
# controls, and its true CATE is $\sin 4x$.

# %% tags=["parameters"]
rows = 2000
knots = 1
level = 0.95
seed = 0
output_dir = "output/second_stage"

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import interpolate, optimize, stats
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import cross_val_predict

import madml
from madml.notebook import COLOURS, METHOD_COLOURS, save_figure, use_style
from madml.simulation import PaperDesign
from madml.solver import Calibration, Squared, solve

use_style()
rng = np.random.default_rng(seed)

X, Z1, Z2 = rng.random(rows), rng.normal(size=rows), rng.normal(size=rows)
D = rng.random(rows) < expit(X - 0.5 + 0.6 * Z1)
Y = X + Z1 + 0.5 * Z2 + D * np.sin(4 * X) + rng.normal(size=rows)
data = pd.DataFrame({"y": Y, "d": D, "x": X, "z1": Z1, "z2": Z2})
COLUMNS = {"outcome": "y", "treatment": "d", "by": "x", "controls": ["z1", "z2"], "progress": False}
grid = np.linspace(X.min(), X.max(), 200)

# %% [markdown]
# ## Bases
#
# A *series* estimator draws a curve as a weighted sum of $k$ fixed shapes, the basis terms
# $p(x) = (p_1(x), \dots, p_k(x))'$. B-splines are bumps, each a polynomial between points called
# knots, and each zero outside a short range.
#
# Basis terms weight the first-stage losses, so they must not be negative. The estimate also inverts
# $Q = E_n[p(X) p(X)']$, which magnifies any first-stage error by up to the ratio of its largest
# eigenvalue to its smallest. A good basis is non-negative *and* keeps that ratio small.


# %%
def bsplines(x: np.ndarray, degree: int, count: int, observed: np.ndarray = X) -> np.ndarray:
    places = np.pad(np.quantile(observed, np.linspace(0, 1, count + 2)), degree, mode="edge")
    return interpolate.BSpline.design_matrix(x, places, degree).toarray()


bases = {
    "Local constant": lambda x: bsplines(x, 0, 3),
    "Linear B-splines": lambda x: bsplines(x, 1, 2),
    "Quadratic B-splines": lambda x: bsplines(x, 2, 1),
    "Powers of $x$": lambda x: np.vander(x, 4),
}
figure, axes = plt.subplots(1, 4, figsize=(11, 3), sharey=True)
for ax, (name, basis) in zip(axes, bases.items()):
    eigenvalues = np.linalg.eigvalsh(basis(X).T @ basis(X) / rows)
    ax.plot(grid, basis(grid))
    ax.set(title=f"{name}\neigenvalue ratio {eigenvalues[-1] / eigenvalues[0]:,.0f}", xlabel="$x$")
axes[0].set_ylabel("$p_j(x)$")
_ = save_figure(figure, output_dir, "second_stage_bases")

# %% [markdown]
# The less the terms overlap, the better $Q$ behaves. Quadratic B-splines are the default because
# they are smooth at a modest price. Plain powers are a poor choice.
#
# ## The series estimator, by hand
#
# Least squares on a basis needs only one number for each term: the mean of that term times the
# response, which we call its *moment*. The paper's idea is to give each moment its own signal,
# $Y_j = m_j + D (Y - m_j) / \pi_j$. The propensity $\pi_j$ and the outcome model $m_j$ are fitted
# with $p_j$ as the rows' weights. With two controls no penalty is needed, so each fit is a small
# system of equations. The control arm is the same code run on $1 - D$. For either arm,
#
# $$
# \hat\beta = Q^{-1} E_n \begin{bmatrix} p_1 Y_1 \\ \vdots \\ p_k Y_k \end{bmatrix},
# \qquad \hat g(x) = p(x)' \hat\beta.
# $$

# %%
Z, P, P_grid = (
    np.column_stack([np.ones(rows), X, Z1, Z2]),
    *(bsplines(x, 2, knots) for x in (X, grid)),
)


def signal(p: np.ndarray, arm: np.ndarray) -> np.ndarray:
    gamma = optimize.root(lambda g: (p * (~arm - arm * np.exp(-Z @ g))) @ Z, np.zeros(4)).x
    v = p * arm * np.exp(-Z @ gamma)
    m = Z @ np.linalg.solve(Z.T @ (Z * v[:, None]), Z.T @ (v * Y))
    return m + arm * (Y - m) / expit(Z @ gamma)


Q = P.T @ P / rows
signals = [np.column_stack([signal(p, arm) for p in P.T]) for arm in (~D, D)]
betas = [np.linalg.solve(Q, (P * values).mean(0)) for values in signals]
cate = P_grid @ (betas[1] - betas[0])

# %% [markdown]
# ## Its variance
#
# The error in $\hat\beta$ is close to a mean of independent pieces, one for each row. A row's piece
# is called its *influence*, and the spread of the influences gives the variance. Here it is
# $\psi_i = Q^{-1} [p_j (Y_j - \hat g(X_i))]_j$. The CATE's influence is the treated arm's minus the
# control arm's, which takes care of their covariance. The standard error at $x$ is $\hat\sigma(x)$:
#
# $$\hat\Omega = E_n[\psi \psi'], \qquad \hat\sigma(x)^2 = p(x)' \hat\Omega p(x) / n.$$

# %%
psi = [np.linalg.solve(Q, (P * (y - (P @ beta)[:, None])).T) for y, beta in zip(signals, betas)]
omega = (psi[1] - psi[0]) @ (psi[1] - psi[0]).T / rows
sigma = np.sqrt(np.einsum("gj,jl,gl->g", P_grid, omega, P_grid) / rows)

PAPER = {"method": "paper", "penalty": (0, 0)}
fit = madml.fit(data, **COLUMNS, **PAPER, basis=madml.BSpline(2, knots))
table = fit.cate(at=grid, level=level)
np.testing.assert_allclose(table.estimate, cate, atol=1e-6)
np.testing.assert_allclose(table.std_error, sigma, atol=1e-6)
print("The curve and its standard errors equal madml's.")

# %% [markdown]
# ## Pointwise intervals and uniform bands
#
# An interval of $\pm 1.96 \hat\sigma(x)$ covers the truth at one $x$ that was fixed in advance. To
# cover every $x$ at once, we need a quantile of the *largest* standardised error. We can simulate
# it, because each draw $N$ of $k$ independent standard normals gives one whole error curve,
#
# $$t(x) = \frac{p(x)' \hat\Omega^{1/2} N}{\| \hat\Omega^{1/2} p(x) \|},$$
#
# and the critical value is the 95th percentile of $\sup_x |t(x)|$.

# %%
loadings = P_grid @ np.linalg.cholesky(omega)
draws = rng.normal(size=(50_000, len(Q))) @ loadings.T / np.linalg.norm(loadings, axis=1)
suprema = np.abs(draws).max(1)
uniform, pointwise = np.quantile(suprema, level), stats.norm.ppf((1 + level) / 2)
np.testing.assert_allclose(table.band_upper - cate, uniform * sigma, rtol=0.02)
print(f"Critical values: pointwise {pointwise:.2f}, uniform {uniform:.2f}.")
print(f"Pointwise intervals hold the whole curve {np.mean(suprema < pointwise):.0%} of the time.")

# %% [markdown]
# ## Both arms, and their difference

# %%
panels = {
    r"$E[Y_0 \mid X = x]$": (fit.potential_outcome(0, grid, level), grid),
    r"$E[Y_1 \mid X = x]$": (fit.potential_outcome(1, grid, level), grid + np.sin(4 * grid)),
    "CATE": (table, np.sin(4 * grid)),
}
figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), sharey=True)
shade = {"color": COLOURS[0], "linewidth": 0}
for ax, (name, (curve, truth)) in zip(axes, panels.items()):
    ax.plot(grid, curve.estimate, label="Estimate")
    ax.plot(grid, truth, "k--", linewidth=1, label="Truth")
    ax.fill_between(grid, curve.lower, curve.upper, alpha=0.3, label="Pointwise", **shade)
    ax.fill_between(grid, curve.band_lower, curve.band_upper, alpha=0.14, label="Uniform", **shade)
    ax.set(title=name, xlabel="$x$")
axes[0].set_ylabel("Outcome")
axes[0].legend(loc="upper left", ncols=2)
_ = save_figure(figure, output_dir, "second_stage_arms")

# %% [markdown]
# The average treatment effect (ATE) is the mean of the curve over the sample. Another sample would
# have other values of $X$, so its influence also holds the spread of the curve.

# %%
curve = P @ (betas[1] - betas[0])
influence = P.mean(0) @ (psi[1] - psi[0]) + curve - curve.mean()
np.testing.assert_allclose(
    fit.ate()[:2], [curve.mean(), influence.std() / np.sqrt(rows)], atol=1e-6
)
fit.ate(level).round(3)

# %% [markdown]
# ## A basis that goes negative
#
# The appendix offers two remedies. Weight the losses by shifted terms $p_j + c$, or by $G p$ for an
# invertible matrix $G$, and undo the change afterwards. If the basis spans a constant, a shift is
# one such $G$. And undoing $G$ gives the very curve that we get by using $G p$ as the basis, so
# madml does just that. The span is the same; only the first-stage weights differ.

# %%
weightings = {
    "linear map (Bernstein)": madml.Polynomial(3, weighting="map"),
    "shift (Legendre + 1)": madml.Polynomial(3, weighting="shift"),
    "own basis, shifted": lambda x: np.column_stack([1 + 0 * x, np.sin(4 * x), np.cos(4 * x)]),
}
at = [0.1, 0.4, 0.9]
estimates = {
    name: madml.fit(data, **COLUMNS, **PAPER, basis=basis).cate(at).estimate
    for name, basis in weightings.items()
}
pd.DataFrame(estimates).set_axis(pd.Index(at, name="x")).assign(
    truth=np.sin(4 * np.array(at))
).round(2)

# %% [markdown]
# ## The refit, by hand
#
# With many controls both lassos shrink their coefficients toward zero, and the product of their
# errors stays in each moment as bias. It differs from term to term, and $Q^{-1}$ magnifies the
# differences. The default method, `"refit"`, uses the lassos only to *choose* controls, and then
# takes the shrinkage out again. It is this project's extension: simulations back it, and no theorem
# of the paper does.
#
# We use one fixed sample of the paper's design S3, which has 500 rows, 100 controls and a wrong
# propensity model. The target is the treated arm's curve, $E[Y_1 \mid X = x]$. To keep the cells
# short we fix the two penalties; [notebook 02](02_first_stage.ipynb) shows how they are chosen.

# %%
design = PaperDesign("S3", rows=500)
sample, truth = design.draw(np.random.default_rng(0)), design.truth()
y, d, x = sample.y.to_numpy(), sample.d.to_numpy() == 1, sample.x.to_numpy()
n, PENALTIES = len(y), (0.25, 0.25)  # for the propensity and the outcome
z = np.column_stack([np.ones(n), stats.zscore(sample.iloc[:, 2:].to_numpy())])  # z[:, 1] is X
p = bsplines(x, 2, 0, x).T  # a row for each of the three terms

# %% [markdown]
# ### Step 1: select
#
# Run the paper's two lassos for each arm and term, and once more with every row weighted by one.
# Let $S$ be the intercept, $X$, and every control that any of those fits used. A confounder then
# needs to stand out in only one model to be kept.


# %%
def lassos(arm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weights = np.vstack([p, np.ones(n)]) / n
    gamma = solve(Calibration.from_data(z[:, 1:], arm, weights), PENALTIES[0]).coef.numpy()
    weighted = Squared.from_data(z[:, 1:], y, weights * arm * np.exp(-gamma @ z.T))
    return gamma, solve(weighted, PENALTIES[1]).coef.numpy()


gamma, alpha = lassos(d)
S = np.union1d([0, 1], np.flatnonzero(np.vstack([gamma, alpha, *lassos(~d)]).any(0)))
print(f"S holds {len(S)} of the {z.shape[1]} columns.")

# %% [markdown]
# ### Step 2: relax
#
# A lower propensity penalty balances the controls better, but leans on fewer rows. Weights $v$ are
# worth $(\sum v)^2 / \sum v^2$ equally weighted rows, their *effective size*. So refit on $S$ with
# the penalty multiplied by 0.7, 0.5, 0.35, 0.25 and 0.1 in turn. Keep the last fit whose weights
# $v = p_j D e^{-\gamma' Z}$ are worth five rows for each column of $S$. Here $e^{-\gamma' Z}$ is
# the odds against being in the arm, $(1 - \pi) / \pi$.


# %%
def effective(v: np.ndarray) -> float:
    return v.sum() ** 2 / (v**2).sum()


def relaxed_odds(term: np.ndarray, odds: np.ndarray) -> np.ndarray:
    loss = Calibration.from_data(z[:, S[1:]], d, term / n)
    for share in (0.7, 0.5, 0.35, 0.25, 0.1):
        solution = solve(loss, share * PENALTIES[0])
        trial = np.exp(-z[:, S] @ solution.coef.numpy()[0])
        if not solution.converged or effective(term * d * trial) < 5 * len(S):
            break
        odds = trial
    return odds


odds = np.array([relaxed_odds(term, np.exp(-z @ coef)) for term, coef in zip(p, gamma)])
print("Effective sizes:", [round(effective(v)) for v in p * d * odds], "against", 5 * len(S))

# %% [markdown]
# ### Step 3: borrow
#
# A term that falls short even at the full penalty has too few rows to fit a regression on $S$. It
# borrows some: mix its weights with equal weights on the whole arm, by the least of 10%, 20%, 35%,
# 50%, 75% and 100% that reaches the same effective size. (No term needs to here.)


# %%
def borrowed(v: np.ndarray) -> np.ndarray:
    for share in (0, 0.1, 0.2, 0.35, 0.5, 0.75, 1):
        mixed = (1 - share) * v / v.sum() + share * d / d.sum()
        if effective(mixed) >= 5 * len(S):
            break
    return mixed


# %% [markdown]
# ### Step 4: least squares
#
# Regress the outcome on $R$, which is $S$ and the basis terms, with those weights and no penalty.
# The fitted values are $m = H y$, for a *hat matrix* $H$. The moment is a weighted sum of outcomes,
#
# $$E_n[p_j \{m + D (y - m) / \pi\}] = \omega' y, \qquad \omega = w + H'(p_j / n - w),$$
#
# where $w = p_j D / (n \pi)$ holds the inverse propensity weights. In words, the regression adjusts
# those weights until they balance every column of $R$ exactly.


# %%
def hat(R: np.ndarray, v: np.ndarray, ridge: np.ndarray | float = 0.0) -> np.ndarray:
    gram = R.T @ (R * v[:, None]) + np.diag(np.ones(R.shape[1]) * ridge)
    return R @ np.linalg.pinv(gram, 1e-11, hermitian=True) @ R.T * v


R = np.column_stack([z[:, S], p.T])
hats = [hat(R, borrowed(v)) for v in p * d * odds]
w = p * d * (1 + odds) / n
omega = np.array([w[j] + (p[j] / n - w[j]) @ hats[j] for j in range(len(p))])
np.testing.assert_allclose(omega @ R, p @ R / n, atol=1e-8)

# %% [markdown]
# ### Step 5: sweep
#
# Many controls that are each too weak for the lassos can still add up to a bias. So we screen the
# rest. For each, take the t-ratio that it would have if added to a regression on $R$: of the
# outcome in each arm ($t_0$ and $t_1$), and of the treatment ($t_D$). For an irrelevant control,
# $\chi^2 = (t_0 + t_1)^2 / 2 + t_D^2$ has the p-value $e^{-\chi^2 / 2}$.
#
# Sort the p-values, and keep them up to the last that is below 0.7 times its rank over their
# number. That is Benjamini and Hochberg's rule, at a false discovery rate of 70%. It is lenient
# because a missed confounder costs bias, while a false one costs only a little variance. Keep no
# more than leaves three of the arm's rows for each regressor. If the number of controls squared is
# at most the arm's size, there is no need to screen, and all of them are kept.


# %%
def t_ratios(response: np.ndarray, among: np.ndarray) -> np.ndarray:
    maker = (np.eye(n) - hat(R, 1.0 * among))[among]  # gives residuals
    residual, rest = maker @ response, maker @ z[:, others]
    return (
        np.sqrt(among.sum())
        * residual
        @ rest
        / np.linalg.norm(residual)
        / np.linalg.norm(rest, axis=0)
    )


others = np.setdiff1d(np.arange(z.shape[1]), [*S, 2])  # the basis already spans z[:, 2], X squared
chi2 = (t_ratios(y, d) + t_ratios(y, ~d)) ** 2 / 2 + t_ratios(d, d | ~d) ** 2
p_values, ranks = np.sort(np.exp(-chi2 / 2)), np.arange(1, len(others) + 1)
passing = ranks[p_values <= 0.7 * ranks / (z.shape[1] - len(S))].max(initial=0)
added = others[np.argsort(-chi2)[: min(passing, max(d.sum() // 3 - len(S), 0))]]
print(f"Controls that the sweep adds: {len(added)}")

# %% [markdown]
# One more regression, on the whole arm with equal weights, adjusts $\omega$ for the added controls
# in the same way. They get one row's worth of ridge penalty, in case some are nearly collinear.

# %%
ridge = np.r_[np.zeros(R.shape[1]), np.ones(len(added))]
omega += (p / n - omega) @ hat(np.column_stack([R, z[:, added]]), 1.0 * d, ridge)
Q_inverse = np.linalg.inv(p @ p.T / n)
beta = Q_inverse @ omega @ y

# %% [markdown]
# ### Step 6: correct the variance
#
# The variance should use $\omega$, the weights that the estimate really puts on the outcomes. It
# also needs each outcome's error. A residual $r$ is too small for that, because the fit has moved
# toward it. With equal errors, residual $i$ has $\sum_l (I - H)_{il}^2$ of the error's variance,
# so we divide by the square root of that. With clusters, madml corrects a whole cluster's
# residuals at once. Without them, it has a more cautious rule for three cases in which $H$ itself
# can depend on the errors: unequal sampling weights, more controls than the arm has rows, and
# controls that were learned from the outcome. It then divides by $1 - H_{ii}$, which gives the
# residual of a fit without row $i$.
#
# Row $i$'s share of the error in $\hat\beta$ is
#
# $$\psi_i = Q^{-1} [\, p_j (m_j - \hat g) / n + \omega_j r_j \,]_j .$$

# %%
fitted = np.array([H @ y for H in hats])
unbiased = np.array([(y - H @ y) / np.linalg.norm(np.eye(n) - H, axis=1) for H in hats])
psi = Q_inverse @ (p * (fitted - beta @ p) / n + omega * unbiased)

# %% [markdown]
# ### Step 7: Student's $t$
#
# Where a few rows carry the estimate, its variance is itself uncertain. So each normal critical
# value becomes Student's $t$ with the same tail. Satterthwaite's rule gives the degrees of freedom
# from the rows' shares $\psi$ of the error at $x$. They are capped at $n - 1$:
#
# $$\frac{2 (\sum \psi^2)^2}{\sum \psi^4 - (\sum \psi^2)^2 / n} .$$
#
# That completes the method, so we can compare it with the module's.

# %%
points = np.linspace(x.min(), x.max(), 50)
basis = bsplines(points, 2, 0, x)
squares, fourths = ((basis @ psi) ** 2).sum(1), ((basis @ psi) ** 4).sum(1)
freedom = (2 * squares**2 / (fourths - squares**2 / n)).clip(max=n - 1)
upper = basis @ beta + stats.t.ppf((1 + level) / 2, freedom) * np.sqrt(squares)

warnings.simplefilter("ignore", madml.OverlapWarning)  # S3's overlap is poor by design
options = {**design.arguments(), "learner": None, "progress": False}
module = madml.fit(sample, **options, penalty=PENALTIES).potential_outcome(1, points, level)
np.testing.assert_allclose(module.estimate, basis @ beta, atol=1e-4)
np.testing.assert_allclose(module.std_error, np.sqrt(squares), atol=1e-4)
np.testing.assert_allclose(module.upper, upper, atol=1e-4)
print("The refitted curve, its standard errors and its intervals equal madml's.")

# %% [markdown]
# The tests of "zero" and "constant" use the same variance and the same critical values as the
# bands. Here is what the refit does on this sample, with the usual bootstrap penalties.

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True)
for ax, method in zip(axes, ("paper", "refit")):
    curve = madml.fit(sample, **options, method=method, seed=seed).potential_outcome(1, level=level)
    band = {"color": METHOD_COLOURS[method], "alpha": 0.14, "linewidth": 0, "label": "Uniform"}
    ax.plot(curve.x, curve.estimate, color=METHOD_COLOURS[method], label="Estimate")
    ax.plot(truth.at, truth.curve, "k--", linewidth=1, label="Truth")
    ax.fill_between(curve.x, curve.band_lower, curve.band_upper, **band)
    ax.set(title=f'method="{method}"', xlabel="$x$")
axes[0].set_ylabel(r"$E[Y_1 \mid X = x]$")
axes[1].legend()
_ = save_figure(figure, output_dir, "second_stage_repair")

# %% [markdown]
# The paper's band misses the truth, and the refitted one holds it. One sample proves nothing:
# [the simulations](04_simulations.ipynb) repeat this, and show what each step buys.
#
# ## Learned controls, by hand
#
# All of the above needs one model to be linear in the controls. When neither is, madml makes new
# controls in which they are. It learns the outcome first and then the treatment, in the same way.
# In this fixed example the outcome has a step in `z1`, and the treatment is simply logistic. We
# chose a sample on which the search finds that step alone. On others, a term or two also passes by
# chance.

# %%
draw, n = np.random.default_rng(7), 1000
x, z1, z2 = draw.random(n), draw.normal(size=n), draw.normal(size=n)
d = draw.random(n) < expit(0.8 * z1)
y = 2.0 * (z1 > 0.7) + z2 + d * x + 0.5 * draw.normal(size=n)
stepped = pd.DataFrame({"y": y, "d": d, "x": x, "z1": z1, "z2": z2})
p = bsplines(x, 2, 0, x).T

# %% [markdown]
# ### Step 1: search for terms
#
# Start from a regression on each arm's basis terms and the controls that matter linearly. Then try
# candidate terms: for each control its square, its rank, and a step or a bend at each percentile.
# A bend is zero on one side of its knot, and a line on the other. A candidate joins if its squared
# t-ratio is too large to be chance.
#
# With $c$ controls, a line must pass $2 \log c$ (and at least 4), a shape 6 more, and a product of
# shapes 8 more for each further factor, up to three factors. An outlier-proof t-ratio must pass
# half of that. A term is dropped again if it falls below 60% of its threshold. We try only single
# shapes here. The module also multiplies each by the terms so far, and by the arm's indicator.


# %%
def squared_error(columns: list) -> float:
    regressors = np.column_stack(columns)
    return np.sum((y - regressors @ np.linalg.lstsq(regressors, y, rcond=None)[0]) ** 2)


candidates = {}
for name, values in stepped[["x", "z1", "z2"]].items():
    candidates |= {f"square of {name}": values**2, f"rank of {name}": values.rank()}
    for knot in np.sort(values)[10:-10:10]:
        candidates[f"step in {name} at {knot:.2f}"] = 1.0 * (values > knot)
        candidates[f"bend in {name} at {knot:.2f}"] = np.maximum(values - knot, 0)

# %%
linear = [*(p * d), *(p * ~d), z1, z2]
errors = pd.Series({name: squared_error([*linear, term]) for name, term in candidates.items()})
ratios = (n - len(linear)) * (1 - errors / squared_error(linear))
step = candidates[errors.idxmin()]
ratios.nlargest(3).round().rename("squared t-ratio").to_frame()

# %% [markdown]
# The best candidate is far above its threshold of 10. Once it is in, the line in `z1` has nothing
# left to do, and is dropped. The search goes on until nothing more passes.
#
# ### Step 2: check out of fold
#
# A search among thousands of terms can fit noise. So the module repeats it without each of five
# folds, and keeps its terms only if they lower the error on the held-out rows by more than a
# standard error. Folds keep clusters whole.
#
# ### Step 3: boost what is left
#
# Some shapes are not short products. Gradient boosting, a sum of many small regression trees, can
# fit them. It is *cross-fitted*: each row is predicted by trees that never saw it, so a row's own
# noise cannot leak into its controls. The trees must pass the same check, and here they fail it.

# %%
regressors = np.column_stack([*(p * d), *(p * ~d), z2, step])
coef = np.linalg.lstsq(regressors, y, rcond=None)[0]
left = y - regressors @ coef
trees = HistGradientBoostingRegressor(max_leaf_nodes=8, learning_rate=0.15, max_iter=20)
boosted = cross_val_predict(trees, stepped.drop(columns="y"), left, cv=5)
print(
    f"Mean squared error: {np.mean(left**2):.3f}, or {np.mean((left - boosted) ** 2):.3f} boosted"
)

# %% [markdown]
# ### Step 4: join the controls
#
# The learned terms join the controls. So do the predictions: each arm's outcome, and the log odds
# of treatment if those were learned. A last search, of the sum and the difference of the two
# models' residuals, adds terms that are too weak to find in either model alone. Then the first
# stage and the refit run as before, with three changes.
#
# - The predictions are always in $S$.
# - In an arm's regressions, every learned control but that arm's own prediction gets 25 rows' worth
#   of ridge penalty. A learned step may hardly vary in one arm, and its slope there would otherwise
#   be noise that is extrapolated to everyone else.
# - If the outcome was learned, the variance uses the more cautious residuals of the refit's step 6.
#
# Here the first two do not matter: with no lasso penalty every control is in $S$, and the arm's own
# prediction already holds the step. So we can check our work by listing the new columns as ordinary
# controls. Unequal sampling weights bring the cautious residuals too, so we ask for those with
# weights that are too nearly equal to change anything else.

# %%
common = regressors[:, 6:] @ coef[6:]
learned = stepped.assign(step=step, m1=coef[:3] @ p + common, m0=coef[3:6] @ p + common)
options = COLUMNS | {"basis": madml.BSpline(2, 0), "penalty": (0, 0)}
module = madml.fit(stepped, **options)
options["controls"] = ["z1", "z2", "step", "m0", "m1"]
by_hand = madml.fit(learned.assign(w=1 + 1e-9 * x), **options, weights="w", learner=None)
np.testing.assert_allclose(module.cate(), by_hand.cate(), atol=1e-4)
print("The fit with our own learned controls equals madml's.\n")
module

# %% [markdown]
# [Notebook 08](08_real_data.ipynb) shows what this does on data that we did not design.
#
# ## Exercises
#
# 1. With a single basis term, what should the uniform critical value be? Check it with `by=None`.
# 2. Why is a band over part of the range narrower? Try `over=(0.4, 0.6)` on the first example.
# 3. Show that the refit recovers the curve exactly if the outcome has no noise and is linear in the
#    controls, however wrong the propensity model is.
#
# ### Solution 1
#
# One term gives one number, so the largest $|t|$ is the only $|t|$. The band is the interval, and
# its critical value is the normal one.

# %%
row = madml.fit(data, **COLUMNS | {"by": None}, **PAPER).cate(level=level).iloc[0]
print(f"Critical value: {(row.band_upper - row.estimate) / row.std_error:.2f}")

# %% [markdown]
# ### Solution 2
#
# Errors at nearby points move together. A short range gives the curve fewer separate chances to
# stray, so its critical value lies between the pointwise and the uniform one.

# %%
row = fit.cate(at=0.5, level=level, over=(0.4, 0.6)).iloc[0]
print(f"{pointwise:.2f} < {(row.band_upper - row.estimate) / row.std_error:.2f} < {uniform:.2f}")

# %% [markdown]
# ### Solution 3
#
# Step 4 showed that $\omega' R = E_n[p_j R]$, whatever the propensity. If $y = R a$ in the arm, the
# moment $\omega' y$ is therefore $E_n[p_j R a]$, just as if every row's outcome had been seen.
# Below, the propensity is far from logistic, and the effect is $x^2$.

# %%
exact = stepped.assign(d=np.sin(5 * z1) > 0, y=lambda t: t.z1 - t.z2 + t.d * t.x**2)
curve = madml.fit(exact, **COLUMNS, learner=None).cate()
np.testing.assert_allclose(curve.estimate, curve.x**2, atol=1e-4)
print("The estimate is x squared.")

# %% [markdown]
# ## References
#
# [The references page](../docs/references.md) has full citations. The series estimator and its band
# are in section 2.2 of Baybutt and Navjeevan, who follow Semenova and Chernozhukov. The same page
# gives the [sources of the refit and of the learned
# controls](../docs/references.md#sources-of-madmls-additions).
