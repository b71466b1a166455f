"""Let the data add knots to the default basis, with enough to spare that the band covers.

The knots that minimise the error leave a bias about as large as the noise, and a band allows for
noise alone. So every departure from a quadratic that the signals suggest gets more knots than it
takes to draw it. They go only around that bend, which makes a false alarm cheap.

A variable with few values gets a term for each instead. There a false alarm is made cheap by
shrinking the effect back towards the smooth curve, as far as the evidence is weak.
"""

from itertools import pairwise

import numpy as np

from madml._basis.basis import Basis, Spline
from madml._basis.by_variables import COMFORTABLE_ROWS, rows_under
from madml._basis.terms import Terms
from madml._checks import misfit
from madml._checks.misfit import BEYOND_DOUBT, WIDTHS, Bend, PseudoOutcomes, Scan, scan
from madml._errors import MAX_TERMS
from madml._sample.sample import Sample

# In standard deviations of a shape: how far its knots reach to each side, a little past where a
# bump ends, and how far apart they are when its t-ratio is 3.
REACH = 3.5
SPACING = 1.1
# The knots of a long tail lie this many cells from its end.
TAIL_CELLS = (1, 2, 4, 8)
# A term whose variance the others inflate by more than this is as good as collinear with them.
MAX_INFLATION = 1e4
# A curve that probably bends may bend more than its knots can draw, so its errors grow by this.
WIDENING = 1.05


def choose_knots(start: Basis, pseudo: PseudoOutcomes) -> tuple[Basis, list[Bend]]:
    """Return the default basis with the knots that the signals call for, and their bends.

    If they call for none, the basis is `start` itself.
    """
    # A bend that the default knots half draw leaves little in their residuals, and yet biases
    # the curve. Against a quadratic all of it shows.
    scans = scan(without_knots(start), pseudo, start)
    share = 1.0  # of the knots that are wanted, cut until the terms are within their limit
    while True:
        refined = {index: _refine(x, scans[index], share) for index, x in start.splines.items()}
        if (wanted := start.replaced(refined)).size <= max(MAX_TERMS, start.size):
            break
        share *= 0.9
    return _shed_knots(start, wanted, pseudo), [x for found in scans.values() for x in found.bends]


def doubtful_steps(start: Basis, sample: Sample, bends: list[Bend]) -> np.ndarray | None:
    """Return maps (2, k, k) to what an effect should give up of its coefficients and its influence.

    What a term for each value adds to the smooth curve is taken as random. If a share s of it is
    signal, its posterior has s times its estimate, and s times its variance. With no such terms,
    return None.
    """
    span: np.ndarray = np.eye(1)  # the smooth curves' coefficients in the basis that is in use
    for old, new in zip(start.axes, sample.by.basis.axes):
        if isinstance(old, Spline) and isinstance(new, Spline) and old.degree > new.degree:
            span = np.kron(span, old.evaluate(new.knots))
        else:
            span = np.kron(span, np.eye(new.size))
    if len(span) <= len(span.T):
        return None
    weighted = span.T @ sample.gram
    steps = np.eye(len(span)) - span @ np.linalg.pinv(weighted @ span) @ weighted
    signal = max(0, *(1 - bend.needed / bend.squared_ratio for bend in bends))
    return np.multiply.outer([1 - signal, 1 - np.sqrt(signal)], steps)


def without_knots(basis: Basis) -> Basis:
    """Return the basis with one polynomial piece in each numeric variable."""
    pieces = {index: x.with_knots(x.degree, x.knots[[0, -1]]) for index, x in basis.splines.items()}
    return basis.replaced(pieces)


def _refine(axis: Spline, found: Scan, share: float) -> Spline:
    """Add this share of the knots that the bends want, or else give each value a term."""
    if not found.bends:
        return axis
    tail = _tail_knots(found)
    knots = np.union1d(_place(axis.knots, found, share), tail[: round(share * len(tail))])
    finer = axis.with_knots(axis.degree, knots)
    # With few values, a spline that has a term for every second one saves little and can still
    # miss a step. Straight lines between the values miss nothing.
    size = max(finer.size, axis.size + (share == 1))
    if size > axis.size and misfit.has_few_values(found.edges, size):
        return axis.with_knots(1, found.edges)
    return finer


