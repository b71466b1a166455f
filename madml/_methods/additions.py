"""Two options that the paper lacks and every method takes: own learners and the overlap target.

The overlap target is the effect among everyone, weighted by pi (1 - pi). That is the effect on
everyone in a reweighted sample, so no later stage needs a case for it. docs/api.md describes it
under "Whose effect". Under every method, pi is the default method's propensity score.
"""

import inspect
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import special
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from threadpoolctl import ThreadpoolController

from madml._default import selection
from madml._default.propensity import adjusted_controls, fit_propensity
from madml._default.selection import Learned, Selection
from madml._errors import InputError, Message, overlap_warning, rough
from madml._first_stage.aipw import as_array
from madml._first_stage.cross_validation import assign_folds
from madml._first_stage.models import Context
from madml._sample.sample import Sample
from madml._second_stage.projection import Projection

FOLDS = 5
CHANCES = (0.001, 0.999)  # a forest can give a chance of 0, whose log odds are infinite
NOTABLE_INFLATION = 1.5  # of a standard error
DISAGREEMENT = 2.0  # standard errors of the difference between two estimates


def learn_additions(
    sample: Sample, learner: Any, context: Context, found: Selection | None = None
) -> Selection:
    """Add a user's learners' predictions to the controls that a method has `found`, if any.

    A regressor predicts each arm's outcome, and a classifier the log odds of treatment.
    """
    if found is None and sample.arms.target == "overlap":
        found = selection.select_controls(sample, shapes=False, sweep=True, report=context.report)
    found = found or Selection(strong=np.arange(0), weak=np.arange(0))
    if not isinstance(learner, tuple | list) or not sample.controls.names:
        return found
    learned, said = [], []
    wanted = sample.arms.modelled, selection.arms_with_a_chance_to_learn(sample)
    for model, role, arms in zip(learner, ("outcome", "treatment"), wanted):
        for arm in arms:
            if np.ptp(values := cross_fit(model, sample, arm, role, context)) > 1e-9:
                learned.append(Learned(values, arm if role == "outcome" else selection.BOTH))
        if arms:
            said.append(f"{type(model).__name__} predicted the {role} out of fold.")
    return replace(found, learned=(*learned,), messages=tuple(Message("learned", x) for x in said))


def reweight_for_target(sample: Sample, found: Selection, device: torch.device) -> Sample:
    """For the overlap target, weight by (D - pi)^2, whose mean given the controls is pi (1 - pi).

    An error in pi moves that mean only by the error's square. Under these weights the chance of
    treatment is 1 - pi, which is still logistic, so the usual first stage applies. Its weights on
    the outcomes come out as 1 - pi for the treated and pi for the others, and so stay bounded.
    """
    if sample.arms.target != "overlap":
        return sample
    log_odds = fit_propensity(sample, adjusted_controls(sample, found, device))
    propensity = as_array(log_odds[1].sigmoid())
    weight = sample.rows.weight * np.square(sample.arms.treated - propensity).clip(min=1e-12)
    known = None if sample.arms.known_propensity is None else 1 - sample.arms.known_propensity
    rows = replace(sample.rows, weight=weight / weight.sum())
    return replace(sample, rows=rows, arms=replace(sample.arms, known_propensity=known))


def with_predictions(sample: Sample, found: Selection) -> Sample:
    """Append the predictions to the controls, standardised, for the paper's lassos to draw on."""
    if not (predictions := found.learned):
        return sample
    controls, count = sample.controls, len(predictions)
    matrix = np.vstack([controls.scaled, *(column.values for column in predictions)])
    for row in matrix[len(controls.matrix) :]:
        row -= row @ sample.rows.weight
        row /= np.sqrt(row**2 @ sample.rows.weight)
    # The lassos and their refit read these fields alone, and no table is made of this sample.
    is_by = np.r_[controls.is_by, np.zeros(count, dtype=bool)]
    controls = replace(controls, matrix=matrix, is_by=is_by, scaling="standard")
    return replace(sample, controls=controls)


