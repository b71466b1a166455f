"""Gather the two arms' results into the `Record` of a fit."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from madml._additions.confounding import confounding_scale
from madml._additions.few_clusters import borrowed_influence
from madml._additions.trend import trend
from madml._first_stage.penalty_rules import Bootstrap, CrossValidated, Rule, as_rule
from madml._messages import Message
from madml._method import Method
from madml._result.diagnostics import ArmDiagnosis, diagnose, effective_clusters, reasons_to_doubt
from madml._result.record import Facts, Record
from madml._sample.basis import Spline
from madml._sample.population import target_weight
from madml._sample.sample import Sample
from madml._second_stage.projection import Projection, linear_fit


@dataclass(frozen=True)
class ArmResult:
    """All that is kept of one arm's signals."""

    curve: Projection
    row_signals: np.ndarray  # (n,) see `Signals.by_row`
    squares: np.ndarray  # for the sensitivity analysis: see `confounding.arm_squares`
    diagnosis: ArmDiagnosis
    messages: tuple[Message, ...]


def assemble_record(sample: Sample, arms: Sequence[ArmResult], method: Method, seed: int) -> Record:
    """`arms` holds the control arm's result and the treated arm's, for each of the responses."""
    control, treated = arms[:2]
    measured = control.diagnosis, treated.diagnosis
    diagnosis = diagnose(sample, *measured)
    weight = target_weight(sample)
    curves, means, few_clusters = _curves_and_means(sample, arms[:2])
    line, trend_names = trend(sample, curves[1] - curves[0])
    record = Record(
        basis=sample.basis,
        arms=(curves[0], curves[1]),
        average=means[1] - means[0],
        mean_terms=sample.terms @ weight / weight.sum(),
        diagnosis=diagnosis,
        facts=_facts(sample, method, seed, trend_names, few_clusters),
        messages=(
            *sample.messages,
            *reasons_to_doubt(sample, diagnosis, measured, method.name),
            *dict.fromkeys(control.messages + treated.messages),
        ),
        arm_averages=Projection(
            np.hstack([mean.coef for mean in means]), np.vstack([mean.influence for mean in means])
        ),
        trend=line,
        confounding=confounding_scale(
            sample, [control.squares, treated.squares], line.influence.shape[1]
        ),
    )
    if sample.took is None:
        return record
    curves, means, _ = _curves_and_means(sample.responses()[1], arms[2:])
    record = replace(record, take_up=curves[1] - curves[0], average_take_up=means[1] - means[0])
    # These would describe the instrument's effect, and not the treatment's.
    return replace(record, arm_averages=None, trend=None, confounding=None)


def _curves_and_means(
    sample: Sample, arms: Sequence[ArmResult]
) -> tuple[list[Projection], list[Projection], bool]:
    """Return each arm's curve and its mean, and whether any term lies in few clusters."""
    own, ones = [arm.curve for arm in arms], np.ones((1, len(sample.weight)))
    borrowed = borrowed_influence(sample, own, [arm.diagnosis.clusters for arm in arms])
    curves = [curve.widened(columns) for curve, columns in zip(own, borrowed)]
    # An average rests on all the clusters, whatever the basis, so it borrows nothing.
    means = [linear_fit(sample, curve.widened(0 * borrowed[0]), ones) for curve in own]
    return curves, means, borrowed.size > 0


def _facts(
    sample: Sample, method: Method, seed: int, trend_names: list[str], few_clusters: bool
) -> Facts:
    return Facts(
        **asdict(sample.labels),
        rows=np.bincount(sample.arm).tolist(),
        units=sample.units,
        method=method.name,
        penalty=_describe(as_rule(method.penalty)) if method.runs_lassos else "",
        student=few_clusters or (method.repair is not None and method.repair.student),
        seed=seed,
        most_freedom=effective_clusters(sample) - 1 if sample.clustered else None,
        target=sample.target,
        propensity=sample.propensity_label,
        formula_pieces=list(sample.formula_pieces),
        lowest_outcome=sample.lowest_outcome,
        percentiles={
            axis.name: _percentiles(values, target_weight(sample))
            for axis, values in zip(sample.basis.axes, sample.points.T)
            if isinstance(axis, Spline)
        },
        trend_names=trend_names,
        mean_has_error=True,
        dropped_rows=sample.dropped_rows,
        missing_outcomes=int((~sample.has_outcome).sum()),
    )


def _percentiles(values: np.ndarray, weight: np.ndarray) -> list[float]:
    order = np.argsort(values)
    order = order[weight[order] > 0]
    shares = weight[order].cumsum()
    return values[order[np.searchsorted(shares, np.linspace(0, 1, 101) * shares[-1])]].tolist()


def _describe(rule: Rule) -> str:
    if isinstance(rule, Bootstrap):
        return "bootstrap"
    return "cross-validated" if isinstance(rule, CrossValidated) else f"fixed {rule}"
