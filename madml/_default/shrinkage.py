"""Set how far to shrink the controls that the search left out: "Shrink" in docs/method.md.

Their slopes are taken as random, with a variance that the restricted likelihood estimates. A ridge
alone would shrink the very direction that confounds, so the direction in which they predict the
treatment becomes a regressor too (Hahn, Carvalho, Puelz and He 2018).
"""

import numpy as np
from scipy import linalg, special

from madml._default.search import Search
from madml._errors import Message, note, overlap_warning

EVIDENCE = 7.5  # that the step asks for, on the scale of a squared t-ratio
CROWDED_EVIDENCE = 9.0, 12.0  # to warn and to adjust, where the controls outnumber the rows
DIRECTION_SCALE = 3.0  # widens the prior of the direction's slope, so that it is hardly shrunk
MOST_SHRUNK = 3000  # controls or rows, whichever are fewer; time grows as their cube
SHARES = special.expit(np.linspace(-12, 8, 201))  # of the residuals' variance that controls explain

# Two sets of regressors (all rows, any number): the directions, which get slopes in each arm, and
# the controls, which get one for both. They are scaled so that one row's worth of ridge suits them.
Shrunk = tuple[np.ndarray, np.ndarray]


def shrink(
    controls: np.ndarray, left: np.ndarray, held: np.ndarray, searches: list[Search]
) -> tuple[Shrunk | None, tuple[Message, ...]]:
    """Find what the `controls` numbered `left` add to the columns that are `held` in any case.

    `held` is on the searched rows. The outcome's search comes first, and then any treatment's.
    """
    basis = linalg.orth(held.T, rcond=1e-6)
    free, treatments = len(basis) - basis.shape[1], len(searches) - 1
    # Sampling weights are left out here: they say nothing of a row's noise, and would add to it.
    residuals = np.array([x.residual * x.root / (x.problem.weight + 1e-30) for x in searches])
    residuals -= residuals @ basis @ basis.T
    residuals /= np.sqrt((residuals**2).sum(1, keepdims=True) / free + 1e-30)
    # Single precision halves the time, and is enough to set an amount and a direction.
    z, basis = searches[0].variables.matrix[left], basis.astype(np.float32)
    z -= z @ basis @ basis.T
    products, total = residuals.astype(np.float32) @ z.T, float(np.einsum("dn,dn->d", z, z).sum())
    if total < 1 or _plainly_noise(z, products, total):
        return None, ()
    found = f"{len(z):,} controls that are too faint to select one by one"
    remedy = "Leave out controls that cannot confound, or merge related ones into an index or group"
    if min(z.shape) > MOST_SHRUNK:
        text = f"{found} may matter together, but over {MOST_SHRUNK:,} are too many to adjust for."
        said = overlap_warning(f"{text} The band can be biased. {remedy}.")
        return None, (said if treatments else note(text),)

    if wide := len(z) > len(basis):  # a ridge depends on no more combinations than there are rows
        rotation = linalg.qr(z, mode="economic")[0]
        z, products = rotation.T @ z, products @ rotation
    sizes, axes = linalg.eigh(z @ z.T, driver="evd")
    sizes, products = sizes.clip(min=0), products @ axes
    ratios = (SHARES / (1 - SHARES) * free / total)[:, None]  # a slope's variance over the noise's
    unexplained = 1 - products**2 @ (ratios / (1 + ratios * sizes)).T / free
    gain = -free * np.log(unexplained.clip(min=1e-12)) - np.log1p(ratios * sizes).sum(1)
    # Confounders predict both responses in the same direction, which shows even if each is faint.
    agreement = np.square(products[1:] @ products[0]) / max(sizes @ sizes - total**2 / free, 1.0)
    own, agreed = gain.max(1).clip(min=0).sum(), agreement.max(initial=0)
    needed, doubts = EVIDENCE, []
    if treatments and len(left) > free:
        text = f"{found} seem to matter together, but {len(basis):,} rows are too few to be sure"
        text += f" of adjusting for them, so the band can be biased. {remedy}, or get more rows."
        doubts = [overlap_warning(text)] if own + agreed >= CROWDED_EVIDENCE[0] else []
        # The ridge would magnify an agreement that is only chance, so that alone is not enough.
        needed, agreed = CROWDED_EVIDENCE[1], min(agreed, own)
    if own + agreed < needed:
        return None, tuple(doubts)
    # The likeliest share can be zero where the controls are faint. Its posterior mean never is.
    share = special.softmax(gain / 2 + np.log(SHARES * (1 - SHARES)), axis=1) @ SHARES
    ratio = (share / (1 - share) * free / total)[:, None]
    slopes = DIRECTION_SCALE * (np.sqrt(ratio) * products / (1 + ratio * sizes))[1:] @ axes.T
    shared = controls[left].T @ rotation if wide else controls[left].T
    shared = np.multiply(shared, np.sqrt(ratio[0]), order="C", dtype=np.float32)
    said = note(f"{found} matter together, so madml adjusts for them with a ridge.")
    return (shared @ slopes.T, shared), (said, *doubts)


def _plainly_noise(z: np.ndarray, products: np.ndarray, total: float) -> bool:
    """Spare most fits the likelihood, by a score test that suits nearly independent controls."""
    excess = products @ products.T / total - np.eye(len(products))
    np.fill_diagonal(excess, excess.diagonal().clip(min=0))
    # Independent controls have about this eigenvalue along any residuals, and correlated ones more.
    eigenvalue = total * (1 / z.shape[0] + 1 / z.shape[1])
    independent = np.square(products @ z).sum() <= 2 * eigenvalue * np.square(products).sum()
    both = np.square(excess[0, 1:]).max(initial=0)
    return independent and len(z) * (np.square(excess.diagonal()).sum() + 2 * both) < EVIDENCE
