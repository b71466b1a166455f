import numpy as np
import pandas as pd
import pytest
from helpers import METHODS, assert_same, fit, toy

import madml

RNG = np.random.default_rng(0)
DATA = toy().assign(w=RNG.integers(1, 4, 400), g=RNG.integers(0, 40, 400))
FIXED = {"penalty": (0.01, 0.02), "basis": madml.BSpline(2, 0)}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_rescaling_weights_changes_nothing(method, scale):
    options = {"weights": "w", "method": method}
    assert_same(fit(DATA, **options), fit(DATA.assign(w=DATA.w * scale), **options))


def test_equal_weights_are_no_weights():
    assert_same(fit(DATA.assign(w=7), weights="w"), fit(DATA))


def test_a_zero_weight_drops_the_row_even_if_it_is_incomplete():
    data = DATA.assign(w=DATA.w - 1)
    data.loc[data.w == 0, ["y", "x"]] = np.nan, 99.0
    assert_same(fit(data, weights="w"), fit(data[data.w > 0], weights="w"))


def test_a_negative_weight_is_refused():
    with pytest.raises(madml.InputError, match="'w' has .* negative"):
        fit(DATA.assign(w=DATA.w - 2), weights="w")


@pytest.mark.parametrize("method", ["paper", "dml"])
def test_a_weight_equals_that_many_copies_in_one_cluster(method):
    copies = DATA.loc[DATA.index.repeat(DATA.w)].reset_index(names="person")
    weighted = fit(DATA, weights="w", method=method, **FIXED).cate()
    repeated = fit(copies, cluster="person", method=method, **FIXED).cate()
    np.testing.assert_allclose(repeated.estimate, weighted.estimate, atol=1e-6)
    np.testing.assert_allclose(repeated.std_error, weighted.std_error * np.sqrt(400 / 399), 1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_one_row_a_cluster_is_no_clustering(method):
    data = DATA.assign(g=[f"id{number}" for number in RNG.permutation(400)])
    assert_same(fit(data, cluster="g", method=method), fit(data, method=method), 1e-12)


def test_repeating_rows_within_a_cluster_adds_no_information():
    tripled = pd.concat([DATA] * 3).reset_index(names="person")
    once, thrice = fit(DATA, **FIXED).cate(), fit(tripled, cluster="person", **FIXED).cate()
    np.testing.assert_allclose(thrice.std_error, once.std_error, rtol=0.02)


def test_few_clusters_are_flagged_or_refused():
    assert "There are 8 clusters" in fit(DATA.assign(g=DATA.g % 8), cluster="g").summary()
    assert "clusters, and" not in fit(DATA, cluster="g").summary()
    with pytest.raises(madml.InputError, match="spans 2 clusters"):
        fit(DATA.assign(g=DATA.g % 2), cluster="g")
