"""The overlap target: the effect among everyone, weighted by pi (1 - pi).

It is the effect on everyone in a reweighted sample, so no later stage needs a case for it.
docs/api.md describes it under "Whose effect".
"""

from dataclasses import replace

import numpy as np
from torch import Tensor

from madml._first_stage.cross_validation import cross_validate
from madml._first_stage.lassos import fit_raising_penalty
from madml._first_stage.models import LogisticPropensity, Tasks
from madml._first_stage.penalty_rules import CrossValidated
from madml._sample.sample import Sample
from madml.solver._losses import Logistic
from madml.solver._solve import solve, start_at

RELAXED_SHARE = 0.25


def logistic_propensity(tasks: Tasks, seed: int, kept: Tensor) -> Tensor:
    """Return one chance of treatment for each row: a logistic lasso's, with little shrinkage left.

    `tasks` are those of "dml", and the controls that `kept` marks are never left out.
    """
    if tasks.known is not None:
        return tasks.known
    model = LogisticPropensity(tasks)
    lassos = fit_raising_penalty(model, *cross_validate(model, CrossValidated(), seed))
    chosen = lassos.coef.any(0) | kept
    chosen[0] = True
    whole = model.loss(tasks.batch(1, 2))
    loss = Logistic(whole.design[chosen], whole.weights, whole.linear[:, chosen])
    refit = solve(loss, RELAXED_SHARE * lassos.penalty[1:], start_at(loss, lassos.coef[1:, chosen]))
    return refit.point.eta[0].sigmoid()


def tilt_to_overlap(sample: Sample, propensity: np.ndarray) -> Sample:
    """Weight the rows by (D - pi)^2, whose mean given the controls is pi (1 - pi).

    An error in pi moves that mean only by the error's square. Under these weights the chance of
    treatment is 1 - pi, which is still logistic, so the usual first stage applies. Its weights on
    the outcomes come out as 1 - pi for the treated and pi for the others, and so stay bounded.
    """
    weight = sample.weight * np.square(sample.treated - propensity).clip(min=1e-12)
    known = None if sample.known_propensity is None else 1 - sample.known_propensity
    return replace(sample, weight=weight / weight.sum(), known_propensity=known)
