"""Turn the controls into a standardised design matrix, in an order that their values decide.

On the way, `OverlapCheck` looks, one control at a time, for rows that have no counterpart in an arm
that they need. The effect on everyone needs both arms to reach every row. The effect on the treated
needs only the control arm to reach the treated rows, and the effect on the controls mirrors it.
"""

from dataclasses import dataclass, field
from itertools import chain, groupby

import numpy as np

from madml._basis.terms import Terms
from madml._columns.table import BLOCK
from madml._errors import Message, OverlapError, listing, require_design_fits
from madml._sample.arms import modelled_arms
from madml._sample.fingerprints import control_fingerprints
from madml._sample.request import Request
from madml._sample.rows import Rows

# Rows in one-armed categories earn a warning if being wrong about them by one standard deviation
# of the outcome would move an estimate by this many standard errors,
MOVES = 0.5
# or if one category holds more than a handful of rows and this share of the population.
HANDFUL, NOTABLE_SHARE = 3, 0.005


@dataclass(frozen=True)
class Controls:
    """The design matrix Z. For the lassos alone, `with_predictions` may add to it."""

    matrix: np.ndarray  # (1 + controls, rows): the intercept, then a row a control
    names: tuple[str, ...]  # of the controls, in the matrix's order
    as_given: np.ndarray  # (listed controls,) the order that restores the user's
    signs: np.ndarray  # (controls,) -1 where the matrix holds a control's negative
    is_by: np.ndarray  # (controls,)
    sources: tuple[str, ...]  # the column, or the piece of a formula, behind each control
    scaling: str

    @property
    def scaled(self) -> np.ndarray:
        """The matrix under the user's `scaling`, which only the lassos and own learners heed."""
        if self.scaling == "standard":
            return self.matrix
        raw = self.matrix[1:] * self.signs[:, None]
        raw -= raw.min(1, keepdims=True)
        return np.vstack([self.matrix[:1], raw / raw.max(1, keepdims=True)])


