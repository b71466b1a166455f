"""Whose effect, between which arms, and with which known chances."""

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, CONTROLS, prepare_sample, toy

from madml import InputError, OverlapError
from madml._errors import texts

DATA = toy(600)
THREE = DATA.assign(d=np.resize(["none", "cash", "food"], 600))
PAIR = {"treated": "cash", "control": "none"}


def prepare(data=DATA, **options):
    return prepare_sample(data, **(COLUMNS | options))


def doubts(sample):
    return texts(sample.messages, "data")


def test_other_arms_stay_last_for_the_effect_on_everyone():
    sample = prepare(THREE, **PAIR)
    assert sample.labels.arms == ["none", "cash"] and sample.arms.modelled == (0, 1)
    for arm, label in enumerate(["none", "cash", "food"]):
        outcomes = (
            sample.outcome.values[sample.arms.rows_of(arm)] * sample.outcome.scale
            + sample.outcome.mean
        )
        np.testing.assert_allclose(np.sort(outcomes), np.sort(THREE.y[THREE.d == label]))
    assert sample.arms.treated.sum() == 200 and sample.outcome.lowest == DATA.y.min()


@pytest.mark.parametrize("options", [{"target": "treated"}, {"propensity": 0.5}])
def test_other_arms_are_otherwise_dropped_with_their_gaps(options):
    sample = prepare(THREE.assign(a=THREE.a.mask(THREE.d == "food")), **PAIR, **options)
    alone = prepare(THREE[THREE.d != "food"], control="none", **options)
    np.testing.assert_array_equal(sample.controls.matrix, alone.controls.matrix)
    np.testing.assert_array_equal(sample.arms.code, alone.arms.code)
    assert "only those in arms none and cash" in texts(sample.messages, "note")[0] and not doubts(
        sample
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treated": "cash"}, "'food': 200 rows.*control="),
        ({"treated": "cash", "control": "cash"}, "both 'cash'"),
        ({"treated": "cash", "control": "rice"}, "control='rice' is not a value"),
        (PAIR | {"target": "att"}, "target='att'"),
        (PAIR | {"propensity": 50}, "Did you mean 0.5"),
        (PAIR | {"propensity": 1}, "strictly between"),
        (PAIR | {"propensity": "a"}, "'a' must lie strictly between"),
        (PAIR | {"propensity": "chance"}, "no column 'chance'"),
    ],
)
def test_a_bad_choice_of_arms_or_chances_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        prepare(THREE, **options)


def test_known_chances_follow_their_rows_and_are_checked_against_the_assignments():
    chance = 0.1 + 0.8 * DATA.x
    data = DATA.assign(p=chance, d=np.random.default_rng(0).random(600) < chance, q=1 - chance)
    sample = prepare(data, propensity="p")
    np.testing.assert_allclose(sample.arms.known_propensity, 0.1 + 0.8 * sample.by.points[:, 0])
    assert sample.labels.propensity == "p" and not doubts(sample)
    assert "higher chances" in doubts(prepare(data, propensity="q"))[0]
    assert "share of 0.5 is" in doubts(prepare(THREE, **PAIR, propensity=1 / 3))[0]


@pytest.mark.parametrize(
    ("arm", "fine", "poor"), [(0, "treated", "control"), (1, "control", "treated")]
)
def test_only_the_arm_that_is_modelled_needs_overlap(arm, fine, poor):
    data = DATA.assign(e=(DATA.d == arm) & (DATA.c > 0.5))
    targets = ("all", fine, poor, "overlap")
    warnings = {t: texts(prepare(data, target=t).messages, "overlap") for t in targets}
    assert f'target="{fine}"' in warnings["all"][0] and 'target="overlap"' in warnings[poor][0]
    assert not warnings[fine] and not warnings["overlap"]
    with pytest.raises(OverlapError, match="'e' alone"):
        prepare(data.assign(e=data.d), target="overlap")


def test_the_curve_for_the_treated_stops_where_they_do():
    data = DATA.assign(x=DATA.x * (3 - 2 * DATA.d))
    data["g"] = pd.cut(data.x, [0, 0.5, 1, 3], labels=list("uvw"))
    assert prepare(data, by="g", target="treated").by.basis.axes[0].levels == ("u", "v")
    sample = prepare(data, target="treated")
    assert sample.by.basis.axes[0].knots[-1] == data.x[data.d == 1].max()
    assert "that the treated arm does not reach" in texts(sample.messages, "note")[0]


def test_each_control_knows_its_source():
    data = DATA.assign(kind=np.resize(list("uvw"), 600))
    controls = prepare(data, controls=[*CONTROLS, "kind"]).controls
    assert controls.sources == tuple(name.split("[")[0] for name in controls.names)
    sample = prepare(data, controls="kind + bs(a, df=4) + b:c")
    assert sample.labels.formula_pieces == ["kind", "bs(a, df=4)", "b:c"]
    assert sorted(sample.controls.sources) == ["b:c", *["bs(a, df=4)"] * 4, *["kind"] * 3, "x"]
