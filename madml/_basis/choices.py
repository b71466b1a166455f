"""The bases that users choose from, and how each becomes non-negative terms on their data.

Terms weight the first-stage losses, so they cannot be negative. Both of the paper's remedies, a
shift and a linear map, replace p by G p for an invertible G. Run on G p, the ordinary estimator
gives exactly the appendix's curve, so the rest of the package never needs to know about G.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from madml._basis.basis import Spline
from madml._columns.kinds import parse_dates, to_days
from madml._errors import InputError, listing, require_basis_fits, require_choice, require_count

TABLE_POINTS = 2**14 + 1
MAX_DEFAULT_KNOTS = 10


@dataclass(frozen=True)
class BSpline:
    """B-splines: polynomial pieces that join at knots. Give it as the `basis` of a fit.

    There are `degree + 1 + knots` terms, and the fit adds no knots to a basis that you give.

    Args:
        degree: The degree of each piece: 0 for steps, 1 for straight lines, 2 for quadratics.
        knots: How many interior knots to put at quantiles of the `by` variable, or a list of their
            positions or dates. If so many rows share one value that quantiles would coincide
            there, the knots go among the other values.

    Example:
        >>> straight_line = madml.BSpline(degree=1)
        >>> bends_at_two_ages = madml.BSpline(degree=1, knots=[25, 35])
    """

    degree: int = 2
    knots: int | Sequence[float] = 0

    def __post_init__(self) -> None:
        require_count("degree", self.degree, 0)
        if np.ndim(self.knots) == 0:
            require_count("knots", self.knots, 0)
            return
        try:
            dates = parse_dates(np.asarray(self.knots))
            places = np.asarray(self.knots) if dates is None else to_days(dates)
            object.__setattr__(self, "knots", tuple(map(float, places)))
        except (TypeError, ValueError):
            raise InputError(f"knots={self.knots!r}: give a count or a list of numbers.") from None


@dataclass(frozen=True)
class Polynomial:
    """Polynomials up to `degree`, made non-negative in one of the paper's two ways.

    Give it as the `basis` of a fit. There are `degree + 1` terms.

    Args:
        degree: The highest power of the `by` variable.
        weighting: "map" takes the linear map to Bernstein polynomials, and "shift" adds one to
            Legendre's. Both draw the same curves, but they weight the first stage differently.

    Example:
        >>> cubic = madml.Polynomial(3)
    """

    degree: int
    weighting: str = "map"

    def __post_init__(self) -> None:
        require_count("degree", self.degree, 0)
        require_choice("weighting", self.weighting, ("map", "shift"))


@dataclass(frozen=True, eq=False)
class CustomBasis:
    """Terms of your own. Give it as the `basis` of a fit.

    A constant is added if the terms do not span one.

    Args:
        function: Maps n values of the `by` variable to an (n, k) array of terms p(x).
        linear_map: An invertible (k, k) matrix G for which G p(x) is non-negative. Without it,
            terms that go negative are shifted up.

    Example:
        >>> line_and_logarithm = madml.CustomBasis(lambda x: np.column_stack([x, np.log(x)]))
    """

    function: Callable[[np.ndarray], ArrayLike]
    linear_map: ArrayLike | None = None


BasisChoice = BSpline | Polynomial | CustomBasis | Callable[[np.ndarray], ArrayLike]


def default_knots(smaller_arm: float) -> int:
    """Grow as the cube root: faster than is best for the MSE, so that bias fades from bands."""
    return min(max(math.floor(smaller_arm ** (1 / 3) / 3 + 1e-9) - 1, 0), MAX_DEFAULT_KNOTS)


def fit_axis(choice: BasisChoice, axis: Spline, values: np.ndarray) -> tuple[Spline, list[str]]:
    """Give a numeric variable's axis the terms of a choice. Also returns notes for the user."""
    if isinstance(choice, BSpline):
        return _bspline(choice, axis, values)
    if isinstance(choice, Polynomial):
        return _polynomial(choice, axis, values), []
    if callable(choice) and not isinstance(choice, type):
        choice = CustomBasis(choice)
    if not isinstance(choice, CustomBasis):
        raise InputError(
            f"basis={choice!r}: give madml.BSpline(...), madml.Polynomial(...) or a function."
        )
    return _tabulate(choice, axis, values)


def plain_quantiles(values: np.ndarray, count: int) -> np.ndarray:
    """Return the quantiles that cut the values into `count + 1` equal parts, tied or not."""
    return np.quantile(values, np.arange(1, count + 1) / (count + 1))


