"""Step 1 of docs/method.md: the search, and which controls are kept as they are."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_same, fit, prepare, toy, words
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit

import madml
from madml._default import features, selection
from madml._default.features import MIRRORS, SMOOTH, Factor, Variable, Variables
from madml._default.ranking import Screen, leading
from madml._default.search import Problem, Search
from madml._default.selection import BOTH, select_controls
from madml.simulation import DESIGNS


def least_squares_problem(x, y):
    rows = len(y)
    problem = Problem(y, np.ones(rows), np.arange(rows), False, np.ones((1, rows)))
    return Variables(x, np.zeros(rows)), problem


def searched(x, y, shapes=False, **changes):
    variables, problem = least_squares_problem(x, y)
    search = Search(variables, replace(problem, **changes))
    search.grow(shapes)
    return search


def variables_in(found):
    return {factor.variable for feature in found for factor in feature}


def select(data, shapes=False):
    """Return the selection, and the names of its strong and of its weak controls."""
    sample = prepare(data, controls=list(data.drop(columns=["y", "d"])))
    found = select_controls(sample, shapes, True, lambda stage, share: None)
    names = np.array(sample.controls.names)
    return found, set(names[found.strong]), set(names[found.weak])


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
    found = [promise[place] for place in leading(promise, 20)]
    assert found == sorted(promise.ravel(), reverse=True)[:20]


def test_the_search_recovers_known_features():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12, 3000))
    truth = (x[0] > 0.5) + np.maximum(x[1] + 0.3, 0) + x[2] * x[3] + x[4]
    search = Search(*least_squares_problem(x, truth + 0.5 * rng.normal(size=3000)))
    search.grow(shapes=True)
    assert variables_in(search.shaped_features) == {0, 1, 2, 3}
    assert np.std(search.index - truth) < 0.1


def test_uneven_weights_do_not_make_noise_look_like_features():
    found = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        variables, problem = least_squares_problem(rng.normal(size=(10, 1000)), np.zeros(1000))
        weight = rng.choice([0.25, 4.0], 1000, p=[0.8, 0.2])
        treated = 1.0 * (rng.random(1000) < 0.5)
        search = Search(variables, replace(problem, response=treated, weight=weight))
        search.grow(shapes=True)
        found += len(search.shaped_features)
    assert found <= 10


@pytest.mark.parametrize(("share", "kept"), [(0.9, False), (1.1, True)])
def test_a_line_is_added_when_its_squared_t_ratio_passes_twice_the_log_of_the_count(share, kept):
    x = stats.zscore(np.random.default_rng(0).normal(size=(51, 2000)), axis=1)
    noise = stats.zscore(x[50] - x[:50].T @ np.linalg.lstsq(x[:50].T, x[50], rcond=None)[0])
    y = noise + np.sqrt(share * 2 * np.log(50) / 2000) * x[7]
    assert variables_in(searched(x[:50], y).features) == ({7} if kept else set())


def test_a_proxy_is_dropped_once_what_it_stood_for_is_found():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 500))
    x[2] = (x[0] + x[1] + 0.5 * x[2]) / 1.5  # alone, it predicts better than either
    found = variables_in(searched(x, x[0] + x[1] + 0.3 * rng.normal(size=500)).features)
    assert found & {0, 1, 2} == {0, 1}


def test_one_wild_row_does_not_make_a_control_look_strong():
    x = np.random.default_rng(0).normal(size=(11, 300))
    x[0, 0] = x[10, 0] = 12
    assert stats.pearsonr(x[0], x[10]).pvalue < 1e-6
    assert 0 not in variables_in(searched(x[:10], x[10]).features)


def test_shocks_to_clusters_do_not_make_their_traits_look_strong():
    """Chance lets 0.24 of 50 controls pass in each sample, and the robust test alone about 2."""
    unit, found = np.arange(600) % 60, 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        traits = rng.normal(size=(51, 60))[:, unit]
        found += len(searched(traits[:50], traits[50] + rng.normal(size=600), unit=unit).features)
    assert found <= 12


def test_the_logistic_search_does_not_overshoot_on_a_rare_feature():
    """From a base rate of 2%, a full Newton step would put the rare rows' log odds near 20."""
    rng = np.random.default_rng(0)
    rare = np.arange(3000) < 60
    x = np.vstack([stats.zscore(1.0 * rare), rng.normal(size=(3, 3000))])
    d = 1.0 * (rng.random(3000) < np.where(rare, 0.7, 0.01))
    search = searched(x, d, logistic=True)
    assert 0 in variables_in(search.features)
    columns = search.columns

    def objective(coef):  # the deviance, and one row's worth of ridge
        index = coef @ columns
        return 2 * (np.logaddexp(0, index) - d * index).sum() + columns.var(1) @ coef**2

    best = optimize.minimize(objective, np.zeros(len(columns))).x
    np.testing.assert_allclose(search.index, best @ columns, atol=0.02)
    assert expit(search.index[rare]).mean() == pytest.approx(d[rare].mean(), abs=0.02)


