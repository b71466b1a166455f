"""Refit the paper's two losses on the controls that its lassos chose, to undo their shrinkage.

With Z the intercept, the `by` variables and every control that any lasso chose, for each term p_j:

    gamma_j = argmin  E_n[p_j {D exp(-gamma' Z) + (1 - D) gamma' Z}] + ridge |slopes|^2 / 2
    alpha_j = argmin  E_n[p_j D exp(-gamma_j' Z) (Y - alpha' Z)^2]

The signals are then those of `aipw.py`. The second fit is linear in Y, so each moment is a weighted
sum of outcomes. The variance uses those weights, and residuals that leave each row's cluster out.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import torch
from torch import Tensor

from madml._basis.by_variables import rows_under
from madml._errors import ARMS, Message, listing, overlap_warning
from madml._first_stage.aipw import Clipping, LassoModels, cap_odds, term_regression
from madml._first_stage.lassos import Nuisances
from madml._first_stage.models import Batch, CalibratedPropensity, Tasks
from madml.solver._ridge import Regressors, solve_ridge

# The propensity's ridge is worth this many rows. Where overlap is poor, weights that balance the
# controls exactly are wild or do not exist, and the outcome's refit removes what imbalance is left.
PRIOR_ROWS = 100
# The outcome's ridge is too small to shrink anything. It settles controls that are collinear.
STEADYING_ROWS = 0.01
ROWS_PER_CONTROL = 2  # of an arm under a term, below which the outcome's refit needs a real ridge


class RefittedModels(LassoModels):
    """The refitted propensities, from which `each_term` goes on to the outcome models."""

    as_printed = False

    def __init__(self, lassos: Nuisances, clipping: Clipping) -> None:
        super().__init__(lassos, clipping)
        posed, sample = lassos.tasks, lassos.tasks.sample
        kept = (lassos.chosen | posed.tensor(sample.controls.is_by)).nonzero()[:, 0]
        chosen = posed.design[1 + kept]
        chosen -= (chosen @ posed.weight)[:, None]
        chosen /= (chosen.square() @ posed.weight).sqrt().clamp(min=1e-30)[:, None]
        self.tasks, self.selected = Tasks(sample, True, posed.context), len(kept)
        self.tasks.design = torch.cat([posed.design[:1], chosen])
        self.gamma = torch.cat(self.tasks.each_batch("Refitting the propensity", self._calibrate))
        self.crowded = rows_under(sample.by.terms, sample.arms.code) < ROWS_PER_CONTROL * len(kept)
        self.lassos = replace(lassos, messages=(*lassos.messages, *self._too_many_controls()))

    def each_term(self, arm: int, own: slice) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        tasks, size = self.tasks, len(self.tasks.design)
        odds = cap_odds(tasks.odds(self.gamma[tasks.serving(arm)], slice(None)), tasks.sample, arm)
        odds = self.clipping.clip_odds(odds)
        weights, held_out = torch.zeros_like(tasks.terms), torch.zeros_like(tasks.terms)
        moments = tasks.weight.new_zeros(len(tasks.terms))
        for number, (term, crowded) in enumerate(zip(tasks.terms, self.crowded[arm])):
            tasks.context.report("Refitting the outcome", (arm + number / len(tasks.terms)) / 2)
            rows, ridge = term.nonzero()[:, 0], size if crowded else STEADYING_ROWS
            refit = self._regress(arm, rows, term[rows], odds[number, rows], ridge)
            moments[number], weights[number, rows], held_out[number, rows] = refit
        return moments, held_out, weights[:, own], odds[:, own]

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

    def _too_many_controls(self) -> Iterator[Message]:
        supports = self.tasks.sample.by.basis.supports()
        for arm in self.tasks.arms:
            if places := listing(compress(supports, self.crowded[arm])):
                yield overlap_warning(
                    f"The lassos selected {self.selected} controls, too many to refit freely on "
                    f"the {ARMS[arm]} arm's rows ({places}). Their slopes were shrunk there, so "
                    "the band may be biased. Use fewer knots or controls, or a higher penalty."
                )
