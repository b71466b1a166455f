"""Find where a basis cannot draw what the signals show, and warn of it.

The signals' residuals from the basis are compared with bumps, ramps and steps of several widths,
all along each numeric `by` variable and across each pair of them. A shape with a large t-ratio is
a bend that the basis misses. The same scan places the knots in `knots.py`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from madml._basis.basis import Basis, Groups
from madml._basis.terms import Terms
from madml._errors import ABOUT_ARM, ARMS, Message, overlap_warning
from madml._sample.sample import Series

# A variable is cut into cells with equal numbers of rows, so the scan depends on ranks alone and
# its linear algebra does not grow with the sample.
CELLS = 128
# The shapes' standard deviations, as shares of the cells. The widest bump spans about half of the
# data, and anything wider is close to a quadratic. The narrowest spans eight cells.
WIDTHS = (1 / 8, 1 / 16, 1 / 32, 1 / 64)
# A squared t-ratio that noise alone reaches, in any shape, in under 1% of samples.
BEYOND_DOUBT = 16.0
# To be given knots, a wider shape needs less: the threshold falls as this power of its width.
LENIENCE = 0.55
HINT = 0.6  # the share of that which gives each of a few values a term, since those are shrunk
MAX_SHAPES = 30  # in one scan; it bounds the time when there is almost no noise


@dataclass(frozen=True)
class PseudoOutcomes:
    """Each row's aIPW score for a curve. Every array has a row for each row of the sample.

    `weighted_signal` is the aIPW signal *times* `weight`, so that the mean of
    `weighted_signal - weight * effect(points)` is zero at every point. In this form a row outside
    the target population, whose weight is zero, can still tell of the outcome that the others lack.
    """

    weighted_signal: np.ndarray
    weight: np.ndarray  # in the target population
    cluster: np.ndarray  # numbered from zero
    arm: np.ndarray  # 0 and 1 are the arms that are compared
    points: np.ndarray  # (rows, by variables)


class Shapes(NamedTuple):
    """The shapes that are looked for. A step has a width of zero."""

    centre: np.ndarray  # (shapes,), from 0 at the first cell to 1 at the last
    width: np.ndarray  # (shapes,)
    values: np.ndarray  # (cells, shapes)
    nearby: np.ndarray  # (cells, cells) the widest bump around each cell, to smooth the noise with


class Bend(NamedTuple):
    """A shape that the signals show and the basis does not draw."""

    centre: float
    width: float
    squared_ratio: float
    needed: float  # its threshold, before any allowance for the number of views
    among: str  # the rows that show it, in words; empty if that is all of them
    slanted: bool  # it crosses a second variable, and so touches the whole range of this one


class Scan(NamedTuple):
    """The bends along one numeric variable."""

    edges: np.ndarray  # each cell's largest value; the first cell holds the minimum alone
    bends: list[Bend]

    @property
    def strongest(self) -> Bend:
        return max(self.bends, key=lambda bend: bend.squared_ratio)


def check_basis(
    start: Series, basis: Basis, found: Sequence[PseudoOutcomes], by_data: bool
) -> list[Message]:
    """Say how the final `basis` was chosen, and whether it can draw each response's effect.

    `by_data` says whether the data had a say in how it came from the one in `start`.
    """
    pairs = zip(start.basis.splines.values(), basis.splines.values())
    added = [len(new.knots) - len(old.knots) for old, new in pairs]
    text = "You chose this basis." if start.given else "The sample's size set the number of knots."
    if sum(added):
        text = (
            f"The data chose the knots: madml added {sum(added)} to those that the sample's size "
            "sets, around the places where the effect seems to bend."
        )
    elif by_data:
        text += " madml looked for bends in the effect that would need more of them,"
        text += " and added none."
    misfits = [said for pseudo in found for said in lack_of_fit(basis, pseudo, chosen=by_data)]
    return [Message("basis", text), *dict.fromkeys(misfits)] if added else []  # if any is numeric


def lack_of_fit(basis: Basis, pseudo: PseudoOutcomes, chosen: bool) -> Iterator[Message]:
    """Warn if the signals show, beyond doubt, something that the basis cannot draw.

    `chosen` says that the data chose the knots, so that more of them are no remedy.
    """
    remedy = (
        "The effect may jump there, or turn too sharply for the rows at hand. Fit each side of "
        "that value separately, or cut the variable into groups."
        if chosen
        else "Add knots there with basis=madml.BSpline(knots=[...]), or leave basis= out under "
        'method="refit" to have the data choose them.'
    )
    if places := _clearest_misses(basis, pseudo):
        yield overlap_warning(
            f"The basis cannot draw what the data show, most clearly {places}. The curve is biased "
            f"there, and its band may miss the true effect. {remedy}"
        )


def lack_of_fit_in_arm(basis: Basis, pseudo: PseudoOutcomes, arm: int) -> Iterator[Message]:
    """Do the same for one arm's signals. The message is kept until that arm's curve is wanted."""
    if places := _clearest_misses(basis, pseudo):
        text = (
            f"The basis cannot draw the mean outcome of the {ARMS[arm]} arm, most clearly "
            f"{places}. The bands for that mean, and for the ratio of the two means, may miss the "
            "truth. A bend that both arms share cancels in their difference. Add knots there with "
            "basis=madml.BSpline(knots=[...])."
        )
        yield Message(ABOUT_ARM[arm], text)


def _clearest_misses(basis: Basis, pseudo: PseudoOutcomes) -> str:
    """Say where the strongest bend is along each variable, or nothing if there is none."""
    places = []
    for index, found in scan(basis, pseudo).items():
        axis = basis.splines[index]
        if found.bends:
            value = found.edges[round(found.strongest.centre * (len(found.edges) - 1))]
            places.append(f"near {axis.name} = {axis.text(value)}{found.strongest.among}")
    return " and ".join(places)


def has_few_values(edges: np.ndarray, terms: int) -> bool:
    """Say whether a spline of so many terms saves little beside a term for each value."""
    return len(edges) <= min(2 * terms, CELLS / 2)


def scan(basis: Basis, pseudo: PseudoOutcomes, start: Basis | None = None) -> dict[int, Scan]:
    """Return the bends that the basis misses, by the position of each numeric variable.

    They are beyond doubt or, given a `start`, at least suggestive enough to add terms to it.
    """
    if not (numeric := basis.splines):
        return {}
    residuals = _residuals(basis, pseudo)
    edges = {index: _cell_edges(pseudo.points[:, index]) for index in numeric}
    views = [view for index in numeric for view in _views(basis, pseudo.points, edges, index)]
    # A normal tail falls as exp(-t^2 / 2), so a charge of 2 keeps the chance of a false find as in
    # one view. Knots pay more, since with several variables each one brings several terms.
    allowance = (3 if start else 2) * math.log(len(views))
    scans = {index: Scan(edges[index], []) for index in numeric}
    for view in views:
        shapes = _shapes(view.places)
        # A narrow shape has more places to arise by chance, and chasing it adds more noise. But
        # none is narrower than a cell, and so a variable with few values has low thresholds.
        width = np.maximum(shapes.width, max(1 / view.places, WIDTHS[-1]))
        needed = BEYOND_DOUBT * (WIDTHS[-1] / width) ** (LENIENCE if start else 0)
        if start and not view.slanted:
            needed *= HINT ** has_few_values(edges[view.along], start.axes[view.along].size + 1)
        arrays = residuals, pseudo.weight, pseudo.cluster, view.cell
        rows = _Rows(*(array[view.rows] for array in arrays))
        scans[view.along].bends.extend(
            Bend(shapes.centre[j], shapes.width[j], ratio, needed[j], view.among, view.slanted)
            for j, ratio in _select(rows, view, needed + allowance)
        )
    return scans


def _residuals(basis: Basis, pseudo: PseudoOutcomes) -> np.ndarray:
    """Return the weighted residuals of the signals' regression on the basis, free of units."""
    largest = max(np.abs(pseudo.weighted_signal).max(), np.finfo(float).tiny)
    residuals = pseudo.weighted_signal / largest
    terms = Terms.evaluate(basis, pseudo.points)
    gram, moments = terms.gram(pseudo.weight), terms.moments(residuals)
    size = np.sqrt(gram.diagonal()).clip(min=1e-100)
    coef = np.linalg.lstsq(gram / np.outer(size, size), moments / size, rcond=None)[0] / size
    residuals -= pseudo.weight * terms.times(coef)
    # An exact fit leaves rounding error, which has patterns of its own.
    return residuals * (np.abs(residuals).max() > 1e-9)


