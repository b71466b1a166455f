"""Choose each task's penalty by cross-validation.

This gives the pilot penalties of the paper's section 2.3 ("Penalty Parameter Selection"), or the
final ones of its appendix "Alternative CV-Type Method for Penalty Parameter Selection":

    lambda = argmin over a grid of  sum over folds of  held-out loss(the lasso without the fold).

The printed grid is c sqrt(log(d)^3 / n), for a range of c. docs/paper.md says why the default
grid descends from each task's own lambda_max instead.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from madml._first_stage.models import Batch, Model, Tasks
from madml._first_stage.penalty_rules import CrossValidated
from madml._sample.sample import Sample
from madml.solver._losses import Point
from madml.solver._solve import largest_penalty, solve, start_at

# Fold fits only rank penalties, so they need less accuracy than the fits that are kept.
FOLD_TOLERANCE = 1e-3
FOLD_STEPS = 20
# From this many controls, the searches for a penalty take shortcuts that small problems can spare.
WIDE = 300
# A held-out loss this far above the best one, for each unit of weight, does not come back.
HOPELESS = 0.5


def is_wide(tasks: Tasks) -> bool:
    return len(tasks.design) - 1 >= WIDE


def assign_folds(sample: Sample, folds: int, seed: int) -> np.ndarray:
    """Deal whole clusters to folds, evenly within each arm; returns each row's fold."""
    share = np.bincount(sample.rows.unit, sample.arms.treated) / np.bincount(sample.rows.unit)
    shuffled = np.random.default_rng([seed, 1]).permutation(sample.rows.units)
    fold = np.empty(sample.rows.units, dtype=int)
    for stratum in (share == 0, share == 1, (share > 0) & (share < 1)):
        members = shuffled[stratum[shuffled]]
        fold[members] = np.arange(len(members)) % folds
    # A copy in another fold would give its row away.
    return fold[sample.rows.unit[sample.rows.original]]


def cross_validate(model: Model, rule: CrossValidated) -> tuple[Tensor, Tensor]:
    """Return each task's best penalty, and one fold's coefficients there as a warm start."""
    tasks = model.tasks
    fold = tasks.tensor(assign_folds(tasks.sample, rule.folds, tasks.context.seed))
    held_out = (fold == fold.unique()[:, None]).to(tasks.weight.dtype)
    training = 1 - held_out
    training /= (training @ tasks.weight)[:, None]
    descend = partial(_descend_grid, model, rule, training, held_out)
    stage, batches = f"Cross-validating the {model.name}", tasks.batches(len(held_out))
    penalties, starts = zip(*tasks.each_batch(stage, descend, batches))
    return torch.cat(penalties), torch.cat(starts)


def _descend_grid(
    model: Model, rule: CrossValidated, training: Tensor, held_out: Tensor, batch: Batch
) -> tuple[Tensor, Tensor]:
    """Walk down the grid. A task leaves once past its best penalty, or if a fold has no minimum."""
    folds = len(held_out)
    grid = penalty_grid(model.tasks, largest_penalty(model.loss(batch)), rule)
    train, test = model.loss(batch, training), model.loss(batch, held_out)
    chosen, start = grid[0], torch.zeros_like(train.linear[::folds])
    lowest = torch.full_like(chosen, torch.inf)
    left = torch.zeros_like(chosen, dtype=torch.bool)
    point, stride = start_at(train), 1 if is_wide(model.tasks) else FOLD_STEPS
    advance = partial(solve, train, tolerance=FOLD_TOLERANCE, standardise=model.standardise)

    def fit_folds(penalty: Tensor, point: Point) -> tuple[Point, Tensor]:
        """Return the folds' fits, and each task's held-out loss: NaN unless its folds converged.

        The first penalty that is too low costs the most, since its fits take in hundreds of
        controls and may have no minimum. So after every `stride` steps, a task whose held-out loss
        is far above its `lowest` and still rising is given up.
        """
        hopeless = lowest + HOPELESS * test.weights.reshape(len(penalty), -1).sum(1)
        error, given_up = torch.full_like(lowest, torch.inf), left.clone()
        for _ in range(FOLD_STEPS // stride):
            skip = given_up.repeat_interleave(folds)
            solution = advance(penalty.repeat_interleave(folds), point, max_steps=stride, skip=skip)
            point, before = solution.point, error
            error = test.value(point.coef, point.eta).view(-1, folds).sum(1)
            converged = solution.converged.view(-1, folds).all(1)
            given_up |= (error > hopeless) & (error >= before)
            if (converged | given_up).all():
                break
        return point, error.where(converged, torch.nan)

    for penalty in grid:
        point, error = fit_folds(penalty, point)
        # The slack keeps rounding error from deciding a tie.
        worse = ~(error <= lowest + 1e-9 * error.abs())
        left |= error.isnan() | (worse & (penalty <= rule.patience * chosen))
        if left.all():
            break
        kept = left | worse
        chosen, lowest = torch.where(kept, chosen, penalty), torch.where(kept, lowest, error)
        start = torch.where(kept[:, None], start, point.coef[::folds])
    return chosen, start


def penalty_grid(tasks: Tasks, largest: Tensor, rule: CrossValidated) -> Tensor:
    """Return candidate penalties (size, tasks), from the highest down."""
    if rule.grid != "paper":
        return tasks.tensor(np.geomspace(1, rule.ratio, rule.size))[:, None] * largest
    controls, rows = max(len(tasks.design) - 1, 2), len(tasks.weight)
    bound = max(float(function.max()) for function in tasks.functions)
    bound *= float(max(tasks.design.max(), -tasks.design.min()))
    root = math.sqrt(math.log(controls * rows))
    constants = np.linspace(1.5 * root, 0.5 / root, rule.size) * bound
    grid = tasks.tensor(constants * math.sqrt(math.log(controls) ** 3 / rows))
    return grid[:, None] * torch.ones_like(largest)
