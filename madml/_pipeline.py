"""Run the stages in order: learned controls, first stage, signals, second stage, record."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from madml._errors import InputError, OverlapError, require_between, require_count
from madml._first_stage.lassos import FirstStage, Nuisances, logistic_propensity
from madml._first_stage.learning.controls import Learned, learn_controls, with_learned
from madml._first_stage.models import Report, Tasks, choose_device
from madml._first_stage.penalty_rules import Bootstrap, CrossValidated, Rule, as_rule
from madml._first_stage.population import target_weight, tilt_to_overlap
from madml._first_stage.refit import LearnedRoles, Refitter, Repair
from madml._first_stage.signals import arm_signals
from madml._first_stage.threads import meanwhile, threads_for
from madml._result import diagnostics
from madml._result.record import Facts, Record
from madml._sample.basis import Spline
from madml._sample.sample import Sample
from madml._second_stage import confounding, rare_events
from madml._second_stage.projection import Projection, linear_fit, project, trend


@dataclass(frozen=True)
class Method:
    """The arguments of `madml.fit` that do not change the sample."""

    method: str | Repair = "refit"  # a `Repair` runs "refit" with some steps left out
    penalty: Any = None
    clip_propensity: float | None = None
    clip_outcome: float | None = None
    learner: Any = "auto"

    def __post_init__(self) -> None:
        as_rule(self.penalty)
        if self.clip_propensity is not None:
            require_between("clip_propensity", self.clip_propensity, 0, 0.5)
        if self.clip_outcome is not None and self.clip_outcome != 0:
            require_between("clip_outcome", self.clip_outcome, 0, float("inf"))
        learner = self.learner
        pair = isinstance(learner, tuple | list) and len(learner) == 2
        pair = pair and all(hasattr(x, "get_params") and not isinstance(x, type) for x in learner)
        pair = pair and hasattr(learner[0], "predict") and hasattr(learner[1], "predict_proba")
        if not (learner is None or pair or (isinstance(learner, str) and learner == "auto")):
            raise InputError(
                f'learner={learner!r}: give "auto", None, or a scikit-learn regressor and a '
                "classifier with predict_proba, as in (LinearRegression(), LogisticRegression())."
            )

    @property
    def repair(self) -> Repair | None:
        if isinstance(self.method, Repair):
            return self.method
        return Repair() if self.method == "refit" else None

    @property
    def learns(self) -> bool:
        return self.repair is not None if self.learner == "auto" else self.learner is not None


class Estimator:
    """Estimates on one sample, sharing the first stage among methods where they agree."""

    def __init__(
        self,
        sample: Sample,
        seed: int = 0,
        device: Any = None,
        report: Report = lambda stage, share: None,
        roles: LearnedRoles | None = None,
    ) -> None:
        """`roles` is given when some of the sample's controls are learned."""
        require_count("seed", seed, 0)
        self.given, self.seed, self.report = sample, int(seed), report
        self.roles, self.device = roles, choose_device(device)
        self._stages: dict[bool, FirstStage] = {}
        self._fitted: dict[tuple[bool, Rule], Nuisances] = {}

    @cached_property
    def sample(self) -> Sample:
        if self.given.target != "overlap":
            return self.given
        tasks = Tasks(self.given, False, self.device, self.report)
        predicted = self.roles.kept if self.roles else np.zeros_like(self.given.design.is_by)
        kept = tasks.tensor(np.r_[True, predicted])
        return tilt_to_overlap(
            self.given, logistic_propensity(tasks, self.seed, kept).cpu().numpy()
        )

    def first_stage(self, calibrated: bool = True) -> FirstStage:
        if calibrated not in self._stages:
            tasks = Tasks(self.sample, calibrated, self.device, self.report)
            self._stages[calibrated] = FirstStage(tasks, self.seed)
        return self._stages[calibrated]

    def estimate(self, choice: Method, compare: bool = False) -> Record:
        """With `compare`, the record also says how far learning moved the average effect."""
        with threads_for(*self.given.design.matrix.shape), torch.inference_mode():
            if not choice.learns:
                return self._estimate(choice)
            learned = learn_controls(self.given, choice.learner, self.seed, self.report)
            if not learned.predictions:
                return _with_facts(self._estimate(choice), learned=learned.account)
            if not compare:
                return self._estimate_with(learned, choice, None)
            # Two fits overlap well. Learning would not, as it holds Python's lock for too long.
            with meanwhile(partial(self._listed_average, choice), self.report) as before:
                return self._estimate_with(learned, choice, before)

    def _listed_average(self, choice: Method, report: Report) -> float:
        """Estimate the average effect from the listed controls, leaving this estimator alone."""
        record = Estimator(self.given, self.seed, self.device, report)._estimate(choice)
        return float(record.average.coef[0])

    def _estimate_with(
        self, learned: Learned, choice: Method, before: Callable[[], float] | None
    ) -> Record:
        account = learned.account
        sample, roles = with_learned(self.given, learned)
        learned.terms.clear()
        self._share_memory_with(sample)
        try:
            record = Estimator(sample, self.seed, self.device, self.report, roles)._estimate(choice)
        except OverlapError as error:
            if choice.learner != "auto":
                raise
            record = self._estimate(choice)
            warning = (
                "The linear models miss something, but the first stage failed with the learned "
                f"controls, so the bands use the listed ones alone and may not cover. {error}"
            )
            warnings = (*record.diagnosis.warnings, warning)
            return replace(record, diagnosis=replace(record.diagnosis, warnings=warnings))
        if before is not None:
            alone, after = before(), record.average.coef[0]
            spread = np.linalg.norm(record.average.influence)
            account.append(
                f"Learning moved the average effect by {abs(after - alone) / spread:.1f} standard "
                f"errors: with the listed controls alone it is {_figures(alone)}, and with the "
                f"learned ones {_figures(after)}."
            )
        return _with_facts(record, learned=account)

    def _share_memory_with(self, wider: Sample) -> None:
        """Swap the listed controls for a view of their copy, so that only one is held."""
        design = self.given.design
        view = wider.design.matrix[: len(design.matrix)]
        self.given = replace(self.given, design=replace(design, matrix=view))
        self._stages.clear()
        self._fitted.clear()
        vars(self).pop("sample", None)

    def _estimate(self, choice: Method) -> Record:
        """Estimate with the sample's controls as they are."""
        rule, sample, repair = as_rule(choice.penalty), self.sample, choice.repair
        calibrated = choice.method != "dml"
        if (calibrated, rule) not in self._fitted:
            self._fitted[calibrated, rule] = self.first_stage(calibrated).fit(rule)
        fits = self._fitted[calibrated, rule]
        refitter = None if repair is None else Refitter(fits, repair, self.roles)
        events = rare_events.count_events(sample)

        arms, squares, measured = [], [], []
        for arm in (0, 1):
            self.report("Forming the signals", arm / 2)
            signals = arm_signals(fits, refitter, arm, choice.clip_propensity, choice.clip_outcome)
            floor = None if repair is None else events  # the paper's variance stays as printed
            imagined = rare_events.imagined_influence(sample, arm, signals.outcome_weights, floor)
            arms.append(project(sample, arm, signals, imagined))
            squares.append(confounding.arm_squares(sample, arm, signals))
            measured.append(diagnostics.measure_arm(sample, arm, signals, self.given.weight))
            del signals  # several arrays of rows x terms, which the next arm needs room for
        diagnosis = diagnostics.diagnose(sample, measured[0], measured[1], events)
        diagnosis = replace(
            diagnosis,
            warnings=(*diagnosis.warnings, *fits.warnings),
            strength=confounding.control_strengths(sample, self.given.weight),
        )
        means = [linear_fit(sample, arm, np.ones((1, len(sample.weight)))) for arm in arms]
        line, trend_names = trend(sample, arms[1] - arms[0])
        weight, name = target_weight(sample), "refit" if repair else str(choice.method)
        facts = Facts(
            **asdict(sample.labels),
            rows=np.bincount(sample.arm).tolist(),
            units=sample.units,
            method=name,
            penalty=_describe(rule),
            student=repair is not None and repair.student,
            seed=self.seed,
            notes=[*sample.notes, *fits.notes],
            cautions=[*sample.data_warnings, *diagnostics.cautions(sample, diagnosis, name)],
            most_freedom=diagnostics.effective_clusters(sample) - 1 if sample.clustered else None,
            target=sample.target,
            propensity=sample.propensity_label,
            formula_terms=list(sample.formula_terms),
            lowest_outcome=sample.lowest_outcome,
            percentiles={
                axis.name: _percentiles(values, weight)
                for axis, values in zip(sample.basis.axes, sample.points.T)
                if isinstance(axis, Spline)
            },
            trend_names=trend_names,
        )
        columns = line.influence.shape[1]
        return Record(
            sample.basis,
            (arms[0], arms[1]),
            means[1] - means[0],
            sample.terms @ weight / weight.sum(),
            diagnosis,
            facts,
            arm_averages=Projection(
                np.hstack([x.coef for x in means]), np.vstack([x.influence for x in means])
            ),
            trend=line,
            confounding=confounding.confounding_scale(sample, self.given.weight, squares, columns),
        )


def _with_facts(record: Record, learned: list[str]) -> Record:
    return replace(record, facts=replace(record.facts, learned=learned))


def _percentiles(values: np.ndarray, weight: np.ndarray) -> list[float]:
    order = np.argsort(values)
    order = order[weight[order] > 0]
    shares = weight[order].cumsum()
    return values[order[np.searchsorted(shares, np.linspace(0, 1, 101) * shares[-1])]].tolist()


def _figures(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"


def _describe(rule: Rule) -> str:
    if isinstance(rule, Bootstrap):
        return "bootstrap"
    return "cross-validated" if isinstance(rule, CrossValidated) else f"fixed {rule}"
