"""Cross-fit a regressor and a classifier that the user supplies."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from madml._errors import InputError
from madml._sample.sample import Sample

CHANCES = (0.001, 0.999)  # a forest can give a chance of 0, whose log odds are infinite


def cross_fit(
    learner: Any,
    sample: Sample,
    arm: int,
    logistic: bool,
    fold: np.ndarray,
    seed: int,
    report: Callable[[float], object],
) -> np.ndarray:
    """Predict the arm's outcome, or the log odds of being in it, each row by the other folds."""
    features, inside = sample.controls.matrix[1:].T, sample.arm == arm
    response = inside if logistic else sample.outcome
    predicted = np.empty(len(fold))
    for number in np.unique(fold):
        report(number / (fold.max() + 1))
        held, model = fold == number, clone(learner)
        train = ~held & (inside | logistic)
        unseeded = (k for k, v in model.get_params().items() if "random_state" in k and v is None)
        model.set_params(**dict.fromkeys(unseeded, seed % 2**32))
        weights = _weight_argument(model, sample.weight[train])
        try:
            model.fit(features[train], response[train], **weights)
            predicted[held] = (
                special.logit(model.predict_proba(features[held])[:, 1].clip(*CHANCES))
                if logistic
                else np.ravel(model.predict(features[held]))
            )
        except (ValueError, TypeError, IndexError) as error:
            raise InputError(
                f"The learner {type(learner).__name__} failed: {str(error).splitlines()[0]} It is "
                "given the standardised controls as an array. Change it, or leave learner= out."
            ) from error
    if not np.isfinite(predicted).all():
        raise InputError(
            f"The learner {type(learner).__name__} predicted missing or infinite values. Change "
            "it, or leave learner= out."
        )
    return predicted


def _weight_argument(model: Any, weight: np.ndarray) -> dict[str, np.ndarray]:
    if np.ptp(weight) <= 1e-12 * weight.max():
        return {}
    name, final = model.steps[-1] if isinstance(model, Pipeline) else ("", model)
    if not has_fit_parameter(final, "sample_weight"):
        raise InputError(
            f"The learner {type(final).__name__} takes no sample_weight, so it cannot respect "
            "weights=. Choose one that does, or leave learner= out."
        )
    return {f"{name}__sample_weight" if name else "sample_weight": weight / weight.mean()}
