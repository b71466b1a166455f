"""Where the data contradict what a fit assumes, it names the column. Every true effect is 1."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit, prepare
from scipy.special import expit

from madml import DataWarning, InputError
from madml._checks.inputs import doubt_restated_outcome
from madml._errors import texts

ROLES = {"by": None, "controls": ["a", "b"]}
OFFER = {"instrument": "offer"}


def people(rows, seed=0):
    rng = np.random.default_rng(seed)
    a, b, noise = rng.normal(size=(3, rows))
    d = 1 * (rng.random(rows) < expit(0.7 * a))
    return pd.DataFrame({"y": d + a + 0.5 * b + noise, "d": d, "a": a, "b": b}), rng


def trial(rows, seed=0):
    """An offer is made at random, and those in need take it up, some of them without one."""
    rng = np.random.default_rng(seed)
    a, b, need, noise = rng.normal(size=(4, rows))
    offer = rng.integers(0, 2, rows)
    d = 1 * (need + 0.7 * a > 1.5 - 1.5 * offer)
    return pd.DataFrame({"y": d + a + need + noise, "d": d, "offer": offer, "a": a, "b": b}), rng


def doubts(data, **options):
    return " ".join(texts(prepare(data, **(ROLES | options)).messages, "data", "overlap"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["number", "category", "formula"])
def test_a_control_that_is_lost_with_the_outcome_is_not_adjusted_for(kind):
    """Those who skip the interview have a high a, and so a high b and a large effect."""
    data, rng = people(3000)
    data["b"] += data.a
    if kind == "category":
        data["b"] = np.sign(data.b)
    data["y"] = data.d * (1 + data.b) + data.a + data.b + rng.normal(size=3000)
    if kind == "category":
        data["b"] = data.b.map({-1: "low", 1: "high"})
    data.loc[rng.random(3000) < expit(0.8 * data.a - 1), ["y", "b"]] = np.nan
    controls = "a * b" if kind == "formula" else ["a", "b"]
    result = fit(data, by=None, controls=controls, missing="keep")
    assert result.ate().estimate == pytest.approx(1, abs=0.13)  # the complete rows give 0.8 or less
    assert "together with the outcome ('b'" in " ".join(result.summary().split())


def test_a_few_other_gaps_do_not_stand_for_all_the_lost_rows():
    data, rng = people(2000)
    data.loc[rng.random(2000) < 0.3, ["y", "b"]] = np.nan
    data.loc[data.dropna().index[:20], "b"] = np.nan
    assert prepare(data, **ROLES, missing="keep").rows.gaps["b"].sum() == 20


def test_borrowed_values_do_not_depend_on_the_order_of_the_rows():
    data, rng = people(600)
    data["a"] = data.a.round()
    data.loc[rng.random(600) < 0.3, ["y", "b"]] = np.nan
    assert_same(*(fit(x, **ROLES, missing="keep") for x in (data, data[::-1])))


@pytest.mark.parametrize(("offer", "took"), [(1, 0), (1, 1), (0, 1)])
def test_lost_outcomes_that_depend_on_the_take_up_draw_a_warning(offer, took):
    data, rng = trial(2000)
    lot = rng.random(2000)
    lost = (lot < 0.1) | ((data.offer == offer) & (data.d == took) & (lot < 0.5))
    said = doubts(data.assign(y=data.y.mask(lost)), **OFFER, missing="keep")
    assert "gaps in 'y' depend on 'd'" in said
    fair = lot < expit(data.a + data.offer - 1.5)  # which also goes with d, but through a
    assert not doubts(data.assign(y=data.y.mask(fair)), **OFFER, missing="keep")


@pytest.mark.parametrize("options", [{}, {"controls": "a * b", "target": "treated"}])
def test_a_confounder_that_is_missing_by_lot_is_named(options):
    data, rng = people(4000)
    data[["a", "b"]] = data[["a", "b"]].mask(rng.random((4000, 2)) < 0.3)
    with pytest.warns(DataWarning, match="lack 'a' show.*still confounded.*truly differs"):
        fit(data, **(ROLES | options), missing="keep")


@pytest.mark.filterwarnings("error")
def test_gaps_that_go_with_a_known_modifier_draw_no_warning():
    data, rng = people(2000)
    data["y"] += 2 * data.d * data.a
    fit(data.assign(b=data.b.mask(rng.random(2000) < expit(data.a - 1))), **ROLES, missing="keep")


@pytest.mark.parametrize(
    ("likelier", "named"),
    [("block % 2 == 1", "'block'"), ("a > 0", "'a'"), ("a * b > 0", "'a', 'b'|'b', 'a'")],
)
@pytest.mark.parametrize("assigned", ["d", "offer"])
def test_controls_that_predict_a_randomised_arm_are_named(likelier, named, assigned):
    data, rng = trial(1200)
    data["block"] = np.arange(1200) // 20
    data["p"] = np.where(data.eval(likelier), 0.75, 0.25)
    data[assigned] = 1 * (rng.random(1200) < data.p)
    data["block"] = data.block.astype("category")
    options = {"controls": ["a", "b", "block"]} | (OFFER if assigned == "offer" else {})
    said = doubts(data, **options, propensity=0.5)
    assert any(f"{assigned!r} can be predicted from {x}, which" in said for x in named.split("|"))
    assert not doubts(data, **options, propensity="p")


@pytest.mark.parametrize("kind", ["count", "category", "errors", "gap"])
def test_a_control_that_records_the_take_up_is_named(kind):
    data, rng = trial(1500)
    count = data.d * rng.integers(1, 9, 1500)
    data["lessons"] = {
        "count": count,
        "category": count.map(lambda x: f"course {x}" if x else "none"),
        "errors": data.d ^ (rng.random(1500) < 0.015),
        "gap": count.replace(0, np.nan),
    }[kind]
    sample = prepare(data, by=None, controls=["a", "lessons"], **OFFER, missing="keep")
    (said,) = doubt_restated_outcome(sample)
    assert "treatment 'd' is left once 'lessons" in said.text
    assert not list(doubt_restated_outcome(prepare(data, **ROLES, **OFFER)))


@pytest.mark.parametrize(
    ("arm", "options"), [("offer", OFFER), ("d", OFFER), ("d", {}), ("d", {"target": "treated"})]
)
@pytest.mark.parametrize("left", [0, 2])
def test_gaps_that_empty_an_arm_are_named(arm, options, left):
    data, _ = trial(400)
    data.loc[data.index[data[arm] == 0][left:], "b"] = np.nan
    with pytest.raises(InputError, match=f"leaves {left} of .* {arm!r} is 0, .* gaps in 'b'"):
        prepare(data, **ROLES, **options, missing="drop")


@pytest.mark.parametrize("total", ["y - a", "(y - a) / 3 + 100 * b / 70"])
def test_controls_that_add_up_to_the_outcome_are_named(total):
    data, rng = people(800)
    data = data.join(pd.DataFrame(rng.normal(size=(800, 30))).add_prefix("z"))
    data = data.rename(columns={"y": "after"}).assign(y=data.eval(total).round(2))
    controls = list(data.columns.drop(["y", "d"]))
    (said,) = doubt_restated_outcome(prepare(data, by=None, controls=controls))
    assert "left once 'a', 'after'" in said.text and "'z" not in said.text


def test_a_sum_that_the_treatment_still_moves_is_no_restatement():
    data, _ = people(800)
    data["y"] = 30 * (data.a + data.b) + data.d
    assert not list(doubt_restated_outcome(prepare(data, **ROLES)))


@pytest.mark.parametrize("penalty", ["05", b"05", {0: 1, 5: 1}, {0.1, 0.5}])
def test_a_penalty_is_not_taken_apart(penalty):
    with pytest.raises(InputError, match="a pair of non-negative numbers"):
        fit(people(100)[0], **ROLES, method="paper", penalty=penalty)
