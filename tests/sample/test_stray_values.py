"""Codes for missing values and wild values are named, and clean data draw no warning."""

import numpy as np
import pandas as pd
import pytest
from helpers import CONTROLS, fit, toy

import madml

DATA = toy()
ROWS = np.arange(400)
AGE = 18 + ROWS * 7 % 48
INCOME = np.random.default_rng(1).lognormal(10, 0.8, 400).round()


def quick(data, **options):
    return fit(data, **({"by": None, "penalty": (0.2, 0.02)} | options))


@pytest.mark.parametrize(
    ("clean", "strays", "message"),
    [
        (DATA.c, [99999], "99999 in 1 row,.*code for a missing value"),
        (DATA.c, [-999] * 40, "-999 in 40 rows"),
        (DATA.c.astype("float32"), [999.9] * 2, "999.9 in 2 rows"),
        (AGE, [97, 98, 99, 99], "97 in 1 row, 98 in 1 row, 99 in 2 rows.*18 to 65"),
        (AGE, [-1] * 9, "-1 in 9 rows"),
        (AGE, [-9, -9, -9, 999], "-9 in 3 rows, 999 in 1 row"),
        (ROWS % 2, [9] * 12, "9 in 12 rows"),
        (ROWS % 5, [77] * 12, "77 in 12 rows"),
        (INCOME, [999_999] * 5, "999999 in 5 rows"),
        (DATA.c, [4321], "4321 in 1 row,.*most of its variance"),
        (DATA.c, [-850, 1200], "-850 in 1 row, 1200 in 1 row"),
        (INCOME, [25e7], "250000000 in 1 row"),
    ],
)
def test_a_stray_value_in_a_control_is_named(clean, strays, message):
    values = np.array(clean)
    values[: len(strays)] = strays
    with pytest.warns(UserWarning, match=f"'odd' holds {message}"):
        quick(DATA.assign(odd=values), controls=["a", "odd"])


@pytest.mark.filterwarnings("ignore::madml.OverlapWarning")
@pytest.mark.parametrize("role", [{"outcome": "v"}, {"weights": "v"}, {"controls": "log(v)"}])
def test_a_stray_value_is_named_in_every_role(role):
    with pytest.warns(UserWarning, match="'v' holds 9999 in 1 row"):
        quick(DATA.assign(v=np.where(ROWS == 0, 9999, AGE)), **role)


def test_many_coded_columns_share_one_warning():
    columns = {f"q{i}": np.roll(np.where(ROWS < 9, -1, AGE), 20 * i) for i in range(15)}
    with pytest.warns(madml.DataWarning, match="'q0' holds -1 in 9 rows") as caught:
        quick(DATA.assign(**columns), controls=list(columns))
    assert len(caught) == 1 and all(repr(name) in str(caught[0].message) for name in columns)


def test_a_placeholder_date_is_named():
    dates = pd.date_range("2020", periods=400).where(ROWS > 1, pd.Timestamp("1900-01-01"))
    with pytest.warns(UserWarning, match="'when' holds 1900-01-01 in 2 rows"):
        quick(DATA.assign(when=dates), controls=["when"])


@pytest.mark.parametrize(
    ("values", "labels", "role", "message"),
    [
        (np.where(ROWS < 8, 999, AGE), {999: "Refused"}, "outcome", "999 = 'Refused' in 8 rows"),
        (np.where(ROWS < 1, 0, AGE), {0: "Don't know"}, "controls", '0 = "Don\'t know" in 1'),
        (np.where(ROWS < 2, -2, AGE), {-2: "trifft nicht zu"}, "controls", "-2 = 'trifft"),
        (1 + ROWS % 2, {1: "Yes", 2: "No"}, "outcome", "1 = 'Yes', 2 = 'No'"),
        (ROWS % 2, {0: "Yes", 1: "No"}, "outcome", "0 = 'Yes', 1 = 'No'"),
    ],
)
@pytest.mark.filterwarnings("ignore:Column 'v' holds")
def test_labels_that_contradict_their_numbers_are_quoted(tmp_path, values, labels, role, message):
    data = DATA.assign(v=values)
    data.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"v": labels})
    with pytest.warns(UserWarning, match=message):
        result = quick(madml.read_table(tmp_path / "a.dta"), **{role: "v"})
    assert result.ate().estimate == pytest.approx(quick(data, **{role: "v"}).ate().estimate)


@pytest.mark.filterwarnings("error")
def test_harmless_labels_and_codes_taken_as_categories_draw_no_warning(tmp_path):
    labels = {"y": {0: "No", 1: "Yes"}, "age": {65: "65 or older"}, "race": {99: "Refused"}}
    data = DATA.assign(y=(DATA.y > 0).astype(int), age=AGE, race=np.resize([1, 2, 99], 400))
    data.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    result = quick(madml.read_table(tmp_path / "a.dta"), controls="age + C(race)")
    assert len(result.balance()) == 4


@pytest.mark.filterwarnings("error")
def test_heavy_tails_counts_and_rare_dummies_draw_no_warning():
    rng = np.random.default_rng(0)
    draws = [
        lambda: rng.standard_t(2, 400),
        lambda: rng.lognormal(0, 1.5, 400),
        lambda: rng.pareto(2, 400),
        lambda: rng.lognormal(7, 1, 400) * (rng.random(400) < 0.2),
        lambda: rng.poisson(4, 400) - 1,
        lambda: rng.integers(0, 100, 400),
        lambda: ROWS % 40 == 0,
    ]
    columns = {f"v{index}": draw() for index, draw in enumerate(draws * 5)}
    result = fit(DATA.assign(**columns), by=None, outcome="v0", controls=list(columns)[1:])
    assert "Warnings" not in result.summary()


@pytest.mark.filterwarnings("error")
def test_the_births_draw_no_warning(births):
    controls = list(births.drop(columns=["bweight", "mbsmoke", "msmoke", "lbweight"]))
    result = fit(births, outcome="bweight", treatment="mbsmoke", by=None, controls=controls)
    assert "Warnings" not in result.summary()


def one_armed(rows, categories):
    data = toy(2000).assign(region="main")
    names = [f"island{index}" for index in range(categories)]
    data.loc[data.index[data.d == 0][: rows * categories], "region"] = np.repeat(names, rows)
    return data


@pytest.mark.filterwarnings("error")
def test_a_category_too_rare_to_move_the_estimate_is_a_note():
    summary = fit(one_armed(3, 1), controls=[*CONTROLS, "region"]).summary()
    assert "island0" in summary and "Warnings" not in summary


@pytest.mark.filterwarnings("ignore::madml.OverlapWarning")
def test_rare_categories_warn_when_together_they_can_move_it():
    with pytest.warns(madml.OverlapWarning, match='island0.*target="treated"'):
        fit(one_armed(3, 30), controls=[*CONTROLS, "region"])
