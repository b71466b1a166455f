"""Settle which two arms are compared, and read their chances if those are known.

With an instrument, its two values make the arms, and the treatment becomes a second outcome.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from madml._columns.table import Table
from madml._errors import InputError, listing

OTHER = 2  # the code of every arm but the two that are compared


@dataclass(frozen=True)
class Assignment:
    """Each row's arm, and whose effect is wanted.

    Each target is a weight on the rows. "all" weights everyone, and "treated" or "control" one arm
    alone. "overlap" is "all" on a sample that `_methods/additions.py` has reweighted.
    """

    code: np.ndarray  # (n,) 0 for control, 1 for treated, 2 for any other or for no outcome
    target: str
    known_propensity: np.ndarray | None  # (n,) of the treated arm, among the two compared
    took: np.ndarray | None  # (n,) the treatment, if an instrument makes the arms

    @property
    def treated(self) -> np.ndarray:
        return self.code == 1

    @property
    def modelled(self) -> tuple[int, ...]:
        """The arms whose outcomes must be carried over to rows outside them."""
        return {"treated": (0,), "control": (1,)}.get(self.target, (0, 1))

    def in_target(self, arm: Any) -> Any:
        """Say whether an arm's rows belong to the target population."""
        return (arm != self.modelled[0]) | (len(self.modelled) == 2)

    def rows_of(self, arm: int) -> slice:
        return slice(*np.searchsorted(self.code, (arm, arm + 1)).tolist())


def read_arms(
    table: Table, name: Hashable, treated: object, control: object
) -> tuple[np.ndarray, list[str]]:
    """Return each row's arm (-1 where it is missing), and the labels of the two compared."""
    codes, values = table.factorize(name, "treatment")
    counts = listing(f"{v!r}: {c:,} rows" for v, c in zip(values, np.bincount(codes[codes >= 0])))
    if len(values) < 2:
        raise InputError(
            f"The treatment {name!r} must take two values, but it takes {len(values):,} "
            f"({counts}). Check the column, and any filter on the rows."
        )
    if len(values) > 2 and (treated is None or control is None):
        raise InputError(
            f"The treatment {name!r} takes {len(values):,} values ({counts}). Pick the two arms "
            "to compare with treated= and control=, or recode it as two values."
        )
    if treated is None and control is None:
        if set(values) != {0, 1}:
            raise InputError(
                f"The treatment {name!r} takes the values {values[0]!r} and {values[1]!r}. Say "
                f"which one is treated, for example treated={values[1]!r}."
            )
        treated = 1
    low = None if control is None else _position(table, name, values, "control", control)
    high = None if treated is None else _position(table, name, values, "treated", treated)
    if low == high:
        raise InputError(f"treated= and control= are both {treated!r}. Name two different arms.")
    picked = [int(not high) if low is None else low, int(not low) if high is None else high]
    arm = np.select([codes == picked[0], codes == picked[1], codes < 0], [0, 1, -1], OTHER)
    return arm, [str(values[index]) for index in picked]


def offered_value(table: Table, name: Hashable, took: np.ndarray, known_chances: bool) -> object:
    """Return the value that encourages treatment: 1, or else the one with more treated rows."""
    codes, values = two_values(table, name, "instrument")
    numbers = [table.codes(name).get(str(value), value) for value in values]
    if set(numbers) == {0, 1}:
        return values[numbers.index(1)]
    if known_chances:
        raise InputError(
            f"propensity= is the chance that the instrument is 1, but {name!r} takes the values "
            f"{values[0]!r} and {values[1]!r}. Recode it as 0 and 1."
        )
    return max(values, key=lambda value: (took[codes == values.index(value)].mean(), str(value)))


def two_values(table: Table, name: Hashable, role: str) -> tuple[np.ndarray, list[object]]:
    codes, values = table.factorize(name, role)
    if len(values) != 2:
        raise InputError(
            f"With an instrument, the {role} {name!r} must take two values, but it takes "
            f"{len(values):,} ({listing(map(repr, values))}). Recode it as two values."
        )
    return codes, values


def read_propensity(table: Table, name: Hashable) -> np.ndarray:
    chance = table.numbers(name, "propensity")
    outside = ~((chance > 0) & (chance < 1))
    if outside.any():
        percent = chance.min() > 0 and 1 < chance.max() < 100
        remedy = (
            "If these are percentages, divide them by 100."
            if percent
            else "Rows that were sure of their arm say nothing about the effect: drop them."
        )
        raise InputError(
            f"The propensity column {name!r} must lie strictly between 0 and 1, but "
            f"{outside.sum():,} rows hold {listing(f'{v:g}' for v in np.unique(chance[outside]))}. "
            + remedy
        )
    return chance


def _position(table: Table, name: Hashable, values: list[object], role: str, value: object) -> int:
    codes = table.codes(name)
    # Text is compared too, since a command line cannot tell 2 from "2".
    for spellings in (
        [(v, str(v), str(v).removesuffix(" 00:00:00")) for v in values],
        [(f"{v:g}",) if isinstance(v, float) else () for v in values],
        [(codes[v], f"{codes[v]:g}") if v in codes else () for v in values],
    ):
        match = [isinstance(value, Hashable) and (value in s or str(value) in s) for s in spellings]
        if sum(match) == 1:
            return match.index(True)
    raise InputError(
        f"{role}={value!r} is not a value of {name!r}. Use one of {listing(map(repr, values), 20)}."
    )
