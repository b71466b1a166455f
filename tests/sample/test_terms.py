"""The terms without their zeros, against the dense matrix; and fits in small blocks."""

import numpy as np
import pytest
from helpers import numeric_axis
from hypothesis import given, settings
from hypothesis import strategies as st

import madml
from madml._basis import terms as blocks
from madml._basis.basis import Basis, Groups
from madml._basis.terms import Terms
from madml._second_stage import projection
from madml.simulation import DESIGNS
from madml.solver import _ridge


def spline(knots, degree=2):
    return numeric_axis().with_knots(degree, np.linspace(0, 1, knots))


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10_000),
    degree=st.integers(0, 3),
    block=st.sampled_from([7, 50, 1000]),
    second=st.sampled_from([None, Groups("g", (0, 1)), spline(3)]),
)
def test_every_operation_is_that_of_the_dense_matrix(seed, degree, block, second):
    rng, n = np.random.default_rng(seed), 300
    x = np.r_[0, np.sort(rng.random(280)), 1, np.sort(rng.integers(0, 11, 18) / 10)]
    basis = Basis((spline(11, degree), second) if second else (spline(11, degree),))
    points = np.c_[x, rng.integers(0, 2, n)][:, : len(basis.axes)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK_ROWS", block)
        terms = Terms.evaluate(basis, points)
    dense = basis.evaluate(points).T.clip(min=0)
    weight, values, rows = rng.random(n), rng.normal(size=(2, n)), rng.permutation(n)[:40]
    loadings, rest = rng.normal(size=(3, len(dense))), rng.normal(size=dense.shape)
    np.testing.assert_array_equal(terms.whole(), dense)
    np.testing.assert_array_equal(terms.whole(rows), dense[:, rows])
    np.testing.assert_array_equal(terms.pack(dense), terms.values)
    np.testing.assert_array_equal(terms.reduce(terms.values, np.maximum), dense.max(1))
    np.testing.assert_array_equal(terms.places(4) % n, np.flatnonzero(dense[4]))
    with_rest = terms.with_rest(lambda left, part: left @ rest[:, part]) * weight
    for found, expected in [
        (terms.moments(values), dense @ values.T),
        (terms.gram(weight), (dense * weight) @ dense.T),
        (terms.reduce(terms.values), dense.sum(1)),
        (with_rest.times(loadings), loadings @ (dense + rest) * weight),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-11)


def test_memory_does_not_grow_with_the_knots_even_if_one_arm_is_small():
    rng = np.random.default_rng(0)
    points = np.r_[np.sort(rng.random(400_000)), np.sort(rng.random(3000))][:, None]
    assert len(Terms.evaluate(Basis((spline(90),)), points).values) <= 8


@pytest.mark.filterwarnings("ignore::madml.OverlapWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("hump", {}),
        ("logarithm", {}),
        ("bends", {"target": "overlap"}),
        ("weights and clusters", {"basis": madml.BSpline(2, 6)}),
        ("three arms, wrong outcome", {"target": "treated", "basis": madml.BSpline(2, 6)}),
        ("faint", {"basis": madml.BSpline(1, 5)}),
        ("rare events", {"basis": madml.BSpline(1, 5)}),
        ("two by variables", {"basis": madml.BSpline(1, 2)}),
        ("hump", {"method": "paper", "basis": madml.BSpline(2, 6)}),
        ("hump", {"method": "post-lasso", "basis": madml.BSpline(2, 6)}),
    ],
)
def test_a_fit_in_small_blocks_is_the_fit_in_one(name, options, monkeypatch, tmp_path):
    data = DESIGNS[name].draw(np.random.default_rng(1))
    arguments = DESIGNS[name].arguments() | options | {"progress": False}
    whole = madml.fit(data, **arguments)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 100)
    monkeypatch.setattr(projection, "LARGE", 0)
    monkeypatch.setattr(_ridge, "BLOCK", 5000)
    pieces = madml.fit(data, **arguments)
    pieces.save(tmp_path / "fit.npz")
    for found in (pieces, madml.load(tmp_path / "fit.npz")):
        assert str(found.summary()) == str(whole.summary())
        for question in ("cate", "ate", "trend", "diagnostics", "balance"):
            left, right = (getattr(x, question)() for x in (found, whole))
            if left.ndim == 2:
                left, right = (x.select_dtypes("number") for x in (left, right))
            np.testing.assert_allclose(left.astype(float), right.astype(float), 1e-6, 1e-8)
