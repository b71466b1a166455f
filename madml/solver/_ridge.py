"""Ridge regression in PyTorch, and its predictions for rows whose cluster it has not seen.

With regressors x, weights v and a diagonal ridge L, the coefficients are H^-1 sum v x y, where
H = sum v x x' + L. Leaving a cluster out changes them by a closed form, so nothing is refitted.

Shapes: n rows, s regressors, and g clusters of m rows.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vecdot

from madml._threads import share_out
from madml.solver._losses import Loss
from madml.solver._newton import hessians
from madml.solver._solve import MAX_STEPS, line_search, start_at

BLOCK = 2**21  # elements of the regressors that are held at a time
MOST_ROWS = 2**14  # at a time, so that a few regressors stay in the processor's cache
# Too small to move an estimate. It picks the shortest solution when regressors are collinear,
# and gives a row that a dummy fits exactly its true leave-one-out residual in place of 0 / 0.
TINY_RIDGE = 1e-8

Rows = slice | Tensor
# Some rows' regressors, and which of the s those are. The others are zero in these rows.
Part = tuple[Tensor, slice | Tensor]


class Regressors:
    """An (n, s) matrix. If it is too large to hold, `make` builds the rows that are asked for."""

    def __init__(self, make: Callable[[Rows], Part], rows: int, size: int) -> None:
        self.size, self.step, self.take = size, min(max(1, BLOCK // size), MOST_ROWS), make
        self.parts = [slice(first, first + self.step) for first in range(0, rows, self.step)]
        if rows * size <= BLOCK:
            whole, columns = make(slice(None))
            self.take = lambda part: (whole[part], columns)

    @classmethod
    def of(cls, matrix: Tensor, rows: Tensor) -> "Regressors":
        """Take some rows of a matrix."""
        return cls(lambda at: (matrix[rows[at]].double(), slice(None)), len(rows), len(matrix.T))

    def moments(self, values: Tensor) -> Tensor:
        """Return sum values * x over the rows, as (s,)."""
        total = values.new_zeros(self.size)
        for rows in self.parts:
            x, columns = self.take(rows)
            total[columns] += values[rows] @ x
        return total

    def predict(self, coef: Tensor) -> Tensor:
        """Return x' coef for each row, as (n,)."""
        return torch.cat([x @ coef[columns] for x, columns in map(self.take, self.parts)])


class Regression:
    """The part of a regression that does not depend on its response."""

    def __init__(self, regressors: Regressors, weight: Tensor, ridge: Tensor) -> None:
        self.regressors, self.weight = regressors, weight
        gram = torch.diag(ridge + TINY_RIDGE * weight.sum())
        for rows in regressors.parts:
            x, columns = regressors.take(rows)
            square = (columns[:, None], columns) if isinstance(columns, Tensor) else columns
            x = x * weight[rows, None].sqrt()
            # NumPy sees that the product is symmetric, and does half of the work.
            gram[square] += torch.from_numpy(x.numpy().T @ x.numpy()) if x.is_cpu else x.T @ x
        identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        # W with W'W = H^-1.
        self.whiten = torch.linalg.solve_triangular(
            torch.linalg.cholesky(gram), identity, upper=False
        )

    def solve(self, moments: Tensor) -> Tensor:
        """Return H^-1 moments."""
        return moments @ self.whiten.T @ self.whiten

    def coefficients(self, response: Tensor) -> Tensor:
        return self.solve(self.regressors.moments(self.weight * response))

    def balancing(self, imbalance: Tensor) -> Tensor:
        """Return what to add to some weights on the rows, whose moments of x lack `imbalance`.

        Adding u leaves an imbalance e. This u minimises sum u^2 / v + e' L^-1 e, so the ridge
        says how much imbalance is put up with for the sake of smaller weights.
        """
        return self.regressors.predict(self.solve(imbalance)).mul_(self.weight)

    def leave_one_out(
        self, response: Tensor, coef: Tensor, cluster: Tensor | None, *scenarios: Regressors
    ) -> Tensor:
        """Predict each row from a fit without its cluster, at each scenario's regressors.

        `coef` is the fit on all the rows. With no `cluster`, each row is its own. Returns
        (scenarios, n).
        """
        predictions = response.new_empty(len(scenarios), len(response))

        def predict(block: tuple[Any, Any]) -> None:
            rows, real = block
            x, columns = self.regressors.take(rows)
            root, whiten = self.weight[rows].sqrt() * real, self.whiten
            if narrow := 3 * x.shape[-1] < len(whiten):  # then a few of its directions will do
                whiten = torch.linalg.qr(whiten[:, columns]).Q.T @ whiten
            white = (x * root[..., None]) @ whiten[:, columns].T
            dfbeta = _dfbeta(white, root * (response[rows] - x @ coef[columns]))
            moved = dfbeta if narrow else dfbeta @ whiten
            for predicted, (x, columns) in zip(predictions, (s.take(rows) for s in scenarios)):
                change = moved @ whiten[:, columns] if narrow else moved[..., columns]
                predicted[rows] = x @ coef[columns] - vecdot(x, change)

        step, singly = self.regressors.step, ((rows, 1.0) for rows in self.regressors.parts)
        share_out(predict, singly if cluster is None else _blocks(cluster, step), response.device)
        return predictions


