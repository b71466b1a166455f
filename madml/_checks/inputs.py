"""Say how the columns were read, and ask whether the rows are a plain random sample.

One check finds a control that is the outcome in another form, and so leaves the treatment nothing
to do. With the rows sorted by such a control, each outcome is almost the same as its neighbour's.
That holds for any units, transformation or coding, so no form has to be guessed. A regression finds
several controls that add up to the outcome.
"""

from collections.abc import Hashable, Iterator
from itertools import filterfalse, groupby

import numpy as np
import pandas as pd
from scipy import special

from madml._columns import stray_values
from madml._columns.kinds import Column
from madml._columns.table import Table, is_gap
from madml._errors import Message, data_warning, listing, note
from madml._sample.request import Request
from madml._sample.rows import Rows
from madml._sample.sample import Sample

CHANCE = 1e-3  # how often a check may speak when chance alone is at work
LEAST_SHIFT = 0.02  # the share of a column's distribution that dropping rows must move
BINS = 8
# Known chances are doubted when the assignments stray this many standard errors from them.
IMPLAUSIBLE = 4.0
MOST_ROWS = 1000  # with the commonest outcome, and as many with any other
# Shares of the variance of the outcome's ranks that a control leaves.
ALMOST_NOTHING = 0.05
LEFT_BY_ROUNDING = 0.35
LITTLE_TAKE_UP = 0.15  # of an instrumented treatment: a record with a few errors leaves this
LEFT_BY_A_SUM = 0.002  # of the outcome's own variance, by at most this many controls:
MOST_SUMMANDS = 100
# A copy with some rows altered: the share of neighbours that agree, beyond those that do by chance.
MOSTLY_THE_SAME = 0.7
FEWEST_NEIGHBOURS = 20
TREATMENT_STILL_MATTERS = 0.05  # the share of what is left that it explains


def check_inputs(request: Request, rows: Rows, sample: Sample) -> Iterator[Message]:
    """Yield what a fit has to say about its columns and rows, once they are settled."""
    table, outcome = rows.table, request.outcome
    amounts = [outcome, *table.split_by_kind([*request.by, *request.amounts])[0]]
    amounts += [] if request.weights is None else [request.weights]
    yield from table.messages
    yield from check_dropped(rows.with_gaps, rows.dropped, request)
    yield from check_propensity(sample)
    yield from map(data_warning, rows.expansion.doubts)
    yield from check_kinds(table, request)
    yield from stray_values.check_coded_outcome(table, outcome)
    yield from stray_values.check_numbers(table, list(dict.fromkeys(amounts)))
    yield from check_sampling(table, request, sample)


def check_kinds(table: Table, request: Request) -> Iterator[Message]:
    """Say how the columns that are not plain numbers were read."""
    whole = [*(request.formula.bare if request.formula else ()), *request.listed]  # untransformed
    for name in filterfalse(table.is_plain, [request.outcome, *request.covariates]):
        column = table.read(name)
        if dummies := column.is_monthly and name in whole:
            yield note(f"Among the controls, each date in {name!r} has a dummy.")
        elif column.message:
            yield column.message
        if column.could_be_labels and (name in request.by or (name in whole and not dummies)):
            yield _taken_as_a_scale(column, name, name in request.by)


def _taken_as_a_scale(column: Column, name: Hashable, is_by: bool) -> Message:
    made, other = ("a curve", "groups") if is_by else ("one straight line", "a dummy for each")
    what, plain = (
        ("dates", "pandas.to_datetime") if column.kind == "date" else ("decimals", "astype(float)")
    )
    return data_warning(
        f"The {column.values.nunique()} {what} in {name!r} were taken as a scale, and give {made}. "
        f'For {other}, convert the column with astype("category"). To keep {made} without this '
        f"warning, convert it with {plain}."
    )


