"""Order the controls, the rows and the clusters by what they hold, and not by where they stand.

Folds, bootstrap draws and ties all follow these orders. So a fit is the same however its table is
sorted, and whatever its columns' names or units.
"""

import numpy as np


def control_fingerprints(controls: np.ndarray, used: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    """Return a number for each `used` row of the standardised `controls`, which follows its sign.

    Each is a sum against a probe that looks random, but changes smoothly with a row's contents.
    Rounding error therefore cannot reorder the controls.
    """
    size = np.zeros(len(outcome))
    for index in used:
        size += np.abs(controls[index])
    probe = np.sin(29 * outcome + 31 * size / np.sqrt(max(len(used), 1)) + 1)
    return np.array([controls[index] @ probe for index in used])


def row_fingerprints(matrix: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    """Return a number for each row, which only rows with the same controls and outcome share."""
    mixture = np.random.default_rng(0).standard_normal(len(matrix))
    return np.sin(mixture @ matrix + outcome)


def number_by_content(fingerprint: np.ndarray, *ties: np.ndarray, distinct: bool) -> np.ndarray:
    """Number items from zero by their fingerprints, and equal ones by each of `ties` in turn.

    Items that agree in all of those get different numbers only if `distinct`.
    """
    order = np.argsort(fingerprint)
    rank = np.empty(len(order), dtype=int)
    rank[order] = np.cumsum(np.diff(fingerprint[order], prepend=-np.inf) > 1e-12)
    keys = np.array([*ties[::-1], rank])
    order = np.lexsort(keys)
    is_new = np.diff(keys[:, order], prepend=-np.inf).any(0) | distinct
    rank[order] = np.cumsum(is_new) - 1
    return rank