def build_controls(
    request: Request, rows: Rows, order: np.ndarray, overlap: "OverlapCheck"
) -> tuple[Controls, list[Message]]:
    """Build the matrix of `by`, the listed controls and a formula's, with its rows in `order`."""
    matrix, names, sources, from_by = _expand(request, rows, order)
    controls_only, weight = matrix[1:], overlap.weight
    for source, group in groupby(range(len(names)), sources.__getitem__):
        first, *rest = group
        if rest and names[first].endswith("]") and "]:" not in names[first]:
            overlap.refuse_separating_category(controls_only[first : rest[-1] + 1], source)
    # Fixed, and tied to each row's place in the table: it only finds duplicate columns.
    probes = np.random.default_rng(0).standard_normal((2, len(order))).take(order, axis=1)
    prints = np.zeros((len(names), 2))
    varies = np.zeros(len(names), dtype=bool)
    step = max(1, BLOCK // len(order))
    for first in range(0, len(names), step):
        part = slice(first, first + step)
        overlap.inspect(controls_only[part], names[part])
        varies[part] = _standardise(controls_only[part], weight)
        prints[part] = np.einsum("dn,pn->dp", controls_only[part], probes) / np.sqrt(len(order))

    prints *= np.where(prints[:, :1] < 0, -1.0, 1.0)
    kept, twins = _distinct(prints, varies, from_by)
    fingerprints = control_fingerprints(controls_only, kept, overlap.outcome)
    signs = np.ones(len(names))
    signs[kept[fingerprints < 0]] = -1
    kept = kept[np.argsort(np.abs(fingerprints))]
    step = max(1, BLOCK // len(matrix))
    for first in range(0, len(order), step):
        part = slice(first, first + step)
        controls_only[: len(kept), part] = controls_only[kept, part] * signs[kept, None]
    matrix = matrix[: 1 + len(kept)]

    messages = overlap.verdict()
    if not varies.all():
        constants = listing(repr(name) for name, flag in zip(names, varies) if not flag)
        messages.append(Message("note", f"Dropped constant controls: {constants}."))
    # Two dummies of one binary column always mirror each other; that is not news.
    repeats = [
        f"{names[twin]!r} (same as {names[original]!r})"
        for twin, original in twins
        if names[twin].split("[")[0] != names[original].split("[")[0]
    ]
    if repeats:
        messages.append(Message("note", f"Dropped duplicate controls: {listing(repeats)}."))
    named, behind = (tuple(each[index] for index in kept) for each in (names, sources))
    described = named, np.argsort(kept), signs[kept], from_by[kept], behind, request.scaling
    return Controls(matrix, *described), messages


def _expand(
    request: Request, rows: Rows, order: np.ndarray
) -> tuple[np.ndarray, list[str], list[str], np.ndarray]:
    """Return the raw matrix below a row of ones, its names and sources, and which are `by`."""
    table, expansion = rows.table, rows.expansion
    numeric, other = table.split_by_kind(list(dict.fromkeys([*request.by, *request.listed])))
    categories = {name: table.categories(name) for name in other}
    names, columns = [str(name) for name in numeric], numeric.copy()
    for name, values in categories.items():
        names += [f"{name}[{level}]" for level in values.categories]
        columns += [name] * len(values.categories)
    indicators = [f"{name} is missing" for name in rows.gaps]
    names += expansion.names + indicators
    require_design_fits(len(order), len(names))

    matrix = np.ones((1 + len(names), len(order)))
    for positions, block in table.blocks(numeric):
        np.take(block, order, axis=1, out=matrix[1:][positions], mode="clip")
    dummies = (x.codes == level for x in categories.values() for level in range(len(x.categories)))
    others = chain(dummies, expansion.values, rows.gaps.values())
    for row, values in zip(matrix[1 + len(numeric) :], others):
        row[:] = values[order]
    from_by = np.zeros(len(names), dtype=bool)
    from_by[: len(columns)] = [name in request.by for name in columns]
    return matrix, names, [*map(str, columns), *expansion.pieces, *indicators], from_by


def _standardise(block: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Centre and scale each row of `block` in place, and say which ones vary."""
    block /= np.maximum(np.abs(block).max(1, keepdims=True), np.finfo(float).tiny)
    block -= np.einsum("dn,n->d", block, weight)[:, None]
    spread = np.sqrt(np.einsum("dn,dn,n->d", block, block, weight))
    varies = np.ptp(block, axis=1) > 1e-14  # anything smaller is rounding error
    block *= np.divide(1, spread, out=np.zeros_like(spread), where=varies)[:, None]
    return varies


def _distinct(
    prints: np.ndarray, varies: np.ndarray, from_by: np.ndarray
) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """Return the varying controls without duplicates, and pair each of those with the one kept."""
    ranked = np.flatnonzero(varies)[np.argsort(prints[varies, 0])]
    new = np.abs(np.diff(prints[ranked], axis=0)).max(1, initial=0) > 1e-7
    kept, twins = [], []
    for group in np.split(ranked, np.flatnonzero(new) + 1) if len(ranked) else []:
        first, *rest = sorted(group, key=lambda index: (not from_by[index], index))
        kept.append(first)
        twins += [(index, first) for index in rest]
    return np.array(kept, dtype=int), twins


@dataclass
class OverlapCheck:
    """Collects findings over blocks of controls. Rows are sorted by `arm`."""

    arm: np.ndarray
    weight: np.ndarray
    terms: Terms
    outcome: np.ndarray  # standardised
    target: str
    randomised: bool  # the chances are known, so a one-armed value is bad luck and does no harm
    serious: list[str] = field(default_factory=list)
    rare: list[str] = field(default_factory=list)
    lacking: set[int] = field(default_factory=set)  # arms that fail to reach some rows

    def __post_init__(self) -> None:
        first, second = np.searchsorted(self.arm, (1, 2))
        self.compared = slice(0, first), slice(first, second)
        self.population = {"control": self.compared[0], "treated": self.compared[1]}.get(
            self.target, slice(0, len(self.arm))
        )
        # For each arm, the rows of the rare categories that it lacks.
        self.stranded = np.zeros((2, len(self.arm)), dtype=bool)

    def refuse_separating_category(self, dummies: np.ndarray, name: str) -> None:
        """Catch a categorical control that separates the arms though none of its dummies does."""
        in_both = np.all([dummies[:, rows].any(1) for rows in self.compared], axis=0)
        if not in_both.any() and dummies[:, : self.compared[1].stop].any(0).all():
            raise _separation_error(name)

    def inspect(self, raw: np.ndarray, names: list[str]) -> None:
        """Refuse a control that separates the arms, and remember those that partly do."""
        low = np.array([raw[:, rows].min(1) for rows in self.compared])
        high = np.array([raw[:, rows].max(1) for rows in self.compared])
        for index in np.flatnonzero(low.max(0) > high.min(0))[:1]:
            raise _separation_error(names[index])
        if self.target == "overlap" or self.randomised:
            return
        needed = list(modelled_arms(self.target))
        values = raw[:, self.population]
        outside = (values < low[needed].max(0)[:, None]) | (values > high[needed].min(0)[:, None])
        counts = outside.sum(1)
        # By chance alone about 2 / m of the rows fall outside the range of an arm of m rows.
        smaller = min(self.compared[arm].stop - self.compared[arm].start for arm in needed)
        many = counts > max(0.1, 20 / smaller) * values.shape[1]
        weight = self.weight[self.population]
        for index in np.flatnonzero(many | ((counts > 0) & (low == high)[needed].any(0))):
            share = weight[outside[index]].sum() / weight.sum()
            serious = many[index] or (counts[index] > HANDFUL and share >= NOTABLE_SHARE)
            found = f"{names[index]!r} ({counts[index]:,} row{'s' * int(counts[index] > 1)})"
            (self.serious if serious else self.rare).append(found)
            for arm in needed:
                beyond = (values[index] < low[arm, index]) | (values[index] > high[arm, index])
                if not serious:
                    self.stranded[arm, self.population] |= beyond
                elif beyond.sum() > 0.1 * counts[index]:
                    self.lacking.add(arm)

    def verdict(self) -> list[Message]:
        """Word what the inspections found."""
        serious, rare = self.serious, self.rare
        moved = {arm for arm in (0, 1) if self._can_move_an_estimate(self.stranded[arm])}
        if moved:
            serious, rare = serious + rare, []
        messages = []
        if rare:
            text = (
                f"Some rare values occur in one arm only, in too few rows to move the estimates: "
                f"{listing(rare)}."
            )
            messages.append(Message("note", text))
        if serious:
            text = (
                f"Some values of these controls occur in one arm only: {listing(serious)}. The "
                "effect for those rows is extrapolated. Merge rare categories, drop the rows, or "
                f"{suggest_target(self.target, self.lacking | moved)}."
            )
            messages.append(Message("overlap", text))
        return messages

    def _can_move_an_estimate(self, stranded: np.ndarray) -> bool:
        if not stranded.any():
            return False
        weights, rows = self.terms * self.weight, np.arange(len(self.arm))
        # An estimate's error, in standard deviations of the outcome, under each basis term.
        error = np.sqrt(sum(1 / (weights * (self.arm == arm)).effective_rows() for arm in (0, 1)))
        stake = weights.moments(stranded * np.maximum(np.abs(self.outcome), 1))
        total = weights.moments(np.isin(rows, rows[self.population]))
        return bool((stake / total > MOVES * error).any())


def suggest_target(target: str, lacking: set[int]) -> str:
    """Word the target that is left when the arms in `lacking` fail to reach some rows."""
    if target == "all" and lacking == {1}:
        return 'ask for the effect on the treated, with target="treated"'
    if target == "all" and lacking == {0}:
        return 'ask for the effect on the controls, with target="control"'
    return 'ask for the effect where both arms occur, with target="overlap"'


def _separation_error(name: str) -> OverlapError:
    return OverlapError(
        f"The control {name!r} alone tells the treated rows from the others, so no row has a "
        "counterpart in the other arm. If it records the treatment or a consequence of it, leave "
        "it out. If it decides the treatment, this method cannot estimate the effect."
    )
