import random
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import (
    CONTROLS,
    METHODS,
    ROOT,
    assert_same,
    fit,
    numbers,
    toy,
)
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("ignore::madml.OverlapWarning")
seeds, methods = st.integers(0, 10_000), st.sampled_from(METHODS)
scales = st.sampled_from([1e-9, -0.3, 7.0, 1e9])


@given(seeds, methods, st.sampled_from([0, 150]))
def test_swapping_the_arms_flips_the_sign(seed, method, extra):
    data = toy(120, seed, extra)
    options = {"method": method, "controls": list(data.drop(columns=["y", "d"]))}
    plain, swapped = fit(data, **options), fit(data, treated=0, **options)
    mirrored = numbers(swapped)[:, [0, 1, 3, 2, 5, 4]] * [-1, 1, -1, -1, -1, -1]
    np.testing.assert_allclose(numbers(plain), mirrored, atol=1e-4)


@given(seeds, methods, scales, st.floats(-1e3, 1e3))
def test_the_outcomes_units_only_rescale_the_result(seed, method, scale, shift):
    data, scale = toy(seed=seed), abs(scale)
    plain = fit(data, method=method)
    moved = fit(data.assign(y=scale * (data.y + shift)), method=method)
    np.testing.assert_allclose(numbers(moved) / scale, numbers(plain), atol=1e-5)
    level = moved.potential_outcome(0).estimate / scale - shift
    np.testing.assert_allclose(level, plain.potential_outcome(0).estimate, atol=1e-5)
    assert moved.test("constant").p_value == pytest.approx(plain.test("constant").p_value, abs=1e-5)


@given(seeds, methods, scales, st.floats(-1e3, 1e3), st.permutations(CONTROLS))
def test_the_controls_units_and_order_change_nothing(seed, method, scale, shift, order):
    data = toy(seed=seed)
    moved = data.assign(a=scale * (data.a + shift), x=2000 + 20 * data.x)
    assert_same(fit(data, method=method), fit(moved, method=method, controls=order))


@given(seeds, st.integers(40, 150), st.integers(0, 120), st.booleans())
def test_the_default_stays_finite_on_wild_controls(seed, rows, extra, binary):
    data = toy(rows, seed, extra)
    noise = data.filter(like="z")
    data[list(noise)] = noise > 1.8 if binary else noise**5
    data["x"] = np.linspace(0, 1, rows)
    assert np.isfinite(numbers(fit(data, controls=[*CONTROLS, *noise]))).all()


@settings(max_examples=24)
@given(seeds, methods, st.sampled_from([None, "g"]), st.sampled_from([None, "w"]), st.booleans())
def test_the_order_of_the_rows_changes_nothing(seed, method, cluster, weights, discrete):
    rng, data = np.random.default_rng(seed), toy(500, seed, extra=30)
    data["y"] += 2 * data.a.abs() + 0.1 * data.filter(like="z").sum(axis=1)
    if discrete:  # rows then tie on the outcome and on `by`
        data = (data > data.median()).astype(int).assign(x=(5 * data.x).round(), d=data.d)
    data = data.assign(g=rng.integers(0, 50, 500), w=rng.uniform(1, 3, 500))
    options = {"method": method, "cluster": cluster, "weights": weights}
    options["controls"] = list(data.drop(columns=["y", "d", "g", "w"]))
    assert_same(fit(data, **options), fit(data.sample(frac=1, random_state=seed), **options))


@given(seeds, methods, st.floats(0.5, 0.999))
def test_the_band_holds_the_interval_which_holds_the_estimate(seed, method, level):
    table = fit(toy(seed=seed), method=method).cate(level=level)
    ordered = table[["band_lower", "lower", "estimate", "upper", "band_upper"]]
    assert (np.diff(ordered, axis=1) > 0).all()


def test_fitting_touches_neither_the_data_nor_global_state():
    def state():
        legacy = np.random.get_state()[1].tolist()  # noqa: NPY002
        return random.getstate(), legacy, torch.get_rng_state().tolist(), torch.get_num_threads()

    data = toy().assign(w=np.arange(400.0))
    copy, before = data.copy(), state()
    fit(data, weights="w").cate()
    pd.testing.assert_frame_equal(data, copy)
    assert state() == before


def test_a_seed_gives_the_same_numbers_in_a_new_process_and_another_seed_does_not():
    script = "from helpers import *; print(numbers(fit(toy(), seed=3)).tolist())"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT / "tests", text=True)
    assert printed.strip() == str(numbers(fit(toy(), seed=3)).tolist())
    assert printed.strip() != str(numbers(fit(toy(), seed=4)).tolist())
