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
from madml._first_stage.signals import Signals, observed_signals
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


class LassoModels:
    """The two models under each term, which here are the lassos as they are."""

    as_printed = True
    selected: int | None = None  # the number of controls, if it is the same for every term

    def __init__(self, lassos: Nuisances, clipping: Clipping) -> None:
        self.lassos, self.clipping = lassos, clipping
        self.tasks, self.gamma = lassos.tasks, lassos.propensity.coef

    def signals(self, arm: int) -> Signals:
        """Return one arm's signals."""
        tasks, sample = self.tasks, self.tasks.sample
        if arm not in tasks.arms:
            other = as_array(tasks.chance(self.gamma[-1], 1 - arm))
            return replace(observed_signals(sample, arm, other), as_printed=self.as_printed)
        terms, own = sample.by.terms, sample.arms.rows_of(arm)
        moments, predicted, weights, odds = self.each_term(arm, own)
        residuals = as_array(tasks.outcome[own] - predicted[:, own])
        # In place, because with many rows these arrays set the fit's peak memory.
        fitted = as_array(predicted.mul_(tasks.terms).mul_(tasks.target))
        on_outcomes = replace(terms, values=terms.pack(as_array(weights), own))
        return Signals(
            moments=as_array(moments),
            influence=on_outcomes * terms.pack(residuals, own) + terms.pack(fitted),
            outcome_weights=on_outcomes,
            residuals=residuals,
            odds=as_array(odds),
            propensity=as_array(tasks.chance(self.gamma[tasks.of_arm(arm)][-1], arm)),
            diagnostics=lasso_diagnostics(self.lassos, arm, self.selected),
            messages=self.lassos.messages,
            as_printed=self.as_printed,
        )

    def each_term(self, arm: int, own: slice) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the moments, m_j on every row, and the weights and the odds on the arm's own."""
        tasks, serving, alpha = self.tasks, self.tasks.serving(arm), self.lassos.outcome.coef
        odds = self.clipping.clip_odds(tasks.odds(self.gamma[serving], own))
        # A row stands for `odds` rows of the other arms, and for itself if it is in the target.
        stands_for = odds + tasks.sample.arms.in_target(arm)
        weights = stands_for.mul_(tasks.terms[:, own] * tasks.weight[own])
        predicted = self.clipping.clip_outcomes(alpha[serving] @ tasks.design, tasks.outcome)
        corrections = (weights * (tasks.outcome[own] - predicted[:, own])).sum(1)
        return (predicted * tasks.terms) @ tasks.target + corrections, predicted, weights, odds


def lasso_diagnostics(fits: Nuisances, arm: int, selected: int | None) -> dict[str, np.ndarray]:
    """Return the columns of `Fit.diagnostics` that describe each term's two lassos."""
    gamma, alpha, tasks = fits.propensity, fits.outcome, fits.tasks
    counts = ((gamma.coef != 0) | (alpha.coef != 0))[:, 1:].sum(1)
    columns = {
        "propensity_penalty": gamma.penalty,
        "outcome_penalty": alpha.penalty * tasks.sample.outcome.scale,
        "relaxation": torch.ones_like(gamma.penalty),  # under 1 only in older saved fits
        "controls_selected": counts if selected is None else counts.fill_(selected),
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
