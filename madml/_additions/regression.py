"""Weighted least squares on a slice of rows, for several weight vectors at once.

Shapes: k weight vectors, s regressors, n rows in the slice. The regressors are some of the
controls and all of the basis terms. They are gathered a block at a time, never all at once.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.linalg import vecdot

from madml._first_stage.models import Tasks

BLOCK = 2**19
# Too small to move an estimate. It picks the shortest solution when regressors are collinear,
# and gives a row that a dummy fits exactly its true leave-one-out residual in place of 0 / 0.
RIDGE = 1e-8


class Regression:
    def __init__(
        self,
        tasks: Tasks,
        own: slice,
        controls: Tensor,
        weights: Tensor,
        shrinkage: Tensor | None = None,
    ) -> None:
        """`weights` is (k, n); `shrinkage` is a ridge penalty for each of `controls`."""
        self.tasks, self.controls, self.weights = tasks, controls, weights
        self.own = own
        self.term_scale = tasks.terms.amax(1, keepdim=True)
        self.size = len(controls) + len(tasks.terms)
        self.step = max(64, BLOCK // (self.size * len(weights)))
        gram = self._gram(weights)
        ridge = weights.new_full((self.size,), RIDGE)
        if shrinkage is not None:
            ridge[: len(controls)] += shrinkage
        gram.diagonal(dim1=1, dim2=2).add_(weights.sum(1, keepdim=True) * ridge)
        identity = torch.eye(self.size, dtype=gram.dtype, device=gram.device)
        # W with W'W = H^-1, where H = sum v z z'.
        self.whiten = torch.linalg.solve_triangular(
            torch.linalg.cholesky(gram), identity, upper=False
        )

    def fit(self, response: Tensor, rows: slice) -> Tensor:
        """Regress `response` (n,) and return the fitted values on `rows`, as (k, rows)."""
        return self._predict(self._moments(self.weights * response, self.own), rows)

    def correction(self, target: Tensor, outcome_weights: Tensor) -> Tensor:
        """Return what to add to weights on the slice so that they match `target`'s moments of z."""
        gap = self._moments(target, slice(0, target.shape[1]))
        gap -= self._moments(outcome_weights, self.own)
        return self.weights * self._predict(gap, self.own)

    def omitted_t_ratios(self, response: Tensor) -> Tensor:
        """Return the t-ratio (d,) that each control would have if it alone were added (k = 1)."""
        weight, design = self.weights[0], self.tasks.design[:, self.own]
        score = weight * (response - self.fit(response, self.own)[0])
        cross, squares = design.new_zeros(len(design), self.size), design.new_zeros(len(design))
        parts = zip(design.split(self.step, 1), weight.split(self.step))
        for z, (controls, part) in zip(self._blocks(self.own), parts):
            cross.addmm_(controls, (z * part).T)
            squares += controls.square() @ part
        unexplained = squares - (cross @ self.whiten[0].T).square().sum(1)
        ratios = design @ score / (score.norm() * (unexplained / weight.sum()).sqrt())
        return ratios.where(unexplained > 1e-6 * squares, 0.0).nan_to_num(0.0)

    def unbiased(self, residual: Tensor) -> Tensor:
        """Undo the fit's pull on its own residuals, so that they have the errors' variance."""
        # Whitening comes before summing. The other way round, rounding error in a collinear
        # direction would be magnified to order one on the rows outside a term's support.
        spread = torch.zeros_like(self.whiten)
        for z, weight in zip(self._blocks(self.own), self.weights.split(self.step, 1)):
            scaled = (self.whiten @ z).mul_(weight[:, None])
            spread.baddbmm_(scaled, scaled.mT)
        if self.tasks.sample.clustered:
            return self._unbiased_by_cluster(residual, spread)
        # With fitted values P y, residual i keeps (1 - P_ii)^2 + sum_{l != i} P_il^2 of it.
        result = residual.clone()
        parts = (x.split(self.step, 1) for x in (self.weights, result))
        for z, weight, part in zip(self._blocks(self.own), *parts):
            white = self.whiten @ z
            leverage = weight * vecdot(white, white, dim=1)
            others = (vecdot(white, spread @ white, dim=1) - leverage**2).clamp_(min=0)
            rest = (1 - leverage).clamp_(min=1e-12)
            # Near leverage one, `others` is rounding error, and the floor keeps it from counting.
            part.div_(rest * (1 + others / rest.square().clamp_(min=1e-6)).sqrt())
        return result

    def left_out(self, residual: Tensor) -> Tensor:
        """Return each row's residual from a fit without that row."""
        result = residual.clone()
        parts = (x.split(self.step, 1) for x in (self.weights, result))
        for z, weight, part in zip(self._blocks(self.own), *parts):
            white = self.whiten @ z
            part.div_((1 - weight * vecdot(white, white, dim=1)).clamp_(min=1e-12))
        return result

    def _unbiased_by_cluster(self, residual: Tensor, spread: Tensor) -> Tensor:
        """Bell and McCaffrey's CR2: divide by the root of a cluster's block of (I - P)(I - P)'."""
        units, ranked = self.tasks.unit[self.own].sort(stable=True)
        sizes = units.bincount()[units]
        result = residual.clone()
        for size in sizes.unique().tolist():  # clusters of one size make a rectangular batch
            clusters = ranked[sizes == size].view(-1, size)
            for rows in clusters.split(max(1, self.step // size)):
                z = self._gather(rows.flatten() + self.own.start)
                white = (self.whiten @ z).unflatten(2, rows.shape).transpose(1, 2)
                # The block differs from I only in the span of these columns, which may be far
                # fewer than a large cluster's rows.
                both = torch.cat([white, white * self.weights[:, rows][:, :, None]], 2).mT
                span, coordinates = torch.linalg.qr(both)
                plain, weighted = coordinates.split(self.size, 3)
                half = (plain @ spread[:, None] / 2 - weighted) @ plain.mT
                values, vectors = torch.linalg.eigh(half + half.mT)
                # A cluster's own dummy gives an eigenvalue of -1, along which its residuals are 0.
                growth, axes = (1 + values).clamp_(min=1e-6).rsqrt_() - 1, span @ vectors
                along = vecdot(axes, residual[:, rows][..., None], dim=2)
                result[:, rows] += vecdot(axes, (growth * along)[:, :, None])
        return result

    def _gram(self, weights: Tensor) -> Tensor:
        """Return sum weights * z z' over the slice, as (k, s, s)."""
        gram = weights.new_zeros(len(weights), self.size, self.size)
        for z, weight in zip(self._blocks(self.own), weights.split(self.step, 1)):
            gram += (z * weight[:, None]) @ z.T
        return gram

    def _moments(self, values: Tensor, rows: slice) -> Tensor:
        """Return sum values * z over the rows, as (k, s)."""
        total = values.new_zeros(len(values), self.size)
        for z, part in zip(self._blocks(rows), values.split(self.step, 1)):
            total.addmm_(part, z.T)
        return total

    def _predict(self, moments: Tensor, rows: slice) -> Tensor:
        """Return z' H^-1 moments on the rows, as (k, rows)."""
        coef = (self.whiten.mT @ (self.whiten @ moments[:, :, None]))[:, :, 0]
        return torch.cat([coef @ z for z in self._blocks(rows)], 1)

    def _blocks(self, rows: slice) -> Iterator[Tensor]:
        for first in range(rows.start, rows.stop, self.step):
            yield self._gather(slice(first, min(first + self.step, rows.stop)))

    def _gather(self, rows: slice | Tensor) -> Tensor:
        controls = self.tasks.design[:, rows].index_select(0, self.controls)
        return torch.cat([controls, self.tasks.terms[:, rows] / self.term_scale])
