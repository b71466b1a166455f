"""What the answers, the summary, the figures and the report show a reader."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import fit, toy

import madml
from madml._errors import Message
from madml._report import report
from madml._report.findings import Findings

QUICK = {"method": "paper", "penalty": (0.02, 0.02)}
DATA = toy(600).assign(k=np.arange(600) % 3)


@pytest.mark.parametrize("form", [lambda t: t, lambda t: t.x, lambda t: {"x": t.x}])
def test_an_answer_has_the_index_of_the_rows_asked_about(form):
    result, new = fit(DATA, **QUICK), DATA[DATA.a > 1].iloc[::-1]
    for ask in (result.cate, lambda at: result.potential_outcome(1, at)):
        placed = new.assign(found=ask(form(new)).estimate)
        np.testing.assert_array_equal(placed.found, ask(list(new.x)).estimate)


def test_the_basis_is_explained_in_the_summary_and_beside_the_one_curve(tmp_path):
    record = replace(fit(DATA, **QUICK)._record, messages=(Message("basis", "The data chose it."),))
    result = madml.Fit(replace(record, facts=replace(record.facts, penalty="")))
    lines = result.summary().splitlines()
    after = lines[1 + next(i for i, line in enumerate(lines) if line.startswith("Basis:"))]
    assert after.strip().startswith("The data chose it. The band holds the true curve if")
    assert "Method:  paper, with seed 0" in lines
    page = result.report(tmp_path).read_text()
    assert '"><p>The data chose it. The band holds' in page.replace("\n", "")
    assert page.count('<img alt="The effect') == 1 and "use it for claims" not in page
    assert {"cate.pdf", "cate_middle.pdf"} <= {path.name for path in tmp_path.iterdir()}
    assert "smooth" not in fit(DATA.astype({"k": str}), by="k", **QUICK).summary()


@pytest.mark.filterwarnings("ignore::madml.OverlapWarning")
def test_a_plot_that_suits_the_middle_clips_none_of_the_band_that_it_shows():
    result = fit(DATA.assign(x=np.exp(DATA.c / 2)), **QUICK, basis=madml.BSpline(2, 4))
    ax = result.plot()
    band, (low, high) = result.cate(np.linspace(*ax.get_xlim(), 50)), ax.get_ylim()
    assert "The axes suit" in ax.texts[0].get_text()
    assert low < band.band_lower.min() and band.band_upper.max() < high


def test_a_plots_note_rounds_the_end_of_the_data():
    ax = fit(DATA.assign(x=5 * DATA.x + 0.0328874 - 5 * DATA.x.min()), **QUICK).plot(over=(0, 4))
    assert "x from 0.033 to 4." in " ".join(ax.texts[0].get_text().split())


def test_the_reports_axes_take_a_files_variable_labels(tmp_path):
    data = DATA.copy()
    data.attrs["variable_labels"] = {"x": "Age in years", "y": "Wage", "a": "Unused"}
    fit(data, **QUICK).save(tmp_path / "fit.npz")
    findings = Findings(madml.load(tmp_path / "fit.npz")._record)
    ax = report._draw(findings)["cate"].axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Age in years", "Effect of d on Wage")


@pytest.mark.parametrize(
    ("groups", "written"),
    [
        (["≥65", "≤18", "β Δ é"], ["x = $\\geq$65", "$\\beta$ $\\Delta$ é"]),
        ([10001, 10002, 1234567], ["x = 10001}", "x = 1234567}"]),
        ([10001.0, 10002.0, 2.5], ["x = 10001}"]),
    ],
)
def test_the_latex_table_keeps_labels_and_codes(tmp_path, groups, written):
    result = fit(DATA.assign(x=pd.Categorical.from_codes(DATA.k, groups)), **QUICK)
    page, table = result.report(tmp_path), (tmp_path / "estimates.tex").read_text("utf-8")
    assert all(words in table for words in written)
    assert "10,001" not in page.read_text("utf-8") + result.summary()
    if shutil.which("pdflatex") and not table.isascii():
        paper = r"\documentclass{article}\begin{document}\input{estimates}\end{document}"
        (tmp_path / "paper.tex").write_text(paper)
        command = ["pdflatex", "-halt-on-error", "paper.tex"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, input=b"")


def test_a_yardstick_may_be_a_formulas_piece_or_its_column(tmp_path):
    DATA.to_csv(tmp_path / "data.csv")
    formula = "a + C(k) + a:C(k) + I(b**2) + I(b**3)"
    roles = {"outcome": "y", "treatment": "d", "controls": formula, "output_dir": tmp_path / "out"}
    result = madml.analyse(tmp_path / "data.csv", **roles, like="C(k)", learner="none")
    assert "like C(k)" in (tmp_path / "out" / "sensitivity.csv").read_text()
    assert result.sensitivity(like="k").equals(result.sensitivity(like="C(k)"))
    with pytest.raises(madml.InputError, match="Choose from"):
        result.sensitivity(like="b")