def check_dropped(table: Table, dropped: np.ndarray, request: Request) -> Iterator[Message]:
    """Name the columns in which the rows with a gap differ from the rest, by a chi-squared test."""
    if dropped.mean() <= LEAST_SHIFT:
        return
    shifts, names = {}, [request.outcome, request.treatment, *request.covariates]
    for name in names:
        bins = _bins(table, name)
        seen = bins >= 0
        lost, rows = np.bincount(bins[seen], dropped[seen]), np.bincount(bins[seen])
        share = lost.sum() / rows.sum()
        # The test needs five rows expected in each cell, so the rarer values are pooled.
        pool = np.where(rows * min(share, 1 - share) < 5, 0, 1 + np.arange(len(rows)))
        lost, rows = np.bincount(pool, lost), np.bincount(pool, rows)
        excess, rows = (lost - share * rows)[rows > 0], rows[rows > 0]
        if len(rows) > 1:
            statistic = (excess**2 / rows).sum() / (share * (1 - share))
            shift = np.abs(excess).sum() / 2 / ((1 - share) * rows.sum())
            p_value = special.chdtrc(len(rows) - 1, statistic)
            if shift > LEAST_SHIFT and p_value < CHANCE / len(names):
                shifts[name] = shift
    if shifts:
        yield data_warning(
            f"The {dropped.sum():,} dropped rows ({dropped.mean():.0%}) differ from the others in "
            f"{listing(map(repr, sorted(shifts, key=lambda name: -shifts[name])), 10)}. The "
            "estimates describe the complete rows, and may not hold for everyone. If the gaps are "
            'in the outcome or the controls, missing="keep" keeps those rows. Otherwise fill in '
            "the gaps, or weight each complete row by one over its chance of being complete."
        )


def _bins(table: Table, name: Hashable) -> np.ndarray:
    """Number a column's categories, or its ranges between quantiles, with -1 for a gap."""
    if table.kind(name) == "category":
        column = table.column(name)
        return pd.factorize(column.astype(str).mask(is_gap(column)))[0]
    values = table.numbers(name, "control")
    seen = np.isfinite(values)
    edges = np.quantile(values[seen], np.arange(1, BINS) / BINS, method="nearest")
    # A value on an edge gets a bin of its own, so that a dummy or a mass at zero stands apart.
    return np.where(seen, edges.searchsorted(values) + edges.searchsorted(values, "right"), -1)


def check_propensity(sample: Sample) -> Iterator[Message]:
    """Compare the stated chances with the assignments, in all rows and in the likelier half."""
    if (chance := sample.arms.known_propensity) is None:
        return
    treated, unit, label = sample.arms.treated, sample.rows.unit, sample.labels.propensity
    likelier = chance > chance.mean() + 1e-9
    parts = {"the rows": np.ones_like(likelier), "the rows with the higher chances": likelier}
    for whom, rows in parts.items():
        stated, seen = chance[rows], treated[rows]
        # As if each cluster were assigned whole, which is the most that chance can do.
        spread = np.linalg.norm(np.bincount(unit[rows], np.sqrt(stated * (1 - stated))))
        if abs((seen - stated).sum()) > IMPLAUSIBLE * spread + 1:
            yield data_warning(
                f"propensity={label} gives {whom} a chance of {stated.mean():.3g} on average, but "
                f"a share of {seen.mean():.3g} is treated. It must be the chance of the treated "
                "arm among the two arms compared (1/2 if they are equally likely, however many "
                "other arms there are). Correct it, or leave it out to have it estimated."
            )
            return


def check_sampling(table: Table, request: Request, sample: Sample) -> Iterator[Message]:
    """Point out copies of rows, weights that could be counts, and clusters that are single rows."""
    weights, cluster = request.weights, request.cluster
    if repeats := sample.rows.unclustered_copies:  # those within one cluster do no harm
        where = "" if cluster is None else f" in another cluster of {cluster!r}"
        yield data_warning(
            f"{repeats:,} of {len(sample.rows.unit):,} rows repeat a row{where} in the outcome, "
            "the treatment and every control, which is more than chance would give. Copies count "
            "as new evidence, so the bands are too narrow. Drop them, or pass cluster= a column "
            "that says which rows belong to one person or unit."
        )
    weight = np.ones(1) if weights is None else table.numbers(weights, "weights")
    if not (weight % 1).any() and weight.max() != 1:
        yield note(
            f"The weights in {weights!r} are whole numbers, and were used as sampling weights. If "
            f"they are counts (frequency weights), the {len(weight):,} rows stand for "
            f"{weight.sum():,.0f} observations and the bands are too wide. Expand the counts "
            f"first, with data.iloc[np.repeat(np.arange(len(data)), data[{weights!r}]"
            ".astype(int))], and leave out weights=."
        )
    if cluster is not None:
        yield from stray_values.check_float_identifiers(table, cluster)
    if cluster is not None and not sample.rows.clustered:  # as two crossed columns can leave them
        yield note(
            f"Each cluster of {cluster!r} holds one row, so the rows count as independent. Joining "
            "two columns, such as firm and year, is not two-way clustering: cluster on one of them."
        )


