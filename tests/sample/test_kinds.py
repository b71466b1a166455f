"""What a column is does not depend on how it is stored."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import CONTROLS, assert_same, fit, numbers, toy

import madml
from madml import InputError

DATA = toy(300).assign(day=lambda t: (200 * t.x).round())
DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.day, "D")
SPELLINGS = {
    "datetime": DATES,
    "zoned": DATES.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    "date": DATES.dt.date,
    "arrow": DATES.astype(pd.ArrowDtype(pa.date32())),
    "period": DATES.dt.to_period("D"),
    "duration": DATES - DATES.min(),
    **{
        layout: DATES.dt.strftime(layout)
        for layout in (
            "%Y-%m-%d",
            "%Y-%m-%d %H:%M:%S",
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d%b%Y",
            "%B %d, %Y",
        )
    },
}


def quick(data, **options):
    return fit(data, **({"penalty": (0.02, 0.02)} | options))


@pytest.fixture(scope="module")
def by_day():
    return quick(DATA, by=None, controls=["a", "day"])


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_date_among_the_controls_is_elapsed_time(by_day, spelling):
    result = quick(DATA.assign(when=SPELLINGS[spelling]), by=None, controls=["a", "when"])
    assert_same(result, by_day)
    assert "days" in result.summary()


@pytest.mark.parametrize("spelling", ["datetime", "%d/%m/%Y"])
def test_a_date_in_a_formula_is_elapsed_time(spelling):
    data = DATA.assign(when=SPELLINGS[spelling])
    assert_same(
        quick(data, controls="when + bs(when, df=4)", by=None),
        quick(data, controls="day + bs(day, df=4)", by=None),
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spelling", ["datetime", "period", "%Y-%m-%d", "%d%b%Y", "%m/%d/%y"])
@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("when >= '2020-04-01'", DATA.day >= 91),
        ("'1apr2020' > when", DATA.day < 91),
        ("Q('when') >= '2020q2'", DATA.day >= 91),
        ("when.between('2020-02', '1 April 2020')", DATA.day.between(31, 91)),
        ("np.where(when.lt('2020m4'), 1, 0)", DATA.day < 91),
        ("when > other", DATA.day > DATA.day.to_numpy()[::-1]),
        ("when.isin(when.head(50))", DATA.day.isin(DATA.day.head(50))),
        ("when.dt.month", DATES.dt.month),
    ],
)
def test_a_formula_compares_dates_by_time(spelling, condition, expected):
    data = DATA.assign(when=SPELLINGS[spelling], other=DATES.to_numpy()[::-1], made=expected)
    result = quick(data, by=None, controls=f"I({condition})", learner=None)
    assert_same(result, quick(data, by=None, controls=["made"], learner=None))
    assert list(result.balance().index) == [f"I({condition})"]


def test_a_few_dates_are_compared_by_time_too():
    data = DATA.assign(wave=np.resize(["01jun2019", "01jan2020", "01mar2022"], 300))
    expected = quick(data.assign(made=data.wave != "01jun2019"), controls=["made"])
    for condition in ("wave >= '2020'", "wave.isin(['2019-06-01'])", "wave == '2019-06-01'"):
        assert_same(quick(data, controls=f"I({condition})"), expected)


def test_a_written_date_is_read_like_its_column_or_refused():
    data = DATA.assign(when=SPELLINGS["%d/%m/%Y"], made=DATA.day >= 91)
    assert_same(quick(data, controls="I(when >= '01/04/2020')"), quick(data, controls=["made"]))
    with pytest.raises(InputError, match="'when' with 'spring'.*not a date"):
        quick(data, controls="I(when >= 'spring')")


@pytest.mark.parametrize("layout", [None, "%Y-%m", "%b %Y", "%Y-%m-%d"])
def test_months_are_dummies_as_controls_and_a_curve_as_by(layout):
    months = pd.period_range("2019-01", periods=15, freq="M").repeat(20)
    data = DATA.assign(
        month=months.start_time.strftime(layout) if layout else months, time=months.start_time
    )
    dummies = quick(data.astype({"month": "category"}), controls=["a", "month"])
    for controls in (["a", "month"], "a + month"):
        assert_same(quick(data, controls=controls), dummies)
    assert_same(quick(data, controls="I(month)"), quick(data, controls=["time"]))
    with pytest.warns(madml.DataWarning, match="'month'.*For groups.*category"):
        assert_same(quick(data, by="month"), quick(data, by="time"))


@pytest.mark.parametrize(
    "values",
    [
        [Decimal("0.5"), Decimal("1.0"), Decimal("2.5")],
        pd.date_range("2020", periods=15, freq="7D").strftime("%Y-%m-%d"),
    ],
)
def test_a_scale_that_may_be_labels_says_how_to_get_them(values):
    data = DATA.assign(v=np.resize(values, 300))
    with pytest.warns(madml.DataWarning, match="'v'.*For groups.*category"):
        quick(data, by="v")
    with pytest.warns(madml.DataWarning, match="'v'.*For a dummy for each.*category"):
        quick(data, controls=["v"])


@pytest.mark.parametrize("frequency", ["Y", "Q", "M", "W"])
def test_a_period_is_a_group_under_its_own_name(frequency):
    periods = pd.period_range("2019", periods=3, freq=frequency)
    result = quick(DATA.assign(v=periods.repeat(100)), by="v")
    assert result.cate().v.tolist() == list(map(str, periods))
    for at in (str(periods[1]), periods[1], str(periods[1].start_time.date())):
        np.testing.assert_array_equal(numbers(result, at=[at]), numbers(result)[[1]])


@pytest.mark.parametrize("spelling", ["datetime", "%Y-%m-%d"])
def test_a_date_as_by_gives_a_curve_over_dates(spelling, tmp_path):
    result = quick(
        DATA.assign(when=SPELLINGS[spelling]), by="when", basis=madml.BSpline(2, ["2020-04-10"])
    )
    expected = numbers(quick(DATA, by="day", basis=madml.BSpline(2, [100])), at=[31, 60])
    result.save(tmp_path / "fit.npz")
    at = pd.to_datetime(["2020-02-01", "2020-03-01"])
    for given in (at, at.date, at.to_numpy("datetime64[ns]"), ["2020-02-01", "1 March 2020"]):
        np.testing.assert_allclose(numbers(result, at=given), expected, rtol=1e-5)
    curve = madml.load(tmp_path / "fit.npz").cate()
    assert (curve.when.min(), curve.when.max()) == (DATES.min(), DATES.max())
    with pytest.raises(InputError, match=f"Give dates from {DATES.min():%Y-%m-%d} to"):
        result.cate(at="2021-01-01")


@pytest.mark.parametrize("layout", [None, "%Y-%m-%d %H:%M:%S", "%d%b%Y"])
def test_a_handful_of_dates_stay_categories(layout):
    waves = pd.Series(pd.to_datetime(["2019-06-01", "2020-01-01", "2022-03-01"]).repeat(100))
    result = quick(DATA.assign(wave=waves.dt.strftime(layout) if layout else waves), by="wave")
    expected = quick(DATA.assign(wave=np.repeat(list("uvw"), 100)), by="wave")
    assert_same(result, expected)
    np.testing.assert_allclose(numbers(result, at=waves[0]), numbers(expected, at="u"))


def test_dates_that_read_two_ways_are_not_guessed():
    text = np.resize([f"{day}/{month}/2020" for day in (1, 2, 3) for month in range(1, 6)], 300)
    with pytest.warns(UserWarning, match="'when'.*day or the month first"):
        result = quick(DATA.assign(when=text), by=None, controls=["when"])
    assert len(result.balance()) == 15


@pytest.mark.parametrize(("stray", "message"), [("soon", "'soon'"), ("2020-02-31", "impossible")])
def test_dates_spoilt_by_one_cell_are_named(stray, message):
    text = [stray, *np.resize([f"2020-01-{day}" for day in range(10, 30)], 299)]
    with pytest.warns(UserWarning, match=f"'when' holds dates with.*{message}"):
        fit(DATA.assign(when=text), by=None, controls=["when"])


@pytest.mark.parametrize("dtype", [object, pd.ArrowDtype(pa.decimal128(9, 2))])
def test_decimals_are_numbers(dtype):
    data = DATA.round({"a": 2, "x": 2})
    exact = {name: [Decimal(f"{v:.2f}") for v in data[name]] for name in ("a", "x")}
    decimals = data.assign(**{name: pd.Series(v, dtype=dtype) for name, v in exact.items()})
    for controls in (CONTROLS, "a + exp(a)"):
        assert_same(quick(decimals, controls=controls), quick(data, controls=controls))


@pytest.mark.parametrize("store", [int, str, Decimal])
def test_long_identifiers_stay_apart(store):
    short = np.arange(300) // 15
    data = DATA.assign(short=short, long=[store(2 * 10**16 + int(code)) for code in short])
    expected = quick(data, by=None, controls="C(short)")
    for controls in ("C(long)", "long", ["long"], "a + long - a"):
        assert_same(quick(data, by=None, controls=controls), expected)


def test_identifiers_that_floats_may_have_merged_draw_a_warning():
    with pytest.warns(UserWarning, match="'id' are floats.*may have merged"):
        quick(DATA.assign(id=np.float32(3e7 + np.arange(300) // 2)), cluster="id")


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_arrow_tables_give_the_same_fit(convert):
    ids = pd.Series(2 * 10**16 + np.arange(300) // 5, dtype="Int64").mask(DATA.index == 0)
    data = DATA.assign(id=ids, kind=pd.Categorical(np.resize(list("uvw"), 300)), when=DATES.dt.date)
    options = {"controls": "a + kind + when", "cluster": "id", "missing": "drop"}
    assert_same(quick(convert(data), **options), quick(data, **options))
    with pytest.raises(InputError, match="collect"):
        quick(pl.from_pandas(data).lazy())


def test_a_named_index_counts_as_a_column():
    assert_same(quick(DATA.set_index(["x", "a"])), quick(DATA))


def test_empty_text_is_named_or_dropped():
    data = DATA.assign(kind=np.resize(["u", "v", ""], 300))
    with pytest.warns(UserWarning, match="Empty text.*'kind': 100"):
        kept = quick(data, by="kind")
    assert kept.cate(at="").kind.tolist() == ["(blank)"]
    assert_same(quick(data, by="kind", missing="drop"), quick(data[data.kind != ""], by="kind"))


@pytest.mark.parametrize(
    "condition", ["s == ''", "s.isin([''])", "s.str.len() > 0", "s == '(blank)'"]
)
def test_a_formula_sees_empty_text(condition):
    data = DATA.assign(s=np.resize(["u", "v", ""], 300), made=lambda t: t.s == "")
    with pytest.warns(UserWarning, match="Empty text"):
        assert_same(quick(data, controls=f"I({condition})"), quick(data, controls=["made"]))


def test_single_precision_ends_and_groups_can_be_named_as_they_print():
    data = DATA.assign(v=np.resize(np.arange(21, 62) / 10, 300).astype("float32"))
    result = quick(data, by="v", basis=madml.BSpline(2, [6.1]))
    np.testing.assert_allclose(numbers(result, at=[2.1, 6.1]), numbers(result)[[0, -1]], rtol=1e-4)
    with pytest.raises(InputError, match="outside the observed range"):
        result.cate(at=6.1001)
    doses = pd.Categorical(np.resize([0.1, 0.2], 300).astype("float32"))
    groups = quick(DATA.assign(v=doses), by="v")
    np.testing.assert_allclose(numbers(groups, at=0.2), numbers(groups)[1:])


@pytest.mark.parametrize("role", ["cluster", "treatment"])
@pytest.mark.parametrize("hold", [list, np.array])
def test_lists_in_a_column_of_labels_are_named(role, hold):
    with pytest.raises(InputError, match=f"{role} column 'odd' holds lists"):
        quick(DATA.assign(odd=[hold([row % 7, 1]) for row in range(300)]), **{role: "odd"})
