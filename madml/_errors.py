"""What madml tells its user: errors, warnings, and the one kind of message that a fit has.

The size limits are here too. They are checked before anything large is allocated.
"""

from collections.abc import Iterable
from functools import partial
from numbers import Integral, Real
from typing import Literal, NamedTuple

MAX_CELLS = 10**9  # rows x controls, after dummies and formulas are expanded
MAX_CONTROLS = 100_000
MAX_COVARIANCE = 20_000  # the side of the controls' covariance matrix, which the penalty needs
MAX_TERMS = 100
# The summary and the report show each message. Its level says what else happens:
#   "note"      how an input was read, or what was done. It cannot move the answer.
#   "basis"     how the basis was chosen. It stands under the basis, and beside the curve.
#   "learned"   a note about the learned controls, which has a heading of its own.
#   "assumption" what an instrument or a kept gap adds to the usual assumptions.
#   "caution"   a reason to doubt the bands that would be noise as a Python warning.
#   "data"      a column may not mean what the user thinks. It is raised as a `DataWarning`.
#   "overlap"   part of the estimate rests on too little. It is raised as an `OverlapWarning`.
# "arm 0" and "arm 1" cast doubt on that arm's own curve, but not on the effect. They are held back
# until that curve or a ratio is asked for, and are then raised as an `OverlapWarning`.
Level = Literal[
    "note", "basis", "learned", "assumption", "caution", "data", "overlap", "arm 0", "arm 1"
]
ARMS = ("control", "treated")
ABOUT_ARM: tuple[Level, Level] = ("arm 0", "arm 1")


class InputError(ValueError):
    """The data or an argument cannot be used as given."""


class OverlapError(ValueError):
    """The two arms are too unlike each other for the requested estimate to exist."""


class OverlapWarning(UserWarning):
    """The estimate exists, but part of it rests on few rows or on extrapolation."""


class DataWarning(UserWarning):
    """The estimate exists, but a column or a formula may not mean what the user thinks."""


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join items for a message, and count those past the first few."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def rough(value: float, figures: int = 3) -> str:
    """Write a number for a reader: to so many figures, or whole if it has more."""
    return f"{value:,.0f}" if 10 ** (figures - 1) <= abs(value) < 1e15 else f"{value:.{figures}g}"


def require_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name}={value!r}: give a whole number of at least {least}.")


def require_between(name: str, value: object, low: float, high: float) -> None:
    """Refuse anything outside the open interval, and spot a percentage given for a share."""
    if not isinstance(value, Real):
        raise InputError(f"{name}={value!r} is not a number: give one between {low} and {high}.")
    number = float(value)
    if not low < number < high:
        percent = high <= 1 and 1 < number < 100 * high
        hint = f" Did you mean {number / 100:g}?" if percent else ""
        raise InputError(f"{name}={value}: give a number strictly between {low} and {high}.{hint}")


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name}={value!r}: choose one of {listing(map(repr, choices))}.")


def memory_needed(rows: int, columns: int) -> str:
    gigabytes = 8 * rows * min(columns, 10**100) / 1e9
    return f"about {gigabytes:,.3g} GB of memory"


def require_design_fits(rows: int, controls: int) -> None:
    if rows * controls > MAX_CELLS or controls > MAX_CONTROLS:
        raise InputError(
            f"{rows:,} rows by {controls:,} controls would need {memory_needed(rows, controls)} "
            f"for the design matrix alone. The limits are {MAX_CELLS:,} cells and "
            f"{MAX_CONTROLS:,} controls. Use fewer controls, interactions or categories, or a "
            "sample of the rows."
        )
    side = min(rows, controls)  # with more controls than rows, the rows' scores stand in for it
    if side > MAX_COVARIANCE:
        raise InputError(
            f"{rows:,} rows by {controls:,} controls would need "
            f"{memory_needed(rows + 2 * side, controls)} for the design matrix, the controls' "
            f"covariance matrix and its factor. Past {MAX_COVARIANCE:,} rows the limit is "
            f"{MAX_COVARIANCE:,} controls. Use fewer controls, interactions or categories."
        )


def require_basis_fits(rows: int, terms: int) -> None:
    if terms > MAX_TERMS:
        raise InputError(
            f"A basis of {terms:,} terms is past the limit of {MAX_TERMS}: it would need "
            f"{memory_needed(rows + terms, 6 * terms)}, and {4 * terms:,} lasso fits. Use fewer "
            "knots, groups or by variables."
        )


class Message(NamedTuple):
    """One or more full sentences, and how serious they are."""

    level: Level
    text: str


# Each of these makes a message of one level from its text.
note, assumption = partial(Message, "note"), partial(Message, "assumption")
data_warning, overlap_warning = partial(Message, "data"), partial(Message, "overlap")


def texts(messages: Iterable[Message], *levels: Level) -> list[str]:
    """Return the text of the messages at these levels, level by level."""
    messages = list(messages)
    return [message.text for level in levels for message in messages if message.level == level]
