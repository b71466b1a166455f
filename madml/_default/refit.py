"""The default method's signals: "Predict", "Balance" and "Hold out" in docs/method.md.

The moment of basis term j in one arm is the paper's E_n[p_j {m_j + D (Y - m_j) / pi}]. Its outcome
model m_j is the sum of two regressions on the selected controls:

    m, on both arms together, which is precise but may be wrong;
    a ridge regression of Y - m with the paper's weights p_j D (1 - pi) / pi, which adjusts m for
    this term as far as the term's own rows allow.

Both are linear in Y, so the moment is a weighted sum of outcomes. The weights start as p_j D / pi,
and each regression moves them towards balancing the controls. The variance uses those final
weights, and residuals from fits that leave each row's cluster out.

Shapes: k terms, n rows, s controls with the intercept.
"""

import numpy as np
import torch
from torch import Tensor

from madml._basis.terms import Rest, Terms
from madml._default.propensity import PRIOR_ROWS, adjusted_controls, fit_propensity
from madml._default.selection import BOTH, Selection
from madml._default.steps import Repair
from madml._first_stage.aipw import Clipping, as_array, cap_odds, lasso_diagnostics, term_regression
from madml._first_stage.models import Context, OnDevice
from madml._first_stage.signals import Signals, no_lassos, observed_signals
from madml._sample.arms import OTHER
from madml._sample.sample import Sample
from madml._threads import share_out
from madml.solver._ridge import Part, Regression, Regressors, Rows

# A factor whose variable, shape and knot were picked to fit the outcome has used up about this many
# rows, which holding a row out of the final regression does not give back (Friedman 1991).
ROWS_PER_TUNED_FACTOR = 3


