"""The stages of a fit, in order. Each takes the last one's result, and changes nothing.

The paper's estimator is `first_stage`, `lasso_signals` and `project`. Under its methods, and with
the other arguments at their defaults, the stages before them return the sample as they got it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from madml._additions import confounding, rare_events
from madml._additions.learning.comparison import learning_failed, learning_moved, without_learned
from madml._additions.learning.controls import learn_controls, with_learned
from madml._additions.overlap_target import logistic_propensity, tilt_to_overlap
from madml._additions.refit import LearnedRoles, Refitter
from madml._errors import OverlapError
from madml._first_stage.aipw import Clipping, lasso_signals
from madml._first_stage.lassos import FirstStage, Nuisances
from madml._first_stage.models import Report, Tasks
from madml._first_stage.penalty_rules import as_rule
from madml._first_stage.signals import Signals
from madml._messages import at_level
from madml._method import Method
from madml._result.assembly import ArmResult, assemble_record
from madml._result.diagnostics import measure_arm
from madml._result.record import Record
from madml._sample.sample import Sample
from madml._second_stage.projection import project
from madml._threads import threads_for


@dataclass(frozen=True)
class Context:
    """What every stage may need: the seed, where to compute, and whom to tell of its progress."""

    seed: int
    device: torch.device
    report: Report = lambda stage, share: None


def estimate(
    sample: Sample,
    method: Method,
    context: Context,
    *,
    compare: bool = False,
    shared: Callable[[Sample, Method, Context], Nuisances] | None = None,
) -> Record:
    """Run the stages.

    With `compare`, the record also says how far learning moved the average effect. `shared` stands
    in for `first_stage`, so that a simulation can reuse one method's lassos for another.
    """

    def with_listed_controls() -> Record:
        listed = without_learned(sample)
        return estimate(listed, replace(method, learner=None), context, shared=shared)

    with threads_for(*sample.controls.matrix.shape), torch.inference_mode():
        # Reusing the name frees the narrower design matrix, unless the caller holds on to it.
        sample, roles = add_learned_controls(sample, method, context)
        # This fit comes first and leaves one number, so that two are never in memory together.
        alone = with_listed_controls().average.coef[0] if compare and roles else None
        settled = settle_basis(sample)
        try:
            weighted = reweight_for_target(settled, roles, context)
            lassos = (shared or first_stage)(weighted, method, context)
        except OverlapError as error:
            if roles is None or method.learner != "auto":
                raise
            return with_listed_controls().with_messages(learning_failed(error))
        signals_of = form_signals(lassos, roles, method, context)
        arms = [second_stage(weighted, arm, signals_of(arm), method) for arm in (0, 1)]
        record = assemble_record(weighted, arms, method, context.seed)
    return record if alone is None else record.with_messages(learning_moved(alone, record.average))


def add_learned_controls(
    sample: Sample, method: Method, context: Context
) -> tuple[Sample, LearnedRoles | None]:
    """Return the sample with any learned controls, and their roles, or None if there are none."""
    if not method.learns:
        return sample, None
    learned = learn_controls(sample, method.learner, context.seed, context.report)
    sample = sample.with_messages(*at_level("learned", learned.account))
    return with_learned(sample, learned) if learned.predictions else (sample, None)


def settle_basis(sample: Sample) -> Sample:
    """Keep the sample's starting basis. A rule that picks another returns `sample.with_basis`."""
    return sample


def reweight_for_target(sample: Sample, roles: LearnedRoles | None, context: Context) -> Sample:
    """Turn the overlap target into the effect on everyone. Other targets need no new weights."""
    if sample.target != "overlap":
        return sample
    tasks = Tasks(sample, False, context.device, context.report)
    predictions = roles.kept if roles else np.zeros_like(sample.controls.is_by)
    propensity = logistic_propensity(tasks, context.seed, tasks.tensor(np.r_[True, predictions]))
    return tilt_to_overlap(sample, propensity.cpu().numpy())


def first_stage(sample: Sample, method: Method, context: Context) -> Nuisances:
    """Fit a propensity lasso and an outcome lasso for each arm and basis term."""
    tasks = Tasks(sample, method.calibrated, context.device, context.report)
    return FirstStage(tasks, context.seed).fit(as_rule(method.penalty))


def form_signals(
    lassos: Nuisances, roles: LearnedRoles | None, method: Method, context: Context
) -> Callable[[int], Signals]:
    """Return a function from an arm to its signals: the paper's, or else the refit's.

    Signals hold several arrays of rows x terms, so they are made for one arm at a time.
    """
    context.report("Forming the signals", 0)
    clipping = Clipping(method.clip_propensity, method.clip_outcome)
    if method.repair is None:
        return partial(lasso_signals, lassos, clipping)
    return partial(Refitter(lassos, method.repair, roles).signals, clipping)


def second_stage(sample: Sample, arm: int, signals: Signals, method: Method) -> ArmResult:
    """Project one arm's signals on the basis, and measure all else that needs them."""
    curve = project(sample, arm, signals)
    if method.repair is not None:  # the paper's variance stays as printed
        curve = rare_events.with_imagined_events(sample, arm, curve, signals.outcome_weights)
    squares = confounding.arm_squares(sample, arm, signals)
    return ArmResult(curve, squares, measure_arm(sample, arm, signals), signals.messages)
