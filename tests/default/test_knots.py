"""The choice of knots and the check of fit, on signals that are a known curve plus noise."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import CURVED_DESIGNS, STRAIGHT_DESIGNS, numeric_axis
from hypothesis import given, settings
from hypothesis import strategies as st

import madml
from madml._basis.basis import Basis, Groups
from madml._basis.by_variables import choose_basis, effective_size
from madml._checks import misfit
from madml._checks.misfit import PseudoOutcomes, scan
from madml._default import knots
from madml.simulation import DESIGNS

X, W, GROUP = numeric_axis("x"), numeric_axis("w"), Groups("g", ("a", "b", "c"))


def choose_knots(start, evidence):
    return knots.choose_knots(start, evidence)[0]


def lack_of_fit(basis, evidence, chosen):
    return list(misfit.lack_of_fit(basis, evidence, chosen))


def bump(x, centre=0.3, width=0.05):
    return np.exp(-(((x - centre) / width) ** 2) / 2)


def sample(points, signal, variables=(X,), choice=None, **changes):
    """Return the starting basis, and the evidence of unweighted and independent rows."""
    rows = np.arange(len(signal))
    evidence = PseudoOutcomes(
        signal, np.ones(len(rows)), rows, rows % 2, points.reshape(len(rows), -1)
    )
    evidence = replace(evidence, **changes)
    return choose_basis(evidence.points, Basis(tuple(variables)), choice, evidence.arm)[0], evidence


def draw(effect, rows=4000, seed=0, **options):
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    return sample(x, effect(x) + rng.normal(size=rows), **options)


def bias(basis, points, truth):
    """Return the gap between the truth and its projection, in standard errors of unit noise."""
    terms = basis.evaluate(points)
    orthogonal = np.linalg.qr(terms)[0]
    return np.abs(orthogonal @ (orthogonal.T @ truth) - truth) / np.linalg.norm(orthogonal, axis=1)


@pytest.mark.parametrize(
    "effect",
    [bump, lambda x: 30 * bump(x), lambda x: np.sin(17 * x), lambda x: np.tanh(30 * x - 20)],
)
def test_the_chosen_knots_leave_less_bias_than_noise(effect):
    start, evidence = draw(effect)
    basis, truth = choose_knots(start, evidence), effect(evidence.points[:, 0])
    assert bias(start, evidence.points, truth).max() > 4
    assert bias(basis, evidence.points, truth).max() < 1
    assert not lack_of_fit(basis, evidence, chosen=True)


def test_knots_are_added_near_the_bend_alone():
    start, evidence = draw(lambda x: 2 * bump(x, 0.125, 1 / 32))
    added = np.setdiff1d(choose_knots(start, evidence).axes[0].knots, start.axes[0].knots)
    assert (added < 0.25).sum() >= 6 and (added > 0.3).sum() <= 1


@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_tail_does_not_bias_the_middle(sign):
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=8000)
    start, evidence = sample(sign * x, 2 * np.sqrt(x) + rng.normal(size=8000))
    middle = x < np.quantile(x, 0.975)
    assert bias(start, evidence.points, 2 * np.sqrt(x))[middle].max() > 2
    assert bias(choose_knots(start, evidence), evidence.points, 2 * np.sqrt(x))[middle].max() < 1


def test_a_line_mostly_keeps_the_default_knots_and_always_does_without_noise():
    samples = [draw(lambda x: 3 * x, 1000, seed) for seed in range(100)]
    assert sum(choose_knots(start, evidence) is start for start, evidence in samples) >= 75
    x = np.linspace(0, 1, 1000)
    for signal in (0 * x, 1 + 0 * x, 5 - 3 * x):
        start, evidence = sample(x, signal)
        assert choose_knots(start, evidence) is start
        assert not lack_of_fit(start, evidence, chosen=True)


@settings(max_examples=25, deadline=None)
@given(
    st.integers(0, 10**6),
    st.integers(150, 2500),
    st.sampled_from([4, 9, 50, 10**6]),
    st.sampled_from([(X,), (X, GROUP), (X, W)]),
)
def test_any_choice_is_usable_and_free_of_units_and_order(seed, rows, distinct, variables):
    rng = np.random.default_rng(seed)
    x = np.floor(distinct * rng.beta(1, rng.uniform(1, 3), rows)) / distinct
    other = rng.integers(3, size=rows) if GROUP in variables else rng.random(rows)
    points = np.c_[x, other][:, : len(variables)]
    signal = rng.uniform(0, 10) * np.sin(rng.uniform(5, 30) * x) + rng.standard_t(3, rows)
    arm, weight = rng.integers(2, size=rows), rng.uniform(0.5, 2, rows)
    start, evidence = sample(points, weight * signal, variables, arm=arm, weight=weight)
    basis = choose_knots(start, evidence)
    terms = basis.evaluate(points)
    assert basis.size <= 100 and np.linalg.matrix_rank(terms) == basis.size
    kept = np.isin(start.axes[0].knots, basis.axes[0].knots).all()
    assert kept or (basis.axes[0].degree == 1 and distinct <= 50)
    fewest = [
        min((t[arm == a] > 0).sum(0).min() for a in (0, 1)) for t in (terms, start.evaluate(points))
    ]
    assert fewest[0] >= min(20, fewest[1])

    order = rng.permutation(rows)
    points[:, 0] = 1990 + 7 * x
    moved = 1e-30 * weight * (signal + 100)
    changes = {"arm": arm[order], "weight": weight[order] / rows}
    again = choose_knots(*sample(points[order], moved[order], variables, **changes))
    np.testing.assert_allclose(again.axes[0].knots, 1990 + 7 * basis.axes[0].knots, rtol=1e-12)


def test_a_rare_arm_keeps_its_effective_rows_under_every_term():
    arm = 1 * (np.arange(4000) % 20 == 0)
    start, evidence = draw(lambda x: bump(x, 0.5, 0.08), arm=arm)
    basis = choose_knots(start, evidence)
    assert (
        start.size
        < basis.size
        < choose_knots(start, replace(evidence, arm=np.arange(4000) % 2)).size
    )
    assert effective_size(basis.evaluate(evidence.points[arm == 1]).T).min() >= 20


def test_two_variables_stay_within_the_limit_on_terms():
    rng = np.random.default_rng(0)
    points = rng.random((20_000, 2))
    signal = np.sin(20 * points).sum(1) + rng.normal(size=20_000)
    basis = choose_knots(*sample(points, signal, (X, W)))
    assert 80 <= basis.size <= 100


@pytest.mark.parametrize("other", [GROUP, W])
def test_a_bend_that_cancels_in_the_whole_sample_is_found(other):
    rng = np.random.default_rng(0)
    x, level = rng.random(6000), rng.integers(3, size=6000)
    points = np.c_[x, level + (other is W) * rng.random(6000)]
    signal = np.array([2, -1, -1])[level] * bump(x) + rng.normal(size=6000)
    start, evidence = sample(points, signal, (X, other))
    assert ("g = a" if other is GROUP else "w is low") in lack_of_fit(start, evidence, False)[
        0
    ].text
    assert choose_knots(start, evidence).axes[0].size >= start.axes[0].size + 4


@pytest.mark.parametrize(
    ("values", "effect"),
    [(7, lambda x: 1.0 * (x == 3)), (7, lambda x: 1.0 * (x == 0)), (12, lambda x: 1.0 * (x > 4))],
)
def test_few_values_each_get_a_term_if_the_effect_is_not_smooth(values, effect):
    rng = np.random.default_rng(0)
    x = 1.0 * rng.integers(values, size=2000)
    start, evidence = sample(x, effect(x) + rng.normal(size=2000))
    basis = choose_knots(start, evidence)
    np.testing.assert_array_equal(basis.evaluate(np.c_[np.unique(x)]), np.eye(values))


def test_a_rare_value_gets_no_term_of_its_own():
    rng = np.random.default_rng(0)
    x = 1.0 * rng.choice(8, 3000, p=[0.2, 0.2, 0.005, 0.2, 0.1, 0.1, 0.1, 0.095])
    (axis,) = choose_knots(*sample(x, (x == 4) + rng.normal(size=3000))).axes
    assert axis.degree == 1 and list(axis.knots) == [0, 1, 3, 4, 5, 6, 7]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_slanted_ridge_is_reported_and_gets_knots_in_both_variables(sign):
    rng = np.random.default_rng(0)
    points = rng.uniform(-0.5, 0.5, (8000, 2))
    truth = 0.5 * bump(points @ [1, sign], 0, 0.1)
    start, evidence = sample(points, truth + rng.normal(size=8000), (X, W))
    assert "on a slant across w" in lack_of_fit(start, evidence, False)[0].text
    basis = choose_knots(start, evidence)
    assert min(axis.size for axis in basis.axes) >= 8
    assert bias(start, points, truth).max() > 4 > 4 * bias(basis, points, truth).mean()


def test_the_ratio_of_a_bump_is_that_of_a_regression_with_clustered_errors():
    rng = np.random.default_rng(0)
    x, cluster = 1.0 * rng.integers(40, size=3000), rng.integers(60, size=3000)
    weight = rng.uniform(0.5, 2, 3000)
    shape = bump(x / 39, 0.5, 1 / 16)
    y = shape * rng.normal(2, 1.5, 60)[cluster] + rng.normal(size=3000)
    start, evidence = sample(
        x, weight * y, choice=madml.Polynomial(1), weight=weight, cluster=cluster
    )
    (found,) = scan(start, evidence)[0].bends
    design = np.c_[shape, np.ones(3000), x]
    solved = np.linalg.solve((design.T * weight) @ design, design.T * weight)
    influence = np.bincount(cluster, solved[0] * (y - design @ solved @ y))
    assert found.squared_ratio == pytest.approx((solved[0] @ y) ** 2 / (influence @ influence))


@pytest.mark.parametrize("choice", [None, madml.BSpline(0, 1), madml.Polynomial(3), np.exp])
def test_a_stiff_basis_is_told_where_it_fails(choice):
    start, evidence = draw(lambda x: 2 * bump(x, 0.62, 0.03), choice=choice)
    (message,) = lack_of_fit(start, evidence, chosen=False)
    assert message.level == "overlap" and "Add knots" in message.text
    assert float(message.text.split("near x = ")[1].split(". ")[0]) == pytest.approx(0.62, abs=0.03)


def test_a_jump_is_reported_by_its_date_unless_the_basis_draws_it():
    rng = np.random.default_rng(0)
    days, day = 18_262.0 + rng.integers(100, size=4000), [numeric_axis("day", dates=True)]
    signal = 2 * (days > 18_262 + 39) + rng.normal(size=4000)  # from 10 February 2020
    start, evidence = sample(days, signal, day)
    basis = choose_knots(start, evidence)
    (message,) = lack_of_fit(basis, evidence, chosen=True)
    assert "near day = 2020-02-09" in message.text and "may jump" in message.text
    assert "2020-01-" in basis.description
    assert not lack_of_fit(*sample(days, signal, day, madml.BSpline(0, ["2020-02-10"])), False)


@pytest.mark.parametrize("kind", ["skewed", "rare events", "unequal", "clusters", "treated"])
def test_a_basis_that_holds_the_truth_is_seldom_doubted(kind):
    warned = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        x, noise, changes = rng.random(1000), rng.normal(size=1000), {}
        signal = x**2 + noise
        if kind == "skewed":
            signal = x**2 + np.exp(1.5 * noise)
        elif kind == "rare events":
            signal = 1.0 * (noise > 2.2)
        elif kind == "unequal":
            signal = x**2 + noise * (0.2 + 5 * bump(x))
        elif kind == "clusters":
            changes["cluster"] = cluster = rng.integers(40, size=1000)
            signal += 3 * rng.normal(size=40)[cluster] * np.sin(15 * x)
        else:
            changes["weight"] = weight = np.arange(1000) % 2 * rng.lognormal(size=1000)
            signal = weight * signal + (weight == 0) * noise
        warned += len(lack_of_fit(*sample(x, signal, **changes), chosen=False))
    assert warned <= 3


def test_groups_alone_and_the_constant_have_nothing_to_choose():
    signal = np.random.default_rng(0).normal(size=300)
    for points, variables in ((np.arange(300.0) % 3, [GROUP]), (np.zeros((300, 0)), [])):
        evidence = PseudoOutcomes(
            signal, np.ones(300), np.arange(300), np.arange(300) % 2, np.c_[points]
        )
        start = choose_basis(evidence.points, Basis(tuple(variables)), None, evidence.arm)[0]
        assert choose_knots(start, evidence) is start and not lack_of_fit(start, evidence, True)


@pytest.mark.parametrize("name", CURVED_DESIGNS + STRAIGHT_DESIGNS)
def test_a_curves_truth_is_the_mean_of_its_rows_effects(name):
    design = replace(DESIGNS[name], rows=200_000)
    design = replace(design, clusters=100_000) if hasattr(design, "clusters") else design
    data, truth = design.draw(np.random.default_rng(0)), design.truth()
    data = data[data.d] if design.arguments().get("target") == "treated" else data
    weight = np.asarray(data.get("weight", np.ones(len(data))))
    at = truth.at if isinstance(truth.at, dict) else {"x": truth.at}
    assert np.average(data.effect, weights=weight) == pytest.approx(truth.ate, abs=0.015)
    assert (data.x <= at["x"].max()).mean() == pytest.approx(0.975, abs=0.003)
    for point in range(0, len(truth.curve), 19):
        distance = sum((data[key].to_numpy() - values[point]) ** 2 for key, values in at.items())
        near = distance <= np.quantile(distance, 0.0005 if "w" in at else 0.01)
        nearby = np.average(data.effect[near], weights=weight[near])
        assert nearby == pytest.approx(truth.curve[point], abs=0.06)
