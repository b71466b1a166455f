"""Find columns by name, and read them as numbers or as categories."""

import difflib
import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from madml._columns.kinds import BLANK, MAX_TEXT_LEVELS, Column, is_number, read_column
from madml._errors import InputError, Message, listing
from madml._reading import CODES
from madml._reading.cells import EXACT_INTEGERS

STATA_PREFIX = re.compile(r"(c|i|ibn|ib\d+)\.(.+)")
FACTOR_CALL = r"(C|factor|as\.factor)\((.+)\)"
BLOCK = 2**22  # cells converted at a time, so that a large table is never copied whole


@dataclass(frozen=True)
class Table:
    """A view of the user's data without the dropped rows. The data are never modified."""

    data: pd.DataFrame
    rows: np.ndarray  # positions of the rows that are kept, in rising order
    messages: tuple[Message, ...] = ()
    only_by: tuple[Hashable, ...] = ()  # the `by` columns that are not also listed as controls
    _read: dict[Hashable, Column] = field(default_factory=dict, init=False, repr=False)
    _plain: dict[Hashable, bool] = field(default_factory=dict, init=False, repr=False)

    def keeping(self, keep: np.ndarray, *said: Message) -> "Table":
        """Return the table with only the rows that `keep` marks, and with what was said of that."""
        if keep.all() and not said:
            return self  # with the columns that it has read
        return replace(self, rows=self.rows[keep], messages=(*self.messages, *said))

    def read(self, name: Hashable) -> Column:
        if name in self._read:
            return self._read[name]
        values = self.data[name]
        values = values if len(self.rows) == len(values) else values.iloc[self.rows]
        column = read_column(values.reset_index(drop=True))
        if not is_number(values.dtype):  # numbers are quick to read, and would double the memory
            self._read[name] = column
        return column

    def column(self, name: Hashable) -> pd.Series:
        return self.read(name).values

    def kind(self, name: Hashable) -> str:
        return "number" if self.is_plain(name) else self.read(name).kind

    def gives_dummies(self, name: Hashable) -> bool:
        if self.kind(name) == "date":
            return self.read(name).is_monthly and name not in self.only_by
        return self.kind(name) == "category"

    def holds_labels(self, name: Hashable) -> bool:
        return self.kind(name) == "category" and not self.read(name).is_identifier

    def codes(self, name: Hashable) -> dict[str, float]:
        """Return the numbers behind a column's labels, if a Stata, SPSS or R file gave some."""
        is_labels = isinstance(self._dtypes[name], pd.CategoricalDtype)
        return (is_labels and self.data.attrs.get(CODES, {}).get(name)) or {}

    def factorize(self, name: Hashable, role: str) -> tuple[np.ndarray, list[object]]:
        """Number a column's distinct values in order of appearance, with -1 for a gap."""
        column = self.column(name)
        try:
            codes, found = pd.factorize(column.mask(is_gap(column)))
        except TypeError:
            raise InputError(
                f"The {role} column {name!r} holds lists or the like, such as "
                f"{column.iloc[0]!r}. Give each row one number or one label."
            ) from None
        return codes, found.tolist()

    def numbers(self, name: Hashable, role: str) -> np.ndarray:
        read = self.read(name)
        if read.days is not None:
            if role in ("by", "control"):
                return read.days
            raise InputError(
                f"The {role} column {name!r} holds dates. Turn them into numbers, such as the "
                "days since a start."
            )
        column = read.values
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes = self.codes(name)
            column = column.astype(object).map(lambda label: codes.get(label, label))
        if not is_number(column.dtype):
            _require_plain(column)
            parsed = _parse_numbers(column)
            stray = column[parsed.isna() & column.notna()]
            if len(stray):
                raise InputError(
                    f"The {role} column {name!r} must hold numbers, but it holds "
                    f"{listing(map(repr, stray.unique()), 3)}. Recode those "
                    "values as numbers, or as missing."
                )
            column = parsed
        return column.to_numpy(dtype=float, na_value=np.nan)

    def categories(self, name: Hashable) -> pd.Categorical:
        """Read a column as categories, unless it looks like an identifier or spoilt numbers."""
        read = self.read(name)
        column = read.values
        _require_plain(column)
        declared = isinstance(column.dtype, pd.CategoricalDtype) or is_number(column.dtype)
        declared |= read.is_identifier
        if not declared and read.days is None:
            column = column.astype(str)
            _refuse_spoilt_numbers(column)
        values = pd.Categorical(column) if read.days is None else read.date_categories()
        values = values.remove_unused_categories()
        if "" in values.categories and BLANK not in values.categories:
            values = values.rename_categories({"": BLANK})
        levels, rows = len(values.categories), len(values)
        if levels > max(rows / 2, 2) or levels > (
            max(MAX_TEXT_LEVELS, rows / 20) if declared else MAX_TEXT_LEVELS
        ):
            if read.message and read.message.level == "data":  # dates that could not be read
                raise InputError(read.message.text)
            raise InputError(
                f"Column {name!r} has {levels:,} different values in {rows:,} rows, so it looks "
                "like an identifier. Leave it out, pass it as cluster=, or merge its values into "
                "a few categories."
            )
        return values

    def blocks(self, names: Sequence[Hashable]) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield numeric columns a few at a time, as (their positions, an array of columns)."""
        step = max(1, BLOCK // len(self.data))
        for first in range(0, len(names), step):
            part = list(names[first : first + step])
            if all(self.is_plain(name) or self._dtypes[name] == "bool" for name in part):
                values = self.data[part].to_numpy(dtype=float).T
                values = values if len(self.rows) == len(self.data) else values[:, self.rows]
            else:
                values = np.array([self.numbers(name, "control") for name in part])
            yield slice(first, first + len(part)), values

    def split_by_kind(self, names: Sequence[Hashable]) -> tuple[list[Hashable], list[Hashable]]:
        """Return the columns that enter the controls as numbers, and those that give dummies."""
        numeric = {name: not self.gives_dummies(name) for name in names}
        return [n for n in names if numeric[n]], [n for n in names if not numeric[n]]

    def is_plain(self, name: Hashable) -> bool:
        """A shortcut to `read` for ordinary numbers, which saves time in a wide table."""
        if name not in self._plain:
            dtype = self._dtypes[name]
            kind = dtype.kind if isinstance(dtype, np.dtype) else None
            whole = np.abs(self.data[name].to_numpy()) if kind in ("i", "u") else None
            short = whole is not None and whole.max(initial=0) < EXACT_INTEGERS
            self._plain[name] = kind == "f" or short
        return self._plain[name]

    @cached_property
    def _dtypes(self) -> dict[Hashable, object]:
        return dict(zip(self.data.columns, self.data.dtypes))


def require_columns(data: pd.DataFrame, names: Sequence[Hashable]) -> None:
    repeated = set(data.columns[data.columns.duplicated()])
    present = set(data.columns)
    for name in names:
        if not isinstance(name, Hashable):
            raise InputError(f"Expected a column's name but got a {type(name).__name__}.")
        if name not in present:
            raise InputError(f"There is no column {name!r} in the data. {_hint(data, str(name))}")
        if name in repeated:
            raise InputError(f"Several columns are named {name!r}. Rename or drop all but one.")


def _hint(data: pd.DataFrame, name: str) -> str:
    lowered = {str(column).lower(): column for column in data.columns}
    coded = STATA_PREFIX.fullmatch(name) or re.fullmatch(FACTOR_CALL, name)
    as_category = coded is not None and coded[1] != "c"
    bare = coded[2] if coded else name
    near = [lowered[match] for match in difflib.get_close_matches(bare.lower(), lowered, 3, 0.5)]
    if as_category:  # the bare name would make one straight line of its codes
        return (
            "For a dummy for each value, give the controls as a formula with "
            f'"C({[*near, bare][0]})" in it, or convert the column with astype("category").'
        )
    if re.search(r"[(^*:#]|\d-\w", name) and not (near and re.search("[(:#-]", str(near[0]))):
        return (
            'A list holds names alone, and a formula is one string, such as "a + I(a**2)". '
            f"The columns are {listing(map(repr, data.columns), 20)}."
        )
    if near:
        return f"Did you mean {listing(map(repr, near))}?"
    return f"Choose from {listing(map(repr, data.columns), 20)}."


def is_gap(column: pd.Series) -> np.ndarray:
    gaps = column.isna()
    if column.dtype.kind == "f" or column.dtype == "O" or column.dtype == "category":
        gaps |= column.isin([np.inf, -np.inf])
    return gaps.to_numpy(dtype=bool)


def _parse_numbers(column: pd.Series) -> pd.Series:
    parsed = pd.to_numeric(column.astype(object), errors="coerce").astype(float)
    return parsed.where(np.isfinite(parsed))


def _require_plain(column: pd.Series) -> None:
    if column.dtype.kind == "c":
        raise InputError(
            f"Column {column.name!r} holds {column.dtype} values. Turn it into real numbers."
        )


def _refuse_spoilt_numbers(column: pd.Series) -> None:
    counts = column.value_counts()
    numeric = _parse_numbers(counts.index.to_series()).notna().to_numpy()
    words = counts.index[~numeric]
    many_numbers = numeric.sum() > max(10, 3 * len(words))
    if many_numbers or (len(words) and counts[numeric].sum() >= 0.95 * len(column)):
        found = f"with the stray text {listing(map(repr, words), 3)}" if len(words) else "as text"
        raise InputError(
            f"Column {column.name!r} holds numbers {found}. Convert it with pandas.to_numeric("
            'errors="coerce"), or with astype("category") if the values are labels. If it is an '
            "identifier, leave it out."
        )
