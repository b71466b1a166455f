"""All that a fit knows: what the estimator produces, and what a saved file holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from madml._axes import Basis
from madml._diagnostics import Diagnosis
from madml._second_stage import Projection


@dataclass(frozen=True)
class Estimate:
    basis: Basis
    arms: tuple[Projection, Projection]  # control, treated
    average: Projection
    tested: Projection  # the effect again, with the variance that the tests use
    mean_terms: np.ndarray  # (k,) E_n[p]
    diagnosis: Diagnosis
    about: dict[str, Any]  # names, settings, counts and messages, as JSON types

    @property
    def effect(self) -> Projection:
        return self.arms[1] - self.arms[0]
