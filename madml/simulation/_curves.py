"""Designs whose effect is a curve that no spline contains, scored against that curve itself."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from madml._errors import require_choice
from madml.simulation._designs import Standard, Truth

Function = Callable[[np.ndarray], np.ndarray]

# The quantiles of `by` at which a band is scored. Beyond them a sample has too few rows to tell.
MIDDLE = (0.025, 0.975)
# An average is taken by the midpoint rule, over these quantiles.
ALL_SHARES = (np.arange(2000) + 0.5) / 2000


def _rise(x: np.ndarray) -> np.ndarray:
    """Wager and Athey (2018), equation 28."""
    return 1 + expit(20 * (x - 1 / 3))


def _ages(share: np.ndarray) -> np.ndarray:
    return 18 + 62 * share


# Each shape's effect as a function of x, and the function that turns a uniform number into x.
SHAPES: dict[str, tuple[Function, Function]] = {
    "rise": (lambda x: _rise(x) * _rise(ALL_SHARES).mean(), np.asarray),
    "exponential and sine": (lambda x: np.exp(2 * x) + 3 * np.sin(4 * x), np.asarray),
    "sine": (lambda x: np.sin(12 * x), np.asarray),
    "peak": (lambda x: np.exp(-8 * np.abs(x - 0.6)), np.asarray),
    "logarithm": (np.log, lambda share: np.exp(ndtri(share))),
    "dose": (lambda x: 2 * np.sin(2 * np.pi * x), lambda share: (5 * share - 4).clip(min=0)),
    "hump": (lambda age: np.exp(-(((age - 30) / 5) ** 2)), _ages),
    "line": (lambda age: (age - 18) / 62, _ages),
    "flat": (np.ones_like, _ages),
}


@dataclass(frozen=True)
class Curve(Standard):
    """A trial in which half are treated. The controls are uniform, and x is the `by` variable."""

    shape: str  # one of SHAPES
    rows: int = 4000
    height: float = 1.0  # multiplies the effect
    controls: int = 2  # besides x
    uniform_noise: bool = False  # on [-1, 1], in place of standard normal noise

    def __post_init__(self) -> None:
        require_choice("shape", self.shape, tuple(SHAPES))

    def x_at(self, share: np.ndarray) -> np.ndarray:
        """Return these quantiles of x."""
        return SHAPES[self.shape][1](share)

    def effect(self, x: np.ndarray) -> np.ndarray:
        return self.height * SHAPES[self.shape][0](x)

    def units(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        """Draw the controls, the chance of treatment, the outcome without it, and its effect."""
        x, z = self.x_at(rng.random(rows)), rng.random((rows, self.controls))
        noise = rng.uniform(-1, 1, rows) if self.uniform_noise else rng.normal(size=rows)
        effect = self.effect(x)
        if self.shape == "rise":  # its effect is a product of two rises, and x is one of them
            effect = self.height * _rise(x) * _rise(z[:, 0])
        columns = {"x": x, "chance": 0.5, "y0": z[:, 1] + noise, "effect": effect}
        return pd.DataFrame(z).add_prefix("z").assign(**columns)

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        units = self.units(rng, self.rows)
        treated = rng.random(len(units)) < units["chance"]
        return units.assign(d=treated, y=units["y0"] + treated * units["effect"])

    def truth(self) -> Truth:
        at = np.unique(self.x_at(np.linspace(*MIDDLE, 191)))
        return Truth(at, self.effect(at), ate=self.effect(self.x_at(ALL_SHARES)).mean())


class TreatedCurve(Curve):
    """The first control raises the chance of treatment, the outcome and the effect.

    The target is the treated, who gain more than the others at every x.
    """

    further = {"target": "treated"}

    def units(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        units = super().units(rng, rows)
        chance, gain = self._selection(units["z0"].to_numpy())
        return units.assign(
            chance=chance, y0=units["y0"] + 2 * units["z0"], effect=units["effect"] + gain
        )

    def truth(self) -> Truth:
        everyone = super().truth()
        chance, gain = self._selection(ALL_SHARES)
        extra = np.average(gain, weights=chance)
        return Truth(everyone.at, everyone.curve + extra, everyone.ate + extra)

    @staticmethod
    def _selection(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return expit(3 * z - 1.7), z - 0.5


@dataclass(frozen=True)
class ClusteredCurve(Curve):
    """Clusters share shocks to the outcome, to the effect, and to the effect's slope in x."""

    clusters: int = 100
    further = {"cluster": "cluster"}

    def units(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        units, cluster = super().units(rng, rows), rng.integers(self.clusters, size=rows)
        level, gain, tilt = rng.normal(scale=0.5, size=(3, self.clusters))[:, cluster]
        shock = gain + tilt * (2 * units["x"].rank(pct=True) - 1)
        return units.assign(cluster=cluster, y0=units["y0"] + level, effect=units["effect"] + shock)


class SurveyedCurve(Curve):
    """The first control raises both the effect and the chance of being sampled, which is known."""

    further = {"weights": "weight"}

    def units(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        people = super().units(rng, 2 * rows)
        sampled = 0.2 + 0.6 * people["z0"]
        people = people.assign(weight=1 / sampled, effect=people["effect"] + 2 * people["z0"] - 1)
        return people[rng.random(len(people)) < sampled]


class Surface(Curve):
    """The curve in x grows with a second `by` variable, from half of its height to 1.5 times it."""

    further = {"by": ["x", "w"]}

    def units(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        units, w = super().units(rng, rows), rng.random(rows)
        return units.assign(w=w, effect=units["effect"] * (0.5 + w))

    def truth(self) -> Truth:
        share, w = np.array(list(product(np.linspace(*MIDDLE, 39), np.linspace(*MIDDLE, 7)))).T
        x = self.x_at(share)
        return Truth({"x": x, "w": w}, self.effect(x) * (0.5 + w), super().truth().ate)
