"""Run the stages in order: sample, first stage, signals, second stage, result."""

import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from tqdm import tqdm

from madml._basis import BasisChoice
from madml._diagnostics import cautions, diagnose, measure_arm
from madml._errors import OverlapWarning, require_between, require_choice, require_count
from madml._estimate import Estimate
from madml._first_stage import FirstStage, Nuisances
from madml._models import Report, Tasks, choose_device
from madml._refit import Refitter, Repair
from madml._result import Fit
from madml._rules import Bootstrap, CrossValidated, Rule, as_rule
from madml._sample import Sample, prepare_sample
from madml._second_stage import average, project
from madml._signals import arm_signals

METHODS = ("refit", "paper", "dml")
PROGRESS_DELAY = 3.0  # seconds of work before a bar appears


def fit(
    data: pd.DataFrame,
    *,
    outcome: Hashable,
    treatment: Hashable,
    by: Hashable | Sequence[Hashable] | None,
    controls: Sequence[Hashable] | str,
    basis: BasisChoice | Sequence[BasisChoice] | None = None,
    method: str = "refit",
    penalty: Rule | None = None,
    treated: object = None,
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    missing: str = "raise",
    scaling: str = "standard",
    clip_propensity: float | None = None,
    clip_outcome: float | None = None,
    seed: int = 0,
    device: str | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate the effect of a binary treatment as a function of `by`, with confidence bands.

    Args:
        data: The table. It is never modified.
        outcome, treatment: Column names.
        by: A numeric column gives a curve; a categorical, text or boolean one, group effects; a
            list, a tensor-product basis; None, the average effect alone.
        controls: Column names, or a formula such as "(a + b + C(c))**2". `by` is added to them.
        basis: `BSpline`, `Polynomial`, `CustomBasis` or a function. The default is quadratic
            B-splines, with knots that grow with the smaller arm.
        method: "refit" (the paper's estimator with a finite-sample repair), "paper" or "dml".
        penalty: `Bootstrap()` (the default), `CrossValidated()`, or a fixed pair for the
            propensity and the outcome, on standardised controls and the outcome's own units.
        treated: The treatment's value in the treated arm. Not needed for 0/1 or booleans.
        weights, cluster: Columns of sampling weights and of cluster labels.
        missing: "raise" refuses rows with missing or infinite values; "drop" leaves them out.
        scaling: "standard" gives each control unit variance; "unit" maps it to [0, 1].
        clip_propensity: Keep fitted propensities at least this far from 0 and 1.
        clip_outcome: Keep fitted outcomes within this share of the outcome's range beyond it.
        seed: For all that is random. No global state is touched.
        device: "cpu" or "cuda". The default is CUDA where there is one.
        progress: Show a bar once the fit has run for a few seconds.

    Raises:
        InputError: The data or an argument cannot be used. The message says what to do.
        OverlapError: The arms are too unlike each other for an estimate to exist.
    """
    require_choice("method", method, METHODS)
    sample = prepare_sample(
        data,
        outcome=outcome,
        treatment=treatment,
        by=by,
        controls=controls,
        basis=basis,
        treated=treated,
        weights=weights,
        cluster=cluster,
        missing=missing,
        scaling=scaling,
    )
    with _progress_bar(progress) as report:
        estimator = Estimator(sample, seed, device, report)
        estimate = estimator.estimate(method, penalty, clip_propensity, clip_outcome)
    for message in estimate.diagnosis.warnings:
        warnings.warn(message, OverlapWarning, stacklevel=2)
    return Fit(estimate)


@contextmanager
def _progress_bar(shown: bool) -> Iterator[Report]:
    layout = "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}"
    options = {"bar_format": layout, "miniters": 0, "leave": False}
    with tqdm(total=1, delay=PROGRESS_DELAY, disable=not shown, **options) as bar:

        def report(stage: str, share: float) -> None:
            bar.set_description_str(stage, refresh=False)
            bar.update(share - bar.n)

        yield report


class Estimator:
    """Estimates on one sample, sharing the first stage among methods where they agree."""

    def __init__(
        self,
        sample: Sample,
        seed: int = 0,
        device: str | None = None,
        report: Report = lambda stage, share: None,
    ) -> None:
        require_count("seed", seed, 0)
        self.sample, self.seed, self.report = sample, int(seed), report
        self.device = choose_device(device)
        self._stages: dict[bool, FirstStage] = {}
        self._fitted: dict[tuple[bool, Rule], Nuisances] = {}

    def first_stage(self, calibrated: bool = True) -> FirstStage:
        if calibrated not in self._stages:
            tasks = Tasks(self.sample, calibrated, self.device, self.report)
            self._stages[calibrated] = FirstStage(tasks, self.seed)
        return self._stages[calibrated]

    @torch.inference_mode()
    def estimate(
        self,
        method: str | Repair = "refit",
        penalty: Any = None,
        clip_propensity: float | None = None,
        clip_outcome: float | None = None,
    ) -> Estimate:
        """`method` may also be a `Repair`, to run "refit" with some steps left out."""
        repair = method if isinstance(method, Repair) else Repair() if method == "refit" else None
        name = "refit" if repair else str(method)
        if clip_propensity is not None:
            require_between("clip_propensity", clip_propensity, 0, 0.5)
        if clip_outcome is not None and clip_outcome != 0:
            require_between("clip_outcome", clip_outcome, 0, float("inf"))
        rule, sample = as_rule(penalty), self.sample
        calibrated = name != "dml"
        if (calibrated, rule) not in self._fitted:
            self._fitted[calibrated, rule] = self.first_stage(calibrated).fit(rule)
        fits = self._fitted[calibrated, rule]
        refitter = None if repair is None else Refitter(fits, repair)

        arms, tested, measured = [], [], []
        for arm in (0, 1):
            self.report("Forming the signals", arm / 2)
            signals = arm_signals(fits, refitter, arm, clip_propensity, clip_outcome)
            arms.append(project(sample, arm, signals, signals.band_noise))
            tested.append(project(sample, arm, signals, signals.test_noise))
            measured.append(measure_arm(sample, arm, signals))
            del signals  # several arrays of rows x terms, which the next arm needs room for
        diagnosis = diagnose(sample, *measured)
        diagnosis = replace(diagnosis, warnings=(*diagnosis.warnings, *fits.warnings))
        about = sample.labels | {
            "rows": [int((~sample.treated).sum()), int(sample.treated.sum())],
            "units": sample.units,
            "method": name,
            "penalty": _describe(rule),
            "student": repair is not None and repair.student,
            "seed": self.seed,
            "notes": [*sample.notes, *fits.notes],
            "cautions": cautions(sample, diagnosis, name),
        }
        return Estimate(
            sample.basis,
            (arms[0], arms[1]),
            average(sample, *arms),
            tested[1] - tested[0],
            sample.terms @ sample.weight,
            diagnosis,
            about,
        )


def _describe(rule: Rule) -> str:
    if isinstance(rule, Bootstrap):
        return "bootstrap"
    return "cross-validated" if isinstance(rule, CrossValidated) else f"fixed {rule}"
