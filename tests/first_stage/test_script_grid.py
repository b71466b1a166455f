import numpy as np
import pytest
from helpers import CONTEXT, prepare_sample
from sklearn.linear_model import Lasso

import madml
from madml._first_stage.lassos import FirstStage
from madml._first_stage.models import Tasks
from madml.simulation import PaperDesign

SCRIPT = madml.CrossValidated(folds=3, grid="script")
TREATED_TERMS = range(4, 7)  # each arm has three terms, and then the weight one


def first_stage(seed):
    design = PaperDesign("S3", 500)
    sample = prepare_sample(design.draw(np.random.default_rng(seed)), **design.arguments())
    return FirstStage(Tasks(sample, True, CONTEXT))


@pytest.mark.parametrize("task", TREATED_TERMS)
def test_the_outcome_is_a_lasso_on_controls_standardised_under_its_weights(task):
    fits = first_stage(31).fit(SCRIPT)
    tasks, gamma = fits.tasks, fits.propensity.coef[task].numpy()
    design = tasks.design.numpy().T
    weights = (tasks.weight * tasks.functions[task - 4]).numpy() * tasks.sample.arms.treated
    weights = weights * np.exp(-design @ gamma)
    spread = np.sqrt(np.cov(design[:, 1:].T, aweights=weights, ddof=0).diagonal())
    assert spread.min() < 0.8  # so that the scaling matters
    penalty = float(fits.outcome.penalty[task]) / weights.sum()
    reference = Lasso(penalty, tol=1e-12, max_iter=100_000)
    reference.fit(design[:, 1:] / spread, tasks.outcome.numpy(), sample_weight=weights)
    np.testing.assert_allclose(fits.outcome.coef[task, 1:], reference.coef_ / spread, atol=1e-5)


def test_the_search_gets_past_a_bump_that_stops_the_default_grid():
    # On this sample the last term's held-out outcome loss rises before it falls.
    stage = first_stage(30)
    stopped, patient = (stage.fit(rule) for rule in (madml.CrossValidated(folds=3), SCRIPT))
    matter = [stage.tasks.sample.controls.names.index(name) + 1 for name in ("z1", "z2", "z3")]
    assert (stopped.outcome.coef[6, 1:].abs() > 1e-8).sum() == 0
    assert (patient.outcome.coef[6, matter].abs() > 0.1).all()
