"""The three first-stage losses, each as a batch of problems on one design matrix.

Up to a constant, every one of them is

    sum_i weights[b, i] * f(eta[b, i]) + linear[b] @ coef[b],    eta = coef @ design,

so the data enter through `weights` and `linear`, and a loss only has to supply f.
Shapes: B problems, d regressors (the intercept first), n rows.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

# Keeps exp finite on rows with zero weight, where 0 * inf would be NaN.
MAX_EXPONENT = 300.0


@dataclass(frozen=True)
class Loss(ABC):
    design: Tensor  # (d, n)
    weights: Tensor  # (B, n)
    linear: Tensor  # (B, d)

    @abstractmethod
    def evaluate(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the weighted sum of f (B,), and the weighted f' and f'' of each row (B, n)."""

    @abstractmethod
    def null_intercept(self) -> Tensor:
        """Return the best intercept when every slope is zero (B,); not finite if none exists."""

    @abstractmethod
    def unbounded(self, coef: Tensor, eta: Tensor, penalty: Tensor) -> Tensor:
        """Say for each problem whether `coef` proves that it has no minimum."""

    def value(self, coef: Tensor, eta: Tensor) -> Tensor:
        return self.evaluate(eta)[0] + torch.linalg.vecdot(self.linear, coef)

    def take(self, problems: Tensor) -> Self:
        return replace(
            self,
            weights=self.weights.index_select(0, problems),
            linear=self.linear.index_select(0, problems),
        )


def odds_against(eta: Tensor) -> Tensor:
    """Return exp(-eta), which is (1 - pi) / pi for a logistic propensity pi."""
    return eta.neg().clamp_(max=MAX_EXPONENT).exp_()


class Calibration(Loss):
    """E_n[w {D exp(-eta) + (1 - D) eta}]: `weights` is w D and `linear` is sum w (1 - D) z."""

    def evaluate(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        odds = odds_against(eta).mul_(self.weights)
        return odds.sum(1), -odds, odds

    def null_intercept(self) -> Tensor:
        return (self.weights.sum(1) / self.linear[:, 0]).log()

    def unbounded(self, coef: Tensor, eta: Tensor, penalty: Tensor) -> Tensor:
        # Shift the intercept until eta >= 0 on the arm's rows. Along that ray the exponential
        # part cannot grow, so a negative slope of the rest sends the objective to -infinity.
        lowest = eta.masked_fill(self.weights == 0, torch.inf).amin(1)
        size = coef.abs()
        slope = (self.linear * coef + penalty * size).sum(1) - self.linear[:, 0] * lowest
        return slope < -1e-10 * self.linear[:, 0] * size.sum(1)


class Logistic(Loss):
    """E_n[w {log(1 + exp(eta)) - D eta}]: `weights` is w and `linear` is -sum w D z."""

    def evaluate(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        chance = eta.sigmoid()
        slope = self.weights * chance
        value = torch.linalg.vecdot(self.weights, torch.nn.functional.softplus(eta, threshold=40))
        return value, slope, slope * (1 - chance)

    def null_intercept(self) -> Tensor:
        return (-self.linear[:, 0] / self.weights.sum(1)).logit()

    def unbounded(self, coef: Tensor, eta: Tensor, penalty: Tensor) -> Tensor:
        # Far along the ray through coef the loss grows at this rate: zero if the arms separate.
        growth = torch.linalg.vecdot(self.weights, eta.relu()) + (self.linear * coef).sum(1)
        return (penalty.sum(1) == 0) & (growth < 1e-10 * (self.weights * eta.abs()).sum(1))


class Squared(Loss):
    """E_n[w (y - eta)^2] / 2: `weights` is w and `linear` is -sum w y z."""

    def evaluate(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        slope = self.weights * eta
        return torch.linalg.vecdot(slope, eta) / 2, slope, self.weights

    def null_intercept(self) -> Tensor:
        return -self.linear[:, 0] / self.weights.sum(1)

    def unbounded(self, coef: Tensor, eta: Tensor, penalty: Tensor) -> Tensor:
        return coef.new_zeros(len(coef), dtype=torch.bool)