def cross_fit(learner: Any, sample: Sample, arm: int, role: str, context: Context) -> np.ndarray:
    """Predict the arm's outcome, or the log odds of being in it, each row by the other folds.

    The learner sees the outcome in its own units, and the predictions come back standardised.
    """
    controls, inside, logistic = sample.controls, sample.arms.code == arm, role == "treatment"
    # In the user's order and with the user's signs, since a learner may go by position.
    signs = controls.signs[controls.as_given] if controls.scaling == "standard" else 1
    features = controls.scaled[1 + controls.as_given].T * signs
    response = inside if logistic else sample.outcome.raw
    fold, predicted = assign_folds(sample, FOLDS, context.seed), np.empty(len(inside))
    # PyTorch's and scikit-learn's own OpenMP libraries are reported to crash macOS when both start
    # threads. Selecting them first keeps the end of the block from resetting BLAS's limit too.
    openmp = ThreadpoolController().select(user_api="openmp")
    # A learner that is built on PyTorch needs the gradients that the rest of a fit does without.
    with openmp.limit(limits=1), torch.inference_mode(False), torch.enable_grad():
        for number in np.unique(fold):
            context.report(f"Learning the {role}", number / (fold.max() + 1))
            held, model = fold == number, clone(learner)
            train = ~held & (inside | logistic)
            unset = (k for k, v in model.get_params().items() if "random_state" in k and v is None)
            model.set_params(**dict.fromkeys(unset, context.seed % 2**32))
            weight, weights = sample.rows.weight[train], {}
            if np.ptp(weight) > 1e-12 * weight.max():
                weights[_weight_keyword(model)] = weight / weight.mean()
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
    return (predicted - sample.outcome.mean) / sample.outcome.scale


def _mean_response(model: Any, features: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """For a classifier, this is the mean of its classes under their probabilities."""
    if hasattr(model, "predict_proba") and (seen.dtype == bool or hasattr(model, "classes_")):
        return np.asarray(model.predict_proba(features)) @ (1.0 * np.unique(seen))
    if seen.dtype == bool:
        raise TypeError("It has no predict_proba.")
    return np.ravel(model.predict(features))


def _weight_keyword(model: Any) -> str:
    """Return the keyword under which weights reach the model, through whatever wraps it."""
    if get_config()["enable_metadata_routing"]:  # then the user has said where weights go
        return "sample_weight"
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


def compare_with_listed(listed: Projection, learned: Projection) -> Iterator[Message]:
    """Set the average effect beside the one that the listed controls alone give."""
    before, after = listed.coef[0], learned.coef[0]
    error_before, error_after = (float(np.linalg.norm(x.influence)) for x in (listed, learned))
    moved = (
        f"Learning moved the average effect by {abs(after - before) / error_after:.1f} standard "
        f"errors: with the listed controls alone it is {rough(before)}, and with the learned "
        f"ones {rough(after)}."
    )
    yield Message("learned", moved)
    if error_after > NOTABLE_INFLATION * error_before:
        yield overlap_warning(
            "Learned controls raised the average effect's standard error from "
            f"{rough(error_before)} to {rough(error_after)}. They show that the arms differ in "
            "ways that straight lines hide, so part of the effect is extrapolated. Look at "
            'plot_overlap(), and compare with target="overlap" and with learner=None.'
        )


def compare_with_search(searched: Projection, own: Projection, units: int) -> Iterator[Message]:
    """Warn if a user's learners and the search disagree by more than chance, by Hausman's test."""
    # Later columns only widen the bands, and the two fits need not have the same ones.
    noise = np.linalg.norm(own.influence[:, :units] - searched.influence[:, :units])
    if abs(own.coef[0] - searched.coef[0]) > DISAGREEMENT * noise:
        yield overlap_warning(
            f"Your learners give an average effect of {rough(own.coef[0])}, and madml's own search "
            f"gives {rough(searched.coef[0])}. They differ by more than chance would explain, so "
            "one of the two misses some confounding, and its band may miss the true effect. Unless "
            "you know that your learners fit better, leave learner= out."
        )
