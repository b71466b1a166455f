"""Measure balance and overlap, and say in words when the bands should not be trusted.

What a sensitivity analysis needs to know about a fit is measured here too, while the data are at
hand.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from madml._basis.by_variables import effective_size
from madml._errors import ARMS, Message, listing, overlap_warning
from madml._first_stage.signals import Signals
from madml._sample.overlap import suggest_target
from madml._sample.sample import Sample
from madml._second_stage.floors import AMPLE_CLUSTERS, Clusters, Events, count_clusters
from madml._second_stage.projection import Projection, add_by_unit

MIN_EFFECTIVE_ROWS = 10
EXTREME_PROPENSITY = 0.01
MAX_EXTREME_SHARE = 0.1
MAX_IMBALANCE = 0.25
MIN_EVENTS = 3
MIN_CLUSTERS = 30
MIN_CLUSTERS_AN_ARM = 10
OVERLAP_BINS = 20

Columns = dict[str, list[Any]]
MOST_ROWS = 50_000  # that measure the strength of the listed controls
MOST_CONTROLS = 500


@dataclass(frozen=True)
class Diagnosis:
    """Tables are plain lists, so that they are saved as JSON and no caller can edit a fit."""

    terms: Columns
    balance: Columns
    overlap: Columns
    # For each listed `control`, its partial R-squared with the `outcome` and with the `treatment`.
    strength: Columns = field(default_factory=dict)


@dataclass(frozen=True)
class ArmResult:
    """All that is kept of one arm's signals."""

    curve: Projection
    row_signals: np.ndarray  # (n,) the mean of each row's terms' signals, times its weight
    clusters: Clusters | None
    messages: tuple[Message, ...]
    terms: dict[str, np.ndarray]
    means: np.ndarray  # (2, controls) before and after weighting
    propensity: np.ndarray  # (n,)
    squares: np.ndarray  # (2, own) each row's residual, and its weight in the average effect


def measure_arm(sample: Sample, arm: int, signals: Signals, curve: Projection) -> ArmResult:
    own, controls, basis = sample.arms.rows_of(arm), sample.controls, sample.by.terms
    weights = basis * (sample.rows.weight * (sample.arms.code == arm))
    odds = basis.pack(signals.odds, own)
    supported = weights.values > 0
    if arm in sample.arms.modelled:
        weights *= odds + sample.arms.in_target(arm)
    # The matrix starts with a row of ones, whose moment is each term's total weight.
    sums, target = weights.moments(controls.matrix), sample.target_sums
    gaps = sums[:, 1:] / sums[:, :1] - target[:, 1:] / target[:, :1]
    # Q^-1 E[p] says how much of each term's moment enters the average effect.
    shares = np.linalg.inv(sample.gram) @ target[:, 0] / sample.target_weight.sum()
    overall = np.stack([controls.matrix[:, own] @ sample.rows.sampling_weight[own], shares @ sums])
    propensity = signals.propensity
    lowest = 1 / (1 + basis.reduce(np.where(supported, odds, 0), np.maximum))
    highest = 1 / (1 + basis.reduce(np.where(supported, odds, np.inf), np.minimum, np.inf))
    if sample.arms.target == "overlap":  # under its weights, each chance is its complement
        propensity, lowest, highest = 1 - propensity, 1 - highest, 1 - lowest
    terms = signals.diagnostics | {
        "rows": basis.reduce(supported).astype(int),
        "effective_rows": weights.effective_rows(),
        "min_propensity": lowest,
        "max_propensity": highest,
        "max_imbalance": np.abs(gaps).max(1, initial=0),
    }
    if clusters := count_clusters(sample, arm, signals):
        terms["effective_clusters"] = clusters.effective
    residual = (basis.values * basis.pack(signals.residuals, own))[:, own].sum(0)
    residual /= (heights := basis.values.sum(0).clip(min=1e-300))[own]
    squares = np.square([residual, signals.outcome_weights.times(shares)[own]])
    means = overall[:, 1:] / overall[:, :1]
    by_row = signals.influence.times(np.ones(basis.size)) / heights
    return ArmResult(curve, by_row, clusters, signals.messages, terms, means, propensity, squares)


