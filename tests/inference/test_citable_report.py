"""The page's account of the method and of the evidence, and what a notebook shows."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from helpers import METHODS, ROOT, fit, toy
from matplotlib.figure import Figure

import madml
from madml._report import report
from madml._report.findings import Findings

pytestmark = pytest.mark.filterwarnings("ignore::madml.OverlapWarning")
DATA = toy(500).assign(k=np.arange(500) % 50)


@pytest.fixture(scope="module")
def result():
    return fit(DATA, learner=None)


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr(report, "_draw", lambda findings: defaultdict(str))
    monkeypatch.setattr(report, "_render", lambda figure, kind: b"")


def cited(result, folder):
    """Return the methods paragraph, once its citations are found to match the bibliography."""
    paragraph = BeautifulSoup(result.report(folder).read_text("utf-8"), "html.parser").find(
        id="methods"
    )
    entries = (folder / "references.bib").read_text("utf-8").split("@")[1:]
    works = {re.match(r"\w+\{(\w+),", entry)[1]: entry for entry in entries}
    assert set(works) == {cite["title"] for cite in paragraph("cite")}
    for cite in paragraph("cite"):
        entry = works[cite["title"]]
        assert cite.text.split()[0] in entry and f"year = {cite.text[-5:-1]}" in entry
        assert entry.count("{") == entry.count("}")
    assert not re.search(r"\s\s|\s[.,]|None", paragraph.text)
    return paragraph.text


@pytest.mark.parametrize("method", METHODS)
def test_the_methods_paragraph_describes_the_method_that_ran(method, tmp_path):
    text = cited(fit(DATA, method=method, learner=None), tmp_path)
    assert f'"{method}"' in text and f"500 rows, {DATA.d.sum()} treated, with 5 controls" in text
    said_of = {
        "ridge regressions": ["refit"],
        "the data chose its knots": ["refit"],
        "Belloni and Chernozhukov (2013)": ["post-lasso"],
        "Semenova and Chernozhukov (2021)": ["dml"],
        "Chetverikov and Sørensen (2025)": ["post-lasso", "paper", "dml"],
        "Student's t": ["refit", "post-lasso"],
    }
    assert {x: x in text for x in said_of} == {x: method in said_of[x] for x in said_of}


def test_the_methods_paragraph_follows_the_design(tmp_path):
    offered = DATA.assign(z=DATA.d, d=DATA.d * (DATA.e > -1))
    text = cited(fit(offered, instrument="z", cluster="k", basis=madml.BSpline(1, 0)), tmp_path)
    assert "Fieller (1954)" in text and "clustered" in text and "among the compliers" in text
    assert "data chose" not in text and "confounder" not in text
    assert "ridge" not in cited(madml.load(ROOT / "tests/fixtures/fit_v3.npz"), tmp_path)


def test_a_users_own_bibliography_is_kept(result, tmp_path):
    (tmp_path / "references.bib").write_bytes(b"@book{mine, title = {Caf\xe9}}")
    assert "madml_references.bib" in result.report(tmp_path).read_text("utf-8")
    assert (tmp_path / "references.bib").read_bytes() == b"@book{mine, title = {Caf\xe9}}"
    assert "baybutt2026" in (tmp_path / "madml_references.bib").read_text("utf-8")


@pytest.mark.parametrize(
    ("p", "adjusted", "said", "unsaid"),
    [
        (0.002, (0.01, 0.9), "The effect varies with x", "screen"),
        (0.04, (0.3, 0.9), "There is modest evidence that the effect varies with x", "other var"),
        (0.04, (0.3, 0.9), "disagrees about x (adjusted p = 0.300)", "other var"),
        (0.2, (0.01, 0.9), "disagrees about x (adjusted p = 0.010)", "modest"),
        (0.2, (0.6, 0.01), "finds that the effect varies with a.", "disagrees"),
        (0.2, (0.6, 0.9), "The data do not show that the effect varies with x", "screen"),
    ],
)
def test_the_opening_weighs_the_test_and_the_screen(result, tmp_path, p, adjusted, said, unsaid):
    screen = {"variable": ["x", "a"], "spread": [1, 1], "p_value": adjusted}
    facts = replace(result._record.facts, screen=screen | {"adjusted_p_value": adjusted})
    findings = Findings(replace(result._record, facts=facts))
    findings.tests.loc["constant", "p_value"] = p
    opening = report.write(findings, tmp_path).read_text("utf-8").split("<h2>")[0]
    assert said in opening and unsaid not in opening


def test_a_notebook_shows_the_answers_as_tables(result):
    average, effects = (
        pd.DataFrame([[float(cell.text) for cell in row("td")] for row in table.tbody("tr")])
        for table in BeautifulSoup(result._repr_html_(), "html.parser")("table")
    )
    np.testing.assert_allclose(average, [result.ate()], atol=1e-3)
    np.testing.assert_allclose(effects, result.cate(effects[0]), atol=1e-3)


def test_an_unbounded_band_is_hatched_and_has_no_estimate_drawn_in_it():
    data = DATA.assign(z=DATA.d, d=np.where(DATA.x > 0.5, DATA.d, DATA.e > 0))
    weak = fit(data, instrument="z", learner=None)
    ax = weak.plot(Figure())
    x, drawn = ax.lines[0].get_data()
    table = weak.cate(x)
    np.testing.assert_array_equal(np.isnan(drawn), np.isinf(table.upper))
    (hatching,) = (shape for shape in ax.collections if shape.get_hatch())
    hatched = {place for path in hatching.get_paths() for place in path.vertices[:, 0]}
    assert hatched == set(table.x[np.isinf(table.band_upper)]) and 0 < len(hatched) < len(x)
