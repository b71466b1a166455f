"""Hold the basis terms at every row, without most of the zeros.

A B-spline is zero outside a few knots, and the rows are sorted. So a block of neighbouring rows
has only a few terms that are not zero, and neither time nor memory need grow with the knots.

Shapes: k terms, n rows, and at most w terms in a block. Small data make one block, and w is k.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from madml._basis.basis import Basis

BLOCK_ROWS = 2**13

# A matrix (k, n) as a function: given loadings (m, k) and some rows, it returns their product.
Rest = Callable[[np.ndarray, slice], np.ndarray]


@dataclass(frozen=True)
class Terms:
    """A (k, n) matrix that is zero wherever the terms are: they themselves, or a multiple.

    It may also have a `rest`, which `part` and `times` add and the other methods leave out.
    """

    size: int
    ends: np.ndarray  # (blocks + 1,) the rows between which the blocks lie
    numbers: np.ndarray  # (blocks, w) the terms that each block holds
    values: np.ndarray  # (w, n)
    rest: Rest | None = None

    @classmethod
    def evaluate(cls, basis: Basis, points: np.ndarray) -> "Terms":
        """Return the terms as weights. Rounding error can take one below zero, which is undone."""
        cuts = range(BLOCK_ROWS, len(points), BLOCK_ROWS)
        left = [(part, *basis.nonzero_terms(part)) for part in np.split(points, cuts)][::-1]
        # Where a small arm crosses the range in few rows, blocks are halved until they are narrow.
        limit, blocks = np.median([len(used) for _, used, _ in left]) + 2, []
        while left:
            part, used, found = left.pop()
            if len(used) <= limit or len(part) == 1:
                blocks.append((used, found))
            else:
                left += [(x, *basis.nonzero_terms(x)) for x in np.array_split(part, 2)[::-1]]
        ends = np.cumsum([0, *(len(found) for _, found in blocks)])
        values, numbers = np.zeros((max(len(used) for used, _ in blocks), len(points))), []
        for first, (used, found) in zip(ends, blocks):
            values[: len(used), first : first + len(found)] = found.T.clip(min=0)
            numbers.append(np.r_[used, np.delete(np.arange(basis.size), used)][: len(values)])
        return cls(basis.size, ends, np.array(numbers), values)

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Terms":
        """Hold any matrix, as one block."""
        return cls(len(matrix), np.r_[0, matrix.shape[1]], np.arange(len(matrix))[None], matrix)

    def __iter__(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each block's rows, and the numbers of its terms."""
        return zip((slice(*ends) for ends in pairwise(self.ends.tolist())), self.numbers)

    def __mul__(self, factor: np.ndarray) -> "Terms":
        """Multiply by a number for each row (n,) or, with no rest, for each entry (w, n)."""
        rest = self.rest
        scaled = rest and (lambda loadings, rows: rest(loadings, rows) * factor[rows])
        return replace(self, values=self.values * factor, rest=scaled)

    def __add__(self, values: np.ndarray) -> "Terms":
        return replace(self, values=self.values + values)

    def with_rest(self, rest: Rest) -> "Terms":
        """Add a matrix that lacks the zeros. If every term is held anyway, it is built at once."""
        if len(self.values) < self.size:
            return replace(self, rest=rest)
        return self + np.hstack([rest(np.eye(self.size)[j], rows) for rows, j in self])

    def pack(self, matrix: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Lay out like `values` a matrix (k or 1, some rows), with zeros for the other rows."""
        padded = np.zeros((len(matrix), self.ends[-1]))
        padded[:, rows] = matrix
        return padded if len(matrix) == 1 else np.hstack([padded[j, part] for part, j in self])

    def at(self, rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers of the terms that some rows may have, and their values there."""
        if np.array_equal(self.numbers, [range(self.size)]):  # as in small data
            return self.numbers[0], self.values[:, rows].copy()
        rows = np.arange(*rows.indices(self.ends[-1])) if isinstance(rows, slice) else rows
        block = self.ends.searchsorted(rows, side="right") - 1
        numbers = np.unique(self.numbers[np.flatnonzero(np.bincount(block))])
        values = np.zeros((len(numbers), len(rows)))
        places = numbers.searchsorted(self.numbers)[block].T
        np.put_along_axis(values, places, self.values[:, rows], 0)
        return numbers, values

    def whole(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return all k terms at some rows."""
        numbers, values = self.at(rows)
        matrix = np.zeros((self.size, values.shape[1]))
        matrix[numbers] = values
        return matrix

    def places(self, term: int) -> np.ndarray:
        """Return where `values.flat` holds one term, leaving out its zeros."""
        found = [np.arange(0)]
        for block, slot in np.argwhere(self.numbers == term):
            first, last = slot * self.ends[-1] + self.ends[block : block + 2]
            found.append(first + np.flatnonzero(self.values.ravel()[first:last]))
        return np.concatenate(found)

    def reduce(self, values: np.ndarray, operation: Any = np.add, start: float = 0) -> np.ndarray:
        """Add up, or otherwise reduce, an array like `values` over the rows of each term (k,)."""
        totals = np.full(self.size, float(start))
        by_block = operation.reduceat(values, self.ends[:-1], axis=1, dtype=float)
        operation.at(totals, self.numbers, by_block.T)
        return totals

    def moments(self, values: np.ndarray) -> np.ndarray:
        """Return `self @ values.T`: (k, m) for values (m, n), or (k,) for (n,)."""
        totals = np.zeros((self.size, *values.shape[:-1]))
        for rows, numbers in self:
            totals[numbers] += self.values[:, rows] @ values[..., rows].T
        return totals

    def gram(self, weight: np.ndarray) -> np.ndarray:
        """Return the weighted sum of p p' over the rows (k, k)."""
        gram = np.zeros((self.size, self.size))
        for rows, numbers in self:
            part = self.values[:, rows]
            gram[np.ix_(numbers, numbers)] += (part * weight[rows]) @ part.T
        return gram

    def effective_rows(self) -> np.ndarray:
        """Return Kish's effective sample size under each term (k,)."""
        squares = self.reduce(self.values**2).clip(min=np.finfo(float).tiny)
        return self.reduce(self.values) ** 2 / squares

    def part(self, loadings: np.ndarray, rows: slice, numbers: np.ndarray) -> np.ndarray:
        """Return one block's columns of `loadings @ self`."""
        product = loadings[..., numbers] @ self.values[:, rows]
        if self.rest is not None:
            product += self.rest(loadings, rows)
        return product

    def times(self, loadings: np.ndarray) -> np.ndarray:
        """Return `loadings @ self`: (m, n) for loadings (m, k), or (n,) for (k,)."""
        return np.concatenate([self.part(loadings, *block) for block in self], -1)
