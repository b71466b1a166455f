"""The script that halves and doubles the default's constants."""

import re
import runpy

import pytest
from helpers import ROOT

from madml._additions import propensity, refit
from madml.simulation import DESIGNS, run


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(ROOT / ".ci/vary_constants.py"))


def test_it_knows_each_constant_that_the_manual_names(script):
    page = (ROOT / "docs/method.md").read_text(encoding="utf-8")
    named = set(re.findall(r"`([A-Z_]+)`", page.split("## The constants")[1]))
    assert named == set(script["CONSTANTS"])
    assert all(hasattr(script["holders"](name)[0], name) for name in named)


def test_a_constant_is_set_wherever_it_was_imported_and_then_put_back(script):
    with script["varied"]("PRIOR_ROWS", 2):
        assert propensity.PRIOR_ROWS == refit.PRIOR_ROWS == 50
    assert propensity.PRIOR_ROWS == refit.PRIOR_ROWS == 25


def test_reusing_stages_gives_the_scores_of_a_fresh_study(script):
    replication = script["Replication"]("both models wrong", 3, 0)
    usual = replication.score("unvaried", 1)
    for name in ("FACTOR_CHARGE", "PRIOR_ROWS", "SUGGESTIVE"):
        with script["varied"](name, 0.5):
            fresh = run(DESIGNS["both models wrong"], replications=1, seed=3, workers=1)
        found = replication.score(name, 0.5)
        assert [found["ise"], found["width"]] == pytest.approx([fresh.ise[0], fresh.width[0]])
        assert found != usual


def test_an_interrupted_run_resumes(script, tmp_path, capsys):
    path = tmp_path / "constants.jsonl"
    arguments = ["--replications", "1", "--only", "IMAGINED_EVENTS", "--checkpoint", str(path)]
    script["main"](arguments)
    printed, stored = capsys.readouterr().out, path.read_text()
    path.write_text(stored[:-20])
    script["main"](arguments)
    assert capsys.readouterr().out == printed and "`IMAGINED_EVENTS`" in printed
    assert path.read_text().count("\n") == stored.count("\n") + 1
