"""Settle, in order, which rows a fit uses and which arm each of them is in.

Rows with missing values, or *gaps*, are refused, dropped or kept. Under "keep", a control with gaps
becomes a filled column and an indicator of the gaps. A row with no outcome joins a third arm: it
belongs to the population, and each compared arm is weighted to stand for it.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from madml._basis.by_variables import MIN_ROWS, drop_beyond_target
from madml._columns.kinds import blanks
from madml._columns.table import Table, is_gap
from madml._errors import ARMS, InputError, assumption, data_warning, listing, note
from madml._formula.expansion import Expansion
from madml._reading import GAP_CAUSES
from madml._sample.arms import OTHER, offered_value, read_arms, two_values
from madml._sample.request import Request

Gaps = dict[Hashable, np.ndarray]  # for each column that has any, the rows where they are
# Gaps are not adjusted for if their rows have an outcome less than this share as often as usual.
FEW_OUTCOMES = 0.1


@dataclass(frozen=True)
class Rows:
    """The rows that a fit uses and their arms, still in the table's order."""

    table: Table  # with no gaps
    with_gaps: Table  # as it was before the incomplete rows were dropped
    dropped: np.ndarray  # which of its rows those were
    arm: np.ndarray
    assigned: np.ndarray  # the same, before the rows with no outcome moved to the third arm
    arm_labels: list[str]
    has_outcome: np.ndarray
    gaps: Gaps  # where each control was filled
    expansion: Expansion  # a formula's columns


def settle_rows(request: Request) -> Rows:
    assigned, compared = request.treatment, (request.treated, request.control)
    target, known = request.target, request.propensity is not None
    table = _drop_unweighted(request)
    if request.instrument is None and request.control is not None and (target != "all" or known):
        table = _drop_other_arms(table, request)
    with_gaps, (table, dropped) = table, _drop_gaps(table, request)

    if request.instrument is not None:
        two_values(table, assigned, "treatment")
        took = read_arms(table, assigned, *compared)[0]
        assigned = request.instrument
        compared = offered_value(table, assigned, took, known), None
    arm, labels = read_arms(table, assigned, *compared)
    if target != "all":
        table = drop_beyond_target(table, request.by, arm, target)
        arm, labels = read_arms(table, assigned, *compared)

    table, kept_arm, gaps = _keep_gaps(table, arm, assigned, request)
    has_outcome = ~gaps.pop(request.outcome, np.zeros(len(arm), dtype=bool))
    formula, empty = request.formula, Expansion([], [], np.empty((0, len(arm))), [])
    made = formula.expand(table) if formula and formula.columns else empty
    return Rows(table, with_gaps, dropped, kept_arm, arm, labels, has_outcome, gaps, made)


def _drop_unweighted(request: Request) -> Table:
    data, weights = request.frame, request.weights
    weight = np.full(len(data), np.nan)  # empty text is dealt with later, among the gaps
    if weights is not None:
        filled = np.flatnonzero(~blanks(Table(data, np.arange(len(data))).column(weights)))
        weight[filled] = Table(data, filled).numbers(weights, "weights") if len(filled) else np.nan
    if (weight < 0).any():
        raise InputError(
            f"The weights column {weights!r} has {(weight < 0).sum():,} negative values. "
            "Sampling weights are zero or more: correct them, or drop those rows."
        )
    if (zero := weight == 0).all():
        raise InputError("The data have no rows to use. Check the file, filters and weights.")
    said = note(f"Dropped {zero.sum():,} rows with zero weight.")
    only_by = tuple(name for name in request.by if name not in request.listed)
    return Table(data, np.flatnonzero(~zero), (said,) if zero.any() else (), only_by)


def _drop_other_arms(table: Table, request: Request) -> Table:
    arm, labels = read_arms(table, request.treatment, request.treated, request.control)
    said = note(
        f"Dropped {(arm == OTHER).sum():,} rows in other arms of {request.treatment!r}, so the "
        f"effect describes only those in arms {labels[0]} and {labels[1]}."
    )
    return table.keeping(arm != OTHER, said) if OTHER in arm else table


