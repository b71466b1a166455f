"""Run and score one replication."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from madml._api import WARNINGS
from madml._errors import InputError, OverlapError, texts
from madml._first_stage.models import Context, choose_device
from madml._inference import answers
from madml._inference.curves import Curve
from madml._inference.record import Record
from madml._inference.region import encode_points
from madml._methods.names import choose_method
from madml._methods.paper import Paper
from madml._pipeline import estimate, prepare
from madml._sample.request import Request
from madml._threads import threads_for
from madml.simulation._designs import Design, RatioTruth, Truth

Methods = Mapping[str, Mapping[str, Any]]

SCORES = (
    *("cov90", "cov95", "ucov90", "ucov95", "width", "ate_cov95", "ate", "ate_std_error"),
    *("p_zero", "p_constant", "warned", "warnings"),
)
# What unlucky data can cause. Anything else is a fault in the code, and stops the run.
FAILURES = (InputError, OverlapError, np.linalg.LinAlgError, torch.linalg.LinAlgError)


class Replication(NamedTuple):
    number: int
    values: np.ndarray  # a row for each method: SCORES, then the estimated curve
    failures: dict[str, str]  # messages by method


def replicate(design: Design, methods: Methods, seed: int, number: int) -> Replication:
    with threads_for(0, 0):  # so that sums come in one order on any number of workers
        rng = np.random.default_rng([seed, number])
        data, truth, fit_seed = design.draw(rng), design.truth(), int(rng.integers(2**31))
        rows, failures = np.full((len(methods), len(SCORES) + len(truth.curve)), np.nan), {}
        for row, (name, options) in zip(rows, methods.items()):
            settings = {"data": data, **design.arguments(), **options}
            try:
                # Left to choose, each worker would open a CUDA context and fill the GPU.
                context = Context(fit_seed, choose_device(settings.get("device") or "cpu"))
                sample, method = prepare(Request.of(**settings)), choose_method(**settings)
                # What the search's features moved would take a second first stage to learn.
                compare = isinstance(method, Paper) or method.learner != "auto"
                row[:] = score(estimate(sample, method, context, compare=compare)[0], truth)
            except FAILURES as error:
                failures[name] = f"{type(error).__name__}: {error}"
    return Replication(number, rows, failures)


def score(record: Record, truth: Truth) -> np.ndarray:
    """Return the SCORES, and then the estimated curve."""
    curve, ratio = np.asarray(truth.curve), isinstance(truth, RatioTruth)
    point = len(curve) // 2 if truth.point is None else truth.point
    arm = None if truth.arm is None else record.arms[truth.arm]
    fitted = Curve(record, scale=(scale := "ratio" if ratio else "difference"), projection=arm)
    # A true curve runs to the ends of the support, a little past any sample's range.
    points = encode_points(record.basis.axes, truth.at, extrapolate=not ratio)
    scores: dict[str, Any] = {}
    for percent in (90, 95):
        columns = fitted.table(points, percent / 100).iloc[:, -6:].to_numpy().T
        estimated, _, lower, upper, band_lower, band_upper = columns
        scores[f"cov{percent}"] = lower[point] <= curve[point] <= upper[point]
        scores[f"ucov{percent}"] = np.all((band_lower <= curve) & (curve <= band_upper))
    ate = answers.ate(record, scale=scale)
    if truth.arm is None and not ratio:
        hypotheses = ["zero", "constant"] if record.basis.size > 1 else ["zero"]
        scores |= {f"p_{name}": answers.test(record, name)["p_value"] for name in hypotheses}
    scores |= {
        "width": np.mean(band_upper - band_lower),
        "ate_cov95": ate["lower"] <= truth.ate <= ate["upper"],
        "ate": ate["estimate"],
        "ate_std_error": ate["std_error"],
        "warned": bool(texts(record.messages, "overlap")),
        "warnings": sum(message.level in WARNINGS for message in record.messages),
    }
    return np.concatenate([[scores.get(name, np.nan) for name in SCORES], estimated])
