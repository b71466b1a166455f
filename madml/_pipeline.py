"""The stages of a fit, in order. Each takes the last one's result, and changes nothing.

`paper_arms` is the paper's estimator: lassos, their signals, and a projection on the basis.
`default_arms` is ours, which docs/method.md states as an algorithm. Both end in `second_stage`.
With an instrument, each stage runs for the outcome and again for the treatment, in one basis.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import torch

from madml._additions import confounding, rare_events
from madml._additions.knots import Detail, allow_for_choice, choose_knots, weigh_detail
from madml._additions.learning.predictions import predict_out_of_fold, with_predictions
from madml._additions.learning.selection import Selection, select_controls
from madml._additions.misfit import Evidence, lack_of_fit, lack_of_fit_in_arm
from madml._additions.overlap_target import tilt_to_overlap
from madml._additions.propensity import adjusted_controls, fit_propensity
from madml._additions.refit import Refit
from madml._additions.wording import compare_with_listed, compare_with_search, describe_basis
from madml._first_stage.aipw import Clipping, as_array, lasso_signals
from madml._first_stage.lassos import FirstStage, Nuisances
from madml._first_stage.models import Report, Tasks
from madml._first_stage.penalty_rules import as_rule
from madml._first_stage.signals import Signals
from madml._messages import Message
from madml._method import Method
from madml._result.assembly import ArmResult, assemble_record
from madml._result.compliers import about_instrument
from madml._result.diagnostics import measure_arm
from madml._result.record import Record
from madml._sample.population import target_weight
from madml._sample.sample import Sample
from madml._second_stage.projection import project
from madml._threads import threads_for


@dataclass(frozen=True)
class Context:
    """What every stage may need: the seed, where to compute, and whom to tell of its progress."""

    seed: int
    device: torch.device
    report: Report = lambda stage, share: None


FitLassos = Callable[[Sample, Method, Context], Nuisances]


def estimate(
    sample: Sample,
    method: Method,
    context: Context,
    *,
    compare: bool = False,
    shared: FitLassos | None = None,
) -> Record:
    """Run the stages.

    With `compare`, the record also says what learning did to the average effect. `shared` stands
    in for `first_stage`, so that a simulation can reuse one method's lassos for another.
    """
    with threads_for(*sample.controls.matrix.shape), torch.inference_mode():
        selections = [learn(response, method, context) for response in sample.responses()]
        weighted = reweight_for_target(sample, selections[0], context)
        arms = fit_arms(weighted, selections, method, context, shared)
        found = [_evidence(weighted, *pair) for pair in zip(arms[::2], arms[1::2])]
        settled = settle_basis(weighted, found, method)
        if gained_knots := settled.basis is not weighted.basis:
            del arms  # to make room for the new ones
            arms = fit_arms(settled, selections, method, context, shared)
        record = assemble_record(settled, arms, method, context.seed)
        if gained_knots:
            record = allow_for_knots(record, weigh_detail(weighted, settled, found))
        record = record.with_messages(*check_arms(settled, arms))
        record = record.with_messages(*selections[0].messages, *about_instrument(record))
    if compare and selections[0].learned and sample.took is None:
        listed = estimate(sample, replace(method, learner=None), context)
        record = record.with_messages(*compare_with_listed(listed.average, record.average))
        if method.own_learners and method.repair is not None:
            searched = estimate(sample, replace(method, learner="auto"), context)
            said = compare_with_search(searched.average, record.average, sample.units)
            record = record.with_messages(*said)
    return record


def gather_evidence(
    sample: Sample, method: Method, context: Context
) -> tuple[Evidence, tuple[Message, ...]]:
    """Run the stages as far as the rows' signals, for the screen. Also return the messages."""
    with threads_for(*sample.controls.matrix.shape), torch.inference_mode():
        selection = learn(sample, method, context)
        weighted = reweight_for_target(sample, selection, context)
        arms = fit_arms(weighted, [selection], method, context)
        record = assemble_record(weighted, arms, method, context.seed)
    return _evidence(weighted, *arms), record.messages


def learn(sample: Sample, method: Method, context: Context) -> Selection:
    """Choose the controls to adjust for, and learn new ones. The paper's lassos pick their own."""
    selection = Selection(strong=np.arange(0), weak=np.arange(0))
    if method.repair is not None or sample.target == "overlap":
        shapes = method.repair is not None and method.learner == "auto"
        sweep = method.repair is None or method.repair.sweep
        selection = select_controls(sample, shapes, sweep, context.report)
    if method.own_learners:
        learned, said = predict_out_of_fold(sample, method.learner, context.seed, context.report)
        return replace(selection, learned=learned, messages=said)
    return selection


