import runpy

import numpy as np
import pytest
import torch
from helpers import ROOT

SMALL = ["--device", "cpu:0", "--rows", "400", "--controls", "10"]


@pytest.fixture
def script():
    return runpy.run_path(str(ROOT / ".ci/check_gpu.py"))


def test_the_cpu_standing_in_agrees_with_itself(script, capsys):
    script["main"](SMALL)
    lines = capsys.readouterr().out.splitlines()[1:]
    names = [line.partition(" agrees: cpu ")[0] for line in lines]
    assert names == ["The solver", 'method="paper"', "The default"]


def test_without_a_gpu_it_says_that_nothing_was_checked(script, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="Nothing was checked.*sees no GPU"):
        script["main"]([])


@pytest.mark.parametrize("fault", [2e-5, np.nan, RuntimeError("out of memory")])
def test_a_faulty_device_fails_and_later_checks_still_run(script, capsys, fault):
    def faulty(data, device):
        coef, allowed = script["solver"](data, device)
        if device != "cpu" and isinstance(fault, Exception):
            raise fault
        return coef if device == "cpu" else coef + fault, allowed

    script["CHECKS"].clear()
    script["CHECKS"].update(faulty=faulty, sound=script["solver"])
    with pytest.raises(SystemExit, match=r"Failed: faulty\."):
        script["main"](SMALL)
    printed = capsys.readouterr().out
    assert "faulty FAILS" in printed and "sound agrees" in printed