def _place(knots: np.ndarray, found: Scan, share: float) -> np.ndarray:
    """Divide the gaps between the knots, to give each shape this share of the knots it wants."""
    place = np.linspace(0, 1, len(found.edges))
    middles = (place[1:] + place[:-1]) / 2
    wanted = np.zeros(len(middles))  # knots for each cell
    for bend in found.bends:
        width, ratio = max(bend.width, 1 / len(place)), np.sqrt(bend.squared_ratio)
        if bend.width == 0:  # no spline follows a jump, and crowded knots would hide the warning
            width, ratio = WIDTHS[0], 3
        # Bias grows with the t-ratio. It falls as the cube of the spacing on a smooth curve, but
        # only in proportion to it at a corner; the square lies between.
        spacing = SPACING * width * np.sqrt(3 / ratio)
        near = np.abs(middles - bend.centre) < REACH * width
        if bend.slanted:  # a diagonal is as long as the two sides together
            spacing, near = 2 * spacing, np.full(len(middles), True)
        wanted[near] = np.maximum(wanted[near], share / spacing / len(middles))
    # Count knots from the left, at the density that is wanted or else at the one that there is.
    old = np.interp(knots, found.edges, place)
    present = np.diff(np.interp(place, old, np.arange(len(knots))))
    counted = np.r_[0, np.maximum(present, wanted).cumsum()]
    new = [
        np.linspace(low, high, max(round(high - low), 1) + 1)[1:-1]
        for low, high in pairwise(np.interp(old, place, counted))
    ]
    cells = np.interp(np.concatenate(new), counted, np.arange(len(place)))
    nearest = np.rint(cells + 1e-9).astype(int)  # rounding error must not decide an exact half
    return np.union1d(knots, found.edges[nearest])


def _tail_knots(found: Scan) -> np.ndarray:
    """Return knots that fence off a long tail, if the curve is clearly not a quadratic.

    A tail is long if its last cell is longer than all the inner cells together. Its few rows would
    then steer the last piece of the spline, and bias it where most of that piece's rows are.
    """
    edges, steps = found.edges, np.array(TAIL_CELLS)
    if found.strongest.squared_ratio <= BEYOND_DOUBT or len(edges) <= 2 * steps.max():
        return np.zeros(0)
    long = np.diff(edges)[[0, -1]] > edges[-2] - edges[1]
    return np.c_[edges[steps], edges[-1 - steps]][:, long].ravel()


def _shed_knots(start: Basis, basis: Basis, pseudo: PseudoOutcomes) -> Basis:
    """Give up added knots, one at a time, until both arms can carry every new term."""
    while basis.size > start.size:
        rows = _effective_rows(basis, pseudo)
        thin = np.argsort(rows, kind="stable")[: (rows < COMFORTABLE_ROWS).sum()]
        fewer = next(filter(None, (_shed_under(start, basis, term) for term in thin)), None)
        if fewer is None:
            return basis
        basis = fewer
    return start


def _effective_rows(basis: Basis, pseudo: PseudoOutcomes) -> np.ndarray:
    """Return each term's effective rows in its thinner arm, or zero if the term is collinear."""
    terms = Terms.evaluate(basis, pseudo.points)
    counts, gram = rows_under(terms, pseudo.arm), terms.gram(np.ones(len(pseudo.arm)))
    size = np.sqrt(gram.diagonal()).clip(min=1e-100)
    inflation = np.linalg.inv(gram / np.outer(size, size) + 1e-10 * np.eye(basis.size)).diagonal()
    # A quadratic term tapers, so that evenly spread rows are worth 5 / 9 as many. Kish's own count
    # would bar the very knots that a tail needs, where the farthest rows outweigh the rest.
    worth = (5 / 9) ** sum(axis.degree > 1 for axis in basis.splines.values())
    return worth * counts.min(0) * (inflation < MAX_INFLATION)


def _shed_under(start: Basis, basis: Basis, term: int) -> Basis | None:
    """Take out the middle one of the added knots under a term, in the variable that has most."""
    own, added = np.unravel_index(term, [axis.size for axis in basis.axes]), {}
    for (index, axis), old in zip(basis.splines.items(), start.splines.values()):
        under = axis.knots[max(own[index] - axis.degree, 0) : own[index] + 2]
        # With a term for each value, only the ends are fixed.
        fixed = old.knots if old.degree == axis.degree else old.knots[[0, -1]]
        added[index] = axis, np.setdiff1d(under, fixed)
    index, (axis, knots) = max(added.items(), key=lambda item: len(item[1][1]))
    if not len(knots):
        return None
    fewer = np.setdiff1d(axis.knots, knots[len(knots) // 2])
    return basis.replaced({index: axis.with_knots(axis.degree, fewer)})
