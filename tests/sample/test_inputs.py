"""Awkward columns and arguments: each gets the right fit, or an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
from helpers import CONTROLS, METHODS, assert_same, fit, numbers, toy

import madml
from madml import InputError, OverlapError, OverlapWarning

DATA = toy()


@pytest.fixture(scope="module")
def plain():
    return fit(DATA)


def text(result):
    return " ".join(result.summary().split())


@pytest.mark.parametrize("dtype", ["float32", "bool", "boolean", "Int64", "object", "category"])
def test_treatment_of_any_binary_type(plain, dtype):
    assert_same(fit(DATA.astype({"d": dtype})), plain)


@pytest.mark.parametrize(("no", "yes"), [(1, 2), ("Nonsmoker", "Smoker")])
@pytest.mark.parametrize("categorical", [False, True])
def test_other_treatment_codes_need_treated(plain, no, yes, categorical):
    codes = DATA.d.map({0: no, 1: yes})
    data = DATA.assign(d=codes.astype("category") if categorical else codes)
    assert_same(fit(data, treated=yes), plain)
    assert fit(data, treated=no).ate().estimate == pytest.approx(-plain.ate().estimate)
    with pytest.raises(InputError, match=f"(?=.*{no})(?=.*{yes}).*treated="):
        fit(data)
    with pytest.raises(InputError, match="'maybe' is not a value"):
        fit(data, treated="maybe")


@pytest.mark.parametrize(("values", "counts"), [(1, "1: 400 rows"), ([0, 1, 2, 2] * 100, "2: 200")])
def test_a_treatment_without_two_values_gives_the_counts(values, counts):
    with pytest.raises(InputError, match=counts):
        fit(DATA.assign(d=values))


def test_missing_values_are_counted_or_dropped():
    data = DATA.assign(unused=np.nan, kind=["u", "v"] * 200).astype({"b": "Float64", "d": "Int8"})
    data.loc[[0, 1], "a"], data.loc[2, "y"], data.loc[3, "kind"] = np.nan, np.inf, None
    data.loc[4, ["b", "d"]] = pd.NA
    controls = [*CONTROLS, "kind"]
    with pytest.raises(InputError, match=r"5 of 400.*'y': 1, 'd': 1, 'a': 2, 'b': 1, 'kind': 1"):
        fit(data, controls=controls)
    dropped = fit(data, controls=controls, missing="drop")
    assert "Dropped 5 rows" in text(dropped)
    assert_same(dropped, fit(data[5:], controls=controls))
    with pytest.raises(InputError, match="Every row"):
        fit(data, controls=["unused"], missing="drop")


@pytest.mark.parametrize("role", ["outcome", "treatment", "by", "controls", "weights", "cluster"])
def test_a_misspelt_column_suggests_the_nearest(role):
    with pytest.raises(InputError, match="no column 'incme'.*Did you mean 'Income'"):
        fit(DATA.assign(Income=1), **{role: "a + np.log(incme)" if role == "controls" else "incme"})


@pytest.mark.parametrize(
    "controls",
    [["a", "y"], ["d"], "a + a:d", "a + I(y**2)", "C(d)", "np.exp(`y`)", "a + Q('d')", "bs(y)"],
)
def test_the_outcome_and_treatment_cannot_be_controls(controls):
    with pytest.raises(InputError, match="also appears in controls"):
        fit(DATA, controls=controls)


@pytest.mark.parametrize("dtype", ["object", "string", "category"])
def test_text_controls_become_dummies(dtype):
    data = DATA.assign(kind=pd.cut(DATA.a, [-9, -0.5, 0.5, 9], labels=list("uvw")).astype(dtype))
    by_hand = fit(data.join(pd.get_dummies(data.kind)), controls=["b", "u", "v", "w"])
    for controls in (["b", "kind"], "b + kind", "b + C(kind)"):
        assert_same(fit(data, controls=controls), by_hand)


def test_a_formula_equals_its_columns_and_small_integers_do_not_overflow():
    data = DATA.assign(a=(20 * DATA.a).astype("int8"), b=(20 * DATA.b).astype("int8"))
    columns = data.assign(ab=1.0 * data.a * data.b, root=np.sqrt(data.x))
    expected = fit(columns, controls=["a", "b", "ab", "root"])
    assert_same(fit(data, controls="(a + b)**2 + np.sqrt(x)"), expected)


def test_stateful_transforms_are_expanded():
    result = fit(DATA, controls="poly(a, 2) + bs(b, df=4) + abs(c) + C(e > 0)")
    assert len(result.balance()) == 1 + 2 + 4 + 1 + 1


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a + (b", "could not be evaluated"),
        ("y ~ a", "cannot hold '~'"),
        ("np.log(a)", "missing or infinite"),
        ("np.nothing(a)", "could not be evaluated"),
        ("C(a)", "'a' has 400 different values"),
    ],
)
def test_a_bad_formula_is_explained(formula, message):
    with pytest.raises(InputError, match=message):
        fit(DATA, controls=formula)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([f"id{row}" for row in range(400)], "identifier"),
        (pd.Categorical(range(400)), "identifier"),
        ([*map(str, range(399)), "refused"], "stray text 'refused'"),
        ([1, 2, 3] * 133 + ["?"], r"stray text '\?'"),
        (np.arange(400) * 1j, "complex"),
    ],
)
@pytest.mark.parametrize("controls", [["a", "odd"], "a + odd"])
def test_identifiers_and_spoilt_numbers_are_named(values, message, controls):
    with pytest.raises(InputError, match=f"'odd'.*{message}"):
        fit(DATA.assign(odd=values), controls=controls)


def test_constant_and_duplicate_controls_are_dropped_and_reported(plain):
    result = fit(
        DATA.assign(one=0.1, twin=3 - 2 * DATA.a), controls=[*CONTROLS, "one", "twin", "x"]
    )
    assert_same(result, plain)
    assert "constant controls: 'one'" in text(result) and "'twin' (same as 'a')" in text(result)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore::madml.OverlapWarning")
def test_collinear_controls_work_also_within_an_arm_or_a_support(method):
    data = DATA.assign(
        total=DATA.a + DATA.b,
        in_arm=DATA.a.where(DATA.d == 1, DATA.c),
        late=DATA.e * (DATA.x > 0.7),
    )
    controls = [*CONTROLS, "total", "in_arm", "late"]
    result = fit(data, controls=controls, method=method, basis=madml.BSpline(1, 2))
    assert np.isfinite(numbers(result)).all()
    assert result.ate().estimate == pytest.approx(1.5, abs=0.5)


def test_odd_names_and_indexes_stay_text(plain):
    names = {"y": "pay in $ or $\\", "d": "<b>did</b>", "x": "年齢 $_$", "a": "a + b", "b": 7}
    data = DATA.rename(columns=names).set_axis(["same"] * 400)
    roles = {"outcome": names["y"], "treatment": names["d"], "by": names["x"]}
    result = fit(data, controls=["a + b", 7, "c", "e"], **roles)
    assert_same(result, plain)
    assert "&lt;b&gt;did" in result._repr_html_() and "<b>" not in result._repr_html_()
    assert result.cate().columns[0] == names["x"]
    assert_same(fit(data, controls="`a + b` + c", **roles), fit(DATA, controls=["a", "c"]))
    fit(
        data.rename(columns={names["x"]: "$_$"}), controls=[], **roles | {"by": "$_$"}
    ).plot().figure.canvas.draw()


def test_a_binary_outcome_works():
    rng = np.random.default_rng(0)
    data = toy(4000).assign(y=lambda t: rng.random(4000) < 0.3 + 0.2 * t.d + 0.2 * (t.a > 0))
    assert fit(data).ate().estimate == pytest.approx(0.2, abs=0.05)


@pytest.mark.parametrize("controls", [["medu", "msmoke"], "medu + C(msmoke)"])
@pytest.mark.parametrize("dtype", ["int", "category"])
def test_a_separating_control_is_named(births, controls, dtype):
    columns = {"outcome": "bweight", "treatment": "mbsmoke", "by": "mage", "controls": controls}
    with pytest.raises(OverlapError, match="msmoke"):
        madml.fit(births.astype({"msmoke": dtype}), **columns)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("arm", [0, 1])
def test_a_category_in_one_arm_warns_by_name(method, arm):
    data = DATA.assign(region=["north", "south"] * 200)
    data.loc[data.index[data.d == arm][:4], "region"] = "island"
    with pytest.warns(OverlapWarning, match=r"region\[island\]' \(4 rows\)"):
        result = fit(data, controls=[*CONTROLS, "region"], method=method)
    assert result.ate().estimate == pytest.approx(1.5, abs=0.5)


def test_at_must_lie_in_the_range_and_both_ends_work(plain):
    low, high = DATA.x.min(), DATA.x.max()
    np.testing.assert_allclose(numbers(plain, at=[low, high]), numbers(plain)[[0, -1]])
    for at in (1.5, [0.5, np.nan], "old"):
        with pytest.raises(InputError, match=f"from {low:.15g} to {high:.15g}"):
            plain.cate(at=at)


def test_more_controls_than_rows():
    data = toy(200, extra=600)
    row = fit(data, controls=list(data.drop(columns=["y", "d"]))).ate()
    assert row.lower < 1.5 < row.upper < row.lower + 1.2


def test_a_percentage_level_suggests_the_share(plain):
    for call in (plain.cate, plain.ate, plain.plot):
        with pytest.raises(InputError, match="Did you mean 0.95"):
            call(level=95)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "lasso"},
        {"penalty": 0.1},
        {"penalty": (-1, 0)},
        {"missing": "ignore"},
        {"scaling": True},
        {"seed": -1},
        {"clip_propensity": 0.7},
        {"controls": None},
        {"by": ["x", "x"]},
    ],
)
def test_a_bad_argument_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        fit(DATA, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("file.csv", "read_table"),
        (DATA[:0], "no rows"),
        (DATA.assign(y=2.0), "is 2 in every row"),
        (DATA.assign(y="high"), "must hold numbers"),
        (DATA.assign(x=1), "one value only"),
        (pd.concat([DATA, DATA.a], axis=1), "Several columns are named 'a'"),
    ],
)
def test_unusable_data_are_explained(data, message):
    with pytest.raises(InputError, match=message):
        fit(data)


@pytest.mark.parametrize("power", [5, 30])
def test_a_huge_formula_is_refused_before_it_is_expanded(power):
    data = toy(extra=60)
    with pytest.raises(InputError, match="GB of memory"):
        fit(data, controls=f"({' + '.join(data.filter(like='z'))})**{power}")


def test_a_huge_design_is_refused_before_it_is_allocated():
    rows = np.arange(200_000)
    data = toy(200_000).assign(kind=pd.Categorical(rows % 9000))
    with pytest.raises(InputError, match="14.4 GB"):
        fit(data, controls=["kind"])
