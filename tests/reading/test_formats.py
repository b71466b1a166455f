"""One table gives one fit from every format, and each format's traps are caught or explained."""

import csv
import sys
from decimal import Decimal
from zipfile import ZipFile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata
from helpers import assert_same, fit, toy
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import madml
from madml import InputError
from madml._report import report
from madml._report.findings import Findings

SMALL = pd.DataFrame({"y": [1.5, 2.5, 3.5, 4.5], "d": [0, 1, 0, 1], "town": list("uvwz")})


def quick(data, **options):
    return fit(data, **({"penalty": (0.02, 0.02)} | options))


def in_floats(table):
    """Excel, Stata, SPSS, SAS and R keep numbers in floats, so long identifiers go in as text."""
    ids = table.id.astype(object).map(str, na_action="ignore")
    return table.assign(id=ids, price=table.price.astype(float))


def with_codes(table):
    codes, words = pd.factorize(table.town)
    coded = in_floats(table).assign(town=pd.Series(codes).mask(codes < 0))
    return coded.fillna({"id": ""}), {"town": dict(enumerate(words))}


def write_stata(table, path):
    coded, labels = with_codes(table)
    coded.to_stata(path, write_index=False, value_labels=labels, convert_dates={"day": "td"})


def write_spss(table, path):
    coded, labels = with_codes(table)
    pyreadstat.write_sav(coded, str(path), variable_value_labels=labels)


def write_r(table, path):
    plain = in_floats(table).assign(day=table.day.dt.strftime("%Y-%m-%d"))
    texts = plain[["id", "day", "town"]].astype(object)
    rdata.write_rds(path, plain.assign(**texts.where(texts.notna(), None)))


WRITERS = {
    "a.csv": lambda t, path: t.to_csv(path, index=False),
    "european.csv": lambda t, path: t.assign(price=t.price.astype(float)).to_csv(
        path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="cp1252"
    ),
    "row names.tsv": lambda t, path: t.to_csv(path, sep="\t", index_label=False),
    "spaces.txt": lambda t, path: t.to_csv(path, sep=" ", index=False, na_rep="NA"),
    "a.xlsx": lambda t, path: in_floats(t).to_excel(path, index=False),
    "a.dta": write_stata,
    "a.sav": write_spss,
    "a.xpt": lambda t, path: pyreadstat.write_xport(
        in_floats(t).fillna({"id": "", "town": ""}), str(path)
    ),
    "a.rds": write_r,
    "index.parquet": lambda t, path: t.set_index("day").to_parquet(path),
    "polars.parquet": lambda t, path: pl.from_pandas(t).write_parquet(path),
    "folder": lambda t, path: t.to_parquet(path, partition_cols=["part"]),
    "a.feather": lambda t, path: t.to_feather(path),
    "polars.arrow": lambda t, path: pl.from_pandas(t).write_ipc(path),
}


@settings(max_examples=2, phases=[Phase.generate])  # shrinking would take minutes
@given(
    seed=st.integers(0, 2**16),
    first_id=st.integers(2**54, 2**62),
    start=st.dates(pd.Timestamp("1950").date(), pd.Timestamp("2050").date()),
    towns=st.lists(
        st.sampled_from(["Köln", "Le Mans", "a,b", "None", "x;y"]), min_size=2, unique=True
    ),
)
def test_every_format_gives_the_same_fit(tmp_path_factory, seed, first_id, start, towns):
    rng, rows = np.random.default_rng(seed), np.arange(160)
    plain = toy(160, seed)[["y", "d", "a"]].assign(
        day=rng.integers(0, 90, 160),
        id=rows // 4,
        price=rng.integers(100, 999, 160) / 100,
        town=rng.choice(towns, 160),
        part=rows // 80,
    )
    table = plain.assign(
        day=pd.Timestamp(start) + pd.to_timedelta(plain.day, "D"),
        id=(first_id + plain.id).astype("Int64"),
        price=[Decimal(f"{price:.2f}") for price in plain.price],
    )
    holes = dict(zip(["a", "day", "id", "price", "town"], rng.choice(160, 5, replace=False)))
    table = table.assign(**{name: table[name].mask(rows == row) for name, row in holes.items()})
    options = {"by": "day", "controls": ["a", "price", "town", "part"], "cluster": "id"}
    days = plain.day.drop(holes.values()).quantile([0, 0.5, 1], interpolation="nearest")
    expected = quick(plain.drop(holes.values()), **options).cate(days).iloc[:, 1:5]
    folder = tmp_path_factory.mktemp("formats")
    for name, write in WRITERS.items():
        write(table, folder / name)
        result = quick(madml.read_table(folder / name), missing="drop", **options)
        found = result.cate(pd.Timestamp(start) + pd.to_timedelta(days, "D")).iloc[:, 1:5]
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("first", [2 * 10**16, -(2 * 10**16), 10**24])
def test_long_identifiers_beside_a_gap_keep_their_digits(tmp_path, first):
    (tmp_path / "a.csv").write_text(f"id,y\n{first},1\n,2\n{first + 1},3\n")
    assert madml.read_table(tmp_path / "a.csv").id.dropna().map(int).tolist() == [first, first + 1]


