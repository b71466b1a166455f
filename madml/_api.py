"""The entry point, `madml.fit`."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from madml._errors import DataWarning, OverlapWarning, require_choice, require_count
from madml._first_stage.penalty_rules import Rule
from madml._messages import texts
from madml._method import Method
from madml._result.fit import Fit
from madml._sample.basis_choices import BasisChoice
from madml._sample.sample import Sample, prepare_sample

METHODS = ("refit", "paper", "dml")
PROGRESS_DELAY = 3.0  # seconds of work before a bar appears


def fit(
    data: Any,
    *,
    outcome: Hashable,
    treatment: Hashable,
    by: Hashable | Sequence[Hashable] | None,
    controls: Sequence[Hashable] | str,
    basis: BasisChoice | Sequence[BasisChoice] | None = None,
    method: str = "refit",
    penalty: Rule | None = None,
    treated: object = None,
    weights: Hashable | None = None,
    cluster: Hashable | None = None,
    missing: str = "raise",
    scaling: str = "standard",
    clip_propensity: float | None = None,
    clip_outcome: float | None = None,
    seed: int = 0,
    device: str | None = None,
    progress: bool = True,
    learner: Any = "auto",
    target: str = "all",
    control: object = None,
    propensity: Hashable | None = None,
) -> Fit:
    """Estimate the effect of a treatment as a function of `by`, with confidence bands.

    Args:
        data: A pandas or polars DataFrame, or an Arrow table. It is never modified.
        outcome, treatment: Column names.
        by: A numeric column gives a curve; a categorical, text or boolean one, group effects; a
            list, a tensor-product basis; None, the average effect alone.
        controls: Column names, or a formula such as "(a + b + C(c))**2". `by` is added to them.
        basis: `BSpline`, `Polynomial`, `CustomBasis` or a function. The default is quadratic
            B-splines, with knots that grow with the smaller arm.
        method: "refit" (the paper's estimator with a finite-sample repair), "paper" or "dml".
        penalty: `Bootstrap()` (the default), `CrossValidated()`, or a fixed pair for the
            propensity and the outcome, on standardised controls and the outcome's own units.
        treated: The treatment's value in the treated arm. Not needed for 0/1 or booleans.
        weights, cluster: Columns of sampling weights and of cluster labels.
        missing: "raise" refuses rows with missing or infinite values; "drop" leaves them out.
        scaling: "standard" gives each control unit variance; "unit" maps it to [0, 1].
        clip_propensity: Keep fitted propensities at least this far from 0 and 1.
        clip_outcome: Keep fitted outcomes within this share of the outcome's range beyond it.
        seed: For all that is random. No global state is touched.
        device: "cpu" or "cuda". The default is CUDA where there is one.
        progress: Show a bar once the fit has run for a few seconds.
        learner: "auto" adds learned controls under "refit", where they predict better out of fold
            than the linear models. None uses the listed controls alone. A scikit-learn regressor
            and classifier, as a pair, are cross-fitted and always used.
        target: Whose effect: "all", "treated", "control" or "overlap".
        control: With `treated`, picks two arms of a treatment that has more.
        propensity: A column, or a number, of known chances of treatment, as in an experiment.

    Returns:
        A `Fit`. Start with its `summary`, `cate` and `plot`.

    Raises:
        InputError: The data or an argument cannot be used. The message says what to do.
        OverlapError: The arms are too unlike each other for an estimate to exist.

    Example:
        >>> births = madml.datasets.birthweight()
        >>> fit = madml.fit(
        ...     births, outcome="bweight", treatment="mbsmoke", by="mage", controls="medu + fbaby"
        ... )
        >>> fit.cate([20, 30]).shape
        (2, 7)
    """
    # Here, so that importing madml needs no PyTorch.
    from madml._first_stage.models import choose_device
    from madml._pipeline import Context, estimate

    require_choice("method", method, METHODS)
    require_count("seed", seed, 0)
    choice = Method(method, penalty, clip_propensity, clip_outcome, learner)

    def checked_sample() -> Sample:
        sample = prepare_sample(
            data,
            outcome=outcome,
            treatment=treatment,
            by=by,
            controls=controls,
            basis=basis,
            treated=treated,
            weights=weights,
            cluster=cluster,
            missing=missing,
            scaling=scaling,
            target=target,
            control=control,
            propensity=propensity,
        )
        for text in texts(sample.messages, "data"):  # now, and not after a long wait
            warnings.warn(text, DataWarning, stacklevel=3)
        return sample

    with _progress_bar(progress) as report:
        context = Context(int(seed), choose_device(device), report)
        # The sample gets no name here, so its design matrix is freed if a wider one replaces it.
        record = estimate(checked_sample(), choice, context, compare=True)
    for text in texts(record.messages, "overlap"):
        warnings.warn(text, OverlapWarning, stacklevel=2)
    return Fit(record)


@contextmanager
def _progress_bar(shown: bool) -> Iterator[Callable[[str, float], None]]:
    layout = "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}"
    options = {"bar_format": layout, "miniters": 0, "leave": False}
    with tqdm(total=1, delay=PROGRESS_DELAY, disable=not shown, **options) as bar:

        def report(stage: str, share: float) -> None:
            bar.set_description_str(stage, refresh=False)
            bar.update(share - bar.n)

        yield report
