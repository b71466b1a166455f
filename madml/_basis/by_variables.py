"""Choose the basis for the `by` variables, and check that both arms can carry each term."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from madml._basis import choices as bases
from madml._basis.basis import Axis, Basis, Groups, Spline
from madml._basis.choices import BasisChoice, BSpline
from madml._basis.terms import Terms
from madml._columns.kinds import date_text
from madml._columns.table import Table
from madml._errors import ARMS, MAX_TERMS, InputError, OverlapError, note, require_basis_fits

MIN_ROWS = 3  # of each arm under each term
COMFORTABLE_ROWS = 20  # effective rows that the default basis keeps under each term

Array = TypeVar("Array", bound=Any)
Chosen = tuple[Basis, Terms, list[str]]  # a basis, its terms at the points, and notes for the user


def read_by(table: Table, by: Sequence[Hashable]) -> tuple[np.ndarray, Basis]:
    """Return the points (n, variables) and the coarsest basis, in which each number is flat."""
    points = np.empty((len(table.rows), len(by)))
    axes: list[Axis] = []
    for index, name in enumerate(by):
        kind = table.kind(name)
        if kind in ("number", "date") or table.column(name).dtype.kind in "iu":
            points[:, index] = numbers = table.numbers(name, "by")
            ends = np.array([numbers.min(), numbers.max()])
            axes.append(Spline(str(name), "constant", 0, ends, np.eye(1), kind == "date"))
        else:
            values = table.categories(name)
            points[:, index] = values.codes
            levels = values.categories.tolist()
            plain = (x if isinstance(x, str | int | float) else str(x) for x in levels)
            axes.append(Groups(str(name), tuple(plain)))
        if np.ptp(points[:, index]) == 0:
            raise InputError(
                f"The by column {name!r} takes one value only. Choose a column that varies, or "
                "pass by=None for the average effect."
            )
    return points, Basis(tuple(axes))


def drop_beyond_target(table: Table, by: Sequence[Hashable], arm: np.ndarray, target: str) -> Table:
    """Drop the groups and ranges of `by` where the target has nobody, and so has no effect."""
    points, coarsest = read_by(table, by)
    keep = np.ones(len(arm), dtype=bool)
    notes = []
    for code in {"treated": [1], "control": [0], "overlap": [0, 1]}[target]:
        for name, axis, values in zip(by, coarsest.axes, points.T):
            own = values[arm == code]
            if isinstance(axis, Groups):
                beyond = ~np.isin(values, own)
            else:
                beyond = (values < own.min()) | (values > own.max())
                # By chance alone about 2 / m of the rows lie beyond the range of m others.
                beyond &= beyond.sum() > max(0.02, 10 / len(own)) * (arm != code).sum()
            if (beyond & keep).any():
                notes.append(
                    f"Dropped {(beyond & keep).sum():,} rows at values of {name!r} that the "
                    f"{ARMS[code]} arm does not reach."
                )
            keep &= ~beyond
    has_both = len(np.unique(arm[keep])) > 1  # or else the overlap checks explain what is wrong
    return table.keeping(keep, *map(note, notes)) if has_both else table


def choose_basis(
    points: np.ndarray,
    coarsest: Basis,
    choice: BasisChoice | Sequence[BasisChoice] | None,
    arm: np.ndarray,
) -> Chosen:
    """`choice` is the user's: None, one basis, or a list with one for each numeric variable."""
    numeric = coarsest.splines
    if choice is None:
        basis, terms, notes = _default_basis(points, coarsest, arm)
    else:
        choices = list(choice) if isinstance(choice, Sequence) else [choice] * len(numeric)
        if len(choices) != len(numeric):
            raise InputError(
                f"basis={choice!r} does not suit {len(numeric)} numeric by columns. Give one "
                "basis, such as madml.BSpline(), or a list with one for each numeric by column."
            )
        basis, terms, notes = _assemble(points, coarsest, choices)
        if rows_under(terms, arm).min() < MIN_ROWS or not _independent(terms):
            # Knots that were moved off a mass may have too little under them; merging needs less.
            choices = [_unmoved(one, points[:, index]) for one, index in zip(choices, numeric)]
            basis, terms, notes = _assemble(points, coarsest, choices)
        if not numeric:
            notes.append("The basis argument is unused: no by variable is numeric.")

    supports = basis.supports()
    for name, counts in zip(ARMS, rows_under(terms, arm)):
        if counts.min() < MIN_ROWS and len(terms.places(counts.argmin())):
            raise OverlapError(
                f"The {name} arm has {counts.min()} rows where {supports[counts.argmin()]}, too "
                "few to estimate an effect there. Use fewer knots, merge groups, or drop that "
                "part of the data."
            )
    if not _independent(terms):
        distinct = len(np.unique(points, axis=0))
        raise InputError(
            f"The {basis.size} basis terms ({basis.description}) are collinear on the data, where "
            f"by takes {distinct:,} distinct values. Use a lower degree or fewer knots, merge "
            "groups so that every combination occurs, or leave basis= out."
        )
    return basis, terms, notes