def diagnose(sample: Sample, control: ArmResult, treated: ArmResult) -> Diagnosis:
    size, listed = sample.by.basis.size, sample.controls
    terms: Columns = {
        "arm": [0] * size + [1] * size,
        "term": 2 * list(range(size)),
        "support": 2 * sample.by.basis.supports(),
    }
    for name in control.terms:
        terms[name] = control.terms[name].tolist() + treated.terms[name].tolist()
    gaps = (treated.means - control.means) * listed.signs
    before, after = gaps[:, listed.as_given].tolist()
    names = [listed.names[index] for index in listed.as_given]
    balance: Columns = {"control": names, "before": before, "after": after}
    edges = np.linspace(0, 1, OVERLAP_BINS + 1)
    overlap: Columns = {"from": edges[:-1].tolist(), "to": edges[1:].tolist()}
    for arm, name in enumerate(ARMS):
        own = sample.arms.rows_of(arm)
        overlap[name] = np.histogram(treated.propensity[own], edges)[0].tolist()
    return Diagnosis(terms, balance, overlap, control_strengths(sample))


def clusters_in_an_arm(sample: Sample) -> tuple[int, float]:
    """Return the fewest clusters in an arm, and the fewest equal ones that an arm's are worth."""
    unit, weight = sample.rows.unit, sample.rows.weight
    sizes = [np.bincount(unit[own], weight[own]) for own in map(sample.arms.rows_of, (0, 1))]
    return int(min(map(np.count_nonzero, sizes))), max(float(min(map(effective_size, sizes))), 2.0)


def reasons_to_doubt(
    sample: Sample, diagnosis: Diagnosis, arms: Sequence[ArmResult], events: Events | None
) -> Iterator[Message]:
    """Say where there are too few rows, events or clusters, or too little overlap."""
    terms = diagnosis.terms

    def below(least: float, counts: Iterable[float], order: Any = list) -> str:
        return listing(
            f"the {ARMS[arm]} arm where {support} ({count:.1f})"
            for count, arm, support in order(zip(counts, terms["arm"], terms["support"]))
            if count < least
        )

    if places := below(MIN_EFFECTIVE_ROWS, terms["effective_rows"]):
        yield overlap_warning(
            f"The effective sample size is below {MIN_EFFECTIVE_ROWS} in {places}. Do not trust "
            "the bands there. Use fewer knots, merge groups, or drop that part of the data."
        )
    yield from _extremes(sample, *arms)
    if events and (places := below(MIN_EVENTS, events.counts.flat)):
        yield overlap_warning(
            f"The outcome is nearly always the same: there are fewer than {MIN_EVENTS} events in "
            f"{places}. The bands there are rough. Use fewer knots or groups, or by=None."
        )
    fewest, effective = clusters_in_an_arm(sample) if sample.rows.clustered else (0, np.inf)
    if effective < min(MIN_CLUSTERS_AN_ARM, fewest / 2):
        yield overlap_warning(
            f"The clusters are so unequal in size that one arm has an effective number of only "
            f"{effective:.1f} clusters. The bands are wide and rough. Check that the conclusion "
            "holds without the largest clusters, or use weights= to make the clusters count "
            "equally."
        )
    if places := below(AMPLE_CLUSTERS, terms.get("effective_clusters", []), sorted):
        yield overlap_warning(
            f"The effective number of clusters is below {AMPLE_CLUSTERS} in {places}. So few "
            "cannot show their own variance, so the bands there borrow it from the other clusters, "
            "and are wide and rough. Merge groups, or use fewer knots."
        )
    yield from (Message("caution", text) for text in _cautions(sample, diagnosis))


def _extremes(sample: Sample, *arms: ArmResult) -> list[Message]:
    found, target = {}, sample.target_weight
    whose = "" if sample.arms.target == "all" else f"{sample.arms.target} "
    for arm in sample.arms.modelled if sample.arms.target != "overlap" else ():
        # Relative to the arm's size, so that a rare treatment is not itself poor overlap.
        limit = 2 * EXTREME_PROPENSITY * sample.rows.weight[sample.arms.rows_of(arm)].sum()
        share = target[arms[arm].propensity < limit].sum() / target.sum()
        if share > MAX_EXTREME_SHARE:
            found[arm] = (
                f"{share:.0%} of the {whose}rows "
                f"have a chance below {limit:.2g} of being in the {ARMS[arm]} arm. Their outcomes "
                "there are extrapolated, so the bands hold only if the outcome model is right."
            )
    remedy = f"Look at plot_overlap(), and {suggest_target(sample.arms.target, set(found))}."
    return [overlap_warning(f"{text} {remedy}") for text in found.values()]