def reweight_for_target(sample: Sample, selection: Selection, context: Context) -> Sample:
    """Turn the overlap target into the effect on everyone. Other targets need no new weights."""
    if sample.target != "overlap":
        return sample
    log_odds = fit_propensity(sample, adjusted_controls(sample, selection, context.device))
    return tilt_to_overlap(sample, as_array(log_odds[1].sigmoid()))


def fit_arms(
    sample: Sample,
    selections: list[Selection],
    method: Method,
    context: Context,
    shared: FitLassos | None = None,
) -> list[ArmResult]:
    """Estimate the outcome's curve in each arm and then, with an instrument, the treatment's."""
    fit_pair = paper_arms if method.repair is None else default_arms
    lassos = shared or first_stage, first_stage  # what is shared was fitted to the outcome
    return [
        arm
        for response, selection, fit_lassos in zip(sample.responses(), selections, lassos)
        for arm in fit_pair(response, selection, method, context, fit_lassos)
    ]


def paper_arms(
    sample: Sample, selection: Selection, method: Method, context: Context, fit_lassos: FitLassos
) -> list[ArmResult]:
    """Estimate each arm's curve as the paper does, or as its benchmark "dml" does."""
    widened = with_predictions(sample, selection.learned) if selection.learned else sample
    lassos = fit_lassos(widened, method, context)
    clipping = Clipping(method.clip_propensity, method.clip_outcome)
    # Signals hold several arrays of rows x terms, so they are made for one arm at a time.
    return [
        second_stage(sample, arm, lasso_signals(lassos, clipping, arm), method) for arm in (0, 1)
    ]


def default_arms(
    sample: Sample, selection: Selection, method: Method, context: Context, fit_lassos: FitLassos
) -> list[ArmResult]:
    """Estimate each arm's curve by the default method."""
    lassos = fit_lassos(sample, method, context) if method.runs_lassos else None
    refit = Refit(sample, selection, lassos, method, context.device, context.report)
    return [second_stage(sample, arm, refit.signals(arm), method) for arm in (0, 1)]


def first_stage(sample: Sample, method: Method, context: Context) -> Nuisances:
    """Fit a propensity lasso and an outcome lasso for each arm and basis term."""
    tasks = Tasks(sample, method.calibrated, context.device, context.report)
    return FirstStage(tasks, context.seed).fit(as_rule(method.penalty))


def second_stage(sample: Sample, arm: int, signals: Signals, method: Method) -> ArmResult:
    """Project one arm's signals on the basis, and measure all else that needs them."""
    curve = project(sample, arm, signals)
    if method.repair is not None:  # the paper's variance stays as printed
        curve = rare_events.with_imagined_events(sample, arm, curve, signals.outcome_weights)
    return ArmResult(
        curve,
        signals.by_row(sample, arm),
        confounding.arm_squares(sample, arm, signals),
        measure_arm(sample, arm, signals),
        signals.messages,
    )


def settle_basis(sample: Sample, found: list[Evidence], method: Method) -> Sample:
    """Add the knots that the signals call for, unless the basis is fixed, and check the result."""
    free = method.repair is not None and not sample.basis_given
    basis = reduce(choose_knots, found, sample.basis) if free else sample.basis
    settled = sample if basis.size == sample.basis.size else sample.with_basis(basis)
    misfits = [said for evidence in found for said in lack_of_fit(basis, evidence, chosen=free)]
    return settled.with_messages(*describe_basis(sample, basis, free), *dict.fromkeys(misfits))


def allow_for_knots(record: Record, detail: Detail) -> Record:
    """Tone down and widen the curves. An average hardly depends on the knots, and is left alone."""
    # The doubt is about the effect, so each arm gives up half, and a bend that they share stays.
    (control, treated), doubtful = record.arms, detail.doubtful(record.effect)
    arms = allow_for_choice(control, doubtful, -0.5), allow_for_choice(treated, doubtful, 0.5)
    take_up = record.take_up and allow_for_choice(record.take_up, detail.doubtful(record.take_up))
    return replace(record, arms=arms, take_up=take_up)


def check_arms(sample: Sample, arms: list[ArmResult]) -> list[Message]:
    """Look for bends in each arm's own curve, which the knots of the effect need not follow."""
    if sample.took is not None:  # such a fit gives no curve for an arm
        return []
    signals = [_as_evidence(sample, result.row_signals) for result in arms]
    return [said for arm in (0, 1) for said in lack_of_fit_in_arm(sample.basis, signals[arm], arm)]


def _evidence(sample: Sample, control: ArmResult, treated: ArmResult) -> Evidence:
    return _as_evidence(sample, treated.row_signals - control.row_signals)


def _as_evidence(sample: Sample, weighted_signal: np.ndarray) -> Evidence:
    return Evidence(
        weighted_signal=weighted_signal,
        weight=target_weight(sample),
        cluster=sample.unit[sample.original],  # copies of a row are one piece of evidence
        arm=sample.arm,
        points=sample.points,
    )
