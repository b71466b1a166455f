import numpy as np
import pandas as pd
import pytest
import reference
from helpers import CONTROLS, assert_same, fit, numeric_axis, standardised, toy
from hypothesis import given
from hypothesis import strategies as st

import madml
from madml._basis.basis import Basis
from madml._basis.by_variables import choose_basis
from madml._basis.choices import default_knots, fit_axis

X = np.random.default_rng(0).exponential(size=200)


def cox_de_boor(x, knots, degree):
    t = np.pad(knots, degree, mode="edge")[:, None]
    terms = (t[:-1] <= x) & (x < t[1:])
    for order in range(1, degree + 1):
        span = t[order:] - t[:-order]
        ramp = np.divide(x - t[:-order], span, out=np.zeros(terms.shape), where=span > 0)
        terms = ramp[:-1] * terms[:-1] + (1 - ramp[1:]) * terms[1:]
    return terms.T


@given(st.integers(0, 5), st.integers(0, 6))
def test_bsplines_follow_the_recursion_and_sum_to_one(degree, knots):
    axis, _ = fit_axis(madml.BSpline(degree, knots), numeric_axis(), X)
    inside = X[X.max() > X]
    expected = cox_de_boor(inside, np.quantile(X, np.linspace(0, 1, knots + 2)), degree)
    np.testing.assert_allclose(axis.evaluate(inside), expected, atol=1e-12)
    np.testing.assert_allclose(axis.evaluate(X).sum(1), 1)


@pytest.mark.parametrize("weighting", ["shift", "map"])
def test_alternate_weightings_match_the_appendix(weighting):
    data = toy(300)
    data["x"] = 2 * (data.x - data.x.min()) / np.ptp(data.x) - 1
    x, penalties = data.x.to_numpy(), (0.01, 0.02)
    z, d, y = standardised(data, ["x", *CONTROLS]), data.d.to_numpy(), data.y.to_numpy()
    p = np.column_stack([np.ones(len(x)), x])
    matrix = np.array([[0.5, -0.5], [0.5, 0.5]])
    weights = p + 1 if weighting == "shift" else p @ matrix.T
    signals = np.column_stack([reference.signal(z, w, d, y, penalties) for w in weights.T])
    if weighting == "shift":
        moments = (weights * signals - signals[:, :1]).sum(0)
        custom = lambda x: np.column_stack([2 + 0 * x, x])  # noqa: E731
    else:
        moments = np.linalg.solve(matrix, (weights * signals).sum(0))
        custom = madml.CustomBasis(lambda x: np.column_stack([1 + 0 * x, x]), linear_map=matrix)
    for basis in (madml.Polynomial(1, weighting), custom):
        curve = fit(data, basis=basis, method="paper", penalty=penalties).potential_outcome(1, at=x)
        np.testing.assert_allclose(curve.estimate, p @ np.linalg.solve(p.T @ p, moments), atol=1e-4)


def test_a_custom_basis_equals_the_built_in_one_it_copies():
    data = toy()
    axis, _ = fit_axis(madml.BSpline(2, 1), numeric_axis(), data.x.to_numpy())
    assert_same(fit(data, basis=axis.evaluate), fit(data, basis=madml.BSpline(2, 1)), 2e-3)


def test_a_custom_basis_gains_a_constant():
    result = fit(toy(), basis=lambda x: np.sin(6 * x))
    assert "Added a constant" in result.summary() and "Shifted" in result.summary()
    assert len(result.diagnostics()) == 4


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        (lambda x: np.ones((3, 3)), "a row for each value"),
        (lambda x: np.column_stack([x, 2 * x]), "collinear"),
        (madml.CustomBasis(lambda x: np.c_[1 + 0 * x, x], [[1, 0], [0, -1]]), "as low as"),
        (madml.CustomBasis(lambda x: np.c_[1 + 0 * x, x], [[1, 1], [1, 1]]), "invertible"),
        (madml.BSpline(knots=[2.0]), "outside the range"),
        (madml.BSpline(knots=10**9), "GB of memory"),
        (madml.BSpline, "give madml.BSpline"),
        ("cubic", "madml.BSpline"),
    ],
)
def test_a_bad_basis_is_explained(basis, message):
    with pytest.raises(madml.InputError, match=message):
        fit(toy(), basis=basis)


def test_the_default_number_of_knots_follows_the_stated_rule():
    sizes = [10, 215, 216, 728, 729, 1728, 3375, 35_937, 10**7]
    assert [default_knots(size) for size in sizes] == [0, 0, 1, 1, 2, 3, 4, 10, 10]


