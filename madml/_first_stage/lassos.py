"""Fit the propensity and outcome lassos of every task under a penalty rule.

Each minimises a loss from `models.py` plus a penalty, as in the paper's section 2.2:

    gamma_j = argmin  propensity loss + lambda_gamma,j |gamma|_1
    alpha_j = argmin  outcome loss, given gamma_j, + lambda_alpha,j |alpha|_1

`FirstStage._bootstrapped` follows section 2.3 ("Penalty Parameter Selection"): pilot fits, then
bootstrapped penalties, then the final fits. The floor on lambda_alpha comes from section 3.1.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from madml._errors import ARMS, Message, OverlapError, listing, note, overlap_warning
from madml._first_stage import models
from madml._first_stage.cross_validation import cross_validate
from madml._first_stage.models import Batch, Model, Outcome, Tasks
from madml._first_stage.penalty_bootstrap import bootstrap_penalties, draw_normals
from madml._first_stage.penalty_rules import Bootstrap, CrossValidated, Pair, Rule
from madml.solver._solve import largest_penalty, solve, start_at

OUTCOME_FLOOR = 1 / 5  # bootstrap lambda_alpha >= lambda_gamma / 5, in units of the noise
RAISE_BY = 1.25


@dataclass(frozen=True)
class Lassos:
    """One model's fits, a row for each task."""

    coef: Tensor  # (tasks, d)
    penalty: Tensor
    violation: Tensor
    solved: Tensor


@dataclass(frozen=True)
class Nuisances:
    """Both models' lassos, for every task."""

    tasks: Tasks
    propensity: Lassos
    outcome: Lassos  # on the standardised outcome
    messages: tuple[Message, ...] = ()

    @property
    def chosen(self) -> Tensor:
        """Say for each control whether either model uses it, in any arm and for any term."""
        return torch.cat([self.propensity.coef, self.outcome.coef])[:, 1:].any(0)


class FirstStage:
    """Fits both models of every task, under any of the rules."""

    def __init__(self, tasks: Tasks) -> None:
        kind = models.CalibratedPropensity if tasks.calibrated else models.LogisticPropensity
        self.tasks, self.propensity = tasks, kind(tasks)
        self._unneeded = None  # stands in for the propensity lassos when the chances are known
        if tasks.known is not None:
            zeros = tasks.design.new_zeros(len(tasks), len(tasks.design))
            self._unneeded = Lassos(zeros, zeros[:, 0], zeros[:, 0], zeros[:, 0] == 0)

    def fit(self, rule: Rule, is_pilot: bool = False) -> Nuisances:
        if isinstance(rule, Bootstrap):
            return self._bootstrapped(rule)
        if isinstance(rule, CrossValidated):
            return self._cross_validated(rule)
        return self._fixed(rule, is_pilot)

    def _bootstrapped(self, rule: Bootstrap) -> Nuisances:
        assert not isinstance(rule.pilot, int | float)  # Bootstrap turns 0 into a pair
        pilots = self.fit(rule.pilot, is_pilot=True)
        normals = draw_normals(self.tasks, rule.draws)
        gamma, wanted = pilots.propensity, pilots.propensity.penalty
        if not self._unneeded:
            wanted = bootstrap_penalties(self.propensity, gamma.coef, rule, normals)
            gamma = fit_raising_penalty(self.propensity, wanted)
        pilot_model = Outcome(self.tasks, pilots.propensity.coef)
        alpha_penalty = bootstrap_penalties(pilot_model, pilots.outcome.coef, rule, normals)
        floor = OUTCOME_FLOOR * gamma.penalty * _noise(pilots)
        alpha_penalty = torch.maximum(alpha_penalty, floor)
        alpha = fit_raising_penalty(Outcome(self.tasks, gamma.coef), alpha_penalty)
        messages = pilots.messages
        if (raised := gamma.penalty > wanted).any():
            text = (
                f"The propensity loss had no minimum at the bootstrap penalty for "
                f"{self._describe(raised)}, so the penalty was raised, by up to "
                f"{float((gamma.penalty / wanted)[raised].max()):.3g} times. That arm cannot "
                "balance the controls there. Use fewer knots, or drop the rows with no overlap."
            )
            messages += (overlap_warning(text),)
        return Nuisances(self.tasks, gamma, alpha, messages)

    def _cross_validated(self, rule: CrossValidated) -> Nuisances:
        def fit(model: Model) -> Lassos:
            return fit_raising_penalty(model, *cross_validate(model, rule))

        gamma = self._unneeded or fit(self.propensity)
        alpha = fit(Outcome(self.tasks, gamma.coef, standardise=rule.grid == "script"))
        return Nuisances(self.tasks, gamma, alpha)

    def _fixed(self, pair: Pair, is_pilot: bool) -> Nuisances:
        """Where a penalty has no solution, a pilot takes another, and a final fit is refused."""
        ones, messages = self.tasks.weight.new_ones(len(self.tasks)), []
        gamma = self._unneeded or fit_lassos(self.propensity, pair[0] * ones)
        alpha_penalty = pair[1] / self.tasks.sample.outcome.scale * ones
        if (failed := ~gamma.solved).any():
            if not is_pilot:
                raise OverlapError(
                    f"At the penalty {pair[0]:g} the propensity loss has no minimum for "
                    f"{self._describe(failed)}: no weights on that arm balance the controls so "
                    "closely. Raise the penalty, use fewer controls or knots, or leave penalty= "
                    "out."
                )
            spare = self.fit(CrossValidated())
            gamma_penalty = torch.where(failed, spare.propensity.penalty, gamma.penalty)
            alpha_penalty = torch.where(failed, spare.outcome.penalty, alpha_penalty)
            gamma = fit_raising_penalty(self.propensity, gamma_penalty)
            text = (
                f"The pilot penalty {pair[0]:g} has no solution for {self._describe(failed)}. "
                "Cross-validated pilots are used in its place."
            )
            messages.append(note(text))
        fit = fit_raising_penalty if is_pilot else fit_lassos
        alpha = fit(Outcome(self.tasks, gamma.coef), alpha_penalty)
        if not alpha.solved.all():
            raise OverlapError(
                f"At the penalty {pair[1]:g} the outcome lasso did not converge for "
                f"{self._describe(~alpha.solved)}. Raise the penalty, or leave penalty= out."
            )
        return Nuisances(self.tasks, gamma, alpha, tuple(messages))

    def _describe(self, flags: Tensor) -> str:
        places = [*self.tasks.sample.by.basis.supports(), "all rows"]
        if not self.tasks.calibrated:
            places = places[-1:]
        found = (divmod(task, self.tasks.per_arm) for task in flags.nonzero()[:, 0].tolist())
        arms = [ARMS[arm] for arm in self.tasks.arms]
        return listing(dict.fromkeys(f"the {arms[arm]} arm ({places[j]})" for arm, j in found))


