"""Rank pairs of a parent feature and a variable by a rough test, so that few need an exact one.

Shapes: p parents, v variables, n rows. Single precision is enough for a ranking.
"""

from collections.abc import Iterator

import numpy as np

from madml._default.features import TIE, Feature, Variables


class Screen:
    """Scores pairs by a squared t-ratio, and remembers what the next round can use again."""

    def __init__(self, variables: Variables, chosen: np.ndarray) -> None:
        self.variables, self.chosen = variables, chosen
        blocks = [variables[variable].probes for variable in chosen]
        self._probes = np.vstack(blocks)
        self._squared_probes = self._probes**2
        self._starts = np.cumsum([0, *map(len, blocks[:-1])])
        self._ranks = np.vstack([variables[v].shaped("rank") for v in chosen], dtype=np.float32)
        self._root = np.zeros(0)
        # Each parent's weighted column, and its sum of squares with each probe.
        self._parents: dict[Feature, tuple[np.ndarray, np.ndarray]] = {}

    def weigh_rows(self, root: np.ndarray) -> None:
        """Set the roots of the rows' weights. Least squares never changes them; log odds do."""
        root = root.astype(np.float32)
        if np.array_equal(root, self._root):
            return
        self._root, self._parents = root, {}
        self._weighted_ranks = self._ranks * root**0.5
        squares = self._weighted_ranks**2
        self._crossed_sizes = squares @ squares.T + 1e-3

    def with_parents(
        self, parents: list[Feature], residual: np.ndarray, noise: float
    ) -> np.ndarray:
        """Score each parent times each variable, as (p, v): its line, or all its probes at once."""
        if new := [parent for parent in parents if parent not in self._parents]:
            made = np.array([self.variables.column(x) for x in new], dtype=np.float32) * self._root
            self._parents |= zip(new, zip(made, made**2 @ self._squared_probes.T + 1e-3))
        self._parents = {parent: self._parents[parent] for parent in parents}
        columns, sizes = map(np.array, zip(*self._parents.values()))
        products = (columns * residual.astype(np.float32)) @ self._probes.T
        ratios = products**2 / sizes / noise
        together = np.add.reduceat(ratios - 1, self._starts, axis=1)
        return np.maximum(ratios[:, self._starts], together)

    def crossed(self, residual: np.ndarray, noise: float) -> np.ndarray:
        """Score the product of each two variables' ranks, as the upper triangle of (v, v)."""
        ranks = self._weighted_ranks
        products = (ranks * residual.astype(np.float32)) @ ranks.T
        return np.triu(products, 1) ** 2 / self._crossed_sizes / noise


def leading(promise: np.ndarray, count: int) -> Iterator[tuple[int, int]]:
    """Yield the places of the largest squared t-ratios.

    Rounding error must not order them, or the machine would choose what is learned. So a slight
    tilt breaks ties, and those that are all but zero, as for a line that the model holds, are tied.
    """
    steps = np.arange(promise.size) * 0.618034
    settled = np.where(np.abs(promise) < TIE, TIE, promise)
    order = -settled.ravel() * (1 + 1e-2 * (steps - np.floor(steps)))
    count = min(count, len(order))
    best = np.flatnonzero(order <= np.partition(order, count - 1)[count - 1])
    for place in best[np.argsort(order[best], kind="stable")[:count]]:
        yield divmod(int(place), promise.shape[1])