class Refit(OnDevice):
    """The models that are fitted on all the rows, from which `signals` goes on to each term."""

    def __init__(
        self, sample: Sample, found: Selection, steps: Repair, clipping: Clipping, context: Context
    ) -> None:
        super().__init__(sample, context)
        self.lassos, self.steps, self.clipping, device = found.lassos, steps, clipping, self.device
        self.messages = found.about_shrunk + (found.lassos.messages if found.lassos else ())
        context.report("Fitting the propensity", 0)
        if not found.weighed or found.weighed[0] is not sample.rows:
            controls = adjusted_controls(sample, found, device)
            found.weighed[:] = sample.rows, controls, fit_propensity(sample, controls)
        _, self.controls, self.log_odds = found.weighed

        context.report("Fitting the outcome", 0)
        self.both = both = BothArms(sample, found, as_array(self.controls))
        # The regressors that the rows have, and those that they would have in each arm.
        regressors, *scenarios = (both.regressors(arm, device) for arm in (None, 0, 1))
        ridge = self.weight.new_tensor(both.ridge_rows) / sample.rows.effective(self.weight)
        self.regression = Regression(regressors, self.weight * (self.arm < OTHER), ridge)
        coef = self.regression.coefficients(self.outcome)
        self.predicted = torch.stack([scenario.predict(coef) for scenario in scenarios])
        self.held_out = self._hold_out(self.regression, self.outcome, coef, self.unit, scenarios)
        for values in (self.predicted, self.held_out):
            self.clipping.clip_outcomes(values, self.outcome)
        spent = ROWS_PER_TUNED_FACTOR * found.tuned_factors * self.steps.correct
        self.inflation = sample.rows.distinct / (sample.rows.distinct - spent)

    def signals(self, arm: int) -> Signals:
        """Return one arm's signals."""
        sample, log_odds, terms = self.sample, self.log_odds, self.sample.by.terms
        if arm not in sample.arms.modelled:
            return observed_signals(sample, arm, as_array(log_odds[1 - arm].sigmoid()))
        own, odds = sample.arms.rows_of(arm), self._odds(arm)
        residual = self.outcome - self.held_out.gather(0, self.arm.clamp(max=1)[None])[0]
        weights, errors = terms * np.zeros(1), terms * np.zeros(1)

        def balance(number: int) -> None:
            self.context.report("Balancing each term", (arm + number / terms.size) / 2)
            places = terms.places(number)
            rows, term = map(self.tensor, (places % len(odds), terms.values.take(places)))
            found = self._balance(arm, rows, term, odds[rows], residual[rows])
            for matrix, values in zip((weights, errors), found):
                matrix.values.put(places, as_array(values))

        share_out(balance, range(terms.size), odds.device)
        targets, predicted = terms * sample.target_weight, as_array(self.predicted[arm])
        moments = targets.moments(predicted) + weights.moments(sample.outcome.values - predicted)

        # The regression on both arms balances whatever the terms' own regressions left.
        imbalance = self.both.moments(arm, targets) - self.both.moments(None, weights)
        slopes = as_array(self.regression.solve(self.tensor(imbalance)))
        weights = weights.with_rest(self.both.predictions(slopes, as_array(self.regression.weight)))
        residuals = self.inflation * as_array(residual)
        fitted = self.inflation * errors.values + targets.values * as_array(self.held_out[arm])
        selected, fits = self.controls.shape[1] - 1, self.lassos
        facts = lasso_diagnostics(fits, arm, selected) if fits else no_lassos(terms.size, selected)
        return Signals(
            moments=moments,
            influence=weights * residuals + fitted,
            outcome_weights=weights,
            residuals=residuals[None, own],
            odds=as_array(odds[None, own]),
            propensity=as_array(log_odds[arm].sigmoid()),
            diagnostics=facts,
            messages=self.messages,
        )

    def _odds(self, arm: int) -> Tensor:
        """Return (1 - pi) / pi: how many rows outside the arm each of its rows stands for."""
        odds = cap_odds((-self.log_odds[arm]).exp(), self.sample, arm)
        if not self.steps.relax and self.sample.arms.known_propensity is None:
            odds.fill_(1 / self.weight[self.sample.arms.rows_of(arm)].sum() - 1)
        return self.clipping.clip_odds(odds)

    def _balance(
        self, arm: int, rows: Tensor, term: Tensor, odds: Tensor, residual: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Fit one term's own regression, on the rows where the term is not zero.

        Returns the weights on the outcomes, and what the regression adds to each row's influence.
        """
        regressors = Regressors.of(self.controls, rows)
        own, target = term * self.weight[rows] * (self.arm[rows] == arm), term * self.target[rows]
        stands_for = own * odds
        # More slopes need more shrinking: one row for each, on top of the usual prior.
        prior_rows = (PRIOR_ROWS + regressors.size) * self.steps.borrow
        regression = term_regression(self.sample, regressors, stands_for, prior_rows)
        weights = stands_for + own * self.sample.arms.in_target(arm)
        weights += regression.balancing(regressors.moments(target - weights))
        coef = regression.coefficients(residual)
        held_out = self._hold_out(regression, residual, coef, self.unit[rows], [regressors])[0]
        return weights, (target - weights) * held_out

    def _hold_out(
        self, fit: Regression, response: Tensor, coef: Tensor, unit: Tensor, at: list[Regressors]
    ) -> Tensor:
        """Return the held-out predictions that the variance is to use."""
        if not self.steps.correct:
            return torch.stack([scenario.predict(coef) for scenario in at])
        return fit.leave_one_out(response, coef, unit if self.sample.rows.clustered else None, *at)


class BothArms:
    """The regressors of the outcome model on both arms.

    Each arm has its own slopes for the basis terms, the selected controls and the directions. A
    learned or shrunk control has one slope, so that each arm learns it from the other too. This
    keeps no `Sample`, because a large fit's influence needs it after the data have been let go.
    """

    def __init__(self, sample: Sample, selection: Selection, controls: np.ndarray) -> None:
        self.terms, self.arm, self.controls = sample.by.terms, sample.arms.code, controls
        self.heights = self.terms.reduce(self.terms.values, np.maximum)[:, None]
        self.learned_arms = np.array([learned.arm for learned in selection.learned])[:, None]
        self.directions, self.shared = selection.shrunk or (controls[:, :0], controls[:, :0])
        if selection.shrunk and (chance := sample.arms.known_propensity) is not None:
            self.directions = np.log(chance / (1 - chance))[:, None]
        # One row's worth of ridge tames weak and learned controls that are nearly collinear.
        in_arm = [0] * (self.terms.size + len(selection.strong))
        in_arm += [1] * (len(selection.weak) + self.directions.shape[1] * (1 + self.terms.size))
        self.ridge_rows = 2 * in_arm + [1] * (len(selection.learned) + self.shared.shape[1])
        self.per_arm = len(in_arm)

    def build(self, scenario: int | None, rows: np.ndarray | slice) -> tuple[np.ndarray, ...]:
        """Build some rows' regressors as if they were in the arm `scenario`, or else their own.

        Returns the numbers of those that may not be zero, and their values (regressors, rows).
        """
        (numbers, terms), controls = self.terms.at(rows), self.controls[rows].T
        arm = self.arm[rows] if scenario is None else np.array([scenario])
        listed, size = len(controls) - len(self.learned_arms), self.terms.size
        terms /= self.heights[numbers]
        # A direction stands for many controls, so its slope can afford to vary with `by`.
        directions = self.directions[rows].T[:, None] * np.vstack([controls[:1], terms])
        in_arm = np.vstack([terms, controls[1:listed], *directions])
        along = np.arange(size + listed - 1, self.per_arm).reshape(-1, 1 + size)
        used = np.r_[numbers, size : size + listed - 1, along[:, np.r_[0, 1 + numbers]].ravel()]
        sides = [side for side in (0, 1) if (arm == side).any()]
        applies = (self.learned_arms == BOTH) | (self.learned_arms == arm)
        parts = [*(in_arm * (arm == side) for side in sides), controls[listed:] * applies]
        in_both = np.arange(2 * self.per_arm, len(self.ridge_rows))
        used = np.concatenate([*(side * self.per_arm + used for side in sides), in_both])
        return used, np.vstack([*parts, self.shared[rows].T], dtype=float)

    def regressors(self, scenario: int | None, device: torch.device) -> Regressors:
        def make(rows: Rows) -> Part:
            flat = rows if isinstance(rows, slice) else rows.cpu().numpy().ravel()
            used, x = (torch.from_numpy(part).to(device) for part in self.build(scenario, flat))
            x = x.T if isinstance(rows, slice) else x.T.unflatten(0, rows.shape)
            return x, slice(None) if len(used) == len(self.ridge_rows) else used

        return Regressors(make, len(self.arm), len(self.ridge_rows))

    def moments(self, scenario: int | None, terms: Terms) -> np.ndarray:
        """Return the sum over the rows of each term times each regressor."""
        total = np.zeros((terms.size, len(self.ridge_rows)))
        for rows, numbers in terms:
            used, x = self.build(scenario, rows)
            total[np.ix_(numbers, used)] += terms.values[:, rows] @ x.T
        return total

    def predictions(self, slopes: np.ndarray, weight: np.ndarray) -> Rest:
        """Return each term's slopes times the regressors and a weight, to be built when needed."""

        def product(loadings: np.ndarray, rows: slice) -> np.ndarray:
            used, x = self.build(None, rows)
            return loadings @ slopes[:, used] @ x * weight[rows]

        return product
