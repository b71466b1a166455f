"""Tell the user, in everyday words, what was learned from the data and what difference it made."""

from collections import Counter

import numpy as np

from madml._additions.learning.search import Search
from madml._errors import listing
from madml._messages import Message
from madml._sample.basis import Basis, Spline
from madml._sample.sample import Sample
from madml._second_stage.projection import Projection

NOTABLE_INFLATION = 1.5  # of a standard error
DISAGREEMENT = 2.0  # standard errors of the difference between two estimates


def describe_search(role: str, search: Search, sample: Sample) -> Message:
    """Name the controls that act along a curve, and those that act together; strongest first."""
    alone, together = Counter[str](), Counter[str]()
    for feature, strength in zip(search.features, search.strengths()):
        if not search.variables.is_linear(feature):
            factors = search.variables.of_controls(feature)
            names = sorted({repr(sample.controls.sources[factor.variable]) for factor in factors})
            (alone if len(names) == 1 else together)[" with ".join(names)] += int(strength)
    if not alone and not together:
        return Message("learned", f"For the {role}, straight lines in the controls were enough.")
    text = f"For the {role}, madml learned what straight lines in the controls would miss."
    if alone:
        names = [name for name, _ in alone.most_common()]
        text += f" It allows for a curve or a jump in {listing(names, 5)}."
    if together:
        names = [name for name, _ in together.most_common()]
        text += f" It lets one control's role depend on another's: {listing(names, 3)}."
    return Message("learned", text)


def describe_basis(sample: Sample, basis: Basis, free: bool) -> list[Message]:
    """Say how `basis` came from the sample's starting one. If `free`, the data had a say."""
    added = [
        len(new.knots) - len(old.knots)
        for old, new in zip(sample.basis.axes, basis.axes)
        if isinstance(old, Spline) and isinstance(new, Spline)
    ]
    if not added:  # no by variable is numeric
        return []
    if sample.basis_given:
        text = "You chose this basis."
    elif not free:
        text = "The sample's size set the number of knots."
    elif sum(added):
        text = (
            f"The data chose the knots: madml added {sum(added)} to those that the sample's size "
            "sets, around the places where the effect seems to bend."
        )
    else:
        text = "The data chose the knots: they called for no more than the sample's size sets."
    return [Message("basis", text)]


def compare_with_listed(listed: Projection, learned: Projection) -> list[Message]:
    """Set the average effect beside the one that the listed controls alone give."""
    before, after = listed.coef[0], learned.coef[0]
    error_before, error_after = (float(np.linalg.norm(x.influence)) for x in (listed, learned))
    moved = (
        f"Learning moved the average effect by {abs(after - before) / error_after:.1f} standard "
        f"errors: with the listed controls alone it is {_figures(before)}, and with the learned "
        f"ones {_figures(after)}."
    )
    inflated = (
        f"Learned controls raised the average effect's standard error from "
        f"{_figures(error_before)} to {_figures(error_after)}. They show that the arms differ in "
        "ways that straight lines hide, so part of the effect is extrapolated. Look at "
        'plot_overlap(), and compare with target="overlap" and with learner=None.'
    )
    is_inflated = error_after > NOTABLE_INFLATION * error_before
    return [Message("learned", moved), *([Message("overlap", inflated)] if is_inflated else [])]


def compare_with_search(searched: Projection, own: Projection, units: int) -> list[Message]:
    """Warn if a user's learners and the search disagree by more than chance, by Hausman's test."""
    # Later columns only widen the bands, and the two fits need not have the same ones.
    noise = np.linalg.norm(own.influence[:, :units] - searched.influence[:, :units])
    if abs(own.coef[0] - searched.coef[0]) <= DISAGREEMENT * noise:
        return []
    text = (
        f"Your learners give an average effect of {_figures(own.coef[0])}, and madml's own search "
        f"gives {_figures(searched.coef[0])}. They differ by more than chance would explain, so "
        "one of the two misses some confounding, and its band may miss the true effect. Unless you "
        "know that your learners fit better, leave learner= out."
    )
    return [Message("overlap", text)]


def _figures(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"
