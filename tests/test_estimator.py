"""The estimator against outside references, and against the paper's misprints."""

import numpy as np
import pytest
import reference
from helpers import CONTROLS, fit, numbers, quadratic_terms, standardised, toy
from scipy import stats

import madml

PENALTIES = (0.01, 0.02)
QUADRATIC = madml.BSpline(2, 0)


def by_hand(data, p, calibrated=True, z=None, clip=0):
    z = standardised(data, ["x", *CONTROLS]) if z is None else z
    arms = []
    for arm in (1 - data.d.to_numpy(), data.d.to_numpy()):
        weights = p.T if calibrated else np.ones((1, len(p)))
        y = data.y.to_numpy()
        signals = [reference.signal(z, w, arm, y, PENALTIES, calibrated, clip) for w in weights]
        arms.append(reference.series(p, np.column_stack(signals)))
    return arms


@pytest.fixture(scope="module")
def case():
    data = toy(300)
    p = quadratic_terms(data.x.to_numpy())
    return data, p, by_hand(data, p), fit(data, method="paper", penalty=PENALTIES, basis=QUADRATIC)


def test_reproduces_rcal(births):
    result = madml.fit(
        births,
        outcome="bweight",
        treatment="mbsmoke",
        by="mage",
        controls=["prenatal1", "mmarried", "fbaby", "medu"],
        basis=madml.BSpline(degree=0),
        method="paper",
        penalty=(0, 0),
    )
    found = [*(result.potential_outcome(arm, at=25).iloc[0] for arm in (0, 1)), result.ate()]
    rcal = [[3402.840025, 9.551123], [3176.523203, 24.207636], [-226.316822, 25.990020]]
    ours = [[row["estimate"], row["std_error"]] for row in found]
    np.testing.assert_allclose(ours, rcal, atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", ["paper", "dml"])
def test_both_arms_match_the_formulas(case, method):
    data, p, *_ = case
    result = fit(data, method=method, penalty=PENALTIES, basis=QUADRATIC)
    for arm, (beta, influence) in enumerate(by_hand(data, p, calibrated=method == "paper")):
        table = result.potential_outcome(arm, at=data.x)
        np.testing.assert_allclose(table.estimate, p @ beta, atol=1e-4)
        np.testing.assert_allclose(table.std_error, np.linalg.norm(influence @ p.T, axis=0), 1e-4)


def test_unit_scaling_and_clipped_propensities_match_the_formulas(case):
    data, p, *_ = case
    raw = data[["x", *CONTROLS]].to_numpy()
    z = np.column_stack([np.ones(len(raw)), (raw - raw.min(0)) / np.ptp(raw, axis=0)])
    (beta0, _), (beta1, _) = by_hand(data, p, z=z, clip=0.4)
    options = {"method": "paper", "penalty": PENALTIES, "basis": QUADRATIC, "scaling": "unit"}
    clipped, free = (fit(data, clip_propensity=clip, **options) for clip in (0.4, None))
    np.testing.assert_allclose(clipped.cate(at=data.x).estimate, p @ (beta1 - beta0), atol=1e-4)
    assert abs(clipped.ate().estimate - free.ate().estimate) > 0.005


def test_clipping_the_outcome_model_limits_extrapolation():
    data = toy(300)
    data.loc[data.d.idxmin(), "a"] = -300  # one control row, far outside the treated arm's data
    options = {"method": "dml", "penalty": (1, 0), "by": None}
    free, clipped = (fit(data, clip_outcome=clip, **options) for clip in (None, 0.125))
    z, treated = standardised(data, CONTROLS), data.d == 1
    m = z @ np.linalg.lstsq(z[treated], data.y[treated], rcond=None)[0]
    floor = data.y.min() - 0.125 * np.ptp(data.y)
    gain = clipped.potential_outcome(1).estimate - free.potential_outcome(1).estimate
    assert gain[0] == pytest.approx((floor - m.min()) / len(data), rel=1e-5)


def test_control_arm_subtracts_its_regression_term():
    # With a constant propensity the estimate is off by twice the imbalance if the sign is wrong.
    data = toy(20_000)
    result = fit(data, by=None, controls=["x", *CONTROLS], method="dml", penalty=(1, 0))
    assert result.potential_outcome(0).estimate[0] == pytest.approx(0, abs=0.05)
    assert data.y[data.d == 0].mean() < -0.4


def test_one_term_has_the_normal_critical_value():
    row = fit(toy(), by=None, method="paper").cate().iloc[0]
    assert (row.band_upper - row.estimate) / row.std_error == pytest.approx(1.959964, abs=1e-6)


def test_uniform_critical_value_is_the_quantile_of_the_absolute_supremum(case):
    data, p, ((_, control), (_, treated)), result = case
    covariance = (treated - control).T @ (treated - control)
    grid = quadratic_terms(np.linspace(0, 1, 100))
    draws = np.random.default_rng(1).multivariate_normal(np.zeros(3), covariance, 100_000)
    scale = np.sqrt(np.einsum("gk,kl,gl->g", grid, covariance, grid))
    supremum = np.abs(draws @ grid.T / scale).max(1)
    for level in (0.9, 0.95):
        table = result.cate(at=[0.5], level=level)
        critical = ((table.band_upper - table.estimate) / table.std_error)[0]
        assert critical == pytest.approx(np.quantile(supremum, level), abs=0.02)


def test_cate_variance_has_the_symmetric_cross_term(case):
    data, p, ((_, control), (_, treated)), result = case
    cross = treated.T @ control
    covariance = treated.T @ treated + control.T @ control - cross - cross.T
    assert np.abs(cross - cross.T).max() > 1e-3 * np.abs(covariance).max()
    influence = result._record.effect.influence
    np.testing.assert_allclose(influence @ influence.T, covariance, atol=1e-4 * covariance.max())


def test_ate_variance_includes_the_spread_of_the_curve(case):
    data, p, ((beta0, control), (beta1, treated)), result = case
    curve = p @ (beta1 - beta0)
    influence = (treated - control) @ p.mean(0) + (curve - curve.mean()) / len(p)
    assert result.ate().estimate == pytest.approx(curve.mean(), abs=1e-4)
    assert result.ate().std_error == pytest.approx(np.linalg.norm(influence), rel=1e-4)


def test_simultaneous_intervals_for_independent_groups_follow_sidak():
    data = toy(1500).assign(g=lambda t: (5 * t.x).astype(int).astype(str))
    table = fit(data, by="g", method="paper").cate()
    critical = (table.band_upper - table.estimate) / table.std_error
    np.testing.assert_allclose(critical, stats.norm.ppf((1 + 0.95**0.2) / 2), atol=0.01)


def test_the_band_does_not_depend_on_at():
    result = fit(toy())
    np.testing.assert_allclose(numbers(result, at=0.3)[0], numbers(result, at=[0.1, 0.3, 0.9])[1])


@pytest.mark.parametrize(("method", "effect"), [("paper", 0.3), ("refit", 0.6)])
def test_zero_is_rejected_when_the_band_leaves_it_out_or_nearly(method, effect):
    result = fit(toy(300).assign(y=lambda t: t.y + t.d * (effect - 1 - t.x)), method=method)
    p_value, slack = result.test("zero").p_value, 1.1
    assert 1e-4 < p_value < 1 / slack
    for level, excluded in ((1 - slack * p_value, True), (1 - 0.9 * p_value, False)):
        band = result.cate(level=level)
        assert ((band.band_lower > 0) | (band.band_upper < 0)).any() == excluded


def test_constant_test_for_two_groups_is_the_test_of_their_difference():
    data = toy().assign(high=lambda t: t.x > 0.5)
    result = fit(data, by="high", method="paper")
    table = result.cate()
    ratio = abs(table.estimate.diff()[1]) / np.linalg.norm(table.std_error)
    # Each group is compared with the mean, which carries the error of the groups' shares too.
    smaller, larger = sorted(data.high.value_counts())
    expected = ratio / np.sqrt(1 + ratio**2 * smaller / larger / len(data))
    assert result.test("constant").statistic == pytest.approx(expected)
    assert result.test("constant").p_value == pytest.approx(2 * stats.norm.sf(ratio), abs=0.01)


def test_the_default_recovers_a_known_curve():
    table = fit(toy(20_000)).cate(at=[0.2, 0.5, 0.8])
    np.testing.assert_allclose(table.estimate, [1.2, 1.5, 1.8], atol=0.15)
    assert (table.std_error < 0.07).all()