def test_a_confounder_needs_to_stand_out_in_one_model_only():
    rng, data = np.random.default_rng(1), toy(600, extra=30)
    data["d"] = rng.random(600) < expit(data.z0)
    data["y"] = data.z1 + data.d * data.z2 + rng.normal(size=600)
    assert select(data)[1] >= {"x", "z0", "z1", "z2"} and len(select(data)[1]) <= 6


def test_a_feature_of_one_arm_is_kept_to_it_and_its_factors_are_counted():
    data = toy(2000).assign(y=lambda t: t.y + 3 * t.d * (t.c > 0.5) + 2 * t.a * t.e)
    found = select(data, shapes=True)[0]
    assert {learned.arm for learned in found.learned} == {1, BOTH} and found.tuned_factors >= 3


def test_the_treatments_search_builds_on_the_outcomes_features():
    """A product of three has no trace in any one or two of its variables."""
    rng, data = np.random.default_rng(1), toy(2000)
    signs = np.sign(data[["a", "b", "c"]])
    data = data.assign(**signs, d=rng.random(2000) < expit(signs.prod(axis=1)))
    data["y"] = data.a * data.b + rng.normal(size=2000)
    outcome, treatment = select(data, shapes=True)[0].messages
    assert "'a' with 'b'." in outcome.text and "'a' with 'b' with 'c'" in treatment.text


@pytest.mark.parametrize(("rows", "all_kept"), [(300, False), (1000, True)])
def test_every_control_is_kept_once_the_smaller_arm_has_their_count_squared(rows, all_kept):
    data = toy(rows, extra=15)  # 20 controls, with x
    _, strong, weak = select(data)
    assert (data.d.value_counts().min() >= 400) == all_kept == (len(strong | weak) == 20)


def with_a_product(seed, controls=300):
    rng, data = np.random.default_rng([seed, 1]), toy(600, seed, extra=controls)
    product = data.z5 * data.z250
    d = rng.random(600) < expit(0.7 * product)
    return data.assign(d=d, y=d + 0.5 * product + rng.normal(size=600))


@pytest.mark.parametrize("seed", range(3))
def test_a_product_is_found_among_more_controls_than_are_searched_for_shapes(seed):
    said = select(with_a_product(seed), shapes=True)[0].messages
    assert "'z250' with 'z5'" in said[0].text and len(said) == 2


@given(st.integers(0, 10_000))
def test_the_pass_over_pairs_finds_the_largest_entry_of_the_whole_matrix(seed):
    rng = np.random.default_rng(seed)
    x, score = rng.uniform(-2, 2, (600, 50)), rng.normal(size=50)
    pairs = np.abs(np.triu(x * score @ x.T, 1))
    found = Variables(x, np.zeros(50)).most_related(score, 0)
    assert set(found) >= set(np.unravel_index(pairs.argmax(), pairs.shape)) and len(found) == 16


def test_the_summary_says_when_there_are_too_many_pairs_to_try(monkeypatch):
    monkeypatch.setattr(features, "MOST_PRODUCTS", 1e6)
    said = select(with_a_product(0), shapes=True)[0].messages
    assert "too many controls to try every pair" in said[-1].text


@pytest.mark.filterwarnings("ignore::madml.OverlapWarning")
@pytest.mark.parametrize("most_rows", [500, 40_000])
def test_the_default_does_not_depend_on_scaling(monkeypatch, most_rows):
    monkeypatch.setattr(selection, "MOST_ROWS", most_rows)
    rng, data = np.random.default_rng(1), toy(800, extra=200)
    bend = data.z9.abs() - 0.8
    data["d"] = rng.random(800) < expit(1.5 * bend)
    data["y"] = data.d + 2 * bend + 0.07 * data.filter(like="z").sum(axis=1) + rng.normal(size=800)
    options = {"controls": list(data.drop(columns=["y", "d"])), "basis": madml.BSpline(1, 0)}
    unit = fit(data, scaling="unit", **options)
    assert "a curve or a jump in 'z9'" in words(unit) and "with a ridge" in words(unit)
    assert_same(unit, fit(data, **options))


@pytest.mark.parametrize("name", ["steps", "products", "both models wrong"])
def test_what_learning_moved_is_measured_from_a_fit_without_it(name):
    data, arguments = DESIGNS[name].draw(np.random.default_rng(0)), DESIGNS[name].arguments()
    learned, listed = (
        madml.fit(data, **arguments, basis=madml.BSpline(), learner=x) for x in ("auto", None)
    )
    assert f"the listed controls alone it is {listed.ate().estimate:.3g}," in words(learned)
