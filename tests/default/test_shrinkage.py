"""Step 2 of docs/method.md: the controls that the search leaves out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import CONTEXT, assert_same, prepare, words
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from scipy.special import expit

import madml
from madml._default import shrinkage
from madml._default.features import Variables
from madml._default.search import Problem, Search
from madml._default.steps import Repair
from madml._methods.default import Default
from madml._pipeline import estimate
from madml.simulation import DESIGNS
from madml.simulation._hard_cases import Dense

SHRUNK, TOO_FEW = "adjusts for them with a ridge", "rows are too few"
quiet = pytest.mark.filterwarnings("ignore::madml.OverlapWarning", "ignore::madml.DataWarning")


def dense(seed=0, rows=600, controls=100, confounders=None):
    """The effect is one, and the first `confounders` controls confound it equally."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(rows, controls))
    index = z[:, :confounders].sum(1) / np.sqrt(confounders or controls)
    chance, x, u = expit(index), *rng.random((2, rows))
    d = 1 * (rng.random(rows) < chance)
    y = d + 0.7 * index + rng.normal(size=rows)
    more = {"w": rng.lognormal(0, 0.5, rows), "g": rng.integers(60, size=rows), "u": u}
    return pd.DataFrame(z).add_prefix("z").assign(x=x, d=d, y=y, s=index, chance=chance, **more)


def roles(data):
    return {"controls": list(data.filter(like="z"))}


def fit(data, **options):
    usual = {"outcome": "y", "treatment": "d", "by": "x", "learner": None, "progress": False}
    return madml.fit(data, **usual | roles(data) | options, device="cpu")


@settings(max_examples=4)
@pytest.mark.parametrize("count", [30, 90])
@given(seed=st.integers(0, 10_000))
def test_the_amount_and_the_direction_follow_from_the_normal_likelihood(count, seed):
    """The reference works with the covariance of 60 rows, and with no eigenvalues."""
    rng, rows = np.random.default_rng(seed), 60
    z = rng.normal(size=(count, rows)) + 2 * rng.normal(size=rows)
    held = np.vstack([np.ones(rows), rng.normal(size=rows)])
    responses = 3 * rng.normal(size=(2, count)) @ z + rng.normal(size=(2, rows))
    problems = [Problem(y, np.ones(rows), np.arange(rows), False, held) for y in responses]
    searches = [Search(Variables(z, np.zeros(rows)), problem) for problem in problems]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shrinkage, "EVIDENCE", 0)
        (direction, shared), _ = shrinkage.shrink(z, np.arange(count), held, searches)

    contrasts = linalg.null_space(held)
    novel, shares, identity = z @ contrasts, shrinkage.SHARES, np.eye(rows - 2)
    gram = novel.T @ novel
    residuals = responses @ contrasts / np.sqrt(np.mean((responses @ contrasts) ** 2, 1))[:, None]

    def ratio(share):
        return share / (1 - share) / gram.diagonal().mean()

    def log_likelihood(share, r):
        shape = identity + ratio(share) * gram
        return stats.multivariate_normal.logpdf(r, cov=shape * np.mean(r * linalg.solve(shape, r)))

    logs = np.array([[log_likelihood(share, r) for share in shares] for r in residuals])
    posterior = np.exp(logs - logs.max(1, keepdims=True)) * shares * (1 - shares)
    outcome, treatment = ratio(posterior @ shares / posterior.sum(1))
    slopes = treatment * novel @ linalg.solve(identity + treatment * gram, residuals[1])
    expected = 3 * np.sqrt(outcome / treatment) * slopes @ z
    np.testing.assert_allclose(direction[:, 0], expected, atol=0.01 * expected.std())
    found = contrasts.T @ shared
    assert np.linalg.norm(found @ found.T - outcome * gram) < 0.01 * np.linalg.norm(outcome * gram)


def test_agreement_alone_adjusts_only_where_least_squares_exists(monkeypatch):
    """Two responses that the controls explain no better than chance, but in the same direction."""
    monkeypatch.setattr(shrinkage, "_plainly_noise", lambda *arguments: False)
    assert shrink_noise(50, agree=True)[0] and not shrink_noise(50, agree=False)[0]
    shrunk, (said,) = shrink_noise(400, agree=True)
    assert shrunk is None and TOO_FEW in said.text


@pytest.mark.parametrize(
    ("thresholds", "warns", "adjusts"),
    [((0, 0), True, True), ((0, np.inf), True, False), ((np.inf, np.inf), False, False)],
)
def test_with_more_controls_than_rows_less_evidence_warns_than_adjusts(
    thresholds, warns, adjusts, monkeypatch
):
    monkeypatch.setattr(shrinkage, "_plainly_noise", lambda *arguments: False)
    monkeypatch.setattr(shrinkage, "CROWDED_EVIDENCE", thresholds)
    shrunk, said = shrink_noise(400, agree=False)
    text = " ".join(message.text for message in said)
    assert (TOO_FEW in text, SHRUNK in text, shrunk is not None) == (warns, adjusts, adjusts)


def shrink_noise(count, agree, rows=200):
    rng = np.random.default_rng(0)
    z, held = rng.normal(size=(count, rows)), np.ones((1, rows))
    first, second = rng.normal(size=(2, rows))
    responses = first, first if agree else second
    problems = [Problem(y, np.ones(rows), np.arange(rows), False, held) for y in responses]
    searches = [Search(Variables(z, np.zeros(rows)), problem) for problem in problems]
    return shrinkage.shrink(z, np.arange(count), held, searches)


