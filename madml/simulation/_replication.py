"""Run and score one replication."""

import dataclasses
import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from threadpoolctl import ThreadpoolController

from madml._additions.repair import Repair
from madml._api import METHODS, fit
from madml._errors import InputError, OverlapError, listing, require_choice
from madml._first_stage.models import choose_device
from madml._messages import texts
from madml._method import Method
from madml._pipeline import Context, estimate
from madml._result import answers
from madml._result.curves import process_of
from madml._result.record import Record
from madml._result.region import encode_points
from madml._sample.sample import Sample, prepare_sample
from madml._second_stage.bands import pointwise_critical
from madml.simulation._designs import Design, RatioTruth, Truth
from madml.simulation._sharing import SharedFirstStage

Methods = Mapping[str, Mapping[str, Any]]

SCORES = (
    *("cov90", "cov95", "ucov90", "ucov95", "width", "ate_cov95", "ate", "ate_std_error"),
    *("p_zero", "p_constant", "warned"),
)
# Methods that differ in these options alone share a sample, and what they can of a first stage.
METHOD_OPTIONS = [field.name for field in dataclasses.fields(Method)]
# What unlucky data can cause. Anything else is a fault in the code, and stops the run.
FAILURES = (InputError, OverlapError, np.linalg.LinAlgError, torch.linalg.LinAlgError)


class Replication(NamedTuple):
    number: int
    values: np.ndarray  # a row for each method: SCORES, then the estimated curve
    failures: dict[str, str]  # messages by method


def require_known_options(design: Design, methods: Methods) -> None:
    """Refuse mistakes that would otherwise be counted as a failure in every replication."""
    # A design's truth is an effect on its whole target, which an instrument does not estimate.
    known = set(inspect.signature(fit).parameters) - {"data", "seed", "progress", "instrument"}
    for options in (design.arguments(), *methods.values()):
        if unknown := set(options) - known:
            raise InputError(
                f"{listing(map(repr, sorted(unknown)))} cannot be set in a study. Choose from "
                f"{listing(sorted(known), 20)}."
            )
        Method(**{key: options[key] for key in METHOD_OPTIONS if key in options})
        if not isinstance(options.get("method"), Repair):
            require_choice("method", options.get("method", "refit"), METHODS)


def replicate(design: Design, methods: Methods, seed: int, number: int) -> Replication:
    with _one_thread():
        rng = np.random.default_rng([seed, number])
        data, truth, fit_seed = design.draw(rng), design.truth(), int(rng.integers(2**31))
        rows = np.full((len(methods), len(SCORES) + len(truth.curve)), np.nan)
        prepared: list[tuple[dict[str, Any], Sample, SharedFirstStage]] = []
        failures, ratio = {}, isinstance(truth, RatioTruth)
        for row, (name, options) in zip(rows, methods.items()):
            settings = {**design.arguments(), **options}
            choice = {key: settings.pop(key) for key in METHOD_OPTIONS if key in settings}
            try:
                sample, shared = _prepare_once(prepared, data, settings)
                # Left to choose, every worker would open a CUDA context and fill the GPU's memory.
                context = Context(fit_seed, choose_device(settings.get("device") or "cpu"))
                method = Method(**choice)
                checked = method.own_learners  # a comparison is what warns of a poor learner
                record = estimate(sample, method, context, compare=checked, shared=shared)
                row[:] = (_score_ratio if ratio else _score)(record, truth)
            except FAILURES as error:
                failures[name] = f"{type(error).__name__}: {error}"
    return Replication(number, rows, failures)


def _prepare_once(
    prepared: list[tuple[dict[str, Any], Sample, SharedFirstStage]],
    data: pd.DataFrame,
    settings: dict[str, Any],
) -> tuple[Sample, SharedFirstStage]:
    for earlier, sample, shared in prepared:
        if earlier == settings:
            return sample, shared
    columns = {key: value for key, value in settings.items() if key != "device"}
    prepared.append((settings, prepare_sample(data, **columns), SharedFirstStage()))
    return prepared[-1][1:]


def _score(record: Record, truth: Truth) -> np.ndarray:
    basis, curve = record.basis, np.asarray(truth.curve)
    target = record.effect if truth.arm is None else record.arms[truth.arm]
    # A true curve runs to the ends of the support, a little past any sample's range.
    points = encode_points(basis.axes, truth.at, extrapolate=True)
    process = process_of(record, target, basis.evaluate(points))
    support = process_of(record, target, basis.evaluate(basis.support_grid()))
    point = len(curve) // 2 if truth.point is None else truth.point
    scores: dict[str, Any] = {}
    for percent in (90, 95):
        lower, upper = process.interval(pointwise_critical(percent / 100))
        scores[f"cov{percent}"] = lower[point] <= curve[point] <= upper[point]
        lower, upper = process.interval(support.uniform_critical(percent / 100))
        scores[f"ucov{percent}"] = np.all((lower <= curve) & (curve <= upper))
    ate = answers.ate(record)
    tested = truth.arm is None and basis.size > 1
    scores |= {
        "width": np.mean(upper - lower),
        "ate_cov95": ate["lower"] <= truth.ate <= ate["upper"],
        "ate": ate["estimate"],
        "ate_std_error": ate["std_error"],
        "p_zero": answers.test(record, "zero")["p_value"] if truth.arm is None else np.nan,
        "p_constant": answers.test(record, "constant")["p_value"] if tested else np.nan,
        "warned": bool(texts(record.messages, "overlap")),
    }
    return np.concatenate([[scores[name] for name in SCORES], process.estimate])


def _score_ratio(record: Record, truth: Truth) -> np.ndarray:
    curve, ate = np.asarray(truth.curve), answers.ate(record, scale="ratio")
    scores: dict[str, Any] = {}
    for percent in (90, 95):
        table = answers.table(answers.effect(record, "ratio"), truth.at, percent / 100)
        scores[f"cov{percent}"] = ((table.lower <= curve) & (curve <= table.upper))[len(curve) // 2]
        scores[f"ucov{percent}"] = np.all((table.band_lower <= curve) & (curve <= table.band_upper))
    scores |= {
        "width": np.mean(table.band_upper - table.band_lower),
        "ate_cov95": ate["lower"] <= truth.ate <= ate["upper"],
        "ate": ate["estimate"],
        "ate_std_error": ate["std_error"],
        "warned": bool(texts(record.messages, "overlap")),
    }
    return np.concatenate([[scores.get(name, np.nan) for name in SCORES], table.estimate])


@contextmanager
def _one_thread() -> Iterator[None]:
    """Make the order of floating-point sums the same on any number of workers."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(threads)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