def test_stata_years_are_numbers_and_empty_strings_stay(tmp_path):
    table = SMALL.assign(year=pd.to_datetime(["2001", "2002", None, "2004"]), town=["u", ""] * 2)
    table.to_stata(tmp_path / "a.dta", write_index=False, convert_dates={"year": "ty"})
    read = madml.read_table(tmp_path / "a.dta")
    np.testing.assert_array_equal(read.year, [2001, 2002, np.nan, 2004])
    assert read.town.tolist() == ["u", ""] * 2


def test_the_code_page_of_an_old_stata_file_is_honoured(tmp_path):
    stored = "Москва".encode("cp1251").decode("latin-1")
    labels = {"d": {0: stored, 1: "other"}}
    SMALL.assign(town=stored).to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    read = madml.read_table(tmp_path / "a.dta", encoding=1251)
    assert read.town[0] == read.d[0] == "Москва"
    with pytest.warns(UserWarning, match="garbled.*encoding="):
        madml.read_table(tmp_path / "a.dta")


def test_values_that_spss_declares_missing_are_gaps(tmp_path):
    pyreadstat.write_sav(SMALL, str(tmp_path / "a.sav"), missing_ranges={"y": [4.5]})
    assert madml.read_table(tmp_path / "a.sav").y.isna().tolist() == [False] * 3 + [True]


def test_an_r_workspace_with_several_tables_needs_a_choice(tmp_path):
    rdata.write_rda(tmp_path / "a.RData", {"old": SMALL[["y"]], "new": SMALL[["d"]], "n": 3})
    with pytest.raises(InputError, match="'old', 'new'.*sheet="):
        madml.read_table(tmp_path / "a.RData")
    assert madml.read_table(tmp_path / "a.RData", sheet="new").d.tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize(("name", "library"), [("a.sas7bdat", "pyreadstat"), ("a.rds", "rdata")])
def test_a_missing_library_names_the_extra(tmp_path, monkeypatch, name, library):
    monkeypatch.setitem(sys.modules, library, None)
    (tmp_path / name).write_bytes(b"x")
    with pytest.raises(InputError, match=rf"{library}.*madml-cate\[formats\]"):
        madml.read_table(tmp_path / name)


@pytest.mark.parametrize(("sheet", "rows"), [("1", 1), (1, 2), ("0", 1), ("2020", 3), (2020, 3)])
def test_text_prefers_a_sheets_name_and_a_number_its_position(tmp_path, sheet, rows):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for count, name in enumerate(["1", "2", "2020"], 1):
            SMALL[:count].to_excel(book, sheet_name=name, index=False)
    assert len(madml.read_table(tmp_path / "a.xlsx", sheet=sheet)) == rows


@pytest.mark.parametrize("cause", ["merged cells", "formulas"])
def test_cells_that_only_look_filled_are_explained(tmp_path, cause):
    data = toy(120)
    data.to_excel(tmp_path / "a.xlsx", index=False, startrow=1, startcol=1)
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    if cause == "formulas":
        book.active["B4"], book.active["B5"] = "=1+1", "=C5"
    else:
        book.active.merge_cells("B3:B5")
    book.save(tmp_path / "a.xlsx")
    table = madml.read_table(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match=f"In 'a' the gaps come from {cause}") as refusal:
        quick(table)
    assert "drop" not in str(refusal.value)
    with pytest.warns(UserWarning, match=cause):
        quick(table, missing="drop")
    assert_same(quick(table, controls=["b"]), quick(data, controls=["b"]))


