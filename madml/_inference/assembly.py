"""Run the second stage on each arm's signals, and gather the results into a `Record`."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from madml._basis.basis import Groups, Spline
from madml._basis.terms import Terms
from madml._checks.inputs import doubt_restated_outcome
from madml._checks.misfit import PseudoOutcomes, lack_of_fit_in_arm
from madml._first_stage.signals import Signals
from madml._inference import diagnostics
from madml._inference.curves import stack
from madml._inference.record import Facts, Record
from madml._sample.sample import Sample
from madml._second_stage import floors
from madml._second_stage.projection import Projection, hold_out_far_rows, linear_fit, project


@dataclass(frozen=True)
class Estimated:
    """The second stage's results for one response."""

    sample: Sample
    arms: list[diagnostics.ArmResult]  # control, treated
    events: floors.Events | None

    def pseudo_outcomes(self, arm: int | None = None) -> PseudoOutcomes:
        """Return the rows' scores for one arm's mean outcome or, by default, for the effect."""
        signals, rows = [result.row_signals for result in self.arms], self.sample.rows
        return PseudoOutcomes(
            weighted_signal=signals[1] - signals[0] if arm is None else signals[arm],
            weight=self.sample.target_weight,
            cluster=rows.unit[rows.original],  # copies of a row are one piece of evidence
            arm=self.sample.arms.code,
            points=self.sample.by.points,
        )

    def curves_and_means(self) -> tuple[list[Projection], list[Projection], bool]:
        """Return each arm's curve and its mean, and whether any term lies in few clusters."""
        sample, own = self.sample, [arm.curve for arm in self.arms]
        borrowed = floors.borrowed_influence(sample, own, [arm.clusters for arm in self.arms])
        curves = [curve.widened(columns) for curve, columns in zip(own, borrowed)]
        # An average rests on all the clusters, whatever the basis, so it borrows nothing.
        means = [_mean(sample, curve.widened(0 * borrowed[0])) for curve in own]
        return curves, means, borrowed.size > 0


def second_stage(sample: Sample, signals_of: Callable[[int], Signals]) -> Estimated:
    """Project each arm's signals on the basis, and measure all else that needs them."""
    events, arms = floors.count_events(sample), []
    for arm in (0, 1):
        curve = _curve(sample, arm, signals := signals_of(arm), events)
        arms.append(diagnostics.measure_arm(sample, arm, signals, curve))
        del signals  # to make room for the other arm's
    return Estimated(sample, arms, events)


def average_effect(sample: Sample, signals_of: Callable[[int], Signals]) -> Projection:
    """Return the average effect, and spare the rest of the second stage."""
    events = floors.count_events(sample)
    control, treated = (_curve(sample, arm, signals_of(arm), events) for arm in (0, 1))
    return _mean(sample, treated - control)


def _curve(sample: Sample, arm: int, signals: Signals, events: floors.Events | None) -> Projection:
    curve, events = project(sample, signals), None if signals.as_printed else events
    return floors.with_pseudo_counts(sample, arm, curve, signals.outcome_weights, events)


def _mean(sample: Sample, curve: Projection) -> Projection:
    return linear_fit(sample, curve, np.ones((1, len(sample.rows.weight))))


def assemble_record(sample: Sample, responses: Sequence[Estimated], **settings: Any) -> Record:
    """`responses` holds the outcome's results and then, with an instrument, the treatment's.

    `settings` are the method's fields of `Facts`, and `hold_out` if its trend allows for far rows.
    """
    outcome, *take_up = responses
    (control, treated), weight = outcome.arms, sample.target_weight
    diagnosis = diagnostics.diagnose(sample, control, treated)
    curves, means, few_clusters = outcome.curves_and_means()
    line, trend_names = _trend(sample, curves[1] - curves[0], settings.pop("hold_out", False))
    settings["student"] |= few_clusters
    shares, clustered = np.linspace(0, 1, 101), sample.rows.clustered
    facts = Facts(
        **asdict(sample.labels) | settings,
        rows=np.bincount(sample.arms.code).tolist(),
        units=sample.rows.units,
        most_freedom=diagnostics.clusters_in_an_arm(sample)[1] - 1 if clustered else None,
        target=sample.arms.target,
        lowest_outcome=sample.outcome.lowest,
        percentiles={
            axis.name: np.quantile(values, shares, weights=weight, method="inverted_cdf").tolist()
            for axis, values in zip(sample.by.basis.axes, sample.by.points.T)
            if isinstance(axis, Spline)
        },
        trend_names=trend_names,
        mean_has_error=True,
        dropped_rows=sample.rows.dropped,
        missing_outcomes=int((~sample.outcome.seen).sum()),
    )
    record = Record(
        basis=sample.by.basis,
        arms=(curves[0], curves[1]),
        average=means[1] - means[0],
        mean_terms=sample.by.terms.moments(weight) / weight.sum(),
        diagnosis=diagnosis,
        facts=facts,
        messages=(
            *sample.messages,
            *doubt_restated_outcome(sample),
            *diagnostics.reasons_to_doubt(sample, diagnosis, outcome.arms, outcome.events),
            *dict.fromkeys(control.messages + treated.messages),
        ),
    )
    if take_up:  # what follows would describe the instrument's effect, and not the treatment's
        curves, means, _ = take_up[0].curves_and_means()
        return replace(record, take_up=curves[1] - curves[0], average_take_up=means[1] - means[0])
    # The knots of the effect need not follow the bends in each arm's own curve.
    for arm in (0, 1):
        said = lack_of_fit_in_arm(sample.by.basis, outcome.pseudo_outcomes(arm), arm)
        record = record.with_messages(*said)
    confounding = diagnostics.confounding_scale(sample, outcome.arms, line.influence.shape[1])
    return replace(record, arm_averages=stack(*means), trend=line, confounding=confounding)


def _trend(sample: Sample, effect: Projection, hold_out: bool) -> tuple[Projection, list[str]]:
    """For `Fit.trend`, fit a line in each numeric by variable, and a shift for each later group."""
    columns = {"intercept": np.ones(len(sample.by.points))}
    for axis, values in zip(sample.by.basis.axes, sample.by.points.T):
        if isinstance(axis, Groups):
            levels = list(enumerate(axis.levels))[1:]
            columns |= {f"{axis.name}[{level}]": 1.0 * (values == code) for code, level in levels}
        else:
            columns[axis.name if axis.name not in columns else f"{axis.name} (slope)"] = values
    regressors = np.array(list(columns.values()))
    # Centring keeps the solve accurate when a variable is far from zero, as years are.
    means = np.r_[0, regressors[1:].mean(1)]
    regressors -= means[:, None]
    centred = linear_fit(sample, effect, regressors)
    if hold_out:
        centred = hold_out_far_rows(sample, centred, Terms.of(regressors))
    undo = np.eye(len(means))
    undo[0] -= means
    return Projection(undo @ centred.coef, undo @ centred.influence), list(columns)
