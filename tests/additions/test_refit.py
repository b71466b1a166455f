import numpy as np
import pytest
import reference
import torch
from helpers import CONTEXT, QUICK, first_stage, fit, prepare, quadratic_terms, standardised, toy
from scipy import linalg, stats

import madml
from madml._additions.refit import Refitter
from madml._additions.regression import Regression
from madml._additions.repair import Repair
from madml._method import Method
from madml._pipeline import estimate
from madml.simulation import PaperDesign, run, summarise


@pytest.mark.parametrize("clusters", [5, 40])  # larger, and smaller, than the regression
def test_clustered_residuals_are_bell_and_mccaffreys(clusters):
    data = toy(160).assign(g=np.arange(160) % clusters)
    tasks = first_stage(prepare(data, by=None, cluster="g")).tasks
    own = tasks.sample.rows_of(1)
    z, y, unit = tasks.design[:, own].numpy().T, tasks.outcome[own], tasks.unit[own].numpy()
    weights = np.random.default_rng(0).uniform(0.1, 2, (2, len(y)))
    regression = Regression(tasks, own, torch.arange(z.shape[1]), torch.tensor(weights))
    ours = regression.unbiased(y - regression.fit(y, own)).numpy()
    for weight, found in zip(weights, ours):
        maker = np.eye(len(y)) - z @ np.linalg.solve(z.T * weight @ z, z.T * weight)
        for held in (unit == value for value in np.unique(unit)):
            root = linalg.sqrtm(maker[held] @ maker[held].T)
            expected = np.linalg.solve(root, maker[held] @ y.numpy())
            np.testing.assert_allclose(found[held], expected, atol=1e-5)


def test_unbiased_residuals_have_the_variance_of_the_errors():
    tasks = first_stage(prepare(toy(60), by=None)).tasks
    own = tasks.sample.rows_of(1)
    weights = torch.tensor(np.random.default_rng(0).lognormal(size=(2, own.stop - own.start)))
    regression = Regression(tasks, own, torch.arange(len(tasks.design)), weights)
    # Residuals are linear in the errors, so unit errors, one row at a time, give their variance.
    errors = torch.eye(weights.shape[1], dtype=torch.float64)
    plain = [e - regression.fit(e, own) for e in errors]
    unbiased = torch.stack([regression.unbiased(residual) for residual in plain])
    np.testing.assert_allclose(unbiased.square().sum(0), 1, atol=1e-6)
    assert torch.stack(plain).square().sum(0).mean() < 0.95


def test_left_out_residuals_are_those_of_fits_without_each_row():
    tasks = first_stage(prepare(toy(60), by=None)).tasks
    own = tasks.sample.rows_of(1)
    z, y = tasks.design[:, own].numpy().T, tasks.outcome[own]
    weight = np.random.default_rng(0).lognormal(size=len(y))
    regression = Regression(tasks, own, torch.arange(z.shape[1]), torch.tensor(weight[None]))
    ours = regression.left_out(y - regression.fit(y, own))[0].numpy()
    for row in range(len(y)):
        root = np.sqrt(weight) * (np.arange(len(y)) != row)
        coef = np.linalg.lstsq(z * root[:, None], y.numpy() * root, rcond=None)[0]
        assert ours[row] == pytest.approx(float(y[row]) - z[row] @ coef, abs=1e-5)


def test_a_weighted_difference_in_means_has_the_jackknifes_variance():
    data = toy(60).assign(w=np.random.default_rng(1).lognormal(size=60))
    changes = []
    for _, arm in data.groupby("d"):
        whole = np.average(arm.y, weights=arm.w)
        rests = (arm.drop(row) for row in arm.index)
        changes += [np.average(rest.y, weights=rest.w) - whole for rest in rests]
    row = fit(data, by=None, controls=[], weights="w").ate()
    assert row.std_error == pytest.approx(np.linalg.norm(changes), rel=1e-5)


def test_a_linear_outcome_is_recovered_exactly_whatever_the_propensity():
    data = toy().assign(y=lambda t: t.d * (1 + t.x**2) + 2 * t.a - t.b + 0.001 * t.c)
    table = fit(data).cate()
    np.testing.assert_allclose(table.estimate, 1 + table.x**2, atol=1e-4)


