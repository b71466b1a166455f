"""Turn the controls into a standardised design matrix, in an order that their values decide."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from madml._columns.table import BLOCK
from madml._errors import Message, listing, note, require_design_fits
from madml._sample.fingerprints import control_fingerprints
from madml._sample.request import Request
from madml._sample.rows import Rows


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


def raw_controls(request: Request, rows: Rows, order: np.ndarray) -> Controls:
    """Return `by`, the listed controls and a formula's as they come, with the rows in `order`."""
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
    sources, places = (*map(str, columns), *expansion.pieces, *indicators), np.arange(len(names))
    is_by = np.isin(places, [place for place, name in enumerate(columns) if name in request.by])
    return Controls(matrix, (*names,), places, np.ones(len(names)), is_by, sources, request.scaling)


def tidy_controls(
    raw: Controls, order: np.ndarray, weight: np.ndarray, outcome: np.ndarray
) -> tuple[Controls, list[Message]]:
    """Standardise and sort the raw controls in place, without the constants and the duplicates."""
    matrix, controls_only, names, messages = raw.matrix, raw.matrix[1:], raw.names, []
    # Fixed, and tied to each row's place in the table: it only finds duplicate columns.
    probes = np.random.default_rng(0).standard_normal((2, len(order))).take(order, axis=1)
    prints = np.zeros((len(names), 2))
    varies = np.zeros(len(names), dtype=bool)
    step = max(1, BLOCK // len(order))
    for first in range(0, len(names), step):
        part = slice(first, first + step)
        varies[part] = _standardise(controls_only[part], weight)
        prints[part] = np.einsum("dn,pn->dp", controls_only[part], probes) / np.sqrt(len(order))

    prints *= np.where(prints[:, :1] < 0, -1.0, 1.0)
    kept, twins = _distinct(prints, varies, raw.is_by)
    fingerprints = control_fingerprints(controls_only, kept, outcome)
    ranked = np.argsort(np.abs(fingerprints))
    kept, signs = kept[ranked], np.where(fingerprints[ranked] < 0, -1.0, 1.0)
    step = max(1, BLOCK // len(matrix))
    for first in range(0, len(order), step):
        part = slice(first, first + step)
        controls_only[: len(kept), part] = controls_only[kept, part] * signs[:, None]
    matrix = matrix[: 1 + len(kept)]

    if not varies.all():
        constants = listing(repr(name) for name, flag in zip(names, varies) if not flag)
        messages.append(note(f"Dropped constant controls: {constants}."))
    # Two dummies of one binary column always mirror each other; that is not news.
    repeats = [
        f"{names[twin]!r} (same as {names[original]!r})"
        for twin, original in twins
        if names[twin].split("[")[0] != names[original].split("[")[0]
    ]
    if repeats:
        messages.append(note(f"Dropped duplicate controls: {listing(repeats)}."))
    named, behind = (tuple(each[index] for index in kept) for each in (names, raw.sources))
    described = named, np.argsort(kept), signs, raw.is_by[kept], behind, raw.scaling
    return Controls(matrix, *described), messages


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
