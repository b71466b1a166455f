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
    QUICK,
    ROOT,
    assert_same,
    first_stage,
    fit,
    numbers,
    prepare,
    toy,
)
from hypothesis import given
from hypothesis import strategies as st

from madml._additions.refit import Refitter
from madml._additions.repair import Repair
from madml._first_stage.aipw import Clipping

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
def test_each_refit_signal_is_finite(seed, rows, extra, binary):
    data = toy(rows, seed, extra)
    noise = data.filter(like="z")
    data[list(noise)] = noise > 1.8 if binary else noise**5
    data["x"] = np.linspace(0, 1, rows)
    stage = first_stage(prepare(data, controls=[*CONTROLS, *noise]))
    fits = stage.fit(QUICK)
    for arm in (0, 1):
        signals = Refitter(fits, Repair()).signals(Clipping(), arm)
        parts = (signals.moments, signals.fitted, signals.outcome_weights, signals.residuals)
        assert all(np.isfinite(part).all() for part in parts)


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
