"""Compute penalties from the data: by cross-validation, and by the multiplier bootstrap."""

import math

import numpy as np
import torch
from torch import Tensor

from madml._models import Batch, Model, Scores, Tasks
from madml._rules import Bootstrap, CrossValidated
from madml._sample import Sample
from madml._solver import largest_penalty, solve

# Fold fits only rank penalties, so they need less accuracy than the fits that are kept.
FOLD_TOLERANCE = 1e-3
FOLD_STEPS = 20
BLOCK = 2**19  # elements of a temporary array


def assign_folds(sample: Sample, folds: int, seed: int) -> np.ndarray:
    """Deal whole clusters to folds, evenly within each arm; returns each row's fold."""
    share = np.bincount(sample.unit, sample.treated) / np.bincount(sample.unit)
    shuffled = np.random.default_rng([seed, 1]).permutation(sample.units)
    fold = np.empty(sample.units, dtype=int)
    for stratum in (share == 0, share == 1, (share > 0) & (share < 1)):
        members = shuffled[stratum[shuffled]]
        fold[members] = np.arange(len(members)) % folds
    return fold[sample.unit]


def cross_validate(model: Model, rule: CrossValidated, seed: int) -> tuple[Tensor, Tensor]:
    """Return each task's best penalty, and one fold's coefficients there as a warm start."""
    tasks = model.tasks
    fold = tasks.tensor(assign_folds(tasks.sample, rule.folds, seed))
    held_out = (fold == fold.unique()[:, None]).to(tasks.weight.dtype)
    training = 1 - held_out
    training /= (training @ tasks.weight)[:, None]
    found = [
        _descend_grid(model, batch, rule, training, held_out)
        for batch in tasks.batches(len(held_out))
    ]
    penalties, starts = zip(*found)
    return torch.cat(penalties), torch.cat(starts)


def _descend_grid(
    model: Model, batch: Batch, rule: CrossValidated, training: Tensor, held_out: Tensor
) -> tuple[Tensor, Tensor]:
    """Walk down the grid. A task leaves when its held-out loss rises or a fold has no minimum."""
    folds = len(held_out)
    grid = penalty_grid(model.tasks, largest_penalty(model.loss(batch)), rule)
    train, test = model.loss(batch, training), model.loss(batch, held_out)
    chosen, start = grid[0], torch.zeros_like(train.linear[::folds])
    lowest = torch.full_like(chosen, torch.inf)
    left = torch.zeros_like(chosen, dtype=torch.bool)
    point = None
    for penalty in grid:
        solution = solve(
            train,
            penalty.repeat_interleave(folds),
            point,
            tolerance=FOLD_TOLERANCE,
            max_steps=FOLD_STEPS,
            skip=left.repeat_interleave(folds),
        )
        point = solution.point
        error = test.value(point.coef, point.eta).view(-1, folds).sum(1)
        # The slack keeps rounding error from deciding a tie.
        risen = ~(error <= lowest + 1e-9 * error.abs())
        left |= risen | ~solution.converged.view(-1, folds).all(1)
        if left.all():
            break
        chosen, lowest = torch.where(left, chosen, penalty), torch.where(left, lowest, error)
        start = torch.where(left[:, None], start, point.coef[::folds])
    return chosen, start


def penalty_grid(tasks: Tasks, largest: Tensor, rule: CrossValidated) -> Tensor:
    """Return candidate penalties (size, tasks), from the highest down."""
    if rule.grid == "geometric":
        return tasks.tensor(np.geomspace(1, rule.ratio, rule.size))[:, None] * largest
    controls, rows = max(len(tasks.design) - 1, 2), len(tasks.weight)
    bound = max(float(function.max()) for function in tasks.functions)
    bound *= float(max(tasks.design.max(), -tasks.design.min()))
    root = math.sqrt(math.log(controls * rows))
    constants = np.linspace(1.5 * root, 0.5 / root, rule.size) * bound
    grid = tasks.tensor(constants * math.sqrt(math.log(controls) ** 3 / rows))
    return grid[:, None] * torch.ones_like(largest)


def bootstrap_penalties(model: Model, pilot: Tensor, rule: Bootstrap, normals: Tensor) -> Tensor:
    """Return c0 times the quantile of max_l |E_n[e U Z_l]| for each task's scores U."""
    tasks = model.tasks
    if len(tasks.design) == 1:
        return pilot.new_zeros(len(tasks))
    rank = math.ceil(rule.quantile * rule.draws)
    quantiles = []
    for batch in tasks.batches():
        scores = model.scores(batch, pilot[batch.tasks])
        for task in range(batch.tasks.stop - batch.tasks.start):
            factor, used = _score_factor(tasks, [(rows, u[task]) for rows, u in scores])
            size = factor.abs().max().clamp(min=1e-300)  # keeps float32 in range
            factor = (factor / size).float()
            parts = normals[:, used].split(max(64, BLOCK // factor.shape[1]))
            largest = torch.cat([(part @ factor).abs_().amax(1) for part in parts])
            quantiles.append(size * largest.kthvalue(rank).values)
    return rule.c0 * torch.stack(quantiles)


def draw_normals(sample: Sample, draws: int, seed: int) -> np.ndarray:
    """Draw on the CPU, once for all tasks, so that neither device nor batching matters."""
    width = min(sample.units, len(sample.design.names))
    return np.random.default_rng([seed, 2]).standard_normal((draws, width), dtype=np.float32)


def _score_factor(tasks: Tasks, scores: Scores) -> tuple[Tensor, Tensor | slice]:
    """Return F and the normals e to use with it, so that e F is the bootstrapped score.

    With few clusters, F holds their scores and e is the multiplier itself. Otherwise the score is
    normal given the data, and a Cholesky factor of its covariance is far smaller.
    """
    controls = tasks.design[1:]
    step = max(256, BLOCK // len(controls))
    pieces = (
        (units, part * u)
        for rows, score in scores
        for units, part, u in zip(
            tasks.unit[rows].split(step), controls[:, rows].split(step, 1), score.split(step)
        )
    )
    few_units = tasks.sample.units <= len(controls)
    if few_units or tasks.sample.clustered:
        totals = controls.new_zeros(tasks.sample.units, len(controls))
        for units, piece in pieces:
            totals.index_add_(0, units, piece.T)
        if few_units:
            used = totals.any(1).nonzero()[:, 0]
            return (totals[used], used) if len(used) else (totals, slice(None))
        covariance = totals.T @ totals
    else:
        covariance = controls.new_zeros(len(controls), len(controls))
        for _, piece in pieces:
            covariance.addmm_(piece, piece.T)
    # Dummies are collinear, and a control can be constant under a term.
    covariance.diagonal().add_(1e-10 * covariance.diagonal().max() + 1e-300)
    return torch.linalg.cholesky(covariance, upper=True), slice(None)
