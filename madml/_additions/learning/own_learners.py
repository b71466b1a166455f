"""Cross-fit a regressor and a classifier that the user supplies."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from threadpoolctl import ThreadpoolController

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
    """Predict the arm's outcome, or the log odds of being in it, each row by the other folds.

    The learner sees the outcome in its own units, and the predictions come back standardised.
    """
    features, inside = sample.controls.matrix[1:].T, sample.arm == arm
    response = inside if logistic else _in_own_units(sample)
    predicted = np.empty(len(fold))
    # PyTorch's and scikit-learn's own OpenMP libraries are reported to crash macOS when both start
    # threads. Selecting them first keeps the end of the block from resetting BLAS's limit too.
    openmp = ThreadpoolController().select(user_api="openmp")
    # A learner that is built on PyTorch needs the gradients that the rest of a fit does without.
    with openmp.limit(limits=1), torch.inference_mode(False), torch.enable_grad():
        for number in np.unique(fold):
            report(number / (fold.max() + 1))
            held, model = fold == number, clone(learner)
            train = ~held & (inside | logistic)
            unset = (k for k, v in model.get_params().items() if "random_state" in k and v is None)
            model.set_params(**dict.fromkeys(unset, seed % 2**32))
            weights = _weight_argument(model, sample.weight[train])
            try:
                if np.ptp(1.0 * response[train]) == 0:  # a classifier would refuse a single class
                    predicted[held] = response[train][0]
                    continue
                model.fit(features[train], response[train], **weights)
                predicted[held] = _mean_response(model, features[held], response[train])
            except (ValueError, TypeError, IndexError, AttributeError) as error:
                reason = str(error).strip().partition("\n")[0]
                raise InputError(
                    f"The learner {type(learner).__name__} failed: {reason} It is given the "
                    "standardised controls as an array. Change it, or leave learner= out."
                ) from error
    if not np.isfinite(predicted).all():
        raise InputError(
            f"The learner {type(learner).__name__} predicted missing or infinite values. Change "
            "it, or leave learner= out."
        )
    if logistic:
        return special.logit(predicted.clip(*CHANCES))
    return (predicted - sample.outcome_mean) / sample.outcome_scale


def _in_own_units(sample: Sample) -> np.ndarray:
    """Undo the standardising, without the rounding error that would spoil a count or a class."""
    values = sample.lowest_outcome + sample.outcome_scale * (sample.outcome - sample.outcome.min())
    whole = np.abs(values - values.round()).max() < 1e-10 * min(sample.outcome_scale, 1e6)
    return values.round() if whole else values


def _mean_response(model: Any, features: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """For a classifier, this is the mean of its classes under their probabilities."""
    if hasattr(model, "predict_proba") and (seen.dtype == bool or hasattr(model, "classes_")):
        return np.asarray(model.predict_proba(features)) @ (1.0 * np.unique(seen))
    if seen.dtype == bool:
        raise TypeError("It has no predict_proba.")
    return np.ravel(model.predict(features))


def _weight_argument(model: Any, weight: np.ndarray) -> dict[str, np.ndarray]:
    if np.ptp(weight) <= 1e-12 * weight.max():
        return {}
    routed = get_config()["enable_metadata_routing"]  # then the user has said where weights go
    return {"sample_weight" if routed else _weight_keyword(model): weight / weight.mean()}


def _weight_keyword(model: Any) -> str:
    """Return the keyword under which weights reach the model, through whatever wraps it."""
    if isinstance(model, Pipeline):
        name, final = model.steps[-1]
        return f"{name}__{_weight_keyword(final)}"
    parameters = inspect.signature(model.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        raise InputError(
            f"The learner {type(model).__name__} takes no sample_weight, so it cannot respect "
            "weights=. Choose one that does, or leave learner= out."
        )
    # A search, or a transformed target, hands its keywords on to the one model inside it.
    inner = getattr(model, "estimator", getattr(model, "regressor", None))
    return "sample_weight" if inner is None else _weight_keyword(inner)
