"""The finite-sample repair of the first stage. It is this project's, and not in the paper."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from madml._additions.regression import Regression
from madml._additions.repair import Repair
from madml._first_stage.aipw import (
    Clipping,
    aipw_moments,
    as_array,
    inverse_weights,
    lasso_diagnostics,
)
from madml._first_stage.lassos import Nuisances
from madml._first_stage.models import Batch, CalibratedPropensity
from madml._first_stage.signals import Signals, observed_signals
from madml._sample.by_variables import effective_size
from madml._threads import share_out
from madml.solver._solve import solve, start_at

LADDER = (0.7, 0.5, 0.35, 0.25, 0.1)  # shares of the lasso's own penalty
ROWS_PER_REGRESSOR = 5  # effective rows that each term's weights must keep
BORROWED_SHARES = (0.1, 0.2, 0.35, 0.5, 0.75, 1.0)
SWEEP_ROWS_PER_REGRESSOR = 3
# Lenient, because a missed confounder costs bias while a false one costs only a little variance.
SWEEP_FALSE_DISCOVERY_RATE = 0.7
# A learned control may hardly vary in one arm, and a slope fitted there would extrapolate wildly.
LEARNED_RIDGE_ROWS = 25


@dataclass(frozen=True)
class LearnedRoles:
    """How the refit treats learned controls. The masks leave out the intercept."""

    kept: np.ndarray  # (controls,) the predictions, which need no lasso to select them
    shrunk: np.ndarray  # (2, controls) for each arm, all but the prediction of its own outcome
    outcome_learned: bool  # whether any of the predictions is of the outcome


@dataclass(frozen=True)
class OutcomeRefit:
    fitted: Tensor  # (k, n) the outcome model on every row
    outcome_weights: Tensor  # (k, rows of the arm) what each moment multiplies each outcome by
    residuals: Tensor  # (k, rows of the arm)
    swept: Tensor  # (k,) what the sweep adds to each moment


class Refitter:
    """Refits both models on S: the intercept, the by variables, and all that a lasso selected.

    S also holds the learned predictions, if there are any.
    """

    def __init__(self, fits: Nuisances, repair: Repair, roles: LearnedRoles | None = None) -> None:
        tasks = fits.tasks
        self.tasks, self.fits, self.repair = tasks, fits, repair
        is_by = tasks.sample.controls.is_by
        chosen = ((fits.propensity.coef != 0) | (fits.outcome.coef != 0)).any(0)
        chosen[0] = True
        chosen[1:] |= tasks.tensor(is_by if roles is None else is_by | roles.kept)
        self.ridge_rows = tasks.design.new_zeros(2, len(chosen))  # by arm and control
        self.outcome_learned = roles is not None and roles.outcome_learned
        if roles is not None:
            self.ridge_rows[:, 1:] = LEARNED_RIDGE_ROWS * tasks.tensor(roles.shrunk)
        self.selected, self.others = chosen.nonzero()[:, 0], (~chosen).nonzero()[:, 0]
        # A categorical by variable counts once: under one term, its dummies are constant.
        self.count = len(self.selected) - int(is_by.sum()) + len(tasks.sample.basis.axes)
        self.needed_rows = ROWS_PER_REGRESSOR * self.count

    def signals(self, clipping: Clipping, arm: int) -> Signals:
        """Return the arm's signals, from the refitted models."""
        tasks, (gamma, shares) = self.tasks, self.relaxed
        if arm not in tasks.arms:
            return observed_signals(tasks.sample, arm, as_array(tasks.chance(gamma[-1], 1 - arm)))
        serving = tasks.serving(arm)
        odds, weights = inverse_weights(tasks, arm, gamma[serving], clipping)
        refit = self.outcome(arm, odds, weights)
        moments, fitted, _ = aipw_moments(tasks, arm, refit.fitted, weights, clipping)
        changed = {
            "relaxation": as_array(shares[serving]),
            "controls_selected": np.full(len(serving), len(self.selected) - 1),
        }
        return Signals(
            moments=as_array(moments + refit.swept),
            fitted=as_array(fitted),
            outcome_weights=as_array(refit.outcome_weights),
            residuals=as_array(refit.residuals),
            odds=as_array(odds),
            propensity=as_array(tasks.chance(gamma[tasks.of_arm(arm)][-1], arm)),
            diagnostics=lasso_diagnostics(self.fits, arm) | changed,
            messages=self.fits.messages,
        )

    @cached_property
    def relaxed(self) -> tuple[Tensor, Tensor]:
        """Walk each penalty down the ladder; return the coefficients and the last good share."""
        tasks, lassos = self.tasks, self.fits.propensity
        model = CalibratedPropensity(tasks, self.selected)
        gamma, shares = lassos.coef.clone(), torch.ones_like(lassos.penalty)
        if not self.repair.relax or tasks.known is not None:
            return gamma, shares

        def relax(batch: Batch) -> None:
            loss, best = model.loss(batch), gamma[batch.tasks, self.selected]
            point = start_at(loss, best)
            stopped = torch.zeros_like(shares[batch.tasks], dtype=torch.bool)
            for share in LADDER:
                solution = solve(loss, share * lassos.penalty[batch.tasks], point, skip=stopped)
                point = solution.point
                uneven = effective_size(point.curvature) < self.needed_rows
                stopped |= uneven | ~solution.converged
                if stopped.all():
                    break
                best = torch.where(stopped[:, None], best, point.coef)
                shares[batch.tasks].masked_fill_(~stopped, share)
            gamma[batch.tasks, self.selected] = best

        tasks.each_batch("Relaxing the propensity penalty", relax)
        return gamma, shares

    def outcome(self, arm: int, odds: Tensor, inverse_weights: Tensor) -> OutcomeRefit:
        """Refit the outcome by least squares, given each term's odds (1 - pi) / pi on the arm."""
        tasks, own = self.tasks, self.tasks.sample.rows_of(arm)
        outcome, target = tasks.outcome[own], tasks.terms * tasks.target
        weights = tasks.terms[:, own] * tasks.weight[own] * odds
        if self.repair.borrow:
            weights = self._borrow_rows(weights, tasks.weight[own])
        rows = float(effective_size(tasks.weight[None, own]))
        ridge = self.ridge_rows[arm, self.selected] / rows
        regression = Regression(tasks, own, self.selected, weights, ridge)

        # The weights that the moments put on the outcomes, directly and through the regression.
        omega = regression.correction(target, inverse_weights).add_(inverse_weights)
        swept = torch.zeros_like(omega[:, 0])
        if self.repair.sweep and (wider := self._sweep(arm, rows)) is not None:
            extra = wider.correction(target, omega)
            swept = extra @ outcome
            omega += extra
            del extra
        del target  # with many rows, these arrays set the fit's peak memory

        fitted = regression.fit(outcome, slice(0, len(tasks.weight)))
        residual = outcome - fitted[:, own]
        if not self.repair.correct:
            return OutcomeRefit(fitted, inverse_weights, residual, swept)
        # Residuals are unbiased only if the regression was set up without regard to the errors.
        # Sampling weights may depend on them. So do controls that were learned from the outcome,
        # or picked from more candidates than there are rows.
        adapted = tasks.sample.weighted or self.outcome_learned or len(tasks.design) > len(outcome)
        enlarge = regression.unbiased
        if adapted and not tasks.sample.clustered:
            enlarge = regression.left_out
        # The sweep's own residuals would be too small: its controls were picked for their fit.
        return OutcomeRefit(fitted, omega, enlarge(residual), swept)

    def _borrow_rows(self, weights: Tensor, whole_arm: Tensor) -> Tensor:
        """Mix a thin term's weights with the whole arm's, as little as gives it enough rows."""
        own, pooled = weights / weights.sum(1, keepdim=True), whole_arm / whole_arm.sum()
        mixed = own
        for share in BORROWED_SHARES:
            thin = effective_size(mixed) < self.needed_rows
            if not thin.any():
                break
            mixed = torch.where(thin[:, None], torch.lerp(own, pooled, share), mixed)
        return mixed

    def _sweep(self, arm: int, rows: float) -> Regression | None:
        # Under a wrong outcome model, d needless controls add a bias of order d / sqrt(rows)
        # standard errors. Below that size there is no reason to leave any out.
        few_controls = (len(self.tasks.design) - 1) ** 2 <= rows
        room = max(int(rows / SWEEP_ROWS_PER_REGRESSOR) - self.count, 0)
        added = self.others if few_controls else self._suspects[:room]
        if len(added) == 0:
            return None
        # One row's worth of ridge tames added controls that are nearly collinear in this arm.
        own, controls = self.tasks.sample.rows_of(arm), torch.cat([self.selected, added])
        ridge = self.ridge_rows[arm, controls]
        ridge[len(self.selected) :].clamp_(min=1)
        return Regression(self.tasks, own, controls, self.tasks.weight[None, own], ridge / rows)

    @cached_property
    def _suspects(self) -> Tensor:
        """Screen the other controls for confounding (Benjamini-Hochberg); strongest first.

        The t-ratios come from unpenalised fits. A lasso's residual still holds part of the signal,
        so the noise that a lasso would add is noise that imitates the confounders, and biases.
        """
        tasks, sample = self.tasks, self.tasks.sample

        def t_ratios(problem: tuple[slice, Tensor]) -> Tensor:
            rows, response = problem
            regression = Regression(tasks, rows, self.selected, tasks.weight[None, rows])
            return regression.omitted_t_ratios(response[rows])[self.others]

        # With a third arm, the chance of each compared arm has confounders of its own.
        members = [(tasks.arm == arm).double() for arm in (1, 0)[: int(sample.arm.max())]]
        problems = [(slice(0, len(tasks.arm)), member) for member in members]
        problems += [(sample.rows_of(arm), tasks.outcome) for arm in (0, 1)]
        ratios = torch.stack(share_out(t_ratios, problems, tasks.device))
        treatment, outcome = ratios[:-2], ratios[-2] + ratios[-1]
        chi_squared = outcome.square() / 2 + treatment.square().amax(0)
        chi_squared, order = chi_squared.sort(descending=True)
        ranks = torch.arange(1, len(order) + 1, device=tasks.device)
        passed = (-chi_squared / 2).exp() * len(order) <= SWEEP_FALSE_DISCOVERY_RATE * ranks
        return self.others[order[: max(ranks[passed].tolist(), default=0)]]
