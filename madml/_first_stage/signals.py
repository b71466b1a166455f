"""What the first stage hands to the second: one arm's signals, as NumPy arrays.

The paper's aIPW signal (section 2.1, "Setting") for basis term j is

    Y_j = m_j(Z) + D (Y - m_j(Z)) / pi_j(Z),

where D marks the arm. The second stage needs the moments E_n[p_j Y_j], and each row's part in
them. With w the sampling weight, that *influence* is `fitted + weights * residuals`:

    fitted = w p_j m_j,    weights = w p_j D / pi_j,    residuals = Y - m_j.

`aipw.py` computes these from the lassos. This file needs no PyTorch, so loading a fit needs none.
"""

from dataclasses import dataclass

import numpy as np

from madml._basis.terms import Terms
from madml._errors import Message
from madml._sample.sample import Sample


@dataclass(frozen=True)
class Signals:
    """One arm's input to the second stage, on the standardised outcome.

    Shapes: k basis terms, n rows, of which `own` are in the arm.
    """

    moments: np.ndarray  # (k,) E_n[p_j Y_j]
    influence: Terms  # (k, n) each row's part in them
    outcome_weights: Terms  # (k, n) what each moment multiplies each of the arm's outcomes by
    residuals: np.ndarray  # (k, own), or (1, own) if all the terms share them
    odds: np.ndarray  # likewise: (1 - pi_j) / pi_j on the arm's rows
    propensity: np.ndarray  # (n,) of being in this arm, from the unweighted model
    diagnostics: dict[str, np.ndarray]  # (k,) facts about each term's fits, for `Fit.diagnostics`
    messages: tuple[Message, ...] = ()  # one that both arms carry is shown once
    as_printed: bool = False  # whether the variance is the paper's, with no floor for rare events


def observed_signals(sample: Sample, arm: int, chance_of_other: np.ndarray) -> Signals:
    """When an arm is itself the target, its outcomes are the signals, and it needs no model.

    `chance_of_other` (n,) is the other arm's fitted propensity. Only the diagnostics use it.
    """
    own = sample.arms.rows_of(arm)
    chance = (1 - chance_of_other).clip(min=1e-12)
    weights = sample.by.terms * (sample.rows.weight * (sample.arms.code == arm))
    return Signals(
        moments=weights.moments(sample.outcome.values),
        influence=weights * sample.outcome.values,
        outcome_weights=weights,
        residuals=sample.outcome.values[None, own],
        odds=1 / chance[None, own] - 1,
        propensity=chance,
        diagnostics=no_lassos(weights.size),
    )


def no_lassos(terms: int, selected: int = 0) -> dict[str, np.ndarray]:
    """Return `Signals.diagnostics` for an arm that runs no lasso."""
    penalties = {"propensity_penalty": 0.0, "outcome_penalty": 0.0, "relaxation": 1.0}
    values = penalties | {"controls_selected": selected, "kkt_violation": 0.0}
    return {name: np.full(terms, value) for name, value in values.items()}