class _View(NamedTuple):
    """Some rows, cut into cells, and the line of places along which shapes are laid over them."""

    along: int  # the variable
    places: int
    cell: np.ndarray  # (n,) of every row
    place: np.ndarray  # (cells,)
    terms: np.ndarray  # (cells, k) what the basis can draw
    among: str = ""
    rows: np.ndarray | slice = slice(None)
    slanted: bool = False


def _views(
    basis: Basis, points: np.ndarray, edges: dict[int, np.ndarray], along: int
) -> Iterator[_View]:
    """Yield all rows, those in each group or third of every other variable, and the diagonals.

    A bend in one part of the data can be diluted, or cancelled, in the whole. One that runs at a
    slant across two variables is faint in every such part.
    """

    def terms(cell: np.ndarray, *variables: int) -> np.ndarray:
        means = [np.bincount(cell, points[:, index]) / np.bincount(cell) for index in variables]
        return Basis(tuple(basis.axes[index] for index in variables)).evaluate(np.array(means).T)

    cells = {index: np.searchsorted(edges[index], points[:, index]) for index in edges}
    places = len(edges[along])
    whole = _View(along, places, cells[along], np.arange(places), terms(cells[along], along))
    yield whole
    for other, (axis, values) in enumerate(zip(basis.axes, points.T)):
        parts = {}
        if isinstance(axis, Groups):
            parts = {axis.support(code): values == code for code in range(axis.size)}
        elif other != along:
            cuts = np.quantile(values, [1 / 3, 2 / 3], method="inverted_cdf")
            third, words = np.searchsorted(cuts, values), enumerate(("low", "middling", "high"))
            parts = {f"{axis.name} is {word}": third == code for code, word in words}
            last = round(1 / WIDTHS[1])  # a coarse grid of squares, numbered from 0 on each side
            ours, theirs = (np.rint(cells[i] * last / cells[i].max()) for i in (along, other))
            squares, square = np.unique(ours * (last + 1) + theirs, return_inverse=True)
            ours, theirs = np.divmod(squares.astype(int), last + 1)
            drawn, among = terms(square, along, other), f" on a slant across {axis.name}"
            for place in (ours + theirs, ours + last - theirs):
                yield _View(along, 2 * last + 1, square, place, drawn, among, slanted=True)
        for where, rows in parts.items():
            if rows.any():
                yield whole._replace(among=f" where {where}", rows=rows)