def doubt_restated_outcome(sample: Sample) -> Iterator[Message]:
    """With an instrument, also look for a control that records who took the treatment."""
    nouns = f"outcome {sample.labels.outcome!r}", f"treatment {sample.labels.treatment!r}"
    for response, noun, little in zip(sample.responses(), nouns, (ALMOST_NOTHING, LITTLE_TAKE_UP)):
        if found := [repr(source) for source in _restating(response, little)]:
            harm = "makes the bands far too narrow" if response is sample else "the compliers"
            yield data_warning(
                f"Almost nothing of the {noun} is left once {listing(found)} "
                f"{'is' if len(found) == 1 else 'are'} known. A control that restates the "
                f"{noun.split()[0]}, or was measured after treatment, hides the effect and {harm}. "
                "Leave it out, unless it was settled before treatment."
            )


def _restating(sample: Sample, little: float) -> list[str]:
    # Take rows of the two arms in a random order, with enough of any rare outcome.
    rows = np.random.default_rng(0).permutation(sample.arms.rows_of(1).stop)
    usual = sample.outcome.values[rows] == np.median(sample.outcome.values[rows[:MOST_ROWS]])
    rows = rows[np.where(usual, usual.cumsum(), (~usual).cumsum()) <= MOST_ROWS]
    outcome, controls = sample.outcome.values[rows], sample.controls
    _, codes, counts = np.unique(outcome, return_inverse=True, return_counts=True)
    if len(counts) < 2:
        return []
    ranks = (counts.cumsum() - counts / 2)[codes] / len(rows) - 0.5
    treated, found = 1.0 * sample.arms.treated[rows], []
    for source, members in groupby(controls.as_given, controls.sources.__getitem__):
        columns = np.array([controls.matrix[1 + index].take(rows) for index in members])
        if _restates(columns, ranks, treated, little):
            found.append(source)
    return found or _summands(sample, rows[:MOST_ROWS])


def _summands(sample: Sample, rows: np.ndarray) -> list[str]:
    """Find controls of which the outcome is a weighted sum, as a total is of its parts."""
    columns, outcome = sample.controls.matrix[1:, rows], sample.outcome.values[rows]
    columns -= columns.mean(1, keepdims=True)
    columns /= columns.std(1, keepdims=True) + 1e-9
    outcome = (outcome - outcome.mean()) / (outcome.std() or 1)
    likely = np.argsort(-np.abs(columns @ outcome))[: min(MOST_SUMMANDS, len(rows) // 4)]
    slopes = np.linalg.lstsq(columns[likely].T, outcome, rcond=1e-6)[0]
    left, treated = outcome - slopes @ columns[likely], sample.arms.treated[rows]
    explained = (left @ treated) ** 2 / (left @ left + 1e-9) / (len(rows) * treated.var() or 1)
    if left.var() > LEFT_BY_A_SUM or explained > TREATMENT_STILL_MATTERS:
        return []
    parts = likely[np.abs(slopes) > left.std() + 1e-6]
    return sorted({sample.controls.sources[index] for index in parts})


def _restates(columns: np.ndarray, ranks: np.ndarray, treated: np.ndarray, little: float) -> bool:
    """`columns` holds one control, or all the dummies of one."""
    order = np.lexsort(columns)
    steps = np.diff(ranks[order])
    left = steps @ steps / len(steps) / (2 * ranks @ ranks / len(ranks))
    if left < LEFT_BY_ROUNDING:
        # See whether the control has several values, each with a stretch of outcomes to itself.
        orders = order, np.argsort(ranks, kind="stable")
        by_control, by_outcome = (np.diff(columns[:, rows]).any(0).sum() for rows in orders)
        if 2 <= by_control == by_outcome < len(ranks) / 5:
            return True
    # A copy takes the treatment's effect with it, so neighbours agree even across the arms.
    switches = np.diff(treated[order])
    explained = (steps @ switches) ** 2 / max((steps @ steps) * (switches @ switches), 1e-300)
    if left < little and explained < TREATMENT_STILL_MATTERS:
        return True
    across, close = steps[switches != 0], max(0.01, 2 / len(ranks))
    agree = np.count_nonzero(np.abs(across) <= close) / max(len(across), 1)
    if len(across) < FEWEST_NEIGHBOURS or agree < MOSTLY_THE_SAME:
        return False
    by_chance = np.mean(np.abs(np.diff(ranks)) <= close)
    # An outcome with few values often equals its own past value, which is a sound control.
    return bool(by_chance <= 0.25 and agree - by_chance > MOSTLY_THE_SAME * (1 - by_chance))