def test_the_step_gives_least_squares_where_dropping_is_biased():
    gaps = []
    for seed in range(5):
        data = dense(seed)
        sample = prepare(data, by=None, **roles(data))
        methods = (Default(steps=Repair(sweep=x), learner=None) for x in (False, True))
        columns = data.filter(regex="^[dz]").assign(one=1)
        least = pd.Series(np.linalg.lstsq(columns, data.y, rcond=None)[0], columns.columns).d
        gaps.append([estimate(sample, x, CONTEXT)[0].average.coef[0] - least for x in methods])
    dropped, shrunk = np.sqrt(np.mean(np.square(gaps), axis=0))
    assert dropped > 0.2 and shrunk < 0.05  # the standard error is 0.1


@quiet
@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w"},
        {"cluster": "g"},
        {"target": "treated"},
        {"target": "control"},
        {"target": "overlap"},
        {"propensity": "chance"},
        {"treated": 1, "control": 0},
        {"missing": "keep"},
    ],
    ids=str,
)
def test_it_removes_the_bias_under_every_option(options):
    errors = []
    for seed in range(4):
        data = dense(seed, rows=900, controls=150)
        aside = data.u < expit(data.s - 1.5)
        if "treated" in options:
            data.loc[aside, "d"] = 2
        if "missing" in options:
            data.loc[aside, "y"] = np.nan
        result = fit(data, by=None, **options)
        assert SHRUNK in words(result) and TOO_FEW not in words(result)
        errors.append((result.ate().estimate - 1) / result.ate().std_error)
    assert abs(np.mean(errors)) < 1.5  # three standard errors of that mean


def test_confounding_that_varies_with_x_does_not_tilt_the_curve():
    tilts = []
    for seed in range(6):
        data = dense(seed, rows=1000).assign(y=lambda t: t.y + 1.4 * t.s * (t.x - 0.5))
        tilts.append(np.diff(fit(data, basis=madml.BSpline(1, 0)).cate([0.1, 0.9]).estimate))
    assert abs(np.mean(tilts)) < 0.3  # one slope for all x would leave about 0.8


@quiet
@pytest.mark.parametrize("controls", [100, 400])
def test_neither_order_nor_units_nor_copies_nor_the_seed_matter(controls):
    data, basis = dense(rows=300, controls=controls), madml.BSpline(1, 0)
    data = data.assign(y=data.y + 2 * data.s)
    plain = fit(data, basis=basis)
    moved = data.assign(z3=5 - 1e6 * data.z3, z7=data.z7 / 1e5).iloc[::-1, ::-1]
    assert SHRUNK in words(plain) and fit(data, basis=basis, seed=1).ate().equals(plain.ate())
    assert_same(fit(moved, basis=basis), plain)
    thrice = fit(pd.concat([data] * 3), basis=basis)
    np.testing.assert_allclose(thrice.cate().estimate, plain.cate().estimate, atol=1e-5)


def test_irrelevant_controls_are_seldom_added():
    fits = [fit(dense(seed, rows=300, confounders=3), by=None) for seed in range(20)]
    assert sum(SHRUNK in words(result) for result in fits) <= 3


def test_a_common_factor_does_not_hide_the_faint_controls():
    for seed in range(5):
        data, rng = dense(seed), np.random.default_rng([seed, 1])
        names = roles(data)["controls"]
        data[names] += np.outer(rng.normal(size=600), (-1) ** np.arange(100))
        assert SHRUNK in words(fit(data, by=None))


def test_too_few_rows_draw_a_warning_unless_the_propensity_is_known():
    data = dense(rows=400, controls=420).assign(y=lambda t: t.y + 2 * t.s)
    with pytest.warns(madml.OverlapWarning, match=f"400 {TOO_FEW}.*can be biased.*Leave out"):
        fit(data, by=None)
    known = words(fit(data, by=None, propensity="chance"))
    assert SHRUNK in known and TOO_FEW not in known


def test_too_many_controls_to_shrink_draw_a_warning_only_if_they_matter(monkeypatch):
    monkeypatch.setattr(shrinkage, "MOST_SHRUNK", 50)
    with pytest.warns(madml.OverlapWarning, match="over 50 are too many to adjust for"):
        fit(dense(), by=None)
    assert "too many" not in words(fit(dense(confounders=3), by=None))


@quiet
def test_the_other_methods_do_not_claim_to_shrink():
    assert SHRUNK not in words(
        fit(dense(), by=None, method="dml", target="overlap", penalty=(1, 1))
    )


@pytest.mark.parametrize("name", [x for x in DESIGNS if isinstance(DESIGNS[x], Dense)])
def test_each_design_has_its_stated_effect(name):
    design = replace(DESIGNS[name], rows=10_000, controls=6)
    data = design.draw(np.random.default_rng(0))
    assert {design.arguments()["by"], *design.arguments()["controls"]} <= set(data)
    columns = data.filter(regex="^[dyz]").astype(float)
    columns = columns.assign(slope=data.d * (data.x - 0.5), product=data.z0 * data.z1)
    columns -= columns.groupby(data.site, observed=True).transform("mean")
    y = columns.pop("y")
    coef = pd.Series(np.linalg.lstsq(columns, y, rcond=None)[0], columns.columns)
    line = coef.d + coef.slope * (design.truth().at - 0.5)
    np.testing.assert_allclose(line, design.truth().curve, atol=0.15)
    assert coef.d == pytest.approx(design.truth().ate, abs=0.1)
