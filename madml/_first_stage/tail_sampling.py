"""Find a high quantile of max_l |S_l|, for jointly normal S, by drawing only from the tail.

This is a faster way to the quantile in `penalty_bootstrap.py`, which a first reading can skip.

Plain draws mostly fall below the quantile, and say little about it. But the chance that some |S_l|
exceeds t is the sum of the separate chances, which is known exactly, less what that sum counts
twice. So each draw here forces one score over t, and sees how many others go over with it:

    P(max_l |S_l| > t) = sum_l P(|S_l| > t) E[1 / (number of scores over t) | |S_l| > t].

Unless the scores are strongly correlated, that number is nearly always one or two, and a few
hundred such draws are as precise as ten thousand plain ones.

Shapes: d scores, m draws. S = F e for a matrix F (d, u) and standard normal e (u,).
"""

import math
from functools import cache
from typing import NamedTuple

import torch
from scipy.optimize import brentq
from torch import Tensor
from torch.special import erfc, ndtr, ndtri

FIRST_DRAWS = 128
# If the separate chances add up to this many times the joint one, plain draws serve better.
MAX_OVERCOUNT = 10
# Scores left out may hold this share of the tail: a ninth of 10,000 plain draws' standard error.
NEGLIGIBLE = 0.005
# A score counts in full only this far over t, in shares of t, so rounding cannot tip a count.
RAMP = 0.005


class Draws(NamedTuple):
    """Given the forced score, the others are their regression on it plus a residual."""

    forced: Tensor  # (m, 1) which score each draw forces
    picked: Tensor  # (m,) the chance of that choice
    spread: Tensor  # (m,) that score's standard deviation
    depth: Tensor  # (m,) uniform: how far into its tail it goes
    slopes: Tensor  # (m, d)
    residuals: Tensor  # (m, d)

    def chances(self, threshold: float) -> Tensor:
        """Return m unbiased estimates of P(max_l |S_l| > threshold)."""
        tail = _tails(self.spread, threshold)
        value = -self.spread * ndtri(self.depth * tail / 2)  # by symmetry, the upper tail will do
        sizes = torch.addcmul(self.residuals, self.slopes, value.float()[:, None]).abs_()
        counts = sizes.sub_(threshold).clamp_(0, RAMP * threshold)
        own = counts.gather(1, self.forced).clamp_(min=1e-12)
        return tail / self.picked * (own[:, 0] / counts.scatter_(1, self.forced, own).sum(1))


class TailSampler:
    """Thresholds and F are in units of the largest spread, which keeps float32 in range."""

    def __init__(self, spread: Tensor, level: float) -> None:
        """`spread` (d,) holds the scores' standard deviations, of which one must be positive."""
        self.alpha, self.scale = 1 - level, float(spread.max())
        spread = spread / self.scale
        # The joint chance is at most the sum of the separate ones, and at least the largest.
        self.highest = 1.01 * _union_threshold(spread, self.alpha)
        self.lowest = max(
            _union_threshold(spread, MAX_OVERCOUNT * self.alpha),
            0.99 * _union_threshold(spread.max(), self.alpha),
        )
        tails, order = _tails(spread, self.lowest).sort(stable=True)
        self.kept = order[tails.cumsum(0) > NEGLIGIBLE * self.alpha].sort().values
        self.spread = spread[self.kept]

    def quantile(self, factor: Tensor, used: Tensor, supply: Tensor, rival: int) -> float | None:
        """Return the quantile as precisely as `rival` plain draws would, or None if that is dear.

        `factor` is F / scale in float32, for the kept scores and the `used` entries of e. A row of
        `supply` holds the normals of one draw: all of e, and two more.
        """
        wanted, parts, made = FIRST_DRAWS, [], 0
        while wanted <= min(len(supply), rival // 4):
            parts.append(self._draw(factor, used, supply[made:wanted]))
            draws, made = Draws(*map(torch.cat, zip(*parts))), wanted
            if (found := self._crossing(draws)) is None:
                break
            needed = rival * float(draws.chances(found).var()) / (self.alpha * (1 - self.alpha))
            if needed <= made:
                return self.scale * found
            wanted = 64 * math.ceil(1.1 * needed / 64)
        return None

    def _draw(self, factor: Tensor, used: Tensor, normals: Tensor) -> Draws:
        pick, depth = ndtr(normals[:, -2:].T.double())
        # The forced score is chosen by its chance of exceeding a first guess at the quantile.
        tails = _tails(self.spread, (self.lowest + self.highest) / 2)
        cumulative = tails.cumsum(0)
        forced = torch.searchsorted(cumulative, pick * cumulative[-1])
        distinct, repeats = forced.unique(return_inverse=True)
        own, covariances = forced[:, None], (factor[distinct] @ factor.T)[repeats]
        slopes = covariances.div_(covariances.gather(1, own))
        scores = normals.index_select(1, used) @ factor.T
        residuals = scores.addcmul_(slopes, scores.gather(1, own), value=-1)
        picked = tails[forced] / cumulative[-1]
        return Draws(own, picked, self.spread[forced], depth, slopes, residuals)

    def _crossing(self, draws: Draws) -> float | None:
        """Return the threshold that is exceeded with chance alpha, if it lies in the range."""

        @cache
        def excess(threshold: float) -> float:
            return float((draws.chances(threshold).mean() / self.alpha).log())

        if not excess(self.lowest) > 0 > excess(self.highest):
            return None
        return brentq(excess, self.lowest, self.highest, xtol=1e-7)


def _tails(spread: Tensor, threshold: float) -> Tensor:
    """Return P(|S_l| > threshold) for each score."""
    return erfc(threshold / (math.sqrt(2) * spread))


def _union_threshold(spread: Tensor, total: float) -> float:
    """Return the threshold at which the separate chances add up to `total`, or else nearly 0."""

    def excess(threshold: float) -> float:
        return float(_tails(spread, threshold).sum()) - total

    return brentq(excess, 1e-9, 40) if excess(1e-9) > 0 else 1e-9
