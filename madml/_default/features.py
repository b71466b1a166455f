"""The features that a search can learn, and the best shape for one of their factors.

A feature is a product of factors, and a factor is a simple function of one variable: a line, a
square, a rank, or a step or a bend at one of its percentiles. See "Search" in docs/method.md.

Shapes: d variables, n rows, s columns already in a model.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

SMOOTH = ("line", "square", "rank")
MIRRORS = {"above": "below", "below": "above", "rise": "fall", "fall": "rise"}
PERCENTILES = np.arange(100) / 100
MIN_ROWS = 10  # on which a step or a bend is not zero
PAIRED = 16  # among many controls, how many are searched for the sake of their best product
MOST_PRODUCTS = 2e11  # rows times controls squared, up to which every pair of controls is tried
# Values this close, in standard deviations, count as equal, and so do gains that differ by this
# share. It is far above rounding error, so neither the machine nor a file's precision breaks a tie.
TIE = 1e-5


class Factor(NamedTuple):
    """A step is "above" or "below" its knot. A bend is a "rise" after it or a "fall" before it."""

    variable: int
    shape: str
    knot: float = 0.0


Feature = tuple[Factor, ...]


class Variable:
    """One variable on the rows that are learned from, cut into bins at its percentiles."""

    def __init__(self, values: np.ndarray) -> None:
        self.values, order = values.astype(float), values.argsort()
        ordered = self.values[order]
        knots = ordered[(PERCENTILES * len(values)).astype(int)]
        repeated = np.concatenate([[False], knots[1:] - knots[:-1] <= TIE])
        self.knots = knots[~repeated & (knots < ordered[-1] - TIE)]
        ends = np.concatenate([[0], ordered.searchsorted(self.knots + TIE), [len(values)]])
        self.counts = counts = ends[1:] - ends[:-1]
        self.bins = np.empty(len(values), dtype=np.intp)
        self.bins[order] = np.arange(len(counts)).repeat(counts)
        self.binary = len(counts) == 1 or ordered[counts[0]] > ordered[-1] - TIE
        self.ranks = (ends[1:] - counts / 2) / len(values) - 0.5  # of each bin, centred

    def shaped(self, shape: str, knot: float = 0.0, values: np.ndarray | None = None) -> np.ndarray:
        """Evaluate a factor on the variable's own values, or on others."""
        x = self.values if values is None else values
        if shape == "rank":
            bins = self.bins if values is None else (self.knots + TIE).searchsorted(x)
            return self.ranks.take(bins)
        if shape in SMOOTH:
            return x if shape == "line" else x * x
        side = x > knot + TIE if shape in ("above", "rise") else x <= knot + TIE
        return side * (1.0 if shape in ("above", "below") else x - knot)

    @cached_property
    def probes(self) -> np.ndarray:
        """A few orthonormal curves, the line first, that most shapes correlate with."""
        line, shares = self.values - self.values.mean(), self.counts / len(self.bins)
        if self.binary:
            return (line[None] / (np.sqrt(line @ line / len(line)) or 1)).astype(np.float32)
        waves = np.cos(np.pi * np.arange(1, 4)[:, None] * (self.ranks + 0.5))
        # All but the line are constant within a bin, so they are made orthogonal bin by bin.
        sums = np.bincount(self.bins, line, len(shares))
        by_bin = np.array([sums / self.counts.clip(1), *waves, self.ranks < -0.4, self.ranks > 0.4])
        by_bin -= (by_bin @ shares)[:, None]
        gram = (by_bin * shares) @ by_bin.T
        gram[0, 0] = line @ line / len(line)
        # With the ridge, a curve that repeats earlier ones comes out near zero, and is dropped.
        mix = np.linalg.inv(np.linalg.cholesky(gram + 1e-9 * np.eye(len(gram))))
        mix = mix[(mix @ gram * mix).sum(1) > 0.5]
        steps = (mix[:, 1:] @ by_bin[1:]).take(self.bins, axis=1)
        return (steps + mix[:, :1] * line).astype(np.float32)

    def best_shape(
        self, parent: np.ndarray, model: np.ndarray, residual: np.ndarray
    ) -> tuple[str, float, float]:
        """Return the shape and knot whose product with `parent` most lowers the squared residual.

        The fall is returned too. `model` (n, s) has orthonormal columns. Running sums over the
        bins score every knot at once.
        """
        rows = np.flatnonzero(parent != 0)  # often a small share, as under a step or in one arm
        x, bins, count = self.values[rows], self.bins[rows], len(self.knots) + 1
        # This matrix sums parent, parent x and parent x^2, each times a column, within each bin.
        entries, places = np.empty((len(rows), 3)), np.empty((len(rows), 3), dtype=np.int32)
        for power in range(3):
            entries[:, power] = entries[:, power - 1] * x if power else parent[rows]
            places[:, power] = bins + power * count
        starts = np.zeros(len(parent) + 1, dtype=np.int32)
        starts[rows + 1] = 3
        starts.cumsum(out=starts)
        size = (3 * count, len(parent))
        binner = sparse.csc_array((entries.ravel(), places.ravel(), starts), size)
        binned = np.column_stack([binner @ model, binner @ residual])
        level, slope, curve = binned.reshape(3, count, -1)
        moments = np.vstack([np.bincount(bins, None, count), (binner @ parent).reshape(3, -1)]).T

        sizes = [moments[:, 3].sum(), entries[:, 2] @ entries[:, 2], self.ranks**2 @ moments[:, 1]]
        products = {"smooth": np.array([slope.sum(0), curve.sum(0), self.ranks @ level])}
        squares = {"smooth": np.array(sizes)}
        lower = [part.cumsum(0) for part in (level, slope, moments)]
        for step, bend in (("above", "rise"), ("below", "fall")):
            flat, tilted, sums = (s[-1] - s[:-1] if step == "above" else s[:-1] for s in lower)
            enough = sums[:, 0] >= MIN_ROWS
            products[step], squares[step] = flat, enough * sums[:, 1]
            products[bend] = tilted - self.knots[:, None] * flat
            squares[bend] = sums[:, 3] - 2 * self.knots * sums[:, 2] + self.knots**2 * sums[:, 1]
            squares[bend] *= enough & (not self.binary)
        squares["smooth"] *= not self.binary

        product, square = np.vstack(list(products.values())), np.hstack(list(squares.values()))
        novel = square - np.einsum("cs,cs->c", product[:, :-1], product[:, :-1])
        gain = product[:, -1] ** 2 / np.where(novel > 1e-5 * np.abs(square) + 1e-9, novel, np.inf)
        # Several shapes can give one model. The first wins, so that rounding error never decides.
        best = int(np.argmax(gain >= (1 - TIE) * gain.max()))
        if best < len(SMOOTH):
            return SMOOTH[best], 0.0, gain[best]
        shape, knot = divmod(best - len(SMOOTH), len(self.knots))
        return list(products)[1 + shape], float(self.knots[knot]), gain[best]


