"""The one rule for what a column is, whatever file format or DataFrame library it came from.

Dates are recognised in any spelling, and counted in days.
"""

import datetime
import re
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from madml._errors import MAX_TERMS, InputError, Message, data_warning, listing, note
from madml._reading.cells import EXACT_INTEGERS

EPOCH = np.datetime64("1970-01-01", "s")
SECONDS_A_DAY = 86_400
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = r"(?:[ T]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[AP]M|Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_YEAR = r"(?:1[5-9]|2[0-2]|99)\d\d"
# Spellings with one reading: the year first, or the month as a word.
PLAIN = re.compile(
    rf"(?:{_YEAR}[-/.]\d\d?[-/.]\d\d?|{_YEAR}-\d\d|{_YEAR} ?-?q[1-4]|{_YEAR}m\d\d?"
    rf"|\d\d?[-/ ]?{_MONTH}[-/ ]?(?:{_YEAR}|\d\d)|{_MONTH}[- ](?:\d\d?,? )?{_YEAR}){_TIME}",
    re.IGNORECASE,
)
NUMERIC = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2({_YEAR}|\d\d)({_TIME})", re.IGNORECASE)
# How pandas prints a year and a week. Both stand for their first day.
PERIOD = re.compile(rf"({_YEAR})(?:(-\d\d-\d\d)/{_YEAR}-\d\d-\d\d)?")
FEW_DATES = 12  # so few distinct dates are survey waves or the like, and stay categories
MAX_TEXT_LEVELS = 1_000
BLANK = "(blank)"


class AmbiguousDates(InputError):
    """The day and the month could be either way round."""


def parse_dates(values: Iterable[Any]) -> pd.DatetimeIndex | None:
    """Return distinct, non-missing values as dates in UTC, or None unless all are dates."""
    values = list(values)
    if not values:
        return None
    if all(isinstance(value, datetime.date | np.datetime64 | pd.Period) for value in values):
        spelt = [value.start_time if isinstance(value, pd.Period) else value for value in values]
    elif all(isinstance(value, str) and PLAIN.fullmatch(value.strip()) for value in values):
        spelt = [_respell(value.strip()) for value in values]
    elif all(isinstance(value, str) and NUMERIC.fullmatch(value.strip()) for value in values):
        spelt = _months_as_words([value.strip() for value in values])
    else:
        return None
    dates = pd.to_datetime(spelt, format="mixed", errors="coerce", utc=True)
    return None if dates.hasnans else dates.tz_localize(None)


def looks_like_date(value: object) -> bool:
    """Judge one value by its shape alone. The school year 2020-21 is too short to count."""
    text = str(value).strip()
    return len(text) > 7 and bool(PLAIN.fullmatch(text) or NUMERIC.fullmatch(text))


def to_days(dates: Any) -> np.ndarray:
    """Count the days since the start of 1970; a missing date gives NaN."""
    return (np.asarray(dates) - EPOCH) / np.timedelta64(1, "D")


def from_days(days: Any) -> pd.DatetimeIndex:
    seconds = np.round(np.asarray(days, dtype=float) * SECONDS_A_DAY).astype("int64")
    return pd.DatetimeIndex(EPOCH + seconds.astype("timedelta64[s]"))


def date_text(days: float) -> str:
    return str(from_days([days])[0]).removesuffix(" 00:00:00")


def as_day(value: object, column: Iterable[Any] = ()) -> float:
    """Read one value that a user gave for a date, as days; NaN if it is no date."""
    if isinstance(value, Real):
        # NumPy turns a date into nanoseconds when it puts it in an array of objects.
        return float(value) / (1e9 * SECONDS_A_DAY if abs(float(value)) > 1e12 else 1)
    if isinstance(value, str) and (period := PERIOD.fullmatch(value.strip())):
        value = f"{period[1]}{period[2] or '-01-01'}"
    # A lone 01/02/2020 is settled by the column, if that is spelt in the same way.
    for texts in ([value], [value, *column]):
        with suppress(AmbiguousDates):
            dates = parse_dates(texts)
            return np.nan if dates is None else float(to_days(dates)[0])
    return np.nan