def find_gaps(table: Table, names: Sequence[Hashable], strict: bool = False) -> tuple[Gaps, Gaps]:
    """Return the gaps, and the empty texts that count as values, as all do if `strict`."""
    numeric, other = table.split_by_kind(names)
    gaps: Gaps = {}
    kept_blanks = {}
    for positions, values in table.blocks(numeric):
        found = zip(numeric[positions], ~np.isfinite(values))
        gaps |= {name: gap for name, gap in found if gap.any()}
    for name in other:
        column = table.column(name)
        gaps[name], empty = is_gap(column), blanks(column)
        # Beside a single other value, as in a column of ticks, empty text means "no".
        if empty.any() and (strict or column[~empty].nunique() <= 1):
            kept_blanks[name] = empty
        else:
            gaps[name] = gaps[name] | empty
    return {name: gap for name, gap in gaps.items() if gap.any()}, kept_blanks


def _drop_gaps(table: Table, request: Request) -> tuple[Table, np.ndarray]:
    """Drop or refuse the rows with a gap that cannot be filled, and say which rows they were."""
    complete = [name for name in request.used if name not in request.fillable]
    gaps, kept_blanks = find_gaps(table, complete, strict=request.missing != "drop")
    dropped, messages = sum(gaps.values(), np.zeros(len(table.rows))) > 0, []
    if kept_blanks:
        text = (
            f"Empty text was taken as a value of its own ({_account(kept_blanks)}). If it means "
            'that the value is missing, replace it with NaN and pass missing="drop".'
        )
        messages.append(data_warning(text))
    if gaps:
        tally, causes = _account(gaps), _causes(table, gaps)
        if dropped.all():
            remedy = " ".join(causes) or "Leave out or fill in the emptiest columns."
            raise InputError(f"Every row has a missing or infinite value ({tally}). {remedy}")
        if request.missing != "drop":
            usual = (
                'Fill them in, or pass missing="drop" to leave those rows out. Only gaps in the '
                'outcome, and in controls with no other role, can stay with missing="keep".'
            )
            raise InputError(
                f"{dropped.sum():,} of {len(dropped):,} rows have missing or infinite values "
                f"({tally}). {' '.join(causes) or usual}"
            )
        _require_arms(table, gaps, dropped, request)
        text = f"Dropped {dropped.sum():,} rows with missing or infinite values ({tally})."
        messages.append(note(text))
        doubts = (f"Rows were dropped that may not be incomplete. {cause}" for cause in causes)
        messages += map(data_warning, doubts)
    return table.keeping(~dropped, *messages), dropped


def _keep_gaps(
    table: Table, arm: np.ndarray, assigned: Hashable, request: Request
) -> tuple[Table, np.ndarray, Gaps]:
    """Return the table filled in, the arms and the gaps. `assigned` is the column behind `arm`."""
    if not (gaps := find_gaps(table, request.fillable)[0]):
        return table, arm, {}
    said = [note(f"Kept the rows with missing or infinite values ({_account(gaps)}).")]
    doubts = (f"Some values that count as missing may not be. {x}" for x in _causes(table, gaps))
    said += map(data_warning, doubts)
    data = table.data.copy(deep=False)  # whole columns are replaced, so the user's stay as they are
    seen, borrowed = ~gaps.get(request.outcome, np.zeros(len(arm), dtype=bool)), {}
    for name, gap in gaps.items():
        if gap.all():
            raise InputError(
                " ".join([f"Column {name!r} is missing in every row.", *_causes(table, [name])])
                + " Check the column, or leave it out."
            )
        source = np.arange(len(data))
        source[table.rows[gap]] = _typical_row(Table(table.data, table.rows[~gap]), name)
        if name != request.outcome and seen[gap].mean() < FEW_OUTCOMES * seen.mean():
            borrowed[name] = rows = gap & ~seen
            source[table.rows[rows]] = _donors(table, name, gaps, arm, request)[rows]
        data[name] = data[name].array.take(source)
    if borrowed:
        text = (
            f"Some controls went missing together with the outcome ({_account(borrowed)}), so "
            "those gaps cannot be adjusted for. Each took its value from a similar row. The loss "
            "of the outcome must not depend on the values that were lost with it."
        )
        said.append(assumption(text))
        gaps = {x: left for x, gap in gaps.items() if (left := gap ^ borrowed.get(x, False)).any()}
    if (lost := ~seen & (arm < OTHER)).any():
        arm = np.where(lost, OTHER, arm)
        _require_outcomes(arm, lost.sum(), request)
        text = (
            f"The {lost.sum():,} rows with no outcome stay in the population, and the others are "
            f"weighted to stand for them. The gaps must be as good as random given {assigned!r} "
            "and the controls. That fails if they also depend on the outcome itself, which no data "
            "can show."
        )
        said.append(assumption(text))
    if gaps.keys() - {request.outcome}:
        text = (
            "A control with gaps was filled with its median or its commonest value, beside an "
            "indicator of the gaps. The treatment must be as good as random given what was "
            "recorded, the gaps included. That fails if a value that you lack helped to decide "
            "the treatment."
        )
        said.append(assumption(text))
    return replace(table, data=data, messages=(*table.messages, *said)), arm, gaps


