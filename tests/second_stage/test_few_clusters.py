"""A term that lies in a few clusters, and the error in the mean of a centred curve."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import METHODS, fit, toy

import madml

QUICK = {"controls": ["a"], "penalty": (0.02, 0.02), "learner": None}
SITE = np.arange(1200) // 30


def sites(seed, group, site=SITE, whole_sites=False):
    """The effect averages 1 in every group. Sites differ by 0.5 in level, and as much in effect."""
    rng = np.random.default_rng(seed)
    a, noise = rng.normal(size=(2, len(site)))
    level, effect = 0.5 * rng.normal(size=(2, 40))[:, site]
    d = site % 2 if whole_sites else rng.integers(2, size=len(site))
    y = a + level + d * (1 + effect) + noise
    return pd.DataFrame({"y": y, "d": d, "a": a, "x": group, "site": site})


@pytest.mark.parametrize("method", METHODS)
def test_a_group_in_one_cluster_gets_a_warning_and_its_true_standard_error(method):
    samples = [sites(seed, np.where(SITE == 0, "island", "mainland")) for seed in range(10)]
    with pytest.warns(madml.OverlapWarning, match=r"clusters is below 5 in .* x = island \(1.0\)"):
        fits = [fit(data, cluster="site", method=method, **QUICK) for data in samples]
    truth = np.sqrt(0.5**2 + 2 / 15)  # the site's own effect, and 15 rows in each arm
    found = np.sqrt(np.mean([each.cate("island").std_error[0] ** 2 for each in fits]))
    assert found == pytest.approx(truth, rel=0.25)
    assert list(fits[0].diagnostics().effective_clusters < 5) == [True, False, True, False]


@pytest.mark.filterwarnings("ignore::madml.OverlapWarning")
@pytest.mark.parametrize("whole_sites", [False, True], ids=["a site", "a pair of sites"])
def test_groups_that_are_all_as_small_as_clusters_do_not_seem_to_differ(whole_sites):
    site = SITE // 3
    group = pd.Categorical(site // 2 if whole_sites else site)
    for seed in range(3):
        result = fit(sites(seed, group, site, whole_sites), cluster="site", **QUICK)
        table = result.cate()
        assert ((table.band_lower < 1) & (table.band_upper > 1)).all()
        assert result.test("constant").p_value > 0.05


def test_well_spread_clusters_keep_the_sandwich_variance():
    data = sites(1, np.where(SITE < 20, "north", "south"))
    with warnings.catch_warnings(action="error"):
        result = fit(data, cluster="site", method="paper", **QUICK | {"controls": []})
    north = data[data.x == "north"]
    arms = north.groupby("d").y
    parts = (north.y - arms.transform("mean")) * (2 * north.d - 1) / arms.transform("size")
    expected = np.sqrt((parts.groupby(north.site).sum() ** 2).sum() * 40 / 39)
    assert result.cate("north").std_error[0] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("over", [None, (0.25, 0.75)])
def test_the_centred_curve_carries_the_error_of_its_mean(over):
    data = toy(1000).assign(y=lambda t: t.y + 200 * t.d * t.x)
    options = {"method": "paper", "penalty": (0.01, 0.01), "basis": madml.BSpline(1, 0)}
    centre = fit(data, **options).cate(0.5, scale="centred", over=over).iloc[0]
    x = data.x if over is None else data.x[data.x.between(*over)]
    assert centre.std_error == pytest.approx(201 * x.std() / np.sqrt(len(x)), rel=0.15)


def test_under_a_straight_line_a_flat_curve_is_tested_as_its_slope_is():
    data = toy(1000).assign(y=lambda t: t.y - 0.7 * t.d * t.x)
    result = fit(data, basis=madml.BSpline(1, 0), method="paper")
    p_value = result.test("constant").p_value
    assert 0.01 < p_value < 0.9
    assert result.contrast(1 - 0.01, 0.01, 1 - p_value)[["lower", "upper"]].abs().min() < 0.005