def test_variance_and_freedom_of_a_difference_in_means():
    data = toy(60)
    row = fit(data, by=None, controls=[]).ate()
    arms = [data.y[data.d == arm].to_numpy() for arm in (0, 1)]
    influence = np.concatenate([(y - y.mean()) / np.sqrt(len(y) * (len(y) - 1)) for y in arms])
    squares = influence @ influence
    freedom = min(2 * squares**2 / ((influence**4).sum() - squares**2 / 60), 59)
    assert row.estimate == pytest.approx(arms[1].mean() - arms[0].mean())
    welch = stats.ttest_ind(arms[1], arms[0], equal_var=False)
    assert row.estimate / row.std_error == pytest.approx(welch.statistic)
    assert row.upper - row.estimate == pytest.approx(stats.t.ppf(0.975, freedom) * row.std_error)


def test_the_ladder_stops_before_the_weights_get_too_uneven():
    design = PaperDesign("S1", 500)
    stage = first_stage(prepare(design.draw(np.random.default_rng(1)), **design.arguments()))
    tasks, refitter = stage.tasks, Refitter(stage.fit(QUICK), Repair())
    gamma, shares = (values[tasks.of_arm(1)] for values in refitter.relaxed)
    own = tasks.sample.rows_of(1)
    weights = torch.stack(tasks.functions)[:, own] * (-gamma @ tasks.design[:, own]).exp()
    effective = weights.sum(1) ** 2 / (weights**2).sum(1)
    assert shares.min() < 1 and shares.max() > 0.1
    assert (effective[shares < 1] >= 5 * len(refitter.selected)).all()


def test_the_sweep_removes_the_bias_of_many_weak_confounders():
    rng = np.random.default_rng(0)
    errors = []
    for seed in range(10):
        data = toy(1000, seed, extra=60)
        index = data.filter(like="z").sum(axis=1)
        data["d"] = 0.1 * index + rng.logistic(size=1000) > 0
        data["y"] = 0.05 * index + rng.normal(size=1000)
        sample = prepare(data, by=None, controls=list(data.filter(like="z")))
        methods = (Method(Repair(sweep=x), QUICK, learner=None) for x in (False, True))
        errors.append([estimate(sample, x, CONTEXT).average.coef[0] for x in methods])
    without, swept = np.mean(errors, axis=0)
    assert without > 0.15 and abs(swept) < 0.06


@pytest.mark.parametrize("name", ["S1", "S2", "S3"])
def test_coverage_has_not_collapsed(name):
    # At a true 95%, fewer than 50 of 60 has a chance of 0.0002; at 70% it is nearly certain.
    methods = {method: {"method": method, "penalty": QUICK} for method in ("refit", "paper")}
    table = summarise(run(PaperDesign(name, 500), methods, replications=60, progress=False))
    assert table.ucov95["refit"] >= 50 / 60
    assert table.width["refit"] < 4
    if name != "S2":
        assert table.ucov95["paper"] < 0.5  # so the threshold can tell good from bad


def test_refit_reduces_to_the_calibrated_estimator_without_a_penalty():
    options = {"penalty": (0, 0), "basis": madml.BSpline(1, 0)}
    refit, paper = (fit(toy(), method=method, **options) for method in ("refit", "paper"))
    np.testing.assert_allclose(refit.cate().estimate, paper.cate().estimate, atol=1e-6)


def test_the_default_method_equals_a_reference_that_shares_no_code_with_it():
    data = toy(220, extra=14)
    data["y"] += 0.2 * data.filter(like="z").sum(axis=1) + data.a**2
    names = ["x", *data.drop(columns=["x", "y", "d"])]
    terms, penalties = quadratic_terms(data.x.to_numpy()), (0.15, 0.15)
    arrays = standardised(data, names), terms, data.d.to_numpy(), data.y.to_numpy()
    beta, influence, steps = reference.refit(*arrays, penalties)
    assert steps == {"relax", "borrow", "sweep"}
    result = fit(data, controls=names, penalty=penalties, basis=madml.BSpline(2, 0), learner=None)
    table = result.potential_outcome(1, data.x)
    np.testing.assert_allclose(table.estimate, terms @ beta, atol=1e-4)
    np.testing.assert_allclose(table.std_error, np.linalg.norm(terms @ influence.T, axis=1), 1e-4)
