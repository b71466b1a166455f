"""The stages change nothing, and a study shares them without changing a number."""

import numpy as np
import pytest
from helpers import CONTEXT, QUICK, prepare, toy

import madml
from madml._first_stage import lassos
from madml._method import Method
from madml._pipeline import estimate
from madml.simulation import Repair
from madml.simulation._sharing import SharedFirstStage

BENT = toy(600).assign(y=lambda t: t.y + 2 * t.a.abs())


def test_a_sample_under_another_basis_is_the_sample_made_with_it():
    start, wanted = prepare(BENT), prepare(BENT, basis=madml.BSpline(1, 3))
    changed = start.with_basis(wanted.basis)
    assert changed.controls is start.controls and len(start.terms) != len(changed.terms)
    found, expected = (estimate(x, Method("paper", QUICK), CONTEXT) for x in (changed, wanted))
    np.testing.assert_array_equal(found.effect.influence, expected.effect.influence)


@pytest.mark.parametrize("target", ["all", "overlap"])
def test_methods_that_share_a_sample_and_a_first_stage_get_their_own_numbers(target):
    methods = [Method(), Method(penalty=QUICK), Method(Repair(sweep=False), QUICK, learner=None)]
    methods += [Method("paper", QUICK), Method("paper", QUICK.pilot), Method("dml", QUICK)]
    sample, shared = prepare(BENT, target=target), SharedFirstStage()
    for method in methods:
        together = estimate(sample, method, CONTEXT, shared=shared)
        alone = estimate(prepare(BENT, target=target), method, CONTEXT)
        np.testing.assert_array_equal(together.effect.influence, alone.effect.influence)
        assert together.messages == alone.messages


def test_methods_share_their_pilots(monkeypatch):
    calls, cross_validate = [], lassos.cross_validate

    def counted(model, *rest):
        calls.append(model.name)
        return cross_validate(model, *rest)

    monkeypatch.setattr(lassos, "cross_validate", counted)
    sample, shared = prepare(toy()), SharedFirstStage()
    for method in (Method("paper", QUICK), Method("paper", QUICK.pilot), Method(penalty=QUICK)):
        estimate(sample, method, CONTEXT, shared=shared)
    assert calls == ["propensity", "outcome"]