def _bspline(choice: BSpline, axis: Spline, values: np.ndarray) -> tuple[Spline, list[str]]:
    low, high = values.min(), values.max()
    counted = isinstance(choice.knots, Integral)
    count = int(np.sum(choice.knots) if counted else np.size(choice.knots))
    require_basis_fits(len(values), choice.degree + 1 + count)
    wanted = _spread(values, count, choice.degree) if counted else np.array(choice.knots, float)
    for end in (low, high):  # in single precision, a column ends at 6.0999999 and not at 6.1
        wanted[(np.abs(wanted - end) <= 1e-7 * abs(end)) & ((wanted < low) | (wanted > high))] = end
    outside = wanted[~((wanted >= low) & (wanted <= high))]
    if len(outside):
        raise InputError(
            f"The knots {listing(map(axis.text, outside))} lie outside the range of {axis.name!r}. "
            f"Place them between {axis.text(low)} and {axis.text(high)}."
        )
    axis = axis.with_knots(choice.degree, knots := np.unique([low, *wanted, high]))
    merged = (
        f"Merged knots of {axis.name!r} that were tied or on the boundary: {count} became "
        f"{len(knots) - 2} ({axis.description})."
    )
    return axis, [merged] if len(knots) - 2 < count else []


def _spread(values: np.ndarray, count: int, degree: int) -> np.ndarray:
    """Return `count` quantiles. A mass that would tie them, or put one on an end, counts once."""
    plain = knots = plain_quantiles(values, count)
    ends = values.min(), values.max()
    while True:
        places = np.r_[ends[0], knots, ends[1]]
        masses = np.unique(places[1:][np.diff(places) == 0])
        if not len(masses):
            return knots
        fewer = np.r_[values[~np.isin(values, masses)], masses]
        if len(fewer) == len(values) or len(np.unique(fewer)) < degree + 1 + count:
            return plain  # there are too few distinct values for so many terms
        values, knots = fewer, plain_quantiles(fewer, count)


def _polynomial(choice: Polynomial, axis: Spline, values: np.ndarray) -> Spline:
    bernstein, _ = _bspline(BSpline(choice.degree), axis, values)
    bernstein = replace(bernstein, description=f"polynomial of degree {choice.degree}")
    if choice.weighting == "map":
        return bernstein
    size = choice.degree + 1
    shifted = np.polynomial.legendre.legvander(np.linspace(-1, 1, size), choice.degree) + 1
    coef = np.linalg.solve(bernstein.evaluate(bernstein.grid(size)), shifted)
    return replace(bernstein, coef=coef)


def _tabulate(choice: CustomBasis, axis: Spline, values: np.ndarray) -> tuple[Spline, list[str]]:
    """Store the user's terms as a table, exact at the data, so that a fit holds no code."""
    name = axis.name
    nodes = np.union1d(values, np.linspace(values.min(), values.max(), TABLE_POINTS))
    terms = np.array(choice.function(nodes.copy()), dtype=float)
    terms = terms[:, None] if terms.ndim == 1 else terms
    if terms.ndim != 2 or len(terms) != len(nodes) or not np.isfinite(terms).all():
        raise InputError(
            f"For {len(nodes):,} values across the range of {name!r}, the basis function returned "
            f"shape {terms.shape} with {(~np.isfinite(terms)).sum():,} missing or infinite "
            "entries. Return a finite array with a row for each value and a column for each term."
        )
    require_basis_fits(len(values), terms.shape[1])
    if choice.linear_map is not None:
        matrix, size = np.asarray(choice.linear_map, dtype=float), terms.shape[1]
        if matrix.shape != (size, size) or np.linalg.matrix_rank(matrix) < size:
            raise InputError(f"linear_map must be an invertible {size} by {size} matrix.")
        mapped = terms @ matrix.T
        if mapped.min() < -1e-9 * np.abs(mapped).max():
            raise InputError(
                f"linear_map leaves a term as low as {mapped.min():.3g}. Choose a map that makes "
                "every term non-negative, or leave it out to have the terms shifted."
            )
        terms = mapped.clip(min=0)
    notes = []
    scaled = terms / np.maximum(np.abs(terms).max(0), np.finfo(float).tiny)
    if not np.allclose(scaled @ np.linalg.lstsq(scaled, np.ones(len(nodes)), rcond=None)[0], 1):
        terms = np.column_stack([np.ones(len(nodes)), terms])
        notes.append(f"Added a constant term to the basis of {name!r}.")
    if terms.min() < 0:
        terms -= np.minimum(terms.min(0), 0)
        notes.append(f"Shifted the negative basis terms of {name!r} up, to use them as weights.")
    return Spline(name, f"{terms.shape[1]} custom terms", 1, nodes, terms, axis.dates), notes
