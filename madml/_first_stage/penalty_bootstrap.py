"""Choose each task's penalty by the multiplier bootstrap.

This is the rule of the paper's section 2.3 ("Penalty Parameter Selection"). With U_j the residuals
of term j's pilot fit, and e_i independent standard normals,

    lambda_j = c0 * a high quantile of  max_l |E_n[e U_j Z_l]|,  given the data.

Given the data, a bootstrapped score is F e for some matrix F and standard normal e. With few
clusters, F holds their scores and e is the multiplier itself. Otherwise F is a Cholesky factor of
the score's covariance, which gives the same distribution and is far smaller.

With many controls, the same quantile is found from a few draws in the tail (`tail_sampling.py`),
wherever those are at least as precise as the plain draws that the rule asks for.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from madml._first_stage.cross_validation import is_wide
from madml._first_stage.models import Batch, Model, Scores, Tasks
from madml._first_stage.penalty_rules import Bootstrap
from madml._first_stage.tail_sampling import FIRST_DRAWS, TailSampler

BLOCK = 2**18  # elements of a temporary array
PANELS = 4  # a triangular matrix is handled in this many strips, which skip 3/8 of a full one
TALL = 8  # clusters for each control, from which a Cholesky factor is the cheaper F in the tail

Pieces = Iterator[tuple[Tensor, Tensor]]


def draw_normals(tasks: Tasks, draws: int) -> Tensor:
    """Draw on the CPU, once for all tasks, so that neither device nor batching matters."""
    shape = draws, min(tasks.sample.rows.units, len(tasks.design) - 1)
    rng = np.random.default_rng([tasks.context.seed, 2])
    return tasks.tensor(rng.standard_normal(shape, dtype=np.float32))


def bootstrap_penalties(model: Model, pilot: Tensor, rule: Bootstrap, normals: Tensor) -> Tensor:
    """Return c0 times the quantile of max_l |E_n[e U Z_l]| for each task's scores U."""
    tasks, controls = model.tasks, len(model.tasks.design) - 1
    if controls == 0:
        return pilot.new_zeros(len(tasks))
    wide = is_wide(tasks)
    # Small tasks go in groups, to spare launches. With many rows, their scores would fill memory.
    group = max(1, min(BLOCK // controls**2, BLOCK // len(tasks.weight)))
    if wide or tasks.sample.rows.units <= controls:
        group = 1
    groups = [tasks.batch(*ends) for ends in pairwise([*range(0, len(tasks), group), len(tasks)])]

    def quantiles(batch: Batch) -> Tensor:
        members = range(batch.tasks.start, batch.tasks.stop)
        scores = [model.scores(tasks.batch(task, task + 1), pilot[task, None]) for task in members]
        found = _from_the_tail(tasks, scores[0], rule, normals) if wide else None
        return _from_plain_draws(tasks, scores, rule, normals) if found is None else found

    stage = f"Bootstrapping the {model.name} penalty"
    return rule.c0 * torch.cat(tasks.each_batch(stage, quantiles, groups))


def _from_the_tail(tasks: Tasks, scores: Scores, rule: Bootstrap, normals: Tensor) -> Tensor | None:
    """Return one task's quantile, or None where plain draws are the better way to it."""
    if rule.draws < 4 * FIRST_DRAWS:
        return None
    variance = torch.stack([x.square_().sum(1) for _, x in _unit_scores(tasks, scores)]).sum(0)
    if not variance.max() > 0:
        return None
    sampler = TailSampler(variance.sqrt(), rule.quantile)
    kept, width = sampler.kept, tasks.sample.rows.units
    if width > TALL * len(kept):
        width = len(kept)
        used = torch.arange(width, device=tasks.device)
        factor = _covariance_factor(tasks, scores, kept).div_(sampler.scale).float()
    else:
        pieces = _unit_scores(tasks, scores, kept)
        units, columns = zip(*((x, piece.div_(sampler.scale).float()) for x, piece in pieces))
        used, factor = torch.cat(units), torch.cat(columns, 1)
    # The plain draws' normals, cut into rows of another length.
    supply = normals.flatten().unfold(0, width + 2, width + 2)
    found = sampler.quantile(factor, used, supply, rule.draws)
    return None if found is None else tasks.design.new_tensor([found])


def _from_plain_draws(
    tasks: Tasks, scores: list[Scores], rule: Bootstrap, normals: Tensor
) -> Tensor:
    controls = len(tasks.design) - 1
    if tasks.sample.rows.units <= controls:
        totals = _unit_totals(tasks, scores[0])
        used = totals.any(1)
        used[0] = True  # so that a perfect fit, with no score at all, still has a product
        largest = _largest(totals[used].T[None], normals[:, used])
    else:
        factors = torch.stack([_covariance_factor(tasks, score) for score in scores])
        strips = (
            _largest(factors[:, top:bottom, :bottom], normals[:, :bottom])
            for top, bottom in _panels(controls)
        )
        largest = torch.stack(list(strips)).amax(0)
    return largest.kthvalue(math.ceil(rule.quantile * rule.draws)).values


def _largest(factors: Tensor, normals: Tensor) -> Tensor:
    """Return max |F e| as (tasks, draws), for factors (tasks, rows, w) and normals (draws, w)."""
    size = factors.abs().amax((1, 2)).clamp_(min=1e-300)  # keeps float32 in range
    stacked = (factors / size[:, None, None]).float().flatten(0, 1)
    parts = [
        (stacked @ part.T).abs_().unflatten(0, factors.shape[:2]).amax(1)
        for part in normals.split(max(64, BLOCK // len(stacked)))
    ]
    return size[:, None] * torch.cat(parts, 1)


def _covariance_factor(tasks: Tasks, scores: Scores, kept: Tensor | None = None) -> Tensor:
    size = len(tasks.design) - 1 if kept is None else len(kept)
    covariance = tasks.design.new_zeros(size, size)
    for _, piece in _unit_scores(tasks, scores, kept):
        for top, bottom in _panels(size):  # Cholesky reads only the lower triangle
            covariance[top:bottom, :bottom].addmm_(piece[top:bottom], piece[:bottom].T)
    # Dummies are collinear, and a control can be constant under a term.
    covariance.diagonal().add_(1e-10 * covariance.diagonal().max() + 1e-300)
    return torch.linalg.cholesky(covariance)


def _unit_scores(tasks: Tasks, scores: Scores, kept: Tensor | None = None) -> Pieces:
    """Yield blocks of independent units: their numbers, and their U Z as (controls, units)."""
    if tasks.sample.rows.clustered:
        totals = _unit_totals(tasks, scores, kept)
        yield torch.arange(len(totals), device=tasks.device), totals.T
    else:
        yield from _row_scores(tasks, scores, kept)


def _unit_totals(tasks: Tasks, scores: Scores, kept: Tensor | None = None) -> Tensor:
    """Return each cluster's sum of U Z, as (clusters, controls)."""
    size = len(tasks.design) - 1 if kept is None else len(kept)
    totals = tasks.design.new_zeros(tasks.sample.rows.units, size)
    for units, piece in _row_scores(tasks, scores, kept):
        if totals.is_cpu:  # each of these two adds in a fixed order only on its own device
            totals.index_add_(0, units, piece.T)
        else:
            totals.index_put_((units,), piece.T, accumulate=True)
    return totals


def _row_scores(tasks: Tasks, scores: Scores, kept: Tensor | None) -> Pieces:
    """Yield blocks of rows: their clusters, and U Z for all controls or the `kept` ones."""
    step = max(256, BLOCK // len(tasks.design))
    for rows, score in scores:
        controls = tasks.design[1:, rows].split(step, 1)
        for units, part, u in zip(tasks.unit[rows].split(step), controls, score.split(step, 1)):
            yield units, part * u if kept is None else part.index_select(0, kept).mul_(u)


def _panels(size: int) -> Iterator[tuple[int, int]]:
    return pairwise([*range(0, size, math.ceil(size / PANELS)), size])