def solve_ridge(loss: Loss, ridge: Tensor) -> Tensor:
    """Minimise loss + ridge |slopes|^2 / 2 for each problem of a batch, by Newton's method."""
    point = start_at(loss)
    ridges = ridge[:, None].expand_as(point.coef).clone()
    ridges[:, 0] = 0
    everything = torch.arange(len(loss.design), device=ridge.device).expand_as(ridges)
    sizes = everything[:, -1] + 1
    for _ in range(MAX_STEPS):
        gradient = point.gradient + ridges * point.coef
        hessian = hessians(loss.design, point.curvature, everything, sizes) + ridges.diag_embed()
        step = torch.linalg.solve(hessian, -gradient)
        if (vecdot(step, -gradient) < 1e-12 * loss.weights.sum(1)).all():
            return point.coef + step  # the last step squares the error
        # Over a whole step the ridge rises at this mean rate, and over a shorter one at less.
        point = line_search(loss, point, ridges * (point.coef + step / 2), step)
    raise torch.linalg.LinAlgError("A ridge fit did not converge.")


def _dfbeta(x: Tensor, residual: Tensor) -> Tensor:
    """Return how far each cluster moves the coefficients (g, 1, s), for whitened x (g, m, s).

    That is (I - x'x)^-1 x' r, or equally x' (I - x x')^-1 r. The smaller system is solved. Single
    rows can also come as (n, s).
    """
    if x.ndim == 2 or x.shape[1] == 1:
        return x.mul_((residual / (1 - vecdot(x, x)).clamp_(min=1e-12))[..., None])
    rows, size = x.shape[1:]
    identity = torch.eye(min(rows, size), dtype=x.dtype, device=x.device)
    if rows <= size:
        return (x.mT @ torch.linalg.solve(identity - x @ x.mT, residual[..., None])).mT
    return torch.linalg.solve(identity - x.mT @ x, x.mT @ residual[..., None]).mT


def _blocks(cluster: Tensor, most_rows: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the rows of some clusters as (g, m), and which of those places are real.

    Each cluster is padded to a power of two by repeating its first row, so that a few rectangular
    batches hold clusters of every size.
    """
    labels, order = cluster.sort(stable=True)
    sizes = labels.unique_consecutive(return_counts=True)[1]
    starts, padded = sizes.cumsum(0) - sizes, 2 ** sizes.double().log2().ceil().long()
    for size in padded.unique().tolist():
        offsets = torch.arange(size, device=cluster.device)
        for members in (padded == size).nonzero()[:, 0].split(max(1, most_rows // size)):
            real = offsets < sizes[members, None]
            yield order[starts[members, None] + offsets * real], real
