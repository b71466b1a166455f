"""A batched proximal Newton solver for L1-penalised losses. The intercept is never penalised.

Shapes: B problems, d regressors, n rows, m coordinates in a working set.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vecdot

from madml._losses import Loss

TOLERANCE = 1e-8
MAX_STEPS = 100
# Makes a singular Hessian factorable. It bends the step, never the point that the steps reach.
DAMPING = 1e-11
# A working set grows by this many coordinates a step, or doubles if that is more.
MIN_ENTRANTS = 10
# Elements gathered at a time for the Hessians: cache-sized on a CPU, few launches on a GPU.
GATHER_BLOCK = {"cpu": 2**19, "cuda": 2**27}


class Point(NamedTuple):
    """Coefficients and all that the loss says about them, so that a warm start costs nothing."""

    coef: Tensor  # (B, d)
    eta: Tensor  # (B, n)
    value: Tensor  # (B,) without the penalty
    gradient: Tensor  # (B, d)
    curvature: Tensor  # (B, n)

    def take(self, problems: Tensor) -> "Point":
        return Point(*(part.index_select(0, problems) for part in self))

    def with_rows(self, problems: Tensor, other: "Point") -> "Point":
        return Point(*(mine.index_copy(0, problems, new) for mine, new in zip(self, other)))


@dataclass(frozen=True)
class Solution:
    """A problem that is neither converged nor unbounded ran out of steps, or was skipped."""

    point: Point
    violation: Tensor  # (B,) the largest KKT violation
    converged: Tensor  # (B,)
    unbounded: Tensor  # (B,) the objective has no minimum

    @property
    def coef(self) -> Tensor:
        return self.point.coef


def start_at(loss: Loss, coef: Tensor | None = None) -> Point:
    """Evaluate the loss at `coef`, or by default at the best intercept-only model."""
    if coef is None:
        coef = torch.zeros_like(loss.linear)
        coef[:, 0] = loss.null_intercept().nan_to_num(0.0, 0.0, 0.0)
    eta = _sparse_product(coef, loss.design)
    value, slope, curvature = loss.evaluate(eta)
    gradient = torch.addmm(loss.linear, slope, loss.design.T)
    return Point(coef, eta, value + vecdot(loss.linear, coef), gradient, curvature)


def _sparse_product(coef: Tensor, design: Tensor) -> Tensor:
    """Return coef @ design, reading only the regressors in use if they are few."""
    used = coef.any(0).nonzero()[:, 0]
    if 4 * len(used) > len(design):
        return coef @ design
    return coef.index_select(1, used) @ design.index_select(0, used)


def largest_penalty(loss: Loss) -> Tensor:
    """Return lambda_max (B,): the smallest penalty at which every slope is zero."""
    size = start_at(loss).gradient.abs()
    size[:, 0] = 0
    return size.amax(1)


def solve(
    loss: Loss,
    penalty: Tensor,
    start: Point | None = None,
    *,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    skip: Tensor | None = None,
) -> Solution:
    """Minimise loss + penalty * |slopes|_1 for each problem; `penalty` and `skip` are (B,).

    A problem leaves the batch once its KKT violation is at most `tolerance` times its total
    weight, or it proves to have no minimum. Skipped problems stay at their start.
    """
    point = start_at(loss) if start is None else start
    penalties = penalty[:, None].expand_as(point.coef).clone()
    penalties[:, 0] = 0
    limit = tolerance * loss.weights.sum(1)
    unbounded = ~loss.null_intercept().isfinite()
    idle = unbounded if skip is None else unbounded | skip

    whole = point
    live = torch.arange(len(penalty), device=penalty.device)
    live_penalties, live_limit = penalties, limit
    worst = torch.empty_like(penalty)
    for step in range(max_steps + 1):
        violation = _violations(point, live_penalties)
        largest = violation.amax(1)
        worst.index_copy_(0, live, largest)
        done = largest <= live_limit
        if step == 0:
            done |= idle
        elif step >= 3 and not done.all():  # most problems with a minimum are spared the check
            proven = loss.unbounded(point.coef, point.eta, live_penalties) & ~done
            unbounded[live] = proven
            done |= proven
        keep = (~done).nonzero()[:, 0]
        finished = len(keep) == 0 or step == max_steps
        if finished or len(keep) < len(live):
            whole = whole.with_rows(live, point) if len(live) < len(penalty) else point
            if finished:
                break
            live, live_limit = live[keep], live_limit[keep]
            loss, point = loss.take(keep), point.take(keep)
            live_penalties, violation = live_penalties[keep], violation[keep]
        direction = _newton_direction(loss.design, point, live_penalties, violation)
        point = _line_search(loss, point, live_penalties, direction)
    return Solution(whole, worst, (worst <= limit) & ~idle, unbounded)


def _violations(point: Point, penalties: Tensor) -> Tensor:
    """Return each coordinate's distance from optimality (B, d); at most zero where none."""
    distance = torch.addcmul(point.gradient, penalties, point.coef.sign()).abs_()
    return torch.where(point.coef == 0, distance - penalties, distance)