def _cautions(sample: Sample, diagnosis: Diagnosis) -> Iterator[str]:
    """Yield doubts that belong in a summary, but would be noise as Python warnings."""
    balance = zip(diagnosis.balance["control"], diagnosis.balance["after"])
    # Chance alone leaves the largest of d differences near sqrt(2 log d) standard errors.
    sizes = (effective_size(sample.rows.weight[sample.arms.rows_of(arm)]) for arm in (0, 1))
    error = np.sqrt(sum(1 / size for size in sizes))
    limit = max(MAX_IMBALANCE, error * (2 + np.sqrt(2 * np.log(len(sample.controls.matrix)))))
    if unbalanced := [f"{name!r} ({gap:+.2f})" for name, gap in balance if abs(gap) > limit]:
        yield (
            f"Weighting leaves the arms more than {limit:.2f} standard deviations apart in "
            f"{listing(unbalanced)}. The bands hold only if the outcome is linear in those."
        )
    if not sample.rows.clustered:
        return
    units, fewest = sample.rows.units, clusters_in_an_arm(sample)[0]
    if units < MIN_CLUSTERS or fewest < MIN_CLUSTERS_AN_ARM:
        yield (
            f"There are {units} clusters, and {fewest} in the smaller arm. With fewer than "
            f"{MIN_CLUSTERS}, or {MIN_CLUSTERS_AN_ARM} in an arm, the bands may be too narrow."
        )


def confounding_scale(sample: Sample, arms: Sequence[ArmResult], columns: int) -> Projection:
    """Return sigma^2, the residual variance, and nu^2, the mean square of the outcomes' weights."""
    values = np.zeros((2, len(sample.rows.sampling_weight)))
    values[:, : sample.arms.rows_of(1).stop] = np.hstack([arm.squares for arm in arms])
    values[0] *= sample.outcome.scale**2
    values[1] /= sample.rows.sampling_weight**2
    modelled = np.isin(sample.arms.code, sample.arms.modelled)
    weights = np.stack([modelled, np.ones_like(modelled)]) * sample.rows.sampling_weight
    weights /= weights.sum(1, keepdims=True)
    means = (weights * values).sum(1)
    influence = np.zeros((2, columns))
    add_by_unit(influence, sample.rows, slice(None), weights * (values - means[:, None]))
    return Projection(means, influence)


def control_strengths(sample: Sample) -> dict[str, list[Any]]:
    """Return each listed control's partial R^2 in linear regressions of outcome and treatment.

    The table is empty where the controls are too many to regress on all at once.
    """
    listed, compared = len(sample.controls.as_given), sample.arms.rows_of(1).stop
    if not 0 < listed <= min(MOST_CONTROLS, compared / 2):
        return {}
    rows = slice(0, compared, 1 + compared // MOST_ROWS)
    responses = sample.arms.treated[rows], sample.outcome.values[rows]
    table = np.vstack([sample.controls.matrix[:, rows], *responses])
    weight = sample.rows.sampling_weight[rows]
    table *= np.sqrt(weight / weight.sum())
    gram = table @ table.T + 1e-9 * np.eye(len(table))  # a full set of dummies is collinear
    names = sample.controls.sources
    sources = list(dict.fromkeys(names[index] for index in sample.controls.as_given))
    # Which columns of the table belong to each listed control: a category has several.
    belongs = np.zeros((len(table), len(sources)))
    belongs[1 : 1 + listed] = np.equal.outer(names, sources)
    strengths: dict[str, list[Any]] = {"control": sources}
    for name, response in (("outcome", len(table) - 1), ("treatment", len(table) - 2)):
        inverse = np.linalg.inv(gram[:response, :response])
        coef = np.linalg.solve(gram[:response, :response], gram[:response, response])
        unexplained = gram[response, response] - coef @ gram[:response, response]
        members = belongs[:response]
        same_source = (members @ members.T > 0) | np.eye(response, dtype=bool)
        gains = coef @ np.linalg.solve(inverse * same_source, coef[:, None] * members)
        strengths[name] = (gains / (gains + unexplained)).tolist()
    return strengths
