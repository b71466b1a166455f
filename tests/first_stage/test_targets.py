import numpy as np
import pandas as pd
import pytest
from helpers import CONTROLS, METHODS, fit, numbers, quadratic_terms, standardised, toy
from scipy import optimize
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import madml
from madml.simulation import DESIGNS

DATA = toy(600).assign(y=lambda t: t.y + t.d * t.a, w=lambda t: 1 + t.x, g=np.arange(600) % 60)
Z, D, Y = standardised(DATA, ["x", *CONTROLS]), DATA.d.to_numpy(), DATA.y.to_numpy()
UNPENALISED = {"method": "paper", "penalty": (0, 0), "basis": madml.BSpline(2, 0)}


def calibrated(term, arm):
    """Return the odds against the arm, and its residuals, from the first-order conditions."""
    gamma = optimize.root(lambda g: term * (1 - arm - arm * np.exp(-Z @ g)) @ Z, np.zeros(6)).x
    odds = np.exp(-Z @ gamma)
    v = term * arm * odds
    return odds, Y - Z @ np.linalg.solve(Z.T @ (Z * v[:, None]), Z.T @ (v * Y))


def test_the_effect_on_the_treated_and_its_variance_match_the_formula():
    terms = quadratic_terms(DATA.x.to_numpy())
    scores = np.array(
        [p * (D - (1 - D) * o) * r for p in terms.T for o, r in [calibrated(p, 1 - D)]]
    )
    inverse = np.linalg.inv(terms.T @ (terms * D[:, None]))
    curve = terms @ inverse @ scores.sum(1)
    influence = terms @ inverse @ (scores - terms.T * D * curve)
    result = fit(DATA, target="treated", **UNPENALISED)
    np.testing.assert_allclose(result.cate(DATA.x).estimate, curve, atol=1e-6)
    np.testing.assert_allclose(
        result.cate(DATA.x).std_error, np.linalg.norm(influence, axis=1), 1e-5
    )
    assert result.ate().estimate == pytest.approx(curve[D == 1].mean())
    assert result.potential_outcome(1, DATA.x[D == 1]).estimate.mean() == pytest.approx(
        Y[D == 1].mean()
    )
    assert result.balance().after.abs().max() < 1e-5


@pytest.mark.parametrize("method", METHODS)
def test_the_effect_on_the_controls_mirrors_that_on_the_treated(method):
    options = {"method": method, "weights": "w", "cluster": "g"}
    first, second = (
        fit(DATA, target="control", **options),
        fit(DATA, target="treated", treated=0, **options),
    )
    np.testing.assert_allclose(numbers(first)[:, :2], numbers(second)[:, :2] * [-1, 1], atol=1e-4)


def test_the_overlap_effect_is_near_the_textbook_weighting_estimator():
    data = toy(5000).assign(y=lambda t: t.y + 2 * t.d * t.a**2)
    data["d"] = 1 * (np.random.default_rng(1).random(5000) < expit(3 * data.a))
    data["y"] = data.b + data.d * data.a.abs() + 0.3 * data.e
    controls = data[["x", "a", "b"]]
    chance = LogisticRegression(C=1e9).fit(controls, data.d).predict_proba(controls)[:, 1]
    textbook = np.average(data.y, weights=data.d * (1 - chance))
    textbook -= np.average(data.y, weights=(1 - data.d) * chance)
    result = fit(data, target="overlap", controls=["a", "b"], by=None)
    assert result.ate().estimate == pytest.approx(textbook, abs=0.02) and textbook < 0.5
    assert "Warnings" not in result.summary()
    # The chances that a fit shows are fitted again under the target's weights. With no penalty
    # there, they miss by twice as much as the ridge moved the log odds that set those weights.
    z = standardised(data, ["a", "b"])[:, 1:]
    plain, ridged = (
        LogisticRegression(C=1 / ridge).fit(z, data.d).decision_function(z)
        for ridge in (1e-9, 25 * data.d.var())
    )
    chance = expit(2 * ridged - plain)
    options = {"controls": ["a", "b"], "by": None, "method": "paper", "penalty": (0, 0)}
    found = fit(data, target="overlap", **options).overlap()
    np.testing.assert_allclose(
        found.treated, np.histogram(chance[data.d == 1], 20, (0, 1))[0], rtol=0.1, atol=15
    )


def test_a_known_propensity_gives_the_augmented_weighting_estimator():
    chance = expit(0.7 * DATA.a - 0.5 * DATA.b + DATA.x - 0.5).to_numpy()
    means, z = [], np.delete(Z, 1, axis=1)
    for arm, own in ((1 - D, 1 - chance), (D, chance)):
        fitted = z @ np.linalg.lstsq(z[arm == 1], Y[arm == 1], rcond=None)[0]
        means.append(np.mean(fitted + arm * (Y - fitted) / own))
    result = fit(DATA.assign(p=chance), propensity="p", by=None, method="dml", penalty=(0, 0))
    assert result.ate().estimate == pytest.approx(means[1] - means[0])


@pytest.mark.filterwarnings("ignore::madml.OverlapWarning")
def test_every_pair_of_three_arms_describes_one_population():
    data = DATA.assign(d=np.where(DATA.c + DATA.e > 1, 2, DATA.d), y=lambda t: t.y + t.d * t.c)
    options = UNPENALISED | {"controls": ["a", "b", "c"], "basis": madml.BSpline(1, 0)}

    def effect(treated, control):
        return fit(data, treated=treated, control=control, **options).cate().estimate

    np.testing.assert_allclose(effect(2, 1) + effect(1, 0), effect(2, 0), atol=1e-6)


@pytest.mark.parametrize("question", ["treated", "control", "overlap", "three arms"])
@pytest.mark.parametrize("wrong", ["outcome", "propensity"])
def test_a_large_sample_finds_each_targets_own_truth(question, wrong):
    design = DESIGNS[f"{question}, wrong {wrong}"]
    data = pd.concat([design.draw(np.random.default_rng(seed)) for seed in range(12)])
    ate = fit(data, **design.arguments() | {"by": None, "controls": ["x", "z0", "z1"]}).ate()
    assert abs(ate.estimate - design.truth().ate) < 3 * ate.std_error < 0.12


def test_poor_overlap_on_one_side_suggests_the_target_that_is_left():
    data = toy(2000)
    data["d"] = 1 * (np.random.default_rng(1).random(2000) < expit(2.5 * data.a - 4))
    with pytest.warns(madml.OverlapWarning, match='target="treated"'):
        fit(data, by=None)
    assert "have a chance below" not in fit(data, by=None, target="treated").summary()
