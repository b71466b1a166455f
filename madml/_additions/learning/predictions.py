"""Turn the predictions of the user's own learners into controls."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from madml._additions.learning.own_learners import cross_fit
from madml._additions.learning.selection import BOTH, Learned, arms_with_a_chance_to_learn
from madml._first_stage.cross_validation import assign_folds
from madml._first_stage.models import Report
from madml._messages import Message
from madml._sample.sample import Sample

FOLDS = 5


def predict_out_of_fold(
    sample: Sample, learners: Any, seed: int, report: Report
) -> tuple[tuple[Learned, ...], tuple[Message, ...]]:
    """Return each arm's predicted outcome and the log odds of treatment, and what to tell the user.

    `learners` is a regressor and a classifier.
    """
    if len(sample.controls.names) == 0:
        return (), ()
    fold, predictions, messages = assign_folds(sample, FOLDS, seed), [], []
    wanted = {"outcome": sample.modelled_arms, "treatment": arms_with_a_chance_to_learn(sample)}
    for model, (role, arms) in zip(learners, wanted.items()):
        logistic, step = role == "treatment", partial(report, f"Learning the {role}")
        for arm in arms:
            values = cross_fit(model, sample, arm, logistic, fold, seed, step)
            if np.ptp(values) > 1e-9:
                predictions.append(Learned(values, BOTH if logistic else arm))
        if arms:
            text = f"{type(model).__name__} predicted the {role} out of fold."
            messages.append(Message("learned", text))
    return tuple(predictions), tuple(messages)


def with_predictions(sample: Sample, predictions: tuple[Learned, ...]) -> Sample:
    """Append the predictions to the controls, standardised, for the paper's lassos to draw on."""
    controls, count = sample.controls, len(predictions)
    names = tuple(f"prediction {number + 1}" for number in range(count))
    matrix = np.vstack([controls.matrix, *(column.values for column in predictions)])
    for row in matrix[len(controls.matrix) :]:
        row -= row @ sample.weight
        row /= np.sqrt(row**2 @ sample.weight)
    # `as_given` is left alone, so tables of the user's controls go on showing only those.
    wider = replace(
        controls,
        matrix=matrix,
        names=controls.names + names,
        sources=controls.sources + names,
        signs=np.r_[controls.signs, np.ones(count)],
        spread=np.r_[controls.spread, np.ones(count)],
        is_by=np.r_[controls.is_by, np.zeros(count, dtype=bool)],
    )
    return replace(sample, controls=wider)
