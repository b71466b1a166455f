"""A basis fixed to one data set: an axis for each `by` variable, and their tensor product."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product, repeat
from numbers import Real
from typing import Any

import numpy as np
from scipy import interpolate

from madml._columns.kinds import BLANK, SECONDS_A_DAY, as_day, date_text, from_days
from madml._errors import InputError, listing


@dataclass(frozen=True)
class Spline:
    """A numeric variable. Term j is the spline whose B-spline coefficients are `coef[:, j]`."""

    name: str
    description: str
    degree: int
    knots: np.ndarray  # with both ends of the observed range
    coef: np.ndarray
    dates: bool = False  # its numbers are days since 1970, and users see dates

    @property
    def size(self) -> int:
        return self.coef.shape[1]

    def with_knots(self, degree: int, knots: np.ndarray) -> "Spline":
        """Return the B-splines on some knots, which include both ends of the variable's range."""
        interior = listing(map(self.text, knots[1:-1]), 10) or "none"
        words = f"B-splines of degree {degree}, interior knots: {interior}"
        return Spline(self.name, words, degree, knots, np.eye(degree + len(knots) - 1), self.dates)

    def evaluate(self, values: np.ndarray, terms: Any = slice(None)) -> np.ndarray:
        padded = np.pad(self.knots, self.degree, mode="edge")
        return interpolate.BSpline(padded, self.coef[:, terms], self.degree)(values)

    def terms_near(self, values: np.ndarray) -> np.ndarray:
        """Return the numbers of the terms that are not zero within the values' range."""
        first, last = self.knots[1:-1].searchsorted([values.min(), values.max()], side="right")
        return np.flatnonzero(self.coef[first : last + self.degree + 1].any(0))

    def grid(self, points: int) -> np.ndarray:
        ends = self.knots[[0, -1]]
        grid = np.linspace(ends[0], ends[1], points)
        whole_days = self.dates and not (ends % 1).any() and np.ptp(ends) >= points
        return grid.round() if whole_days else grid

    def fine_grid(self, points: int) -> np.ndarray:
        """Add points evenly between the knots, which crowd together where the data do."""
        places = np.linspace(0, len(self.knots) - 1, points // 2 + 1)
        crowded = np.interp(places, np.arange(len(self.knots)), self.knots)
        return np.union1d(self.grid(points), crowded)

    def encode(self, at: Sequence[Any], extrapolate: bool) -> np.ndarray:
        low, high = self.knots[[0, -1]]
        try:
            values = np.asarray([as_day(value) for value in at] if self.dates else at, dtype=float)
        except (TypeError, ValueError):
            values = np.full(len(at), np.nan)
        slack = 1 / SECONDS_A_DAY if self.dates else 1e-12 * (high - low)
        slack = np.inf if extrapolate else slack
        inside = (values >= low - slack) & (values <= high + slack)
        # In single precision a column ends at 6.0999999, where its user sees 6.1.
        outside = ~(inside | np.isin(_single(values), (low, high)))
        if outside.any():
            limits = f"from {self.text(low, 15)} to {self.text(high, 15)}"
            raise InputError(
                f"at={listing(np.asarray(at)[outside])} is outside the observed range of "
                f"{self.name!r}. Give {'dates' if self.dates else 'numbers'} {limits}."
            )
        return values

    def decode(self, values: np.ndarray) -> Any:
        return from_days(values) if self.dates else values

    def text(self, value: float, digits: int = 6) -> str:
        return date_text(value) if self.dates else f"{value:.{digits}g}"

    def support(self, term: int) -> str:
        used = np.flatnonzero(self.coef[:, term])
        padded = np.pad(self.knots, self.degree, mode="edge")
        low, high = padded[used[0]], padded[used[-1] + self.degree + 1]
        return f"{self.name} {self.text(low)} to {self.text(high)}"


@dataclass(frozen=True)
class Groups:
    """A categorical variable, coded 0, 1, ... Term j is the indicator of level j."""

    name: str
    levels: tuple[str | int | float | bool, ...]

    @property
    def size(self) -> int:
        return len(self.levels)

    @property
    def description(self) -> str:
        return f"{self.size} groups"

    def evaluate(self, values: np.ndarray, terms: Any = slice(None)) -> np.ndarray:
        return np.eye(self.size)[:, terms][values.astype(int)]

    def terms_near(self, values: np.ndarray) -> np.ndarray:
        return np.unique(values).astype(int)

    def grid(self, points: int) -> np.ndarray:
        return np.arange(self.size, dtype=float)

    fine_grid = grid

    def encode(self, at: Sequence[Any], extrapolate: bool) -> np.ndarray:
        codes: dict[object, int] = {str(level): code for code, level in enumerate(self.levels)}
        codes |= {level: code for code, level in enumerate(self.levels)}
        found = [codes.get(value, codes.get(str(value))) for value in at]
        if None in found:  # a date or a single-precision number can be spelt in several ways
            alike = {_alias(level): code for code, level in enumerate(self.levels)}
            found = [alike.get(_alias(v)) if code is None else code for v, code in zip(at, found)]
        if None in found:
            raise InputError(
                f"at={at[found.index(None)]!r} is not a group of {self.name!r}. Choose from "
                f"{listing(map(repr, self.levels), 20)}."
            )
        return np.array(found, dtype=float)

    def decode(self, values: np.ndarray) -> list[Any]:
        return [self.levels[int(code)] for code in values]

    def support(self, term: int) -> str:
        return f"{self.name} = {self.levels[term]}"


Axis = Spline | Groups


@dataclass(frozen=True)
class Basis:
    """The products of one term from each axis; with no axis, the constant. Points are (n, axes)."""

    axes: tuple[Axis, ...]

    @property
    def size(self) -> int:
        return math.prod(axis.size for axis in self.axes)

    @property
    def description(self) -> str:
        return "; ".join(f"{axis.name}: {axis.description}" for axis in self.axes) or "constant"

    @property
    def splines(self) -> dict[int, Spline]:
        """The numeric axes, by their positions."""
        return {index: axis for index, axis in enumerate(self.axes) if isinstance(axis, Spline)}

    def replaced(self, splines: Mapping[int, Spline]) -> "Basis":
        return Basis(tuple(splines.get(index, axis) for index, axis in enumerate(self.axes)))

    def evaluate(self, points: np.ndarray, terms: Iterable[Any] | None = None) -> np.ndarray:
        """Return the terms at the points, as (n, terms); or just those of each axis's `terms`."""
        parts = zip(self.axes, points.T, terms or repeat(slice(None)))
        return reduce(
            lambda left, right: np.einsum("na,nb->nab", left, right).reshape(len(points), -1),
            [axis.evaluate(*part) for axis, *part in parts] or [np.ones((len(points), 1))],
        )

    def nonzero_terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers of the terms that some point has above zero, and their values."""
        near = [axis.terms_near(column) for axis, column in zip(self.axes, points.T)]
        numbers = np.arange(self.size).reshape([axis.size for axis in self.axes])[np.ix_(*near)]
        values = self.evaluate(points, near)
        used = values.any(0)
        return np.ravel(numbers)[used], values[:, used]

    def supports(self) -> list[str]:
        """Say in words where each term is not zero."""
        parts = [[axis.support(term) for term in range(axis.size)] for axis in self.axes]
        return [", ".join(words) or "all rows" for words in product(*parts)]


def _single(values: Any) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.asarray(values, dtype=np.float32).astype(float)


def _alias(value: object) -> object:
    if isinstance(value, float) and value % 1:
        return float(_single(value))
    day = np.nan if isinstance(value, Real) else as_day(value)
    return (BLANK if value == "" else value) if np.isnan(day) else date_text(day)
