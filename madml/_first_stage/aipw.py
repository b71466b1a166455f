"""Form one arm's aIPW signals from the lassos. Tensors end here.

Term j's own two lassos go into the signal of the paper's section 2.1 ("Setting"):

    Y_j = m_j + D (Y - m_j) / pi_j,    m_j = alpha_j' Z,    1 / pi_j = 1 + exp(-gamma_j' Z).

The optional clipping is that of the appendix "Additional Details on Empirical Application".
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from madml._first_stage.lassos import Nuisances
from madml._first_stage.signals import Signals, aipw_signals, observed_signals
from madml._sample.sample import Sample
from madml.solver._ridge import Regression, Regressors


class Clipping(NamedTuple):
    """The arguments `clip_propensity` and `clip_outcome` of `madml.fit`."""

    propensity: float | None = None
    outcome: float | None = None

    def clip_odds(self, odds: Tensor) -> Tensor:
        """Clip the odds (1 - pi) / pi in place."""
        if self.propensity is None:
            return odds
        limit = (1 - self.propensity) / self.propensity
        return odds.clamp_(1 / limit, limit)

    def clip_outcomes(self, predicted: Tensor, observed: Tensor) -> Tensor:
        """Clip the predicted outcomes in place."""
        if self.outcome is None:
            return predicted
        low, high = observed.aminmax()
        margin = self.outcome * (high - low)
        return predicted.clamp_(low - margin, high + margin)


class LassoModels(NamedTuple):
    lassos: Nuisances
    clipping: Clipping

    def signals(self, arm: int) -> Signals:
        """Return the arm's signals, from the lassos as they are."""
        fits, clipping = self
        tasks = fits.tasks
        if arm not in tasks.arms:
            other = tasks.chance(fits.propensity.coef[-1], 1 - arm)
            return replace(observed_signals(tasks.sample, arm, as_array(other)), as_printed=True)
        gamma, alpha = fits.propensity.coef, fits.outcome.coef
        serving = tasks.serving(arm)
        own = tasks.sample.arms.rows_of(arm)
        odds = clipping.clip_odds(tasks.odds(gamma[serving], own))
        # A row stands for `odds` rows of the other arms, and for itself if it is in the target.
        stands_for = odds + tasks.sample.arms.in_target(arm)
        weights = stands_for.mul_(tasks.terms[:, own] * tasks.weight[own])
        predicted = clipping.clip_outcomes(alpha[serving] @ tasks.design, tasks.outcome)
        residuals = tasks.outcome[own] - predicted[:, own]
        # In place, because with many rows these arrays set the fit's peak memory.
        fitted = predicted.mul_(tasks.terms).mul_(tasks.target)
        moments = fitted.sum(1) + (weights * residuals).sum(1)
        return aipw_signals(
            tasks.sample,
            arm,
            moments=as_array(moments),
            fitted=as_array(fitted),
            weights=as_array(weights),
            residuals=as_array(residuals),
            odds=as_array(odds),
            propensity=as_array(tasks.chance(gamma[tasks.of_arm(arm)][-1], arm)),
            diagnostics=lasso_diagnostics(fits, arm),
            messages=fits.messages,
            as_printed=True,
        )


def lasso_diagnostics(fits: Nuisances, arm: int) -> dict[str, np.ndarray]:
    """Return the columns of `Fit.diagnostics` that describe each term's two lassos."""
    gamma, alpha, tasks = fits.propensity, fits.outcome, fits.tasks
    columns = {
        "propensity_penalty": gamma.penalty,
        "outcome_penalty": alpha.penalty * tasks.sample.outcome.scale,
        "relaxation": torch.ones_like(gamma.penalty),  # under 1 only in older saved fits
        "controls_selected": ((gamma.coef != 0) | (alpha.coef != 0))[:, 1:].sum(1),
        "kkt_violation": torch.maximum(gamma.violation, alpha.violation),
    }
    return {name: as_array(values[tasks.serving(arm)]) for name, values in columns.items()}


def cap_odds(odds: Tensor, sample: Sample, arm: int) -> Tensor:
    """Cap, in place, the odds (1 - pi) / pi of a fitted propensity.

    No single row then adds more variance than all the others together. The cap rises with the
    sample, so its bias fades (Ionides 2008).
    """
    weight = sample.rows.weight[sample.arms.rows_of(arm)]
    if sample.arms.known_propensity is None:
        odds.clamp_(max=float((1 / weight.sum() - 1) * np.sqrt(sample.rows.effective(weight))))
    return odds


def term_regression(
    sample: Sample, regressors: Regressors, stands_for: Tensor, ridge_rows: float
) -> Regression:
    """Pose one term's outcome regression, with a ridge of so many rows on all but the intercept."""
    one_row = stands_for.sum() / sample.rows.effective(stands_for)
    is_slope = torch.arange(regressors.size, device=stands_for.device) > 0
    return Regression(regressors, stands_for, ridge_rows * one_row * is_slope)


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy()
