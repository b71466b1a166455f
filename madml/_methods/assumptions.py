"""Test the assumptions that the data can contradict: known propensity scores, and kept gaps.

Each asks whether two things go together once a search has taken the controls out of both, by the
mean product of their residuals. A test only speaks, and runs only with its option.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from madml._checks.misfit import PseudoOutcomes
from madml._columns.table import Table
from madml._default.features import Variables
from madml._default.search import Problem, Search
from madml._default.selection import searched_rows
from madml._errors import Message, data_warning, listing
from madml._sample.request import Request
from madml._sample.sample import Sample

CHANCE = 0.002  # how often a test may speak when its assumption holds
Column = np.ndarray
Chosen = np.ndarray | slice  # some of the controls


def doubt_known_propensity(sample: Sample, request: Request, table: Table) -> Iterator[Message]:
    """Name the controls that predict the arm beyond its stated chance."""
    if (chance := sample.arms.known_propensity) is None or not sample.controls.names:
        return
    surprise, labels, found = sample.arms.treated - chance, sample.labels, []
    order = table.rows.searchsorted(sample.rows.positions)
    for name in request.covariates:  # many small blocks can each be too small for the search
        cell = pd.factorize(table.column(name))[0][order]
        if _cells_p_value(sample, surprise, cell) < CHANCE / len(request.covariates):
            found.append(str(name))
    search = _search(sample, searched_rows(sample), surprise, slice(None))
    for feature in search.features:
        column = search.variables.column(feature, sample.controls.matrix[1:])
        # The threshold is what the best of the features that were tried reaches by chance.
        if _p_value(sample, surprise, column) < CHANCE * np.exp(-search.threshold(feature) / 2):
            found += [sample.controls.sources[factor.variable] for factor in feature]
    if found:
        yield data_warning(
            f"{labels.instrument or labels.treatment!r} can be predicted from "
            f"{listing(map(repr, dict.fromkeys(found)))}, which propensity={labels.propensity} "
            "rules out, so the estimate may be biased. If the chances differed, as between blocks, "
            "give a column of them or leave propensity= out. If whole groups were assigned, pass "
            "cluster=. Leave out any control that was measured after the assignment."
        )


def doubt_lost_outcomes(sample: Sample, offered: np.ndarray) -> Iterator[Message]:
    """With an instrument, ask whether the outcome's gaps depend on who took the treatment."""
    took, seen, labels = sample.arms.took, 1.0 * sample.outcome.seen, sample.labels
    if took is None or seen.all():
        return
    if min(_p_value(sample, took, seen, slice(None), offered == z) for z in (0, 1)) <= CHANCE:
        yield data_warning(
            f"The gaps in {labels.outcome!r} depend on {labels.treatment!r}, even given "
            f"{labels.instrument!r} and the controls. The rows with an outcome then hold the wrong "
            'mix of compliers and others, so the estimate is biased under missing="keep" and '
            '"drop" alike. Add controls that explain who dropped out, or fill the gaps with low '
            "and with high values to see how far the answer can move."
        )


def doubt_filled_controls(sample: Sample, found: Sequence[PseudoOutcomes]) -> Iterator[Message]:
    """Name the controls whose gaps go with another effect, which no complete control explains."""
    if not (gaps := sample.rows.gaps):
        return
    # The effect is a ratio: to the take-up with an instrument, and otherwise to the weight.
    top, bottom = found[0].weighted_signal, found[0].weight
    bottom = bottom if sample.arms.took is None else found[1].weighted_signal
    score = (top - bottom * top.sum() / bottom.sum()) / sample.rows.weight
    filled = np.isin(sample.controls.sources, [*gaps, *(f"{name} is missing" for name in gaps)])
    names = []
    for name, gap in gaps.items():
        if _p_value(sample, score, gap) < CHANCE / len(gaps):  # this test needs no search
            # A formula's column that is constant in the gaps was made from the filled value.
            others = ~filled & (np.ptp(sample.controls.matrix[1:, gap], axis=1) > 0)
            names += [repr(name)] * (_p_value(sample, score, gap, others) < 5 * CHANCE)
    if names:
        yield data_warning(
            f"The rows that lack {listing(names)} show a clearly different effect from the others. "
            "If the missing values helped to decide the treatment, those rows are still confounded "
            'and the estimate is biased: use missing="drop", or impute the values. If the effect '
            'truly differs in those rows, the estimate stands, and "drop" would describe another '
            "population."
        )


def _search(sample: Sample, rows: np.ndarray, values: np.ndarray, controls: Chosen) -> Search:
    variables = Variables(sample.controls.matrix[1:][controls][:, rows], 0 * rows)
    weight, unit = sample.rows.weight[rows], sample.rows.unit[rows]
    problem = Problem(values[rows], weight / weight.mean(), unit, False, np.ones((1, len(rows))))
    search = Search(variables, problem)
    if variables.marker:
        search.grow(True)
    return search


def _p_value(
    sample: Sample, first: Column, second: Column, controls: Chosen = slice(0), among: Any = True
) -> float:
    """Test that two columns are uncorrelated in some rows, given some of the controls."""
    rows = searched_rows(sample, among)
    left, right = (x[rows] - _search(sample, rows, x, controls).index for x in (first, second))
    weight = sample.rows.weight[rows] / sample.rows.weight[rows].mean()
    scores = np.bincount(sample.rows.unit[rows], weight * left * right)
    # Two rare events may never meet, which would make the scores look far too steady.
    least = np.mean(left**2) * np.mean(right**2) * (weight @ weight) + 1e-9
    return float(special.chdtrc(1, scores.sum() ** 2 / max(scores @ scores, least)))


def _cells_p_value(sample: Sample, values: np.ndarray, cell: np.ndarray) -> float:
    """Test that the values have one mean in all the cells, by chi-squared."""
    weight, unit = sample.rows.weight, sample.rows.unit[sample.rows.original]
    scores = weight * (values - weight @ values)
    # Clusters make the noise larger, and a small cell may show too little of its own.
    noise = max(np.square(np.bincount(unit, scores)).sum(), scores @ scores) / (weight @ weight)
    variance = np.maximum(noise * np.bincount(cell, weight**2), np.bincount(cell, scores**2))
    return float(special.chdtrc(len(variance), (np.bincount(cell, scores) ** 2 / variance).sum()))
