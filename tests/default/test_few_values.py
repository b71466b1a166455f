"""A term for each value of a `by` variable, and how far the effect's steps are then shrunk."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, numeric_axis, prepare, words
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate

import madml
from madml._basis import terms
from madml._basis.basis import Basis
from madml._checks.misfit import Bend, PseudoOutcomes
from madml._default.knots import choose_knots, doubtful_steps
from madml._second_stage import projection

VALUES = np.arange(9.0)
EACH_VALUE = madml.BSpline(1, VALUES[1:-1])
SHRUNK = "shrunk towards a smooth curve"
ROLES = {"controls": ["a"], "learner": None}


def scale(seed, step, shared=0.0, rows=2000):
    """The effect is a line plus a step. Both arms' outcomes jump by `shared` at one value."""
    rng = np.random.default_rng(seed)
    x, a, d = rng.choice(VALUES, rows), rng.normal(size=rows), rng.integers(2, size=rows)
    y = a + shared * (x == 2) + d * (0.1 * x + step * (x > 4)) + rng.normal(size=rows)
    return pd.DataFrame({"x": x, "a": a, "d": d, "y": y, "g": rng.choice(["u", "v"], rows)})


@settings(max_examples=10)
@given(seed=st.integers(0, 999), ratio=st.floats(3.1, 100))
def test_the_maps_give_the_posterior_of_a_random_effects_model(seed, ratio):
    sample = prepare(data := scale(seed, 0), controls=["a"])
    start, knots = sample.by.basis, sample.by.basis.axes[0].knots
    sample = sample.with_basis(Basis((numeric_axis().with_knots(1, VALUES),)))
    on_coef, on_errors = np.eye(9) - doubtful_steps(
        start, sample, [Bend(0, 0, ratio, 3, "", False)]
    )

    # Each value's mean has a flat prior along the spline, and a random effect of its own.
    noise = np.diag(1 / data.groupby("x").size())
    spline = interpolate.BSpline.design_matrix(VALUES, np.pad(knots, 2, "edge"), 2).toarray()
    prior = 1e5 * spline @ spline.T + (ratio / 3 - 1) * noise
    gain = prior @ np.linalg.inv(prior + noise)
    np.testing.assert_allclose(on_coef, gain, atol=1e-5)
    np.testing.assert_allclose(on_errors @ noise @ on_errors.T, gain @ noise, atol=1e-7)


def test_a_faint_step_is_partly_kept_and_no_average_moves():
    data = scale(0, 0.5)
    found, each = fit(data, **ROLES), fit(data, **ROLES, basis=EACH_VALUE)
    smooth = fit(data, **ROLES, basis=madml.BSpline(2, 2))
    ours, rough, flat = (x.cate(VALUES).estimate for x in (found, each, smooth))
    assert 0.1 < (ours - flat) @ (rough - flat) / np.square(rough - flat).sum() < 0.9
    np.testing.assert_allclose(found.ate(), each.ate())
    np.testing.assert_allclose(found.trend(), each.trend())
    assert SHRUNK in words(found) and SHRUNK not in words(each)


def test_a_step_that_both_arms_share_stays_in_their_own_curves():
    found = fit(scale(0, 0.5, shared=3), **ROLES)
    assert SHRUNK in words(found)
    for arm in (0, 1):
        curve = found.potential_outcome(arm, VALUES)
        truth = 3 * (VALUES == 2) + arm * (0.1 * VALUES + 0.5 * (VALUES > 4))
        assert ((curve.band_lower < truth) & (truth < curve.band_upper)).all()


def test_a_line_pays_little_for_the_chance_of_steps():
    def width(data, **options):
        curve = fit(data, **ROLES, **options).cate(VALUES)
        return (curve.band_upper - curve.band_lower).mean()

    samples = [scale(seed, 0) for seed in range(30)]
    assert np.mean([width(x) / width(x, basis=madml.BSpline(2, 2)) for x in samples]) < 1.1


@pytest.mark.parametrize("by", ["x", ["g", "x"]])
def test_a_large_fit_shrinks_as_a_small_one_does(by, monkeypatch):
    data = scale(1, 1, rows=4000)
    whole = fit(data, **ROLES, by=by)
    monkeypatch.setattr(terms, "BLOCK_ROWS", 300)
    monkeypatch.setattr(projection, "LARGE", 0)
    pd.testing.assert_frame_equal(fit(data, **ROLES, by=by).cate(), whole.cate())
    assert SHRUNK in words(whole)


def test_the_compliers_steps_are_shrunk_and_covered():
    data = scale(0, 0.8, rows=6000).rename(columns={"d": "offer"})
    effect = 0.1 * data.x + 0.8 * (data.x > 4)
    refuses = data.offer * (np.random.default_rng(1).random(len(data)) < 0.3)
    data = data.assign(d=data.offer - refuses, y=data.y - refuses * effect)
    found = fit(data, **ROLES, instrument="offer")
    curve, truth = found.cate(VALUES), 0.1 * VALUES + 0.8 * (VALUES > 4)
    assert (
        SHRUNK in words(found) and ((curve.band_lower < truth) & (truth < curve.band_upper)).all()
    )


def test_a_starting_knot_between_two_values_is_no_sign_of_a_step():
    x = np.repeat(np.arange(8.0, 19), 400 * np.array([1, 1, 1, 1, 7, 1, 1, 1, 4, 1, 1]))
    start, rows = (
        Basis((numeric_axis().with_knots(2, np.r_[8, 11.8, 12, 13, 16, 18]),)),
        np.arange(8000),
    )
    line = PseudoOutcomes(x + (-1.0) ** rows, np.ones(8000), rows, rows % 2, x[:, None])
    assert choose_knots(start, line) == (start, [])
