from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import CONTEXT, CONTROLS, assert_same, first_stage, fit, numbers, prepare, toy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import madml
from madml import _pipeline
from madml._additions.learning import controls
from madml._additions.learning.predictions import learn
from madml._additions.learning.screen import PAIRS_A_ROUND, Screen, leading
from madml._additions.learning.search import Problem, Search
from madml._additions.learning.terms import MIRRORS, SMOOTH, Factor, Variable, Variables
from madml._additions.refit import Refitter
from madml._additions.repair import Repair
from madml._method import Method

pytestmark = pytest.mark.filterwarnings("ignore::madml.OverlapWarning")


def bent(rows=1000, seed=0):
    """The CATE is 1 + x. A bend, a step and a product confound it, and no line holds them."""
    rng, data = np.random.default_rng([seed, 1]), toy(rows, seed)
    hidden = data.a.abs() + (data.b.abs() < 0.5) + 0.5 * data.c * data.e - 1.2
    d = 1 * (rng.random(rows) < expit(hidden))
    return data.assign(d=d, y=d * (1 + data.x) + hidden + rng.normal(size=rows))


def listed_fit(data, **options):
    return fit(data, learner=None, **options)


def least_squares_problem(x, y):
    rows = len(y)
    problem = Problem(y, np.ones(rows), np.arange(rows), False, np.ones((1, rows)))
    return Variables(x, np.zeros(rows)), problem


@given(st.integers(0, 10_000), st.sampled_from([0.5, 1]))
def test_the_best_shape_is_the_one_that_trying_them_all_finds(seed, share):
    rng = np.random.default_rng(seed)
    variable, parent = Variable(rng.normal(size=150).round(1)), rng.normal(size=150)
    parent *= rng.random(150) < share
    model = np.linalg.qr(rng.normal(size=(150, 3)))[0]
    residual = rng.normal(size=150) + parent * np.sin(rng.uniform(0, 3) * variable.values)
    residual -= model @ (residual @ model)

    def gain(shape, knot):
        columns = np.column_stack([model, parent * variable.shaped(shape, knot)])
        return residual @ residual - np.linalg.lstsq(columns, residual, rcond=None)[1][0]

    sides = {"above": "above", "rise": "above", "below": "below", "fall": "below"}
    rivals = [(shape, 0) for shape in SMOOTH] + [(s, k) for s in MIRRORS for k in variable.knots]
    used = parent != 0
    rivals = [(s, k) for s, k in rivals if s in SMOOTH or variable.shaped(sides[s], k) @ used >= 10]
    shape, knot, found = variable.best_shape(parent, model, residual)
    assert found == pytest.approx(gain(shape, knot))
    assert found == pytest.approx(max(gain(*rival) for rival in rivals), rel=1e-5)


@given(st.integers(0, 10_000))
def test_a_screen_gives_t_ratios_as_its_parents_and_weights_change(seed):
    rng = np.random.default_rng(seed)
    variables = Variables(1.0 * (rng.random((3, 200)) < 0.5), np.zeros(200))
    screen, lines = Screen(variables, np.arange(3)), stats.zscore(variables.matrix[:3], axis=1)
    terms = [(), *((Factor(v, side),) for v in range(3) for side in ("above", "below"))]
    for root in rng.uniform(0.5, 2, (2, 200)).repeat(2, 0):
        parents, residual = [terms[i] for i in rng.permutation(7)[:4]], rng.normal(size=200)
        screen.weigh_rows(root)
        products = np.array([variables.column(parent) * root * lines for parent in parents])
        expected = (products @ residual) ** 2 / (products**2).sum(2) / 3
        np.testing.assert_allclose(screen.with_parents(parents, residual, 3), expected, atol=1e-3)


@given(st.integers(0, 10_000), st.integers(1, 12))
def test_the_leading_pairs_come_in_order(seed, parents):
    promise = np.random.default_rng(seed).permutation(1.1 ** np.arange(5 * parents)).reshape(-1, 5)
    found = [promise[place] for place in leading(promise)]
    assert found == sorted(promise.ravel(), reverse=True)[:PAIRS_A_ROUND]