def _donors(
    table: Table, name: Hashable, gaps: Gaps, arm: np.ndarray, request: Request
) -> np.ndarray:
    """Match each row to one that has `name`, and much the same predicted value of it.

    One filler for all would mark the rows with no outcome, as an indicator of the gaps does.
    """
    has, values = ~gaps[name], np.zeros(len(arm))
    own = Table(table.data, table.rows[has])
    values[has] = (
        own.categories(name).codes if own.gives_dummies(name) else own.numbers(name, "control")
    )
    numeric, other = table.split_by_kind([x for x in request.covariates if x not in gaps])
    dummies = (pd.get_dummies(table.categories(x)) for x in other)
    columns = np.column_stack([arm, *dummies, *(table.numbers(x, "control") for x in numeric)])
    columns = (columns - columns[has].mean(0)) / (np.ptp(columns, axis=0) + 1e-300)
    predicted = (columns @ np.linalg.lstsq(columns[has], values[has])[0]).astype(np.float32)
    # Ties are shuffled, from an order that the contents decide.
    order = np.lexsort((values, has, predicted))
    order = order[np.lexsort((np.random.default_rng(0).random(len(arm)), predicted[order]))]
    previous = order[has[order]][(has[order].cumsum() - 1).clip(min=0)]
    return table.rows[previous[np.argsort(order)]]


def _require_arms(table: Table, gaps: Gaps, dropped: np.ndarray, request: Request) -> None:
    """Name the columns whose gaps would leave an arm with next to no rows."""
    for name in (x for x in (request.instrument, request.treatment) if x is not None):
        codes, values = table.factorize(name, "treatment")
        for code, value in enumerate(values):
            rows = (codes == code) & ~gaps.get(name, np.False_)
            needed = len(values) == 2 or str(value) in map(str, (request.treated, request.control))
            if needed and (rows & ~dropped).sum() < MIN_ROWS <= rows.sum():
                within = {x: gap & rows for x, gap in gaps.items() if gap[rows].any()}
                raise InputError(
                    f'missing="drop" leaves {(rows & ~dropped).sum()} of the {rows.sum():,} rows '
                    f"where {name!r} is {value!r}, because of the gaps in {_account(within)}. "
                    "Leave out a column that is recorded in one arm only, or fill it in."
                )


def _require_outcomes(arm: np.ndarray, count: int, request: Request) -> None:
    """Refuse what cannot be estimated once `count` rows have moved to the third arm."""
    lack = f"The outcome is missing in {count:,} rows"
    if request.target != "all":
        raise InputError(
            f'{lack}, which can be kept only for the effect on everyone. Pass target="all", or '
            f'keep target="{request.target}" and leave those rows out first.'
        )
    if request.propensity is not None:
        raise InputError(
            f"{lack}, so the chance of being in an arm and having an outcome is not known. Leave "
            "out propensity= to have it estimated, and if the known chances vary, add their "
            "column to the controls."
        )
    for code, name in enumerate(ARMS):
        if not (arm == code).any():
            raise InputError(f"No row of the {name} arm has an outcome. Check the column.")


def _typical_row(table: Table, name: Hashable) -> int:
    """Find a row with the median, or the commonest category. A formula can take a value it has."""
    if table.kind(name) == "category":
        codes = table.categories(name).codes
        return table.rows[np.argmax(codes == np.bincount(codes).argmax())]
    return table.rows[np.argsort(table.numbers(name, "control"))[len(table.rows) // 2]]


def _causes(table: Table, names: Iterable[Hashable]) -> list[str]:
    """Say why cells that looked filled in a spreadsheet came out empty."""
    causes = table.data.attrs.get(GAP_CAUSES, {})
    return [f"In {name!r} the gaps come from {causes[name]}." for name in names if name in causes]


def _account(gaps: Gaps) -> str:
    return listing((f"{name!r}: {gap.sum():,}" for name, gap in gaps.items()), 20)
