"""Refit the paper's two losses on the controls that its lassos chose, to undo their shrinkage.

With Z the intercept, the `by` variables and every control that any lasso chose, for each term p_j:

    gamma_j = argmin  E_n[p_j {D exp(-gamma' Z) + (1 - D) gamma' Z}] + ridge |slopes|^2 / 2
    alpha_j = argmin  E_n[p_j D exp(-gamma_j' Z) (Y - alpha' Z)^2]

The signals are then those of `aipw.py`. The second fit is linear in Y, so each moment is a weighted
sum of outcomes. The variance uses those weights, and residuals that leave each row's cluster out.
"""

from collections.abc import Iterator
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from madml._errors import ARMS, Message, listing, overlap_warning
from madml._first_stage.aipw import Clipping, as_array, cap_odds, lasso_diagnostics, term_regression
from madml._first_stage.lassos import Nuisances
from madml._first_stage.models import Batch, CalibratedPropensity, Tasks
from madml._first_stage.signals import Signals, aipw_signals, observed_signals
from madml.solver._ridge import Regressors, solve_ridge

# The propensity's ridge is worth this many rows. Where overlap is poor, weights that balance the
# controls exactly are wild or do not exist, and the outcome's refit removes what imbalance is left.
PRIOR_ROWS = 100
# The outcome's ridge is too small to shrink anything. It settles controls that are collinear.
STEADYING_ROWS = 0.01
ROWS_PER_CONTROL = 2  # of an arm under a term, below which the outcome's refit needs a real ridge


class RefittedModels:
    """The refitted propensities, from which `signals` goes on to each term's outcome model."""

    def __init__(self, lassos: Nuisances, clipping: Clipping) -> None:
        self.lassos, self.clipping, posed = lassos, clipping, lassos.tasks
        controls = posed.sample.controls
        kept = (lassos.chosen | posed.tensor(controls.is_by)).nonzero()[:, 0]
        chosen = posed.design[1 + kept]
        chosen -= (chosen @ posed.weight)[:, None]
        chosen /= (chosen.square() @ posed.weight).sqrt().clamp(min=1e-30)[:, None]
        self.tasks = Tasks(posed.sample, True, posed.device, posed.report)
        self.tasks.design = torch.cat([posed.design[:1], chosen])
        self.gamma = torch.cat(self.tasks.each_batch("Refitting the propensity", self._calibrate))

    def signals(self, arm: int) -> Signals:
        """Return one arm's signals."""
        tasks, sample = self.tasks, self.tasks.sample
        if arm not in tasks.arms:
            return observed_signals(sample, arm, as_array(tasks.chance(self.gamma[-1], 1 - arm)))
        own, size = sample.arms.rows_of(arm), len(tasks.design)
        odds = cap_odds(tasks.odds(self.gamma[tasks.serving(arm)], slice(None)), sample, arm)
        odds = self.clipping.clip_odds(odds)
        crowded = (tasks.terms[:, own] > 0).sum(1) < ROWS_PER_CONTROL * (size - 1)
        weights, held_out = torch.zeros_like(tasks.terms), torch.zeros_like(tasks.terms)
        moments = tasks.weight.new_zeros(len(tasks.terms))
        for number, term in enumerate(tasks.terms):
            tasks.report("Refitting the outcome", (arm + number / len(tasks.terms)) / 2)
            rows, ridge = term.nonzero()[:, 0], size if crowded[number] else STEADYING_ROWS
            refit = self._regress(arm, rows, term[rows], odds[number, rows], ridge)
            moments[number], weights[number, rows], held_out[number, rows] = refit
        residuals = tasks.outcome[own] - held_out[:, own]
        selected = {"controls_selected": np.full(len(crowded), size - 1)}
        return aipw_signals(
            sample,
            arm,
            moments=as_array(moments),
            fitted=as_array(held_out.mul_(tasks.terms).mul_(tasks.target)),
            weights=as_array(weights[:, own]),
            residuals=as_array(residuals),
            odds=as_array(odds[:, own]),
            propensity=as_array(tasks.chance(self.gamma[tasks.of_arm(arm)][-1], arm)),
            diagnostics=lasso_diagnostics(self.lassos, arm) | selected,
            messages=(*self.lassos.messages, *self._too_many_controls(arm, crowded)),
        )

    def _calibrate(self, batch: Batch) -> Tensor:
        loss = CalibratedPropensity(self.tasks).loss(batch)
        if self.tasks.known is not None:  # the coefficients are then never read
            return torch.zeros_like(loss.linear)
        mean_term = loss.weights.sum(1) + loss.linear[:, 0]
        rows = self.tasks.sample.rows.effective(self.tasks.weight)
        return solve_ridge(loss, PRIOR_ROWS * mean_term / rows)

    def _regress(
        self, arm: int, rows: Tensor, term: Tensor, odds: Tensor, ridge_rows: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Fit one term's outcome model, on the rows where the term is not zero.

        Returns its moment, the weights that this puts on the outcomes, and leave-one-out fits.
        """
        tasks, outcome = self.tasks, self.tasks.outcome[rows]
        regressors = Regressors.of(tasks.design.T, rows)
        own = term * tasks.weight[rows] * (tasks.arm[rows] == arm)
        target, stands_for = term * tasks.target[rows], own * odds
        regression = term_regression(tasks.sample, regressors, stands_for, ridge_rows)
        fitted = regressors.predict(coef := regression.coefficients(outcome))
        # Without its only cluster an arm has no fit, so rows are left out, and a floor takes over.
        clustered = tasks.sample.rows.clustered and len(tasks.unit[rows][own > 0].unique()) > 1
        unit = tasks.unit[rows] if clustered else None
        held_out = regression.leave_one_out(outcome, coef, unit, regressors)[0]
        for values in (fitted, held_out):
            self.clipping.clip_outcomes(values, tasks.outcome)
        weights = stands_for + own * tasks.sample.arms.in_target(arm)
        moment = target @ fitted + weights @ (outcome - fitted)
        weights = weights + regression.balancing(regressors.moments(target - weights))
        return moment, weights, held_out

    def _too_many_controls(self, arm: int, crowded: Tensor) -> Iterator[Message]:
        if places := listing(compress(self.tasks.sample.by.basis.supports(), crowded.tolist())):
            yield overlap_warning(
                f"The lassos selected {len(self.tasks.design) - 1} controls, too many to refit "
                f"freely on the {ARMS[arm]} arm's rows ({places}). Their slopes were shrunk there, "
                "so the band may be biased. Use fewer knots or controls, or a higher penalty."
            )