def test_the_search_recovers_known_terms():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12, 3000))
    truth = (x[0] > 0.5) + np.maximum(x[1] + 0.3, 0) + x[2] * x[3] + x[4]
    search = Search(*least_squares_problem(x, truth + 0.5 * rng.normal(size=3000)), [])
    search.add_lines()
    search.add_shapes()
    assert {factor.variable for term in search.new_terms for factor in term} == {0, 1, 2, 3}
    assert np.std(search.index - truth) < 0.1


def test_boosting_fits_what_no_short_product_can_and_never_sees_its_own_rows():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(6, 3000)), 0.3 * rng.normal(size=3000)
    truth = np.sin(1.2 * x.sum(0) / np.sqrt(6) + 1) + 2.0 * (x.min(0) > -0.8)
    variables, problem = least_squares_problem(x, truth + noise)
    fold = np.arange(3000) % 5
    predictor = learn(variables, problem, fold, lambda share: None)
    boosted = (
        predictor.predict(list(variables.matrix), problem.fixed, fold) - predictor.search.index
    )
    missed = truth - predictor.search.index
    assert np.std(missed - boosted) < 0.95 * np.std(missed)
    assert np.corrcoef(boosted, noise)[0, 1] < 0.04  # two standard errors


def test_learning_removes_the_bias_and_the_summary_explains_it():
    linear, learned = listed_fit(bent(2000)), fit(bent(2000))
    assert linear.ate().lower > 1.8 and learned.ate().lower < 1.5 < learned.ate().upper
    text = " ".join(learned.summary().split())
    assert "For the outcome, madml learned" in text and "'a'" in text
    assert f"alone it is {linear.ate().estimate:.3g}" in text
    assert list(learned.balance().index) == list(linear.balance().index)


@pytest.mark.parametrize(("name", "power"), [("outcome", 1), ("log odds", 0.5)])
def test_only_a_learned_outcome_brings_leave_one_out_residuals(name, power):
    sample = prepare(toy(120), by=None, controls=["a"])
    column = sample.controls.matrix[1] ** 2
    learned = controls.Learned(predictions={f"learned {name} of the treated arm": column})
    wider, roles = controls.with_learned(sample, learned)
    roles = replace(roles, shrunk=np.zeros_like(roles.shrunk))
    lassos, own = first_stage(wider).fit((9, 9)), wider.rows_of(1)  # selects nothing
    ones = torch.ones(1, own.stop - own.start, dtype=torch.float64)
    found = Refitter(lassos, Repair(), roles).outcome(1, ones, ones).residuals[0]
    z, y = np.column_stack([np.ones(120), column])[own], wider.outcome[own]
    leverage = (z * np.linalg.pinv(z).T).sum(1)
    plain = y - z @ np.linalg.lstsq(z, y, rcond=None)[0]
    np.testing.assert_allclose(found, plain / (1 - leverage) ** power, atol=1e-5)


def test_nothing_is_added_to_linear_data():
    pairs = ((listed_fit(toy(600, seed)), fit(toy(600, seed))) for seed in range(10))
    assert sum(np.array_equal(numbers(a), numbers(b)) for a, b in pairs) >= 9


@pytest.mark.parametrize("method", ["paper", "dml"])
def test_the_papers_methods_never_learn_by_default(method):
    assert_same(fit(bent(), method=method), listed_fit(bent(), method=method), 0)


@settings(max_examples=5)
@given(st.integers(0, 99), st.sampled_from([1e-9, -0.3, 1e9]), st.permutations(CONTROLS))
def test_units_order_and_the_arms_labels_change_nothing(seed, scale, order):
    data = bent(600, seed)
    moved = data.assign(a=scale * (data.a + 40), y=abs(scale) * (data.y - 7), x=2000 + data.x)
    plain, other = fit(data), fit(moved, controls=order, treated=0)
    assert "madml learned" in plain.summary()
    mirrored = numbers(other)[:, :2] * [-1, 1] / abs(scale)
    np.testing.assert_allclose(mirrored, numbers(plain)[:, :2], atol=1e-4)


def test_rows_of_tiny_weight_teach_nothing():
    noise = bent(1000, 1).assign(w=1e-9, y=lambda t: t.y + 5 * t.a**2)
    data = pd.concat([toy(1000).assign(w=1.0), noise], ignore_index=True)
    assert "madml learned" in fit(data).summary()
    assert "Nothing was added" in fit(data, weights="w").summary()


