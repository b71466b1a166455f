"""The shortcuts that the search for penalties takes with many controls."""

import numpy as np
import pytest
import torch
from helpers import assert_same, first_stage, fit, prepare, toy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import madml
from madml._first_stage import cross_validation, models, penalty_bootstrap
from madml._first_stage.tail_sampling import TailSampler

pytestmark = pytest.mark.filterwarnings("ignore::madml.OverlapWarning")
PLAIN_DRAWS = 10_000


def exact_tail(threshold, common, own):
    """P(max_l |common_l f + own_l e_l| > threshold), by integrating over the one factor f."""
    f = np.linspace(-7, 7, 281)[:, None]
    inside = np.subtract(*(stats.norm.cdf((x - common * f) / own) for x in (threshold, -threshold)))
    return 1 - np.average(inside.prod(1), weights=stats.norm.pdf(f[:, 0]))


def sampled(common, own, level, seed):
    factor = torch.tensor(np.column_stack([common, np.diag(own)]))
    sampler = TailSampler(factor.norm(dim=1), level)
    normals = np.random.default_rng(seed).standard_normal((1500, len(own) + 3), dtype=np.float32)
    scaled = (factor[sampler.kept] / sampler.scale).float()
    return sampler.quantile(scaled, torch.arange(len(own) + 1), torch.tensor(normals), PLAIN_DRAWS)


@pytest.mark.parametrize(("correlation", "unevenness"), [(0, 0), (0.5, 0), (0.3, 0.1), (0.8, 0.5)])
def test_tail_draws_are_as_precise_as_the_plain_draws_they_replace(correlation, unevenness):
    spread = np.exp(unevenness * np.random.default_rng(0).normal(size=200))
    parts = spread * np.sqrt(correlation), spread * np.sqrt(1 - correlation)
    errors = [exact_tail(sampled(*parts, 0.95, seed), *parts) - 0.05 for seed in range(30)]
    plain_error = np.sqrt(0.05 * 0.95 / PLAIN_DRAWS)
    # Over 30 seeds, a root mean square has a standard error of 13%, and a mean one of 18%.
    assert np.sqrt(np.mean(np.square(errors))) < 1.3 * plain_error
    assert abs(np.mean(errors)) < 0.5 * plain_error


@settings(max_examples=15)
@given(st.integers(1, 60), st.floats(0.8, 0.999), st.sampled_from([1e-100, 1.0, 1e100]))
def test_independent_scores_give_sidaks_quantile_in_any_units(count, level, unit):
    found = sampled(np.zeros(count), np.full(count, unit), level, count) / unit
    tail = 1 - (1 - 2 * stats.norm.sf(found)) ** count
    assert tail == pytest.approx(1 - level, abs=4 * np.sqrt(level * (1 - level) / PLAIN_DRAWS))


def test_nearly_identical_scores_are_left_to_plain_draws():
    common, own = np.full(200, 0.99), np.full(200, 0.14)
    quantile = optimize.brentq(lambda t: exact_tail(t, common, own) - 0.05, 1, 5)
    assert 200 * 2 * stats.norm.sf(quantile) > 10 * 0.05
    assert sampled(common, own, 0.95, 0) is None


def wide(rows, extra=320):
    data = toy(rows, extra=extra)
    return data.assign(g=np.arange(rows) // 2), list(data.drop(columns=["y", "d"]))


@pytest.mark.parametrize(("rows", "cluster"), [(250, None), (800, "g"), (3000, None)])
def test_the_shortcuts_keep_the_pilots_and_nearly_keep_the_penalties(monkeypatch, rows, cluster):
    data, names = wide(rows)

    def penalties():
        stage = first_stage(prepare(data, by=None, controls=names, cluster=cluster))
        fits = stage.fit(madml.CrossValidated()), stage.fit(madml.Bootstrap())
        return [torch.cat([x.propensity.penalty, x.outcome.penalty]) for x in fits]

    pilots, quick = penalties()
    monkeypatch.setattr(cross_validation, "WIDE", 10**9)
    full_pilots, full = penalties()
    torch.testing.assert_close(pilots, full_pilots)
    torch.testing.assert_close(quick, full, rtol=0.02, atol=0)
    assert (quick != full).all()


@pytest.mark.parametrize("tall", [0, 10**9])
def test_neither_order_nor_units_nor_batches_matter_on_wide_data(monkeypatch, tall):
    monkeypatch.setattr(penalty_bootstrap, "TALL", tall)
    data, names = wide(400)
    options = {"basis": madml.BSpline(1, 0), "method": "paper", "penalty": madml.Bootstrap()}
    plain = fit(data, controls=names, **options)
    monkeypatch.setitem(models.BATCH_CELLS, "cpu", 1)
    monkeypatch.setattr(penalty_bootstrap, "BLOCK", 1)
    moved = data.assign(a=5 - 1e6 * data.a, z7=data.z7 / 1e5)
    assert_same(plain, fit(moved, controls=names[::-1], **options))
