"""A few far rows that carry an end of the curve, and the tiles in which a band is computed."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import awkward_by_designs
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import madml
from madml._basis.terms import Terms
from madml._second_stage.bands import Process
from madml._second_stage.projection import FAR, Projection, hold_out_far_rows
from madml.simulation import DESIGNS


@pytest.mark.parametrize("seed", range(5))
def test_a_far_rows_influence_is_what_leaving_it_out_changes(seed):
    rng = np.random.default_rng(seed)
    x, y, weight = rng.lognormal(size=300), rng.normal(size=300), rng.uniform(1, 3, 300)
    design, root = np.vander(x, 3), np.sqrt(weight)
    solved = np.linalg.pinv(root[:, None] * design) * root
    plain = Projection(solved @ y, solved * (y - design @ solved @ y))
    sample = SimpleNamespace(rows=SimpleNamespace(unit=np.arange(300)), target_weight=weight)
    found = hold_out_far_rows(sample, plain, Terms.of(design.T)).influence
    far = np.diag(design @ solved) > FAR
    assert 0 < far.sum() < 20
    np.testing.assert_array_equal(found[:, ~far], plain.influence[:, ~far])
    for row in np.flatnonzero(far):
        kept = root * (np.arange(300) != row)
        without = np.linalg.lstsq(kept[:, None] * design, kept * y)[0]
        leverage = design[row] @ solved[:, row]
        held_out = (1 - FAR) * (plain.coef - without)
        capped = 20 * leverage * plain.influence[:, row]
        np.testing.assert_allclose(found[:, row], held_out if leverage < 0.95 else capped, 1e-6)


@pytest.mark.filterwarnings("ignore::madml.OverlapWarning", "ignore::madml.DataWarning")
def test_a_lone_outlier_leaves_the_band_usable_where_the_data_are():
    design = DESIGNS["logarithm"]
    data = design.draw(np.random.default_rng([2028, 40]))  # its largest x is ten times the next
    errors = [
        madml.fit(rows, **design.arguments()).cate([1, 2, 4]).std_error
        for rows in (data, data.drop(data.x.idxmax()))
    ]
    assert (errors[0] < 2 * errors[1]).all()


@pytest.mark.filterwarnings("ignore::madml.OverlapWarning", "ignore::madml.DataWarning")
def test_noise_that_grows_along_a_tail_is_seldom_taken_for_an_effect():
    # At a true size of 6%, more than 5 of 30 has a chance under 1%.
    design, rejected = awkward_by_designs()["noisy tail"], np.zeros(2)
    for rng in map(np.random.default_rng, range(30)):
        result = madml.fit(design.draw(rng), **design.arguments())
        slope = result.trend().loc["x"]
        rejected += result.test("constant").p_value < 0.05, slope.lower * slope.upper > 0
    assert rejected.max() <= 5


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 200), st.integers(20, 2500))
def test_tiles_give_satterthwaites_interval_at_every_point(seed, points, columns):
    rng = np.random.default_rng(seed)
    terms = np.eye(6)[np.sort(rng.integers(6, size=points))] @ np.tri(6, k=1)
    influence = rng.standard_t(3, (6, columns))
    upper = Process(Projection(np.zeros(6), influence), terms, True, 0, None).interval(2)[1]
    second, fourth = (((terms @ influence) ** power).sum(1) for power in (2, 4))
    freedom = np.minimum(2 * second**2 / (fourth - second**2 / columns), columns - 1)
    np.testing.assert_allclose(upper, np.sqrt(second) * special.stdtrit(freedom, special.ndtr(2)))
