"""Ask which of many variables the effect varies with: "The screen" in docs/questions.md.

The rows' signals are regressed on a small basis in each variable, and a score test compares that
curve with a flat one. The scores of all the variables are jointly normal, so Romano and Wolf's
step-down can hold the chance of any false finding at its level.
"""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from madml._checks.misfit import PseudoOutcomes
from madml._columns.table import Table
from madml._sample.request import Request
from madml._sample.rows import find_gaps
from madml._second_stage.projection import matrix_root

DRAWS = 2**13
BATCH = 2**10
DEGREE = 3  # enough for a slope, a U or an S; each further term would cost power


class ScoreTest(NamedTuple):
    """One variable's test. Its k scores are scaled to have the covariance `projector`."""

    spread: float
    statistic: float
    scores: np.ndarray  # (k, clusters)
    projector: np.ndarray  # (k, k) the identity, less the directions in which terms are collinear

    def p_value(self, statistic: np.ndarray | float) -> np.ndarray:
        # A variable that is constant has no scores and a statistic of zero, so its p-value is one.
        return special.chdtrc(max(round(np.trace(self.projector)), 1), statistic)


def screen_variables(
    pseudo: PseudoOutcomes, bases: Iterable[np.ndarray], seed: int
) -> tuple[list[int], dict[str, np.ndarray]]:
    """Return the variables' positions, strongest first, and their results in that order."""
    tests = [score_test(pseudo, terms) for terms in bases]
    p_values = np.array([test.p_value(test.statistic) for test in tests])
    order = sorted(range(len(tests)), key=lambda j: (p_values[j], -tests[j].statistic))
    tests = [tests[j] for j in order]
    return order, {
        "spread": np.array([test.spread for test in tests]),
        "p_value": p_values[order],
        "adjusted_p_value": step_down(tests, p_values[order], seed),
    }


def score_test(pseudo: PseudoOutcomes, terms: np.ndarray) -> ScoreTest:
    """Test that the signals' curve in `terms` (k, n) is flat. Rows with no term take no part."""
    seen = terms.any(0)
    weight, signal = pseudo.weight * seen, pseudo.weighted_signal * seen
    total = weight.sum() or 1.0
    residual = signal - weight * signal.sum() / total
    terms = terms - (terms @ weight / total)[:, None]
    terms = matrix_root((terms * weight) @ terms.T, -0.5, 1e-10 * total) @ terms
    scores = np.array([np.bincount(pseudo.cluster, term * residual) for term in terms])
    # A rare level may show too little noise by luck, as when it has no event. So in no direction
    # may the variance be less than if every row had the usual noise.
    totals = np.bincount(pseudo.cluster, residual)
    noise = min(residual @ residual, totals @ totals) / ((weight @ weight) or 1.0)
    variance = scores @ scores.T
    lacking, directions = np.linalg.eigh(noise * (terms * weight**2) @ terms.T - variance)
    variance += (directions * lacking.clip(min=0)) @ directions.T
    root = matrix_root(variance, -0.5, 1e-10 * np.trace(variance))
    spread = float(np.linalg.norm(scores.sum(1)) / np.sqrt(total))
    scaled = root @ scores
    return ScoreTest(spread, float(np.square(scaled.sum(1)).sum()), scaled, root @ variance @ root)


def step_down(tests: list[ScoreTest], p_values: np.ndarray, seed: int) -> np.ndarray:
    """Adjust rising p-values: how often would this test, or a later one, do as well by chance?"""
    scores = np.vstack([test.scores for test in tests])
    covariance = scores @ scores.T
    ends = np.cumsum([len(test.scores) for test in tests])
    blocks = [slice(end - len(test.scores), end) for test, end in zip(tests, ends)]
    for test, block in zip(tests, blocks):
        covariance[block, block] = test.projector  # with the variance that was added
    root = np.linalg.cholesky(covariance + 1e-5 * np.eye(len(covariance)))
    rng, beaten = np.random.default_rng([seed, 7]), np.zeros(len(tests))
    for _ in range(DRAWS // BATCH):
        squares = np.square(root @ rng.standard_normal((len(root), BATCH)))
        by_chance = [test.p_value(squares[block].sum(0)) for test, block in zip(tests, blocks)]
        least = np.minimum.accumulate(by_chance[::-1])[::-1]
        beaten += (least <= p_values[:, None]).sum(1)
    # The exact answer lies between the p-value itself and Holm's, which tames the draws' noise.
    holm = p_values * np.arange(len(tests), 0, -1)
    return np.maximum.accumulate((beaten / DRAWS).clip(p_values, holm))


def candidate_terms(request: Request, name: Hashable, rows: np.ndarray) -> np.ndarray:
    """Return the terms (k, n) at these rows of the data. They are all zero where it has a gap.

    A category gets a dummy for each level. A number gets a polynomial in its rank, so that neither
    its units nor a long tail can matter.
    """
    order = np.argsort(rows)
    table = Table(request.frame, rows[order], only_by=(name,))
    if request.missing == "keep" and (gaps := find_gaps(table, [name])[0]):
        order = order[~gaps[name]]
        table = Table(request.frame, rows[order], only_by=(name,))
    is_category = table.gives_dummies(name)
    values = table.categories(name).codes if is_category else table.numbers(name, "control")
    levels = np.unique(values)
    only_in_c = name not in request.amounts
    if is_category or only_in_c or len(levels) <= DEGREE + 1:
        found = 1.0 * (values == levels[:, None])
    else:
        centred_rank = (2 * stats.rankdata(values) - 1) / len(values) - 1
        found = np.vander(centred_rank, DEGREE + 1, increasing=True).T
    terms = np.zeros((len(found), len(rows)))
    terms[:, order] = found
    return terms