@pytest.mark.parametrize("separator", ["\t", ",", "|"])
@pytest.mark.parametrize("closing", ["5'10\"", 'a 2" nail', "none"])
def test_a_stray_quote_swallows_no_rows(tmp_path, separator, closing):
    towns = ['"tall', "v", closing, "z"]
    options = {"sep": separator, "index": False, "quoting": csv.QUOTE_NONE}
    SMALL.assign(town=towns).to_csv(tmp_path / "a.txt", **options)
    pd.testing.assert_frame_equal(madml.read_table(tmp_path / "a.txt"), SMALL.assign(town=towns))


@pytest.mark.parametrize("separator", ["\t", ","])
def test_long_cells_and_quoted_line_breaks_are_read(tmp_path, separator):
    table = SMALL.assign(town=["x" * 200_000, "one\ntwo, three, four", 'a "b"', "z"])
    table.to_csv(tmp_path / "a.csv", sep=separator, index=False)
    limit = csv.field_size_limit()
    pd.testing.assert_frame_equal(madml.read_table(tmp_path / "a.csv"), table)
    assert csv.field_size_limit() == limit


def test_a_code_page_can_be_given_by_its_number(tmp_path):
    SMALL.assign(town="Köln").to_csv(tmp_path / "a.csv", index=False, encoding="cp1252")
    assert madml.read_table(tmp_path / "a.csv", encoding=1252).town[0] == "Köln"


def test_text_with_spaces_or_decimal_commas_is_not_cut_in_the_wrong_places(tmp_path):
    (tmp_path / "a.csv").write_text("name\nFlat 1\nFlat 2\nFlat 1\n")
    assert madml.read_table(tmp_path / "a.csv").name.tolist() == ["Flat 1", "Flat 2", "Flat 1"]
    (tmp_path / "a.csv").write_text("id,pay\n1,2,5\n2,3,5\n")
    with pytest.raises(InputError, match="Line 2 has 3 cells"):
        madml.read_table(tmp_path / "a.csv")


@pytest.mark.parametrize("name", ["a.xlsx", "a.xls", "a.dta", "a.sav", "a.rds", "a.feather"])
@pytest.mark.filterwarnings("ignore:The xlrd engine")
def test_a_damaged_file_gets_an_input_error(tmp_path, name):
    path = tmp_path / name
    writers = {
        "a.xlsx": lambda: SMALL.to_excel(path),
        "a.xls": lambda: path.write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(2000)),
        "a.dta": lambda: SMALL.to_stata(path),
        "a.sav": lambda: pyreadstat.write_sav(SMALL, str(path)),
        "a.rds": lambda: rdata.write_rds(path, SMALL[["y"]]),
        "a.feather": lambda: SMALL.to_feather(path),
    }
    writers[name]()
    whole = path.read_bytes()
    for damaged in (whole[: len(whole) // 2], whole[:10], whole[:40] + bytes(200) + whole[300:-9]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=name):
            madml.read_table(path)


def test_a_workbook_whose_sheet_is_cut_short_gets_an_input_error(tmp_path):
    SMALL.to_excel(tmp_path / "whole.xlsx")
    with ZipFile(tmp_path / "whole.xlsx") as whole, ZipFile(tmp_path / "a.xlsx", "w") as cut:
        for name in whole.namelist():
            cut.writestr(name, whole.read(name)[: -300 if "/worksheets/" in name else None])
    with pytest.raises(InputError, match="a.xlsx.*could not be read"):
        madml.read_table(tmp_path / "a.xlsx")


@pytest.mark.parametrize("suffix", [".dta", ".sav", ".xpt"])
def test_a_files_variable_labels_reach_the_reports_axes(tmp_path, suffix):
    data, path = toy(), tmp_path / f"survey{suffix}"
    labels = {"x": "Age in years", "y": "Wage"}
    writers = {".dta": "write_dta", ".sav": "write_sav", ".xpt": "write_xport"}
    getattr(pyreadstat, writers[suffix])(data, str(path), column_labels=labels)
    table = madml.read_table(path)
    assert table.attrs["variable_labels"] == labels
    findings = Findings(fit(table)._record)
    ax = report._draw(findings)["cate"].axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Age in years", "Effect of d on Wage")


def test_an_old_stata_files_variable_labels_follow_its_code_page(tmp_path):
    as_stored = "Зарплата".encode("cp1251").decode("latin-1")
    SMALL.to_stata(tmp_path / "old.dta", version=114, variable_labels={"y": as_stored})
    table = madml.read_table(tmp_path / "old.dta", encoding="cp1251")
    assert table.attrs["variable_labels"] == {"y": "Зарплата"}