def _cell_edges(values: np.ndarray) -> np.ndarray:
    """Return quantiles of the values, in which a mass at one point counts for one cell at most."""
    distinct, counts = np.unique(values, return_counts=True)
    totals = np.minimum(counts, math.ceil(len(values) / CELLS)).cumsum()
    return np.unique(distinct[np.searchsorted(totals, np.linspace(0, totals[-1], CELLS + 1))])


@lru_cache(maxsize=8)
def _shapes(cells: int) -> Shapes:
    """Return bumps and ramps one standard deviation apart, and steps half a cell apart."""
    place = np.linspace(0, 1, cells)
    centre = np.concatenate([np.linspace(0, 1, round(1 / width) + 1) for width in WIDTHS])
    width = np.repeat(WIDTHS, [round(1 / width) + 1 for width in WIDTHS])
    distance = (place[:, None] - centre) / width
    jump = np.arange(0, cells - 1, 0.5)  # one in the middle of a cell raises half of its rows
    steps = (np.arange(cells)[:, None] - jump).clip(0, 1)
    return Shapes(
        np.r_[centre, centre, jump / (cells - 1)],
        np.r_[width, width, np.zeros(len(jump))],
        np.c_[np.exp(-(distance**2) / 2), special.ndtr(distance), steps],
        np.exp(-(((place[:, None] - place) / WIDTHS[0]) ** 2) / 2),
    )


class _Rows(NamedTuple):
    residual: np.ndarray
    weight: np.ndarray
    cluster: np.ndarray
    cell: np.ndarray


def _select(rows: _Rows, view: _View, needed: np.ndarray) -> list[tuple[int, float]]:
    """Add to the view's terms the best shape that passes its threshold, until none does.

    Returns each added shape's number and squared t-ratio.
    """
    weight = np.bincount(rows.cell, rows.weight, len(view.place))
    totals = np.bincount(rows.cell, rows.residual, len(view.place))
    root, rest = np.sqrt(weight), _shapes(view.places).values[view.place]
    # From here on, this is the part of each shape that the model cannot draw yet.
    rest -= view.terms @ (np.linalg.pinv(root[:, None] * view.terms, rcond=1e-10) * root @ rest)
    added: dict[int, np.ndarray] = {}
    while len(added) < MAX_SHAPES:
        size, squares = weight @ rest**2, (totals @ rest) ** 2
        robust, smooth = _variances(rows, view, rest)
        passes = (squares > needed * robust) & (size > 1e-12 * weight.sum())
        if not passes.any():
            break
        # Rivals are ranked by the smooth variance, since noise in the other would pick the winner.
        best = int(np.where(passes, squares / smooth - needed, -np.inf).argmax())
        added[best] = shape = rest[:, best].copy()
        fitted = shape * (totals @ shape) / size[best]
        rows = rows._replace(residual=rows.residual - rows.weight * fitted[rows.cell])
        rest -= np.outer(shape, (weight * shape) @ rest / size[best])
    if not added:
        return []
    # Until they were all taken out, the bends passed for noise and held each other's ratio down.
    found = np.column_stack(list(added.values()))
    return list(zip(added, (totals @ found) ** 2 / _variances(rows, view, found)[0]))


def _variances(rows: _Rows, view: _View, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two variances of the sum of each shape (cells, shapes) times the residuals.

    The first is robust to clusters and to unequal noise. The second takes the rows as independent,
    with noise that changes slowly. It is also a floor for the first: skewed noise or a rare event
    leaves stretches of small residuals with one sign, which would otherwise look like a bend.
    """
    cells, squared = len(shapes), shapes**2
    squares = np.bincount(rows.cell, rows.residual**2, cells)
    if np.bincount(rows.cluster).max() == 1:
        robust = squares @ squared
    else:
        shape = rows.cluster.max() + 1, cells
        by_cluster = sparse.csr_array((rows.residual, (rows.cluster, rows.cell)), shape=shape)
        robust = (shapes * ((by_cluster.T @ by_cluster).toarray() @ shapes)).sum(0)
    counts, nearby = np.bincount(rows.cell, minlength=cells), _shapes(view.places).nearby
    near, count = (nearby @ np.bincount(view.place, x, view.places) for x in (squares, counts))
    smooth = ((counts * (near / count)[view.place]) @ squared).clip(min=1e-100)
    return np.maximum(robust, smooth), smooth
