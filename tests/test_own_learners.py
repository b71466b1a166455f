"""A user's learner gets what it would get outside madml."""

import numpy as np
import pytest
import torch
from helpers import CONTEXT, fit, prepare, toy, words
from scipy import stats
from sklearn.base import BaseEstimator
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingClassifier, StackingRegressor, VotingRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler
from threadpoolctl import ThreadpoolController

import madml
from madml._first_stage.cross_validation import assign_folds
from madml._methods.additions import FOLDS, cross_fit

DATA = toy().assign(w=np.random.default_rng(1).uniform(0.2, 3, 400))


def predictions(learner, sample):
    found = cross_fit(learner, sample, 1, "outcome", CONTEXT)
    return sample.outcome.mean + sample.outcome.scale * found


@pytest.mark.parametrize(
    ("model", "outcome"),
    [(LogisticRegression(), DATA.y > 0.5), (PoissonRegressor(), DATA.y.abs().round())],
)
def test_a_learner_gets_the_outcome_in_its_own_units(model, outcome):
    data = DATA.assign(y=1.0 * outcome)
    sample = prepare(data)
    z, train = sample.controls.matrix[1:].T, sample.arms.code == 1
    y = data.set_index("x").y[sample.by.points[:, 0]].to_numpy()  # in the sample's order
    held = assign_folds(sample, FOLDS, 0) == 0
    model.fit(z[train & ~held], y[train & ~held])
    expected = model.predict_proba(z)[:, 1] if hasattr(model, "classes_") else model.predict(z)
    np.testing.assert_allclose(predictions(model, sample)[held], expected[held])
    assert fit(data, learner=(model, LogisticRegression())).ate().std_error > 0


@pytest.mark.parametrize(
    "wrapped",
    [
        GridSearchCV(Ridge(), {"alpha": [1.0]}, cv=2),
        GridSearchCV(make_pipeline(Ridge()), {"ridge__alpha": [1.0]}, cv=2),
        make_pipeline(StandardScaler(with_std=False), VotingRegressor([("only", Ridge())])),
        TransformedTargetRegressor(Ridge()),
    ],
)
@pytest.mark.filterwarnings("ignore:The scoring .* does not support sample_weight")
def test_weights_reach_a_model_through_what_wraps_it(wrapped):
    sample = prepare(DATA, weights="w")
    np.testing.assert_allclose(predictions(wrapped, sample), predictions(Ridge(), sample))


def test_stacks_of_models_are_accepted():
    regressor = StackingRegressor([("only", Ridge())], cv=2)
    classifier = StackingClassifier([("only", LogisticRegression())], cv=2)
    ate = fit(DATA, learner=(regressor, classifier), weights="w").ate()
    assert ate.estimate == pytest.approx(1.5, abs=3 * ate.std_error)


def test_learners_that_miss_a_confounder_draw_a_warning_and_sound_ones_do_not():
    rng = np.random.default_rng(0)
    z = rng.normal(size=2000)
    d = rng.logistic(size=2000) < z**2 - 1
    data = toy(2000).assign(z=z, d=d, y=d + z**2 + rng.normal(size=2000))
    straight = Ridge(), LogisticRegression()
    with pytest.warns(madml.OverlapWarning, match="Your learners give an average effect"):
        assert fit(data, controls=["z"], learner=straight).ate().lower > 1.5  # and the truth is 1

    curved = [make_pipeline(PolynomialFeatures(), model) for model in straight]
    result = fit(data, controls=["z"], learner=curved)
    assert result.ate().estimate == pytest.approx(1, abs=3 * result.ate().std_error)
    assert "Your learners give" not in words(result)


def test_a_confounder_that_the_search_misses_is_left_to_the_learners():
    rng = np.random.default_rng(0)
    z = stats.zscore(rng.normal(size=2000))
    wave = np.cos(40 * z)  # too fast for steps and bends
    d = rng.logistic(size=2000) < 1.5 * wave
    data = toy(2000).assign(z=z, d=d, y=d + wave + rng.normal(size=2000))
    waves = FunctionTransformer(lambda controls: np.cos(40 * controls))
    pair = [make_pipeline(waves, model) for model in (Ridge(), LogisticRegression())]
    with pytest.warns(madml.OverlapWarning, match="one of the two misses some confounding"):
        own = fit(data, controls=["z"], learner=pair).ate()
    assert fit(data, controls=["z"]).ate().lower > 1.3
    assert own.estimate == pytest.approx(1, abs=3 * own.std_error)


class Network(BaseEstimator):
    def fit(self, features, outcome):
        self.coef_ = torch.zeros(features.shape[1], dtype=torch.float64, requires_grad=True)
        for _ in range(20):
            (torch.tensor(features) @ self.coef_ - torch.tensor(outcome)).square().mean().backward()
            self.coef_.data -= 0.2 * self.coef_.grad
            self.coef_.grad = None
        return self

    def predict(self, features):
        return features @ self.coef_.detach().numpy()


def test_a_learner_may_use_pytorchs_gradients():
    ate = fit(DATA, learner=(Network(), LogisticRegression())).ate()
    assert ate.estimate == pytest.approx(1.5, abs=3 * ate.std_error)


def test_a_learner_does_not_put_back_a_blas_limit_that_another_fit_has_lifted():
    blas = ThreadpoolController().select(user_api="blas")

    class Lifting(Ridge):
        def fit(self, features, outcome):
            blas.limit(limits=2)  # as another thread's fit does when it ends
            return super().fit(features, outcome)

    with blas.limit(limits=1):
        predictions(Lifting(), prepare(DATA))
        found = [each["num_threads"] for each in blas.info()]
        with blas.limit(limits=2):  # a library that was built without threads stays at one
            assert 2 in found and found == [each["num_threads"] for each in blas.info()]


@pytest.mark.parametrize("scaling", ["standard", "unit"])
def test_a_learner_gets_the_columns_in_the_users_order_and_signs(scaling):
    slopes = []

    class Spy(Ridge):
        def fit(self, z, y):
            slopes.append(super().fit(z, y).coef_ * z.std(0))
            return self

    data = toy(2000)
    data["y"] = data[["a", "b", "c", "e"]] @ [1, 2, 3, 4]
    cross_fit(Spy(1e-6), prepare(data, scaling=scaling), 1, "outcome", CONTEXT)
    np.testing.assert_allclose(slopes[0], [0, 1, 2, 3, 4], atol=0.25)  # `by` comes first
