"""Where the two releases read an input differently, the programs of both must keep working."""

import json

import numpy as np
import pytest
from fixtures.released_inputs import FIRST, SECOND
from helpers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::madml.DataWarning")

PROGRAMS = FIRST | SECOND
STORED = json.loads((ROOT / "tests" / "fixtures" / "released_inputs.json").read_text())
# The first release made no squares. They now stand beside the controls that it did make.
SQUARES = {"a power": ["I(a ** 2)"], "a sum times itself": ["I(a ** 2)", "I(b ** 2)"]}


@pytest.mark.parametrize("name", [name for name in PROGRAMS if name not in SQUARES])
def test_a_program_gives_what_it_gave(name):
    found, expected = PROGRAMS[name](), STORED[name]
    np.testing.assert_allclose(found["numbers"], expected["numbers"], rtol=1e-5)
    assert len(found["controls"]) == len(expected["controls"])


@pytest.mark.parametrize("name", ["months in a formula", "a part of a period"])
def test_controls_keep_their_names(name):
    assert PROGRAMS[name]()["controls"] == STORED[name]["controls"]


@pytest.mark.parametrize("name", SQUARES)
def test_a_power_loses_no_control(name):
    found, expected = PROGRAMS[name](), STORED[name]
    assert found["controls"] == sorted(expected["controls"] + SQUARES[name])
    # The squares are idle in these data, so they should move the ATE by far less than its error.
    ate, std_error = expected["numbers"][:2]
    assert found["numbers"][0] == pytest.approx(ate, abs=std_error / 4)