def typical_values(basis: Basis, points: np.ndarray) -> list[list[Any]]:
    """Return each variable's groups, or its 10%, 50% and 90% quantiles."""
    typical: list[list[Any]] = []
    for axis, values in zip(basis.axes, points.T):
        if isinstance(axis, Groups):
            typical.append(list(axis.levels))
        else:
            places = np.unique(np.quantile(values, [0.1, 0.5, 0.9], method="nearest")).tolist()
            typical.append([date_text(day) for day in places] if axis.dates else places)
    return typical


def effective_size(weights: Array) -> Array:
    """Return Kish's effective sample size for each row of weights, in NumPy or PyTorch."""
    return weights.sum(-1) ** 2 / (weights**2).sum(-1).clip(min=np.finfo(float).tiny)


def _assemble(points: np.ndarray, coarsest: Basis, choices: Sequence[BasisChoice]) -> Chosen:
    splines, notes = {}, []
    for (index, axis), choice in zip(coarsest.splines.items(), choices):
        splines[index], said = bases.fit_axis(choice, axis, points[:, index])
        notes += said
    basis = coarsest.replaced(splines)
    require_basis_fits(len(points), basis.size)
    return basis, Terms.evaluate(basis, points), notes


def _default_basis(points: np.ndarray, coarsest: Basis, arm: np.ndarray) -> Chosen:
    """Take quadratics with the rule's knots, and shed knots until the data can carry them."""
    numeric, cells = coarsest.splines, coarsest.size
    degrees = [min(2, len(np.unique(points[:, index])) - 1) for index in numeric]
    # Each numeric variable shares the smaller arm with the groups and with the other variables.
    share = np.bincount(arm)[:2].min() / cells / 9 ** max(len(numeric) - 1, 0)
    wanted = bases.default_knots(share) if numeric else 0
    for knots in range(wanted, -1, -1):
        if knots and cells * math.prod(degree + 1 + knots for degree in degrees) > MAX_TERMS:
            continue
        choices = [BSpline(degree, knots if degree == 2 else 0) for degree in degrees]
        basis, terms, notes = _assemble(points, coarsest, choices)
        thinnest = min((terms * (arm == code)).effective_rows().min() for code in (0, 1))
        if thinnest >= COMFORTABLE_ROWS and _independent(terms):
            break
    if knots < wanted or min(degrees, default=2) < 2:
        notes.append(f"Reduced the default basis to suit the data ({basis.description}).")
    return basis, terms, notes


def _unmoved(choice: BasisChoice, values: np.ndarray) -> BasisChoice:
    """Turn a count of knots into their places at the plain quantiles."""
    if isinstance(choice, BSpline) and isinstance(choice.knots, Integral):
        return replace(choice, knots=bases.plain_quantiles(values, int(choice.knots)).tolist())
    return choice


def rows_under(terms: Terms, arm: np.ndarray) -> np.ndarray:
    """Count each arm's rows where each term is not zero, as (arms, terms)."""
    return np.array([terms.reduce((terms.values > 0) & (arm == code)) for code in (0, 1)], int)


def _independent(terms: Terms) -> bool:
    gram = terms.gram(np.ones(terms.ends[-1]))
    size = np.sqrt(gram.diagonal())
    return bool(size.all() and np.linalg.eigvalsh(gram / np.outer(size, size))[0] > 1e-11)
