"""The default gives one answer, whatever the seed, the last digits or the copies of a row."""

import numpy as np
import pandas as pd
import pytest
from helpers import CONTEXT, CONTROLS, assert_same, bent, fit, numbers, prepare, toy, words
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeRegressor

import madml
from madml._methods.additions import learn_additions
from madml.simulation import DESIGNS

pytestmark = pytest.mark.filterwarnings("ignore::madml.OverlapWarning", "ignore::madml.DataWarning")
seeds = st.integers(0, 10_000)


def survey(seed=0):
    rng = np.random.default_rng([seed, 2])
    return bent(600, seed).assign(g=rng.integers(0, 60, 600), w=rng.uniform(1, 3, 600))


@pytest.mark.parametrize("options", [{}, {"cluster": "g", "weights": "w"}, {"target": "overlap"}])
def test_the_seed_changes_no_estimate_or_standard_error(options):
    first, second = (fit(survey(), seed=seed, **options) for seed in (0, 1))
    assert "madml learned" in words(first) and first.ate().equals(second.ate())
    np.testing.assert_array_equal(numbers(first)[:, :4], numbers(second)[:, :4])
    np.testing.assert_allclose(numbers(first), numbers(second), atol=0.01)  # the simulated band


@settings(max_examples=6)
@pytest.mark.parametrize("discrete", [False, True])
@given(seed=seeds)
def test_a_change_of_one_part_in_ten_million_moves_nothing(discrete, seed):
    data, columns = bent(600, seed), ["y", "x", *CONTROLS]
    if discrete:  # the change then breaks every tie
        data = data.assign(a=data.a.round(), b=1.0 * (data.b > 0), c=(2 * data.c).round())
    moved = data.copy()
    moved[columns] *= 1 + 1e-7 * np.random.default_rng(seed).normal(size=(600, len(columns)))
    assert_same(fit(moved), fit(data), 1e-4)


@settings(max_examples=5)
@given(seeds)
def test_rounding_error_does_not_steer_a_long_search_among_few_controls(seed):
    """The search then reaches candidates whose promise is zero but for the last digits."""
    design = DESIGNS["Kang and Schafer"]
    data, roles = design.draw(np.random.default_rng(seed)), design.arguments()
    moved = data.assign(y=data.y * (1 + 1e-9 * np.random.default_rng(seed).normal(size=len(data))))
    first, second = (madml.fit(table, **roles, progress=False).cate() for table in (data, moved))
    assert ((first.estimate - second.estimate).abs() / first.std_error).max() < 1e-3


@settings(max_examples=6)
@given(seeds, st.sampled_from([None, "g"]), st.sampled_from([None, "auto"]))
def test_weights_that_are_nearly_equal_move_no_standard_error(seed, cluster, learner):
    data = survey(seed).assign(w=lambda t: 1 + 1e-9 * t.x)
    options = {"cluster": cluster, "learner": learner}
    assert_same(fit(data, weights="w", **options), fit(data, **options), 1e-6)


@pytest.mark.parametrize("weights", [None, "w"])
def test_five_copies_of_every_row_leave_the_estimate_as_it_was(weights):
    data, options = survey(), {"basis": madml.BSpline(2, 0), "weights": weights}
    once, five = fit(data, **options), fit(pd.concat([data] * 5), **options)
    np.testing.assert_allclose(five.cate().estimate, once.cate().estimate, atol=1e-6)
    assert "repeat a row" in words(five)


@pytest.mark.parametrize("seed", range(4))
def test_copies_are_no_further_evidence_of_a_bend(seed):
    once, five = (words(fit(pd.concat([toy(600, seed)] * count))) for count in (1, 5))
    assert ("madml added" in five) == ("madml added" in once) and "cannot draw" not in five


def test_a_rows_copies_do_not_teach_a_users_learner_its_outcome():
    """A full tree repeats any row that it has seen, and this outcome is pure noise."""
    sample = prepare(pd.concat([toy(300).assign(y=np.random.default_rng(1).normal(size=300))] * 5))
    learners = DecisionTreeRegressor(), LogisticRegression()
    learned = learn_additions(sample, learners, CONTEXT).learned
    for arm in (0, 1):
        own = sample.arms.rows_of(arm)
        assert abs(np.corrcoef(learned[arm].values[own], sample.outcome.values[own])[0, 1]) < 0.3


def test_rows_of_a_discrete_table_that_agree_by_chance_are_not_copies():
    data = toy(1000)
    data = 1 * (data > data.median()).assign(d=data.d)
    assert len(data.drop_duplicates()) <= 128 and prepare(data, by=None).rows.distinct == 1000
    assert "repeat a row" not in words(fit(data, by=None))