def _respell(text: str) -> str:
    """Rewrite Stata's quarters and months, 2020q2 and 2020m4, as their first days."""
    match = re.fullmatch(r"(\d{4}) ?-?([qm])(\d+)", text.lower())
    if match is None:
        return text
    month = int(match[3]) if match[2] == "m" else 3 * int(match[3]) - 2
    return f"{match[1]}-{month:02}-01" if 1 <= month <= 12 else ""


def _months_as_words(texts: list[str]) -> list[str]:
    """Find from the whole column which number is the month, so that no row is read on its own."""
    parts = [NUMERIC.findall(text)[0] for text in texts]
    if any(mark == "." and len(year + day) < 4 for day, mark, _, year, _ in parts):
        return [""]  # 1.2.10 is more likely a version or a section
    first, second = ([int(part[place]) for part in parts] for place in (0, 2))
    if parts[0][1] != "." and max(first + second) <= 12 and first != second:
        raise AmbiguousDates(next(text for text, a, b in zip(texts, first, second) if a != b))
    days, months = (second, first) if max(second) > 12 else (first, second)
    if not 1 <= min(months) <= max(months) <= 12:
        return [""]
    return [f"{d} {MONTHS[m - 1]} {part[3]}{part[4]}" for d, m, part in zip(days, months, parts)]


@dataclass(frozen=True)
class Column:
    """A "number", "flag" or "date" enters a fit as one control, and a "category" as dummies."""

    kind: str
    values: pd.Series  # exact, for comparing rows with each other
    days: np.ndarray | None = None  # for dates, however few
    is_identifier: bool = False  # whole numbers too long for a float
    is_monthly: bool = False  # dates that name months, quarters or years, and enter as dummies
    could_be_labels: bool = False  # dates or decimals that repeat as the names of groups do
    message: Message | None = None  # how it was read, or why that may be wrong

    def date_categories(self) -> pd.Categorical:
        """Order dates by time, under the names that the table gives them."""
        days, first, rank = np.unique(np.asarray(self.days), return_index=True, return_inverse=True)
        names = [
            str(value).removesuffix(" 00:00:00")
            if isinstance(value, str | pd.Period)
            else date_text(day)
            for value, day in zip(self.values.iloc[first], days)
        ]
        return pd.Categorical(np.array(names)[rank], list(dict.fromkeys(names)))


def is_number(dtype: object) -> bool:
    return types.is_numeric_dtype(dtype) and not types.is_complex_dtype(dtype)