class Variables:
    """The controls on the rows that are learned from, and last an indicator of one arm."""

    def __init__(self, controls: np.ndarray, marker: np.ndarray) -> None:
        self.matrix = np.vstack([controls, marker], dtype=np.float32)
        self.marker = len(controls)
        self.pairs_are_affordable = controls.size * len(controls) <= MOST_PRODUCTS
        self._made: dict[int, Variable] = {}

    def __getitem__(self, index: int) -> Variable:
        if index not in self._made:
            self._made[index] = Variable(self.matrix[index])
        return self._made[index]

    def column(self, feature: Feature, controls: np.ndarray | None = None) -> np.ndarray:
        """Evaluate a feature here, or on the same `controls` (d, rows) for other rows."""
        column = np.ones((self.matrix if controls is None else controls).shape[1])
        for variable, shape, knot in feature:
            values = None if controls is None else controls[variable]
            column *= self[variable].shaped(shape, knot, values)
        return column

    def of_controls(self, feature: Feature) -> Feature:
        """Return the feature without its arm indicator."""
        return tuple(factor for factor in feature if factor.variable != self.marker)

    def is_linear(self, feature: Feature) -> bool:
        """Say whether a linear model in each arm already holds the feature."""
        factors = self.of_controls(feature)
        straight = (f.shape == "line" or self[f.variable].binary for f in factors)
        return len(factors) < 2 and all(straight)

    def most_related(self, score: np.ndarray, count: int) -> np.ndarray:
        """Return the controls whose level, or distance from the mean, best tracks `score`.

        A few more are those whose products do, since neither factor need show anything alone.
        """
        if self.marker <= count:
            return np.arange(self.marker)
        levels, score = self.matrix[:-1].clip(-3, 3), score.astype(np.float32)
        alone, paired = np.zeros((2, self.marker))
        for first in range(0, self.marker, 256):
            block = slice(first, first + 256)
            for curve in (levels[block], np.abs(levels[block])):
                curve = curve - curve.mean(1, keepdims=True)
                alone[block] += (curve @ score) ** 2 / (np.einsum("dn,dn->d", curve, curve) + 1e-6)
            if self.pairs_are_affordable:
                pairs = np.abs(np.triu((levels[block] * score) @ levels[first:].T, 1))
                paired[block] = np.maximum(paired[block], pairs.max(1))
                paired[first:] = np.maximum(paired[first:], pairs.max(0))
        best = np.argsort(-paired, kind="stable")[: PAIRED * self.pairs_are_affordable]
        return np.union1d(np.argsort(-alone, kind="stable")[:count], best)
