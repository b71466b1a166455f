"""Project the signals on the basis, and keep each cluster's influence on the coefficients.

These are the estimator and the variance of the paper's section 2.2 ("Estimator and Inference
Procedure"). With Y_j the signal of term j, and * the product entry by entry:

    beta = Q^-1 E_n[p_j Y_j, for j = 1, ..., k],    Q = E_n[p p'],    g(x) = p(x)' beta,
    Omega = Q^-1 E_n[(p * e)(p * e)'] Q^-1,         e_j = Y_j - g(X).

A row's influence is Q^-1 (p * e) / n, so the influences' outer products add up to Omega / n. The
CATE is the treated arm's curve less the control arm's, and so is its influence (section 5).
"""

from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any

import numpy as np

from madml._basis.terms import BLOCK_ROWS, Terms
from madml._first_stage.signals import Signals
from madml._sample.sample import Sample, Sampling

# A row with more leverage than this is far: it carries a twentieth of the fit at its own place.
FAR = 0.05
LARGE = 2**22  # numbers in a curve's influence


class Projection:
    """Coefficients (k,) whose variance is `influence @ influence.T`.

    The influence's columns are the clusters, or else the rows. Further ones may be added, to widen
    the bands. A large influence is built only once a question needs all of it. It is given as a
    function that does the work of `times`, and can add its result to some earlier totals.
    """

    deferred: Callable[..., np.ndarray] | None = None  # the first release's pickles lack it

    def __init__(self, coef: np.ndarray, influence: Any) -> None:
        self.coef, self.deferred = coef, influence if callable(influence) else None
        if not self.deferred:
            self.influence = influence
            coef.flags.writeable = influence.flags.writeable = False

    @cached_property
    def influence(self) -> np.ndarray:
        return self.times(np.eye(len(self.coef)))

    def times(self, loadings: np.ndarray) -> np.ndarray:
        """Return the influence on `loadings @ coef`."""
        return self.deferred(loadings) if self.deferred else loadings @ self.influence

    def __sub__(self, other: "Projection") -> "Projection":
        coef, first, second = self.coef - other.coef, self.deferred, other.deferred
        if first and second:  # in one array, because it sets a large fit's peak memory
            return Projection(coef, lambda rows, *totals: second(-rows, first(rows, *totals)))
        return Projection(coef, self.influence - other.influence)

    def mapped(self, on_coef: np.ndarray, on_errors: np.ndarray) -> "Projection":
        """Apply one matrix (k, k) to the coefficients, and another to their influence."""
        coef, deferred = on_coef @ self.coef, self.deferred
        if deferred:
            return Projection(coef, lambda rows, *totals: deferred(rows @ on_errors, *totals))
        return Projection(coef, on_errors @ self.influence)

    def widened(self, columns: np.ndarray) -> "Projection":
        """Return the same coefficients with further columns (k, any number) of influence."""
        return Projection(self.coef, np.hstack([self.influence, columns])) if columns.size else self

    @cached_property
    def spread(self) -> tuple[float, np.ndarray]:
        """The largest influence, and the variance's root in that unit, which stays in range."""
        unit = max(self.influence.max(), -self.influence.min(), np.finfo(float).tiny)
        cuts = range(BLOCK_ROWS, self.influence.shape[1], BLOCK_ROWS)
        parts = (part / unit for part in np.split(self.influence, cuts, axis=1))
        return unit, matrix_root(reduce(np.add, (part @ part.T for part in parts)))


def project(sample: Sample, signals: Signals) -> Projection:
    """Return beta = Q^-1 moments for one arm, in the outcome's own units."""
    terms, weight, inverse = sample.by.terms, sample.target_weight, np.linalg.inv(sample.gram)
    coef, scale = inverse @ signals.moments, sample.outcome.scale
    constant = inverse @ terms.moments(weight)  # the coefficients of the function 1
    residual = signals.influence + terms.values * (-weight * terms.times(coef))
    coef, sampling = scale * coef + sample.outcome.mean * constant, sample.rows

    def times(loadings: np.ndarray, totals: Any = None) -> np.ndarray:
        totals = np.zeros((len(loadings), sampling.units), order="F") if totals is None else totals
        loadings = scale * loadings @ inverse
        for rows, numbers in residual:
            add_by_unit(totals, sampling, rows, residual.part(loadings, rows, numbers))
        return totals

    is_large = terms.size * sampling.units > LARGE
    return Projection(coef, times if is_large else times(np.eye(terms.size)))


def linear_fit(sample: Sample, curve: Projection, regressors: np.ndarray) -> Projection:
    """Regress a curve on `regressors` (m, n) in the target population; ones give its mean.

    Another sample would have other values of X, so the curve's residuals add to the influence.
    """
    weighted = regressors * sample.target_weight
    solved = np.linalg.solve(weighted @ regressors.T, weighted)
    loadings = sample.by.terms.moments(solved).T
    coef, influence = loadings @ curve.coef, curve.times(loadings)
    solved *= sample.by.terms.times(curve.coef) - coef @ regressors
    add_by_unit(influence, sample.rows, slice(None), solved)
    return Projection(coef, influence)


def hold_out_far_rows(sample: Sample, fit: Projection, regressors: Terms) -> Projection:
    """Measure each far row's residual from a fit on `regressors` that leaves it out.

    A row with leverage h draws the fit to itself, which hides the share h of its error. The
    jackknife restores that by 1 / (1 - h). Here it is (1 - FAR) / (1 - h), so other rows stay put.
    It levels off from h = 1 - FAR, or one lone outlier would swell the band far from itself.
    """
    weight = sample.target_weight
    inverse, values = np.linalg.inv(regressors.gram(weight)), regressors.values
    forms = [(inverse[np.ix_(j, j)] @ values[:, at] * values[:, at]).sum(0) for at, j in regressors]
    leverage = weight * np.concatenate(forms)
    if not len(far := np.flatnonzero(leverage > FAR)):
        return fit
    influence, unit, leverage = fit.influence.copy(), sample.rows.unit[far], leverage[far]
    at_far = regressors.whole(far)
    pull = (at_far * influence[:, unit]).sum(0)  # on the fit at the row's own place
    hidden = pull * (1 - FAR / leverage) / (1 - leverage).clip(min=FAR)
    np.add.at(influence.T, unit, (inverse @ at_far * weight[far] * hidden).T)
    return Projection(fit.coef, influence)


def matrix_root(matrix: np.ndarray, power: float = 0.5, negligible: float = 0) -> np.ndarray:
    """Return a symmetric root or its inverse, in the directions that are not negligible."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > negligible
    return (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T


def add_by_unit(totals: np.ndarray, sampling: Sampling, rows: slice, influence: np.ndarray) -> None:
    """Add some rows' influence to the columns of their clusters, or else to their own."""
    if not sampling.clustered:
        totals[:, sampling.unit[rows]] += influence
        return
    for total, row in zip(totals, influence * np.sqrt(sampling.units / (sampling.units - 1))):
        np.add.at(total, sampling.unit[rows], row)
