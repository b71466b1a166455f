"""Two floors on the variance, for basis terms with few clusters and for those with few events.

The residuals under a term add up to zero. If the term lies in one cluster, that cluster's total is
zero, and so is the estimated variance. Such a term is given the variance that it would have if its
rows were independent, apart from a shock to each cluster as large as those seen elsewhere.

An outcome such as a rare death is nearly always the same. An arm with no event under a term has no
residuals there, and so no estimated variance. As Wilson's interval does for a proportion, we allow
for the events that could easily have been seen.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from madml._basis.by_variables import effective_size
from madml._basis.terms import Terms
from madml._first_stage.signals import Signals
from madml._sample.sample import Sample
from madml._second_stage.projection import Projection, matrix_root

AMPLE_CLUSTERS = 5  # under a term, from which its own variance is left as it is
PSEUDO_COUNT = 1.0  # events added under a term that has none
AMPLE_EVENTS = 15  # at which none are added


@dataclass(frozen=True)
class Clusters:
    """How one arm's rows fall into clusters, under each of the k terms."""

    effective: np.ndarray  # (k,) how many equal clusters would be worth as much
    weights: np.ndarray  # (k, clusters) each moment's total weight on each cluster's outcomes
    row_variance: np.ndarray  # (k, k) of the moments, if the rows were independent


def count_clusters(sample: Sample, arm: int, signals: Signals) -> Clusters | None:
    """Return None if the sample has no clusters."""
    if not sample.rows.clustered:
        return None
    own, rows = sample.arms.rows_of(arm), sample.rows

    def totals(values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(rows.unit[own], row, rows.units) for row in values])

    weights = signals.outcome_weights.times(np.eye(sample.by.terms.size))[:, own]
    effective = effective_size(totals(sample.by.terms.whole(own) * sample.rows.weight[own]))
    errors = weights * signals.residuals
    return Clusters(effective, totals(weights), errors @ errors.T)


def borrowed_influence(
    sample: Sample, curves: Sequence[Projection], counts: Sequence[Clusters | None]
) -> np.ndarray:
    """Return further columns (2 arms, k, columns) for the curves' influence; usually none."""
    size, arms = sample.by.terms.size, [count for count in counts if count is not None]
    effective = np.ravel([arm.effective for arm in arms])
    thin = np.flatnonzero(effective < AMPLE_CLUSTERS)
    if not len(thin):
        return np.zeros((2, size, 0))
    weights = np.vstack([arm.weights for arm in arms])[thin]
    shocks = _shock_covariance(sample, curves, arms)[np.ix_(thin // size, thin // size)]
    rows = linalg.block_diag(*(arm.row_variance for arm in arms))[np.ix_(thin, thin)]
    # A term in one cluster borrows all of its variance, and the share fades as clusters are added.
    share = (AMPLE_CLUSTERS - effective[thin]) / (AMPLE_CLUSTERS - 1)
    columns = np.zeros((2 * size, len(thin)))
    columns[thin] = np.sqrt(share)[:, None] * matrix_root(rows + shocks * (weights @ weights.T))
    return sample.outcome.scale * np.linalg.solve(sample.gram, columns.reshape(2, size, -1))


def _shock_covariance(
    sample: Sample, curves: Sequence[Projection], arms: Sequence[Clusters]
) -> np.ndarray:
    """Estimate the covariance (2, 2) of a cluster's shocks to the two arms, from all the terms.

    It is what the clusters' totals show beyond the variance of independent rows. A shock that the
    arms share cancels in the effect, where a cluster holds both.
    """
    mass = sample.by.terms.moments(sample.target_weight)
    totals, weights, by_rows = [], [], []
    for curve, arm in zip(curves, arms):
        total = sample.gram @ curve.influence[:, : sample.rows.units]
        seen = (1 - 1 / arm.effective).clip(min=0)  # the share that a term's own mean leaves
        if (arm.effective - 1).sum() < AMPLE_CLUSTERS and len(mass) > 1:
            # No term has clusters to spare, so the differences between terms count as shocks.
            means = sample.gram @ curve.coef / mass
            total = total + arm.weights * (means - np.average(means, weights=mass))[:, None]
            seen = np.full(len(mass), 1 - 1 / effective_size(arm.weights.sum(0)))
        totals.append(total.ravel() / sample.outcome.scale)
        weights.append((np.sqrt(seen)[:, None] * arm.weights).ravel())
        by_rows.append(seen @ np.diag(arm.row_variance))
    # Where clusters hold the arms unequally, this understates what they share, which is safe.
    exposure = np.linalg.norm(weights, axis=1).clip(min=1e-100)
    covariance = (np.inner(totals, totals) - np.diag(by_rows)) / np.outer(exposure, exposure)
    variances = np.diag(covariance).clip(min=0)
    largest = np.sqrt(np.outer(variances, variances))
    return np.where(np.eye(2), largest, covariance.clip(-largest, largest))


@dataclass(frozen=True)
class Events:
    """An event is an outcome other than the one that most rows have."""

    counts: np.ndarray  # (2 arms, k) each event is shared among the terms above it
    size: float  # an event's root mean square distance from the usual outcome


def count_events(sample: Sample) -> Events | None:
    """Return None unless at least half of the rows have the same outcome."""
    values, counts = np.unique(sample.outcome.values[sample.outcome.seen], return_counts=True)
    if 2 * counts.max() < counts.sum():
        return None
    gaps = sample.outcome.values - values[counts.argmax()]
    shares, found = _shares(sample.by.terms), []
    for own in (sample.arms.code == 0, sample.arms.code == 1):
        # Where nearly every row has the event, it is the others that are scarce.
        sides = shares.moments(own & (gaps != 0)), shares.moments(own & (gaps == 0))
        found.append(np.minimum(*sides) if len(values) == 2 else sides[0])
    seen = gaps[sample.outcome.seen]
    return Events(np.array(found), float(np.sqrt(np.mean(seen[seen != 0] ** 2))))


def with_pseudo_counts(
    sample: Sample, arm: int, curve: Projection, outcome_weights: Terms, events: Events | None
) -> Projection:
    """Add columns to the influence on an arm's curve: k for each arm, or none at all."""
    size = sample.by.terms.size
    if events is None or events.counts.min() >= AMPLE_EVENTS:
        return curve
    shares = _shares(sample.by.terms) * (sample.arms.code == arm)
    weights = outcome_weights.times(np.eye(size))
    counts = PSEUDO_COUNT * (1 - events.counts[arm] / AMPLE_EVENTS).clip(min=0)
    variance = events.size**2 * shares.times(counts / shares.effective_rows())  # of each outcome
    columns = np.zeros((size, 2, size))
    columns[:, arm] = np.linalg.solve(sample.gram, matrix_root((weights * variance) @ weights.T))
    return curve.widened(sample.outcome.scale * columns.reshape(size, -1))


def _shares(terms: Terms) -> Terms:
    return terms * (1 / terms.values.sum(0).clip(min=1e-300))
