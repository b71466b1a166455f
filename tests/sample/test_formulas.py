"""A formula means what someone from R or Stata expects, or the fit says that it does not."""

import warnings

import numpy as np
import pytest
from helpers import assert_same, fit, toy

from madml import InputError

DATA = toy(300).assign(
    p=lambda t: np.exp(t.a / 2),
    race=np.resize([1, 2, 3], 300),
    kind=np.resize(list("uv"), 300),
    flag=lambda t: t.b > 0,
    male=lambda t: (t.c > 0).astype(int),
    **{"mom.educ": lambda t: np.exp(t.e / 2), "my var": lambda t: t.e},
    **{f"x{i}": np.random.default_rng(i).normal(size=300) for i in range(1, 6)},
)
A, B, P, FLAG, MALE = DATA.a, DATA.b, DATA.p, DATA.flag, DATA.male == 1
RACE = DATA.race.astype("category")


def quick(data=DATA, **options):
    return fit(data, **({"by": None, "penalty": (0.02, 0.02)} | options))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        *((square, [A, A**2]) for square in ("a + a**2", "a + a^2", "a + a:a", "a*a", "c.a##c.a")),
        ("a*a*a", [A, A**2, A**3]),
        *((square, [A, A**2, B]) for square in ("a**2 + b", "a:a + b", "0 + b + a^2")),
        ("I(a**2) + b", [A**2, B]),
        ("a**2 + b - a**2", [B]),
        ("a**3:b", [A * B, A**3 * B]),
        ("(a + b):(a + b)", [A, B, A * B, A**2, B**2]),
        ("a:b:a", [A * B, A**2 * B]),
        ("a*(a + b)", [A, B, A**2, A * B]),
        ("(a + a^2):male", [A * MALE, A**2 * MALE]),
        ("log(p)^2 + p^-1 + p^(1/2)", [np.log(P), np.log(P) ** 2, 1 / P, P**0.5]),
        ("I((a + b)^2) + `my var`^3", [(A + B) ** 2, DATA.e, DATA.e**3]),
        ("sqrt(p) + log(mom.educ)", [P**0.5, DATA.e]),
        *((dummies, [A, RACE]) for dummies in ("a i.race", "a + factor(race)", "a + ib2.race")),
        ("I(~flag) + I(flag & male)", [~FLAG, FLAG & MALE]),
        ("I(!flag | (a > 0))", [~FLAG | (A > 0)]),
        ("I((a > 0) + (b > 0))", [1 * (A > 0) + 1 * (B > 0)]),
    ],
)
def test_a_formula_makes_the_columns_that_its_writer_meant(formula, columns):
    by_hand = {f"made{index}": column for index, column in enumerate(columns)}
    expected = quick(DATA.assign(**by_hand), controls=list(by_hand), learner=None)
    assert_same(quick(controls=formula, learner=None), expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x1-x5", r"'x5' was not there.*data.loc\[:, \"x1\":\"x5\"\]"),
        ("a + x1 - x5 + b", r"I\(x1 - x5\)"),
        ("a + x1:x5", r"one product.*data.loc\[:, \"x1\":\"x5\"\]"),
        ("a:e", "one product"),
        ("a/p", r"I\(a / p\)"),
        ("bs(a, df=4)^2", "adds no term"),
    ],
)
def test_an_operator_that_is_not_arithmetic_says_so(formula, message):
    with pytest.warns(UserWarning, match=message):
        quick(controls=formula)


@pytest.mark.parametrize(
    "formula", ["(a + b + c)**2 - a:b", "a - 1", "x1 + x5 + x1:x5", "kind/a", "kind^2 + kind:kind"]
)
def test_ordinary_formula_algebra_draws_no_warning(formula):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        names = quick(controls=formula).balance().index
    assert not caught and not any("**" in name for name in names)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controls": ["i.race"]}, r"C\(race\)"),
        ({"controls": "i.rase"}, r"C\(race\)"),
        ({"controls": ["a", "a^2"]}, r"I\(a\*\*2\)"),
        ({"controls": "a + log(my var)"}, "`my var`"),
        ({"controls": "I(a > 0 & flag)"}, "each comparison in parentheses"),
        ({"controls": "I(flag & male == 0)"}, "each comparison in parentheses"),
        ({"controls": "I(p^a)"}, "two stars"),
        ({"controls": "a/100"}, r"inside I\(\)"),
        ({"by": DATA.x}, "by='x', not its values"),
        ({"weights": P.to_numpy()}, "not its values"),
        ({"cluster": ["race", "kind"]}, "one column's name"),
    ],
)
def test_a_refusal_gives_the_right_spelling(options, message):
    with pytest.raises(InputError, match=message):
        quick(**options)


@pytest.mark.parametrize(
    "formula",
    [
        "bs(a, df=50):bs(b, df=50):bs(c, df=50)",
        "cr(a, 400):bs(b, knots=np.linspace(-1, 1, 400))",
        "C(a.round(3)):C(b.round(3)):poly(c, 3)",
        "C(race, levels=range(10**6))",
        "C(a > 0, levels=range(10**6))",
        "C(race, levels=range(400)):C(kind, levels=range(400))",
        "C(race, contr.poly, levels=range(50000))",
        "bs(a, df=200000)",
        "cr(a, df=90000)",
        "scale(hashed(kind, 10**6))",
    ],
)
def test_the_size_limits_count_a_transform_in_full(formula, monkeypatch):
    monkeypatch.setattr("formulaic.Formula", None)  # nothing may be expanded
    with pytest.raises(InputError, match="GB of memory"):
        quick(controls=formula)


@pytest.mark.parametrize(
    "formula",
    [
        "bs(a, degree=200000)",
        "bs(a, None, [0], 9000)",
        "C(bs(x=a, degree=9000)[1] > 0)",
        "poly(a, 9000)",
    ],
)
def test_a_huge_degree_is_refused_at_once(formula, monkeypatch):
    monkeypatch.setattr("formulaic.Formula", None)
    with pytest.raises(InputError, match="Lower the degree"):
        quick(controls=formula)


def test_the_size_limits_count_the_covariance_matrix(monkeypatch):
    monkeypatch.setattr("formulaic.Formula", None)
    rows = np.arange(31_000)
    data = toy(31_000).assign(u=rows % 176, v=rows // 177)
    with pytest.raises(InputError, match="23 GB.*covariance"):
        quick(data, controls="C(u):C(v)")
