"""Turn a user's `at=` and `over=` into points in the basis's own coordinates."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from madml._basis.basis import Axis, Groups
from madml._errors import InputError, listing
from madml._inference.record import Record

# Points on each numeric axis, by the number of numeric axes: for a supremum, and for a table.
GRID_POINTS = {1: (201, 100), 2: (41, 21), 3: (15, 5)}


class Region:
    """The values of the `by` variables over which a band or a test holds."""

    def __init__(self, record: Record, over: Any = None) -> None:
        self._facts, self.axes, splines = record.facts, record.basis.axes, record.basis.splines
        self.names = [axis.name for axis in self.axes]
        # The position of the first numeric variable, along which curves are drawn.
        self.along = min(splines, default=None)
        # Both ends of each numeric variable, and the codes of the groups that are kept.
        self.limits = [axis.grid(2) for axis in self.axes]
        self._narrowed = []
        for index, wanted in self._by_position(over).items():
            self.limits[index] = _limits(self.axes[index], wanted)
            if not np.array_equal(self.limits[index], self.axes[index].grid(2)):
                self._narrowed.append(index)
        self.whole = not self._narrowed
        # With its knots clipped, an axis lays its usual grids over the narrower range.
        knots = {j: np.unique(axis.knots.clip(*self.limits[j])) for j, axis in splines.items()}
        clipped = {j: replace(axis, knots=knots[j]) for j, axis in splines.items()}
        self._clipped = record.basis.replaced(clipped).axes
        self._points = GRID_POINTS.get(len(splines), (5, 5))

    @property
    def description(self) -> str:
        parts = []
        for index in self._narrowed:
            axis = self.axes[index]
            if isinstance(axis, Groups):
                parts.append(f"{axis.name} = {listing(map(show, axis.decode(self.limits[index])))}")
            else:
                parts.append(f"{axis.name} from {self.span(index)}")
        return " and ".join(parts) or "all the data"

    def span(self, index: int) -> str:
        """Write a numeric variable's range, to about a thousandth of its width."""
        ends = self.axes[index].decode(self.limits[index])
        if isinstance(ends[0], float):
            ends = np.round(ends, 3 - int(np.floor(np.log10(np.ptp(ends))))) + 0.0
        return " to ".join(map(show, ends))

    def support_grid(self) -> np.ndarray:
        """Return the points over which both the band and the tests take their supremum."""
        return self._inside(_cross(axis.fine_grid(self._points[0]) for axis in self._clipped))

    def display_grid(self) -> np.ndarray:
        return self._inside(_cross(axis.grid(self._points[1]) for axis in self._clipped))

    def typical_grid(self, shares: Any = (0.1, 0.5, 0.9)) -> np.ndarray:
        """Cross these quantiles of the first numeric variable with the others' typical values."""
        values = self.percentiles()
        return self.cross(np.quantile(values, shares, method="nearest") if len(values) else None)

    def percentiles(self) -> np.ndarray:
        """Return those percentiles of the first numeric variable that lie in the region."""
        if self.along is None:
            return np.zeros(0)
        low, high = self.limits[self.along]
        values = np.array(self._facts.percentiles.get(self.names[self.along], []))
        return values[(values >= low) & (values <= high)]

    def middle(self) -> tuple[np.ndarray, str] | None:
        """Return the range of most of the first numeric variable's data, and its name in words."""
        if self.along is None or self.along in self._narrowed:
            return None
        if len(values := self.percentiles()):
            ends, share = np.quantile(values, [0.025, 0.975]), "95%"
        else:  # an earlier format kept only the 10%, 50% and 90% quantiles
            ends, share = self._slices(self.along)[[0, -1]], "80%"
        words = f"middle {share} of {self.names[self.along]}"
        return (ends, words) if ends[0] < ends[1] else None

    def encode(self, at: Any) -> np.ndarray:
        points = encode_points(self.axes, at)
        if len(self._inside(points)) < len(points):
            raise InputError(
                f"at= has a point outside over= ({self.description}), where the band does not "
                "hold. Widen over=, or leave that point out."
            )
        return points

    def table(self, points: np.ndarray, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """Set the points, as the user writes them, before some results at those points."""
        by = {axis.name: axis.decode(values) for axis, values in zip(self.axes, points.T)}
        return pd.DataFrame({**by, **columns})

    def _by_position(self, over: Any) -> dict[int, Any]:
        if over is None:
            return {}
        if not self.axes:
            raise InputError("This fit has no by column, so it takes no over=. Leave it out.")
        if not isinstance(over, Mapping):
            return {self.along or 0: over}
        if unknown := [name for name in over if str(name) not in self.names]:
            raise InputError(
                f"over= names {unknown[0]!r}, which is not a by column. Choose from "
                f"{listing(map(repr, self.names))}."
            )
        return {self.names.index(str(name)): wanted for name, wanted in over.items()}

    def cross(self, values_along: np.ndarray | None) -> np.ndarray:
        grids = [self._slices(index) for index in range(len(self.axes))]
        if self.along is not None and values_along is not None:
            grids[self.along] = np.unique(values_along)
        return _cross(grids)

    def _slices(self, index: int) -> np.ndarray:
        axis, limits = self.axes[index], self.limits[index]
        if isinstance(axis, Groups):
            return limits
        typical = axis.encode(self._facts.slices[index], True)
        return np.unique(typical.clip(*limits))

    def _inside(self, points: np.ndarray) -> np.ndarray:
        for index in self._narrowed:
            values, limits = points[:, index], self.limits[index]
            if isinstance(self.axes[index], Groups):
                points = points[np.isin(values, limits)]
            else:
                # An axis accepts a point that rounding has put just past the data's ends.
                values, slack = values.clip(*self.axes[index].grid(2)), 1e-9 * np.ptp(limits)
                points = points[(values >= limits[0] - slack) & (values <= limits[1] + slack)]
        return points


def encode_points(axes: tuple[Axis, ...], at: Any, extrapolate: bool = False) -> np.ndarray:
    names = [axis.name for axis in axes]
    if not axes:
        raise InputError("This fit has no by column, so it has no points to ask about. Use ate().")
    if isinstance(at, pd.DataFrame | Mapping):
        given = {str(name): _objects(at[name], 1) for name in at}
        columns = [given[name] for name in names if name in given]
    elif len(axes) == 1:
        columns = [_objects(at, 1).reshape(-1)]
    else:
        columns = list(_objects(at, 2).T)
    lengths = {len(column) for column in columns}
    if len(columns) != len(axes) or len(lengths) != 1 or 0 in lengths:
        raise InputError(
            f"at= needs a value of {listing(map(repr, names))} for every point. Give a "
            "DataFrame with those columns, or a list of tuples in that order."
        )
    return np.column_stack([axis.encode(list(x), extrapolate) for axis, x in zip(axes, columns)])


def show(value: object) -> str:
    """Write one value of a `by` variable for a reader. It may be a code, so it gets no commas."""
    if isinstance(value, pd.Timestamp | np.datetime64):
        return str(pd.Timestamp(value).round("s")).removesuffix(" 00:00:00")
    if isinstance(value, float):
        return f"{value:.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.6g}"
    return str(value)


def show_point(row: Any, names: list[str]) -> str:
    return ", ".join(f"{name} = {show(row[name])}" for name in names)


def _cross(grids: Iterable[np.ndarray]) -> np.ndarray:
    return np.array(list(product(*grids)), dtype=float)


def _objects(values: Any, dimensions: int) -> np.ndarray:
    if isinstance(values, np.ndarray) and values.dtype.kind == "M":
        values = pd.DatetimeIndex(values.reshape(-1))  # NumPy would turn nanoseconds into integers
    return np.array(values, dtype=object, ndmin=dimensions)


def _limits(axis: Axis, wanted: Any) -> np.ndarray:
    given, observed = list(_objects(wanted, 1)), axis.grid(2)
    if isinstance(axis, Groups):
        try:
            return np.unique(axis.encode(given or [None], False))
        except InputError:
            raise InputError(
                f"over={wanted!r}: {axis.name!r} is categorical, so list some of its groups, "
                f"which are {listing(map(repr, axis.levels), 20)}."
            ) from None
    try:
        ends = [
            end if value is None else axis.encode([value], True)[0]
            for value, end in zip(given, observed, strict=True)
        ]
    except ValueError:
        ends = [np.nan, np.nan]
    limits = np.clip(ends, *observed)
    if not limits[0] < limits[1]:
        low, high = map(show, axis.decode(observed))
        raise InputError(
            f"over={wanted!r}: give (low, high), with low below high, that takes in part of the "
            f"range of {axis.name!r}, {low} to {high}. None leaves an end open."
        )
    return limits