def _newton_direction(design: Tensor, point: Point, penalties: Tensor, violation: Tensor) -> Tensor:
    """Descend the quadratic model on the non-zeros and the worst violators; returns (B, d)."""
    held = point.coef != 0
    held[:, 0] = True
    priority = violation.masked_fill(held, torch.inf)
    count = held.sum(1)
    size = torch.minimum((priority > 0).sum(1), count + count.clamp(min=MIN_ENTRANTS))
    width = int(size.max())
    chosen = priority.topk(width).indices
    free = torch.arange(width, device=size.device) < size[:, None]

    coef, gradient, penalty = (x.gather(1, chosen) for x in (point.coef, point.gradient, penalties))
    # Zero where there is no penalty, so that those coordinates may change sign.
    pull = penalty * torch.where(coef == 0, -gradient, coef).sign()
    hessian = _hessians(design, point.curvature, chosen)
    target = _descend_with_signs_fixed(hessian, gradient + pull, coef, pull, free)
    return torch.zeros_like(point.coef).scatter_(1, chosen, target - coef)


def _hessians(design: Tensor, curvature: Tensor, chosen: Tensor) -> Tensor:
    """Return the damped Hessians (B, m, m) on each problem's chosen regressors."""
    problems, width = chosen.shape
    root = curvature.sqrt()[:, None, :]
    block = max(256, GATHER_BLOCK[design.device.type] // chosen.numel())
    hessian = design.new_zeros(problems, width, width)
    for first in range(0, design.shape[1], block):
        rows = slice(first, first + block)
        part = design[:, rows].index_select(0, chosen.view(-1)).view(problems, width, -1)
        part *= root[:, :, rows]
        hessian.baddbmm_(part, part.mT)
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    diagonal.add_(diagonal.amax(1, keepdim=True), alpha=DAMPING)
    return hessian


def _descend_with_signs_fixed(
    hessian: Tensor, gradient: Tensor, coef: Tensor, pull: Tensor, free: Tensor
) -> Tensor:
    """Minimise a quadratic over the free coordinates, dropping those that would change sign.

    Of two moves, zeroing every crossing coordinate or stopping at the first crossing, the lower
    one is taken. The first is fast; the second always descends, which rules out cycles.
    """
    result = torch.empty_like(coef)
    live = torch.arange(len(coef), device=coef.device)
    while True:  # each round drops a coordinate from every problem that it does not finish
        step = _newton_step(hessian, gradient, free)
        target = coef + step
        result.index_copy_(0, live, target)
        crossing = target * pull < 0
        again = crossing.any(1).nonzero()[:, 0]
        if len(again) == 0:
            return result
        live, hessian, gradient, coef, pull, free, step, crossing = (
            x.index_select(0, again)
            for x in (live, hessian, gradient, coef, pull, free, step, crossing)
        )
        reach = torch.where(crossing, -coef / step, 1.0)
        first = reach.amin(1, keepdim=True)
        moves = torch.stack([torch.where(crossing, -coef, step), first * step], 1)
        changes = moves @ hessian
        heights = vecdot(moves, torch.add(gradient[:, None], changes, alpha=0.5))
        all_at_once = heights[:, :1] < heights[:, 1:]
        dropped = crossing & (all_at_once | ~(reach > first))
        coef += torch.where(all_at_once, moves[:, 0], moves[:, 1])
        coef.masked_fill_(dropped, 0.0)
        gradient += torch.where(all_at_once, changes[:, 0], changes[:, 1])
        free &= ~dropped


def _newton_step(hessian: Tensor, gradient: Tensor, free: Tensor) -> Tensor:
    mask = free.to(hessian.dtype)
    system = hessian * torch.bmm(mask[:, :, None], mask[:, None, :])
    system.diagonal(dim1=1, dim2=2).add_(1 - mask)
    factor, failed = torch.linalg.cholesky_ex(system)
    half = solve_triangular(factor, (gradient * -mask)[:, :, None], upper=False)
    step = solve_triangular(factor.mT, half, upper=True)[:, :, 0]
    # A failed factor can look finite. Standing still ends in an honest "not converged".
    return step.masked_fill_(failed[:, None] != 0, 0.0)


def _line_search(loss: Loss, point: Point, penalties: Tensor, direction: Tensor) -> Point:
    """Shorten each problem's step until its objective falls enough (Armijo's rule)."""
    shift = _sparse_product(direction, loss.design)
    coef, eta = point.coef + direction, point.eta + shift
    charge, new_charge = vecdot(penalties, point.coef.abs()), vecdot(penalties, coef.abs())
    promised = 1e-4 * (vecdot(point.gradient, direction) + new_charge - charge)
    # Near the optimum the decrease is below rounding error, and the full step is right.
    ceiling = point.value + charge + 1e-13 * (point.value.abs() + point.curvature.sum(1))
    for _ in range(40):
        value, slope, curvature = loss.evaluate(eta)
        value += vecdot(loss.linear, coef)
        accepted = value + new_charge <= ceiling + promised
        if accepted.all():
            break
        shrink = torch.where(accepted, 1.0, 0.25).to(coef.dtype)
        promised *= shrink
        direction, shift = direction * shrink[:, None], shift * shrink[:, None]
        coef, eta = point.coef + direction, point.eta + shift
        new_charge = vecdot(penalties, coef.abs())
    return Point(coef, eta, value, torch.addmm(loss.linear, slope, loss.design.T), curvature)