@pytest.mark.parametrize("mass", [0, 0.4, 1])
@pytest.mark.parametrize("choice", [None, madml.BSpline(0, 3), madml.BSpline(2, 3)])
def test_knots_go_among_the_other_values_when_most_rows_share_one(mass, choice):
    others = np.random.default_rng(0).random(800)
    points = np.r_[np.full(3200, mass), others][:, None]
    basis, _, notes = choose_basis(points, Basis((numeric_axis(),)), choice, np.arange(4000) % 2)
    below = (others[:, None] < basis.axes[0].knots[1:-1]).mean(0)
    np.testing.assert_allclose(below, [0.25, 0.5, 0.75], atol=0.005)
    assert not notes


@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(12, 60))
def test_tied_values_keep_their_quantiles_unless_those_coincide(seed, count, distinct):
    rng = np.random.default_rng(seed)
    chances = rng.dirichlet(np.full(distinct, 0.3))
    values = np.r_[np.arange(distinct), rng.choice(distinct, 500, p=chances)].astype(float)
    knots = fit_axis(madml.BSpline(2, count), numeric_axis(), values)[0].knots
    quantiles = np.quantile(values, np.arange(count + 2) / (count + 1))
    assert len(knots) == count + 2
    assert np.array_equal(knots, quantiles) == (np.diff(quantiles) > 0).all()


@pytest.mark.parametrize("cause", ["few values", "few treated"])
def test_knots_are_merged_when_too_little_lies_off_the_mass(cause):
    rng = np.random.default_rng(0)
    others = rng.integers(1, 4, 200) if cause == "few values" else rng.random(200)
    points, arm = np.r_[np.zeros(800), others][:, None], np.arange(1000) % 2
    arm[810:] *= cause == "few values"
    basis, _, notes = choose_basis(points, Basis((numeric_axis(),)), madml.BSpline(2, 3), arm)
    assert basis.size == 3 and "3 became 0" in notes[0]


@pytest.mark.parametrize("values", [2, 3, 4])
def test_few_distinct_values_shrink_the_default_but_refuse_an_explicit_basis(values):
    data = toy(2000).assign(x=lambda t: (values * t.x).astype(int))
    assert len(fit(data).diagnostics()) <= 2 * values
    with pytest.raises(madml.InputError, match=f"{values} distinct values"):
        fit(data, basis=madml.BSpline(degree=4))


def test_a_term_without_rows_in_an_arm_names_the_arm_and_range():
    data = toy().query("d == 0 or x < 0.8")
    with pytest.raises(
        madml.OverlapError, match=r"treated arm has 0 rows where x 0.8 .*fewer knots"
    ):
        fit(data, basis=madml.BSpline(1, [0.8]))


def test_a_tiny_effective_sample_warns():
    data = toy()
    data = data.drop(data.query("d == 1 and x > 0.8").index[5:])
    with pytest.warns(madml.OverlapWarning, match=r"treated arm where x 0.8 .*fewer knots"):
        result = fit(data, basis=madml.BSpline(0, [0.8]))
    assert "Do not trust" in " ".join(result.summary().split())


@pytest.mark.parametrize("kind", ["category", "str", "bool"])
def test_groups_equal_the_local_constant(kind):
    data = toy().assign(high=lambda t: (t.x > 0.5).astype(int))
    curve = fit(data, by="high", basis=madml.BSpline(0, [0.5])).cate(at=[0, 1])
    groups = fit(data.astype({"high": kind}), by="high").cate()
    np.testing.assert_allclose(groups.iloc[:, 1:], curve.iloc[:, 1:], atol=1e-5)


def test_two_by_variables_recover_a_surface():
    data = toy(600).assign(w=lambda t: t.c.rank(pct=True))
    result = fit(data.assign(y=data.d * data.x * data.w**2 + data.a), by=["x", "w"])
    table = result.cate()
    np.testing.assert_allclose(table.estimate, table.x * table.w**2, atol=1e-4)
    expected = result.cate(at=[(0.2, 0.3), (0.5, 0.9)])
    at = {"w": [0.3, 0.9], "x": [0.2, 0.5]}
    for points in (at, pd.DataFrame(at)):
        pd.testing.assert_frame_equal(result.cate(at=points), expected)
    with pytest.raises(madml.InputError, match="'x', 'w'"):
        result.cate(at=[0.1, 0.2, 0.3])
