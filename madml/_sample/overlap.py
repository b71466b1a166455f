"""Look, one control at a time, for rows that have no counterpart in an arm that they need.

The effect on everyone needs both arms to reach every row. The effect on the treated needs only the
control arm to reach the treated rows, and the effect on the controls mirrors it.
"""

from collections.abc import Iterator
from itertools import compress, groupby

import numpy as np

from madml._basis.terms import Terms
from madml._errors import Message, OverlapError, listing, note, overlap_warning
from madml._sample.arms import Assignment
from madml._sample.controls import Controls

# Rows in one-armed categories earn a warning if being wrong about them by one standard deviation
# of the outcome would move an estimate by this many standard errors,
MOVES = 0.5
# or if one category holds more than a handful of rows and this share of the population.
HANDFUL, NOTABLE_SHARE = 3, 0.005


def check_overlap(
    raw: Controls, arms: Assignment, weight: np.ndarray, terms: Terms, outcome: np.ndarray
) -> Iterator[Message]:
    """Refuse a control that separates the arms, and warn of those that partly do."""
    values, needed, population = raw.matrix[1:], list(arms.modelled), arms.in_target(arms.code)
    low, high = _overlapping_ranges(raw, arms)
    if arms.target == "overlap" or arms.known_propensity is not None:
        return  # with known chances, a one-armed value is bad luck and does no harm
    low, high = low[needed, :, None], high[needed, :, None]
    counts = (values < low.max(0)).sum(1) + (values > high.min(0)).sum(1)
    # By chance alone about 2 / m of the rows fall outside the range of an arm of m rows.
    many = counts > max(0.1, 20 / np.bincount(arms.code)[needed].min()) * population.sum()
    serious, rare = [], []
    lacking = np.zeros(len(needed), dtype=bool)  # the arms that fail to reach some rows
    stranded = np.zeros((len(needed), len(weight)), dtype=bool)  # the rare rows that each lacks
    for index in np.flatnonzero(many | ((counts > 0) & (low == high).any((0, 2)))):
        beyond = (values[index] < low[:, index]) | (values[index] > high[:, index])
        count, share = int(counts[index]), weight[beyond.any(0)].sum() / weight[population].sum()
        found = f"{raw.names[index]!r} ({count:,} row{'s' * (count > 1)})"
        if many[index] or (count > HANDFUL and share >= NOTABLE_SHARE):
            serious.append(found)
            lacking |= beyond.sum(1) > 0.1 * count
        else:
            rare.append(found)
            stranded |= beyond
    if rare and (moved := _can_move_an_estimate(stranded, arms, terms * weight, outcome)).any():
        serious, lacking = serious + rare, lacking | moved
    elif rare:
        yield note(
            "Some rare values occur in one arm only, in too few rows to move the estimates: "
            f"{listing(rare)}."
        )
    if serious:
        yield overlap_warning(
            f"Some values of these controls occur in one arm only: {listing(serious)}. The effect "
            "for those rows is extrapolated. Merge rare categories, drop the rows, or "
            f"{suggest_target(arms.target, set(compress(needed, lacking)))}."
        )


def _overlapping_ranges(raw: Controls, arms: Assignment) -> tuple[np.ndarray, np.ndarray]:
    """Return the minima and maxima (2 arms, controls), or refuse a control that separates."""
    compared = [raw.matrix[1:, arms.rows_of(arm)] for arm in (0, 1)]
    low, high = np.array([x.min(1) for x in compared]), np.array([x.max(1) for x in compared])
    separating = []
    # A categorical control can separate the arms though none of its dummies does.
    for source, group in groupby(range(len(raw.names)), raw.sources.__getitem__):
        name = raw.names[(members := list(group))[0]]
        if len(members) > 1 and name.endswith("]") and "]:" not in name:
            control, treated = (x[members[0] : members[-1] + 1] != 0 for x in compared)
            in_both = control.any(1) & treated.any(1)
            if not in_both.any() and control.any(0).all() and treated.any(0).all():
                separating.append(source)
    if separating := [*separating, *compress(raw.names, low.max(0) > high.min(0))]:
        raise OverlapError(
            f"The control {separating[0]!r} alone tells the treated rows from the others, so no "
            "row has a counterpart in the other arm. If it records the treatment or a consequence "
            "of it, leave it out. If it decides the treatment, this method cannot estimate the "
            "effect."
        )
    return low, high


def _can_move_an_estimate(
    stranded: np.ndarray, arms: Assignment, weights: Terms, outcome: np.ndarray
) -> np.ndarray:
    """Say, for each arm's `stranded` rows (arms, n), whether being wrong about them matters."""
    # An estimate's error, in standard deviations of the outcome, under each basis term.
    error = np.sqrt(sum(1 / (weights * (arms.code == arm)).effective_rows() for arm in (0, 1)))
    stakes = weights.moments(stranded * np.maximum(np.abs(outcome), 1)).T
    return (stakes / weights.moments(arms.in_target(arms.code)) > MOVES * error).any(1)


def suggest_target(target: str, lacking: set[int]) -> str:
    """Word the target that is left when the arms in `lacking` fail to reach some rows."""
    if target == "all" and lacking == {1}:
        return 'ask for the effect on the treated, with target="treated"'
    if target == "all" and lacking == {0}:
        return 'ask for the effect on the controls, with target="control"'
    return 'ask for the effect where both arms occur, with target="overlap"'
