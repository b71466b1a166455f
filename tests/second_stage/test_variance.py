import warnings

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import fit, toy
from hypothesis import given
from hypothesis import strategies as st

import madml
from madml._inference.region import Region
from madml.simulation import DESIGNS


@given(st.integers(0, 10_000), st.sampled_from([None, "g"]))
def test_a_test_rejects_exactly_when_the_band_excludes_zero(seed, cluster):
    data = toy(300, seed).assign(y=lambda t: t.y - 1.2 * t.d, g=np.arange(300) % 40)
    result = fit(data, cluster=cluster)
    p_value = result.test("zero").p_value
    grid = Region(result._record).support_grid()[:, 0]
    for factor, excluded in ((1.02, True), (0.98, False)):
        band = result.cate(grid, level=1 - min(factor * p_value, (1 + p_value) / 2))
        assert (band.band_lower * band.band_upper > 0).any() == excluded


def test_an_arm_without_events_still_has_a_variance():
    data = pd.DataFrame({"d": np.arange(2000) < 100, "y": np.arange(2000) > 1960})
    with pytest.warns(madml.OverlapWarning, match="events in the treated arm"):
        result = fit(data, by=None, controls=[])
    treated = result.potential_outcome(1).iloc[0]
    assert treated.estimate == pytest.approx(0, abs=1e-8)
    # With no event in 100 rows, the exact upper limit of a 95% interval is 0.036.
    assert 1 - 0.025 ** (1 / 100) < treated.upper < 0.06


def test_common_events_leave_the_variance_alone():
    data = toy(600).assign(y=lambda t: t.y > 1)
    influence = reference.difference_in_means(
        data.y.to_numpy(float), data.d.to_numpy(), np.ones(600)
    )
    expected = np.linalg.norm(influence)
    assert fit(data, by=None, controls=[]).ate().std_error == pytest.approx(expected)


def test_a_giant_cluster_draws_a_warning_and_few_degrees_of_freedom():
    design = DESIGNS["giant cluster"]
    with pytest.warns(madml.OverlapWarning, match="effective number of only 2"):
        ate = fit(design.draw(np.random.default_rng(0)), **design.arguments()).ate()
    assert (ate.upper - ate.estimate) / ate.std_error > 4


def test_fixed_effects_that_are_also_the_clusters_leave_the_standard_error_in_scale():
    design = DESIGNS["fixed effects"]
    samples = (design.draw(np.random.default_rng(seed)) for seed in range(15))
    with warnings.catch_warnings(action="ignore", category=madml.OverlapWarning):
        fits = pd.DataFrame([fit(x, **design.arguments() | {"by": None}).ate() for x in samples])
    assert 0.6 < fits.std_error.mean() / fits.estimate.std() < 1.5


def test_the_trend_is_the_regression_of_the_signals_on_the_by_variable():
    data = toy(500).assign(d=np.arange(500) % 2, x=lambda t: 2000 + t.x)
    options = {"controls": [], "method": "dml", "penalty": (0, 1e9), "propensity": 0.5}
    result = fit(data, **options)
    centred = data.y - data.groupby("d").y.transform("mean")
    signal = (np.diff(data.groupby("d").y.mean()) + (4 * data.d - 2) * centred).to_numpy()
    solved = np.linalg.pinv(np.column_stack([np.ones(500), data.x]))
    residual = signal - np.polyval(np.polyfit(data.x, signal, 1), data.x.to_numpy())
    np.testing.assert_allclose(result.trend().estimate, solved @ signal, rtol=1e-5)
    np.testing.assert_allclose(
        result.trend().std_error, np.linalg.norm(solved * residual, axis=1), 1e-5
    )


def test_a_controls_strength_is_its_partial_r_squared():
    data = toy().assign(k=list("pqrs") * 100)
    strength = fit(data, controls=["a", "b", "k"])._record.diagnosis.strength
    columns = pd.get_dummies(data[["x", "a", "b", "k", "d"]], dtype=float).assign(one=1.0)

    def unexplained(response, without):
        x = columns.drop(columns=without).to_numpy(float)
        return np.var(response - x @ np.linalg.lstsq(x, response, rcond=None)[0])

    for name, dropped in (("a", ["a"]), ("k", list(columns.filter(like="k_")))):
        place = strength["control"].index(name)
        for role, y, also in (("outcome", data.y, []), ("treatment", data.d, ["d"])):
            expected = 1 - unexplained(y, also) / unexplained(y, also + dropped)
            assert strength[role][place] == pytest.approx(expected, abs=1e-5)