def read_column(values: pd.Series) -> Column:
    values = _native(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return Column("category", values)
    if types.is_bool_dtype(values.dtype):
        return Column("flag", values)
    if values.dtype.kind == "m":
        said = note(f"Read {values.name!r} as a number of days.")
        return Column("number", values / pd.Timedelta(days=1), message=said)
    if is_number(values.dtype):
        long = values.dtype.kind in "iu" and _are_identifiers(values)
        return _identifiers(values) if long else Column("number", values)
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # lists or dicts
        return Column("category", values)
    if len(distinct) and all(isinstance(value, Decimal | Real) for value in distinct):
        column = read_column(_as_numbers(distinct, codes, values.name))
        few = isinstance(distinct[0], Decimal) and len(distinct) <= FEW_DATES
        return replace(column, could_be_labels=few and column.kind == "number")
    digits = (isinstance(x, str) and x.isascii() and x.isdigit() and len(x) < 100 for x in distinct)
    if all(digits) and max(map(int, distinct), default=0) >= EXACT_INTEGERS:
        return _identifiers(values)
    return _dates_or_category(values, codes, distinct)


def blanks(values: pd.Series) -> np.ndarray:
    """Say which rows hold empty text."""
    if not is_number(values.dtype) and values.dtype.kind not in "mM":
        with suppress(TypeError):  # lists or dicts
            codes, distinct = pd.factorize(values)
            empty = [isinstance(value, str) and not value.strip() for value in distinct]
            return np.array([*empty, False])[codes]
    return np.zeros(len(values), dtype=bool)


def _native(values: pd.Series) -> pd.Series:
    """Leave Arrow's and the sparse types for pandas' own."""
    if isinstance(values.dtype, pd.SparseDtype):
        return values.sparse.to_dense()
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind not in "biuf":
        return pa.array(values).to_pandas().rename(values.name)
    return values.infer_objects() if values.dtype == "O" else values


def _as_numbers(distinct: pd.Index, codes: np.ndarray, name: Any) -> pd.Series:
    """Convert Python's own numbers, such as a database's decimals."""
    numbers = np.array(distinct, dtype=float)
    if all(isinstance(value, bool | np.bool_) for value in distinct):
        typed = pd.array(list(distinct), dtype="boolean")
    elif EXACT_INTEGERS <= np.abs(numbers).max() < np.inf and all(v == int(v) for v in distinct):
        wide = np.abs(numbers).max() >= 2**63
        typed = pd.array([str(int(value)) for value in distinct], dtype="string")
        typed = typed if wide else pd.array([int(value) for value in distinct], dtype="Int64")
    else:
        typed = pd.array(numbers, dtype="float64")
    return pd.Series(typed.take(codes, allow_fill=True), name=name)


def _are_identifiers(integers: pd.Series) -> bool:
    """Long whole numbers are identifiers if they repeat, and a float would lose some digits."""
    extremes = integers.min(), integers.max()
    if pd.isna(extremes[0]) or max(abs(int(value)) for value in extremes) < EXACT_INTEGERS:
        return False
    distinct = integers.dropna().unique().tolist()
    repeats = len(distinct) <= min(len(integers) / 2, max(1_000, len(integers) / 20))
    return repeats and any(int(float(value)) != value for value in distinct)


def _identifiers(values: pd.Series) -> Column:
    text = f"Among the controls, the long numbers in {values.name!r} are identifiers, not amounts."
    return Column("category", values, is_identifier=True, message=note(text))


def _dates_or_category(values: pd.Series, codes: np.ndarray, distinct: pd.Index) -> Column:
    name = values.name
    try:
        if isinstance(distinct, pd.DatetimeIndex):
            dates = distinct if distinct.tz is None else distinct.tz_convert(None)
        else:
            dates = parse_dates(distinct)
    except AmbiguousDates as example:
        said = data_warning(
            f"The dates in {name!r}, such as {str(example)!r}, could have the day or the month "
            "first, so they were taken as categories. To use them as time, convert them with "
            "pandas.to_datetime(..., dayfirst=True or False), or write them like 2020-01-31."
        )
        return Column("category", values, message=said if len(distinct) > FEW_DATES else None)
    if dates is None:
        return Column("category", values, message=_check_spoilt_dates(name, distinct))
    days = np.append(to_days(dates), np.nan)[codes]
    if len(distinct) <= FEW_DATES:
        said = note(f"Read the {len(distinct)} dates in {name!r} as categories.")
        return Column("category", values, days, message=said)
    # A timestamp is a point in time. Text or a period that keeps recurring may be a label.
    recur = not isinstance(distinct, pd.DatetimeIndex) and len(distinct) <= len(values) / 2
    monthly = len(distinct) <= MAX_TEXT_LEVELS and (12 * dates.year + dates.month).is_unique
    return Column(
        "date",
        values,
        days,
        is_monthly=recur and monthly,
        could_be_labels=recur and len(distinct) <= MAX_TERMS,
        message=note(f"Read the dates in {name!r} as elapsed time, in days."),
    )


def _check_spoilt_dates(name: Hashable, distinct: pd.Index) -> Message | None:
    sample = distinct[:2_000]
    strays = [value for value in sample if not looks_like_date(value)]
    if len(sample) - len(strays) <= max(FEW_DATES, 3 * len(strays)):
        return None
    cause = (
        f"the stray text {listing(map(repr, strays), 3)}" if strays else "impossible or mixed ones"
    )
    return data_warning(
        f"Column {name!r} holds dates with {cause}, so it was taken as categories. To use it as "
        'time, convert it with pandas.to_datetime(..., errors="coerce").'
    )