def _noise(pilots: Nuisances) -> Tensor:
    """Return, for each task, the residual standard deviation of its arm's unweighted pilot.

    The printed floor has no units, and its designs have noise of variance one. In units of the
    noise it is the same there, and does not depend on how the outcome is measured.
    """
    tasks, deviations = pilots.tasks, []
    for arm in tasks.arms:
        own, coef = tasks.sample.arms.rows_of(arm), pilots.outcome.coef[tasks.of_arm(arm)][-1]
        squares = (tasks.outcome[own] - coef @ tasks.design[:, own]).square()
        deviations.append((tasks.weight[own] @ squares / tasks.weight[own].sum()).sqrt())
    return torch.stack(deviations).repeat_interleave(tasks.per_arm)


def fit_lassos(model: Model, penalty: Tensor, start: Tensor | None = None) -> Lassos:
    def fit(batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        loss = model.loss(batch)
        point = start_at(loss, None if start is None else start[batch.tasks])
        solution = solve(loss, penalty[batch.tasks], point, standardise=model.standardise)
        return solution.coef, solution.violation, solution.converged

    parts = model.tasks.each_batch(f"Fitting the {model.name}", fit)
    coef, violation, solved = map(torch.cat, zip(*parts))
    return Lassos(coef, penalty, violation, solved)


def fit_raising_penalty(model: Model, penalty: Tensor, start: Tensor | None = None) -> Lassos:
    """Fit, and raise the penalty of any task that has no solution until it has one."""
    fits = fit_lassos(model, penalty, start)
    if fits.solved.all():
        return fits
    stage = f"Raising the {model.name} penalty"
    largest = torch.cat(model.tasks.each_batch(stage, lambda x: largest_penalty(model.loss(x))))
    # From this floor, 31 raises pass lambda_max, where the intercept alone is the solution.
    for _ in range(32):
        raised = torch.maximum(RAISE_BY * fits.penalty, 1e-3 * largest)
        penalty = torch.where(fits.solved, fits.penalty, raised)
        fits = fit_lassos(model, penalty, fits.coef.where(fits.solved[:, None], 0.0))
        if fits.solved.all():
            return fits
    raise OverlapError(
        "The first stage has no solution at any penalty. Look for extreme values among the "
        "controls and the weights, and use fewer knots."
    )