def test_uneven_weights_do_not_make_noise_look_like_terms():
    found = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        variables, problem = least_squares_problem(rng.normal(size=(10, 1000)), np.zeros(1000))
        weight = rng.choice([0.25, 4.0], 1000, p=[0.8, 0.2])
        treated = 1.0 * (rng.random(1000) < 0.5)
        search = Search(variables, replace(problem, response=treated, weight=weight), [])
        search.add_shapes()
        found += len(search.new_terms)
    assert found <= 10


@pytest.mark.parametrize("seed", range(3))
def test_a_learned_control_that_hardly_varies_in_an_arm_is_not_extrapolated(seed, monkeypatch):
    """Nobody past a step is treated. The outcome ignores that step, and the ATE is 1."""
    rng, data = np.random.default_rng([seed, 2]), toy(2000, seed)
    d = (rng.random(2000) < 0.5) & (data.a.abs() < 1.5)
    sample = prepare(data.assign(d=d, y=d + data.c + rng.normal(size=2000)))
    a = sample.controls.matrix[1 + sample.controls.names.index("a")]
    log_odds = 1.0 * (np.abs(a) <= np.abs(a[sample.arm == 1]).max()) + rng.normal(0, 1e-3, 2000)
    wider, roles = controls.with_learned(sample, controls.Learned(predictions={"odds": log_odds}))
    monkeypatch.setattr(_pipeline, "add_learned_controls", lambda *_: (wider, roles))
    record = _pipeline.estimate(sample, Method(), CONTEXT)
    assert madml.Fit(record).ate().estimate == pytest.approx(1, abs=0.25)


def test_a_cluster_level_control_is_not_used_to_memorise_the_clusters():
    rng, g = np.random.default_rng(0), np.arange(1500) % 40
    trait, shock = rng.normal(size=(2, 40))[:, g]
    data = toy(1500).assign(g=g, c=trait, y=lambda t: t.y + shock)
    assert "madml learned" in fit(data).summary()
    assert "Nothing was added" in fit(data, cluster="g").summary()


def test_a_large_table_is_learned_from_a_sample_of_its_rows(monkeypatch):
    monkeypatch.setattr(controls, "MOST_ROWS", 1500)
    assert fit(bent(4000)).ate().estimate == pytest.approx(1.5, abs=0.12)


def test_a_fixed_penalty_that_fails_with_learned_controls_falls_back_with_a_warning():
    data = bent().assign(d=lambda t: t.d * (t.c.abs() > 0.4))
    with pytest.warns(madml.OverlapWarning, match="listed ones alone"):
        assert_same(fit(data, penalty=(0, 0)), listed_fit(data, penalty=(0, 0)))


@pytest.mark.parametrize("method", ["refit", "dml"])
def test_the_users_own_learners_are_used(method):
    data = toy(1500).assign(d=lambda t: 1 * (t.a**2 + t.e > 0.7), w=lambda t: 1 + t.x)
    data["y"] = data.d + data.a**2 + np.random.default_rng(1).normal(size=1500)
    options = {"controls": ["a", "b"], "weights": "w", "method": method, "penalty": (0.01, 0.01)}
    models = (LinearRegression(), LogisticRegression())
    pair = [make_pipeline(PolynomialFeatures(), model) for model in models]
    own = fit(data, learner=pair, **options).ate()
    assert listed_fit(data, **options).ate().lower > 1.5 and abs(own.estimate - 1) < 0.35
    assert not hasattr(models[0], "coef_")


def test_the_seed_fixes_the_users_own_learners():
    pair = RandomForestRegressor(3), RandomForestClassifier(3)
    assert_same(fit(toy(), learner=pair), fit(toy(), learner=pair), 0)


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        ("boosting", "a scikit-learn regressor and a classifier"),
        (LinearRegression(), "a scikit-learn regressor and a classifier"),
        ((LogisticRegression(), LinearRegression()), "predict_proba"),
        ((LinearRegression, LogisticRegression), "a scikit-learn regressor and a classifier"),
        ((KNeighborsRegressor(), LogisticRegression()), "takes no sample_weight"),
        ((LogisticRegression(), LogisticRegression()), "LogisticRegression failed"),
    ],
)
def test_an_unusable_learner_is_explained(learner, message):
    with pytest.raises(madml.InputError, match=message):
        fit(toy().assign(w=lambda t: 1 + t.x), weights="w", learner=learner)
