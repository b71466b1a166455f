"""Read a data frame from an R file.

rdata parses the file into a tree. Only the columns of the chosen data frame are then converted,
one at a time, so that nothing else in a workspace can block them or shift their rows.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from madml._errors import InputError, listing
from madml._reading.cells import choose_one
from madml._reading.packages import labelled, optional_library, warn_reader

R_FILES = (".rds", ".rda", ".rdata")
SECONDS = {"Date": 86_400, "POSIXct": 1}  # in one unit of each class of time
CALENDAR = (-62_135_596_800, 253_402_300_799)  # the years 1 to 9999, in seconds since 1970
MARKED_ENCODINGS = {4: "latin-1", 8: "utf-8"}  # by the flag on a string
NA_LEVEL = "<NA>"  # the level that R's addNA() makes


def read_r(file: Path, kind: str, sheet: str | int | None, encoding: str | None) -> pd.DataFrame:
    optional_library("rdata", kind)
    from madml._reading.r_parser import parse  # here, because it needs that library

    parsed = parse(file)
    reader = _Reader([encoding or "utf-8", parsed.extra.encoding or "utf-8"])
    frames = dict(reader.frames(file.stem, parsed.object))
    if not frames:
        raise InputError("It holds no data frame. Save one, with saveRDS(as.data.frame(x), file).")
    return reader.table(frames[choose_one(list(frames), sheet, "data frames")])


class _Reader:
    """Turns the nodes of rdata's tree into pandas' objects."""

    def __init__(self, encodings: list[str]) -> None:
        self.encodings = encodings  # to try, for text that does not mark its own

    def frames(self, name: str, node: Any) -> Iterator[tuple[str, Any]]:
        """Yield the data frame that a file holds, or those in its workspace or list."""
        members = [(name, node)] if self._is_frame(node) else self._members(node)
        return ((name, member) for name, member in members if self._is_frame(member))

    def table(self, frame: Any) -> pd.DataFrame:
        columns: dict[str, pd.Series] = {}
        labels, renamed = {}, []
        members = self._members(frame)
        taken = {name for name, _ in members}
        for given, node in members:
            name, copy = given, 0
            while name in columns or (copy and name in taken):  # as R's make.unique() does
                copy += 1
                name = f"{given}.{copy}"
            renamed += [name] * bool(copy)
            columns[name] = self._column(name, node)
            labels[name] = self._value_labels(node)
        if renamed:
            warn_reader(
                "Several columns share a name. The first keeps it, and the later ones are now "
                f"{listing(map(repr, renamed))}."
            )
        rows = self._row_count(frame)
        if unread := [name for name, column in columns.items() if len(column) != rows]:
            warn_reader(f"Left out {listing(map(repr, unread))}: not one value for each row.")
        kept = {name: column for name, column in columns.items() if name not in unread}
        return labelled(pd.DataFrame(kept), {name: labels[name] for name in kept})

    def _column(self, name: str, node: Any) -> pd.Series:
        classes, shape = self._attribute(node, "class"), self._attribute(node, "dim")
        if "data.frame" in classes:
            return _matrix_column(self.table(node).to_numpy())
        if "POSIXlt" in classes:
            return self._clock_times(node)
        values = self._vector(node)
        if len(shape) > 1:
            return _matrix_column(values.to_numpy().reshape(shape[0], -1, order="F"))
        if "factor" in classes:
            levels = [NA_LEVEL if pd.isna(v) else v for v in self._attribute(node, "levels")]
            words = values.map(dict(enumerate(levels, 1)))
            return words.astype(pd.CategoricalDtype(dict.fromkeys(levels), "ordered" in classes))
        if "integer64" in classes:
            # The bit64 package keeps each integer in the bytes of a float, and the lowest for NA.
            integers = pd.Series(values.to_numpy(dtype=float).view(np.int64), dtype="Int64")
            return integers.mask(integers == np.iinfo(np.int64).min)
        if (unit := next((SECONDS[c] for c in classes if c in SECONDS), None)) is not None:
            return _times(name, values.astype(float) * unit)
        # The haven package keeps the values that an SPSS file declares as missing.
        declared = values.isin(self._attribute(node, "na_values"))
        if limits := self._attribute(node, "na_range"):
            declared |= values.between(*limits)
        return values.mask(declared) if declared.any() else values

    def _vector(self, node: Any) -> pd.Series:
        """Return a node's values, whatever its class, with no index of names or of times."""
        kind = node.info.type.name
        if kind == "STR":
            return pd.Series([self._text(word) for word in node.value])
        if kind == "VEC":
            cells = (self._vector(cell).tolist() for cell in node.value)
            return pd.Series([cell[0] if len(cell) == 1 else cell for cell in cells], dtype=object)
        if np.ma.isMaskedArray(node.value):
            return pd.Series(node.value.tolist(), dtype="boolean" if kind == "LGL" else float)
        return pd.Series(node.value if isinstance(node.value, np.ndarray) else [])

    def _clock_times(self, node: Any) -> pd.Series:
        """R's POSIXlt is a list of vectors: seconds, minutes, hours, days, months and years."""
        second, minute, hour, day, month, year = (self._vector(v) for v in node.value[:6])
        parts = pd.DataFrame({"year": year + 1900, "month": month + 1, "day": day})
        clock = pd.to_timedelta(3600.0 * hour + 60 * minute + second, unit="s")
        return pd.to_datetime(parts, errors="coerce") + clock

    def _value_labels(self, node: Any) -> dict[Any, str]:
        """Return the labels that the haven package gives to a Stata or SPSS column."""
        if "haven_labelled" not in self._attribute(node, "class"):
            return {}
        labels = self._pairs(node.attributes).get("labels")
        return dict(zip(self._vector(labels), self._attribute(labels, "names"))) if labels else {}

    def _row_count(self, frame: Any) -> int:
        names = self._attribute(frame, "row.names")
        is_count = len(names) == 2 and pd.isna(names[0])  # R stores 1, ..., n as NA and -n
        return int(abs(names[1])) if is_count else len(names)

    def _is_frame(self, node: Any) -> bool:
        return node.info.type.name == "VEC" and "data.frame" in self._attribute(node, "class")

    def _members(self, node: Any) -> list[tuple[str, Any]]:
        """Return the names and the nodes in a workspace, a list or a data frame."""
        if node.info.type.name != "VEC":
            return list(self._pairs(node).items())
        names = self._attribute(node, "names") or [""] * len(node.value)
        return [
            (name if isinstance(name, str) and name else f"column_{position}", member)
            for position, (name, member) in enumerate(zip(names, node.value), 1)
        ]

    def _attribute(self, node: Any, name: str) -> list[Any]:
        found = self._pairs(node.attributes).get(name)
        return [] if found is None else self._vector(found).tolist()

    def _pairs(self, node: Any) -> dict[Any, Any]:
        """Unroll one of R's linked lists, which hold attributes and workspaces."""
        pairs = {}
        while node is not None and node.info.type.name == "LIST" and node.tag is not None:
            symbol = node.tag.referenced_object or node.tag
            pairs[self._text(symbol.value)], node = node.value
        return pairs

    def _text(self, node: Any) -> str | None:
        if node.value is None:
            return None
        marked = [encoding for flag, encoding in MARKED_ENCODINGS.items() if node.info.gp & flag]
        for encoding in (*marked, *self.encodings):
            try:
                return node.value.decode(encoding)
            except UnicodeDecodeError:
                continue
        return node.value.decode("latin-1")


def _matrix_column(matrix: np.ndarray) -> pd.Series:
    """R's scale() gives a matrix of one column. A wider one is of no use, but blocks nothing."""
    return pd.Series(matrix[:, 0] if matrix.shape[1] == 1 else matrix.tolist())


def _times(name: str, seconds: pd.Series) -> pd.Series:
    impossible = seconds.notna() & ~seconds.between(*CALENDAR)
    if impossible.any():
        warn_reader(
            f"Column {name!r} holds {impossible.sum():,} dates that are infinite or outside the "
            "years 1 to 9999. They were read as missing."
        )
    microseconds = (seconds.mask(impossible) * 1e6).round()
    return pd.Series(microseconds.to_numpy().astype("datetime64[us]"))
