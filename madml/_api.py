"""The entry points, `madml.fit` and `madml.screen`."""

import warnings
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd
from tqdm import std

from madml._basis.choices import BasisChoice
from madml._errors import DataWarning, InputError, Message, OverlapWarning, note, require_count
from madml._first_stage.penalty_rules import Rule
from madml._fit import Fit
from madml._inference.record import Record
from madml._inference.screen import candidate_terms, screen_variables
from madml._sample.request import Beside, Request, as_list
from madml._sample.sample import Sample

WARNINGS = {"data": DataWarning, "overlap": OverlapWarning}  # by a message's level
PROGRESS_DELAY = 3.0  # seconds of work before a bar appears
CUDA_CELLS = 5_000_000  # rows x controls from which a GPU is chosen, if there is one
MOST_CANDIDATES = 2_000  # in a screen, whose memory grows with the square of their number

if TYPE_CHECKING:
    from madml._inference.assembly import Estimated

# A fit imports libraries that need these two, and Python refuses to import them once the main
# script has ended. So a thread that outlives the script must find them already loaded.
with suppress(RuntimeError):
    import concurrent.futures.process
    import concurrent.futures.thread  # noqa: F401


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
    instrument: Hashable | None = None,
) -> Fit:
    """Estimate the effect of a treatment as a function of `by`, with confidence bands.

    Args:
        data: A pandas or polars DataFrame, or an Arrow table. It is never modified.
        outcome, treatment: Column names.
        by: A numeric column gives a curve; a categorical, text or boolean one, group effects; a
            list, a tensor-product basis; None, the average effect alone.
        controls: Column names, or a formula such as "(a + b + C(c))**2". `by` is added to them.
        basis: `BSpline`, `Polynomial`, `CustomBasis` or a function. The default is quadratic
            B-splines. Their knots grow with the smaller arm, and under "refit" the data add more.
        method: "refit" (this project's own), "post-lasso" (the paper's, refitted on the controls
            that its lassos select), "paper" (as printed) or its benchmark "dml".
        penalty: For the paper's lassos: `Bootstrap()`, `CrossValidated()`, or a fixed pair for the
            propensity and the outcome, on standardised controls and the outcome's own units.
            The default is `Bootstrap()`, but "refit" runs the lassos only if it is given a penalty,
            and then also adjusts for the controls that they select.
        treated: The treatment's value in the treated arm. Not needed for 0/1 or booleans.
        weights, cluster: Columns of sampling weights and of cluster labels.
        missing: "raise" refuses rows with missing or infinite values; "drop" leaves them out;
            "keep" keeps those that lack only controls or the outcome, and says what that assumes.
        scaling: "standard" gives each control unit variance; "unit" maps it to [0, 1].
        clip_propensity: Keep fitted propensities at least this far from 0 and 1.
        clip_outcome: Keep fitted outcomes within this share of the outcome's range beyond it.
        seed: For all that is random. No global state is touched.
        device: "cpu" or "cuda". The default is CUDA for a large problem, if there is one, and
            the CPU if that then fails.
        progress: Show a bar once the fit has run for a few seconds.
        learner: "auto" lets "refit" learn the steps, bends and products that straight lines in the
            controls would miss. None uses the listed controls alone. A scikit-learn regressor and
            classifier, as a pair, are cross-fitted and used in place of that search.
        target: Whose effect: "all", "treated", "control" or "overlap".
        control: With `treated`, picks two arms of a treatment that has more.
        propensity: A column, or a number, of known chances of treatment, as in an experiment.
        instrument: A column with two values, such as an offer, that moves a treatment with two.
            The answers then describe the compliers, and `propensity` is the instrument's.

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
    arguments = dict(locals())
    return Fit(_run(Request.of(**arguments), compare=True, **arguments)[1])


def screen(
    data: Any,
    *,
    outcome: Hashable,
    treatment: Hashable,
    controls: Sequence[Hashable] | str,
    among: Hashable | Sequence[Hashable] | None = None,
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
) -> pd.DataFrame:
    """Rank variables by the evidence that the effect varies with each, allowing for the search.

    One fit gives each row a signal of its effect, and each variable gets a curve through those
    signals: a cubic in its rank, or a mean for each category. The p-values rest on both the
    propensity and the outcome model being about right. A band that is then fitted to the same rows,
    with the winner as `by`, is optimistic about the curve's shape.

    Args:
        data, outcome, treatment, controls: As in `fit`.
        among: The columns to look at; by default, the controls. They are added to the controls.
        method, penalty, learner, scaling, clip_propensity, clip_outcome: As in `fit`.
        treated, control, target, propensity, weights, cluster: As in `fit`.
        missing: As in `fit`. Under "keep", each variable is judged on the rows that have it.
        seed, device, progress: As in `fit`.

    Returns:
        A row for each variable, indexed by name, strongest first. `spread` is the standard
        deviation of its curve, in the outcome's units, and `p_value` tests that the curve is flat.
        If you report each variable whose `adjusted_p_value` is below 0.05, the chance of any false
        finding is 5%.

    Example:
        >>> births = madml.datasets.birthweight()
        >>> found = madml.screen(
        ...     births, outcome="bweight", treatment="mbsmoke", controls=["mage", "medu", "fbaby"]
        ... )
        >>> list(found), len(found)
        (['spread', 'p_value', 'adjusted_p_value'], 3)
    """
    request = Request.of(**(arguments := dict(locals())), by=None)
    names = (request if among is None else replace(request, controls=as_list(among))).inputs
    if not (names := list(dict.fromkeys(names))):
        raise InputError("There is nothing to screen. Name some columns in controls or in among.")
    if len(names) > MOST_CANDIDATES:
        raise InputError(
            f"A screen takes at most {MOST_CANDIDATES:,} variables, and there are {len(names):,}. "
            "Name fewer in among=."
        )
    listed = [*request.listed, *(name for name in names if name not in request.inputs)]
    request = replace(request, controls=Beside(request.formula and request.formula.text, listed))
    sample, _, (estimated,) = _run(request, compare=False, **arguments)
    bases = (candidate_terms(request, name, sample.rows.positions) for name in names)
    order, columns = screen_variables(estimated.pseudo_outcomes(), bases, int(seed))
    columns["spread"] *= sample.outcome.scale
    index = pd.Index([names[j] for j in order], name="variable", tupleize_cols=False)
    return pd.DataFrame(columns, index)


def _run(
    request: Request, compare: bool, seed: int, device: str | None, progress: bool, **others: Any
) -> tuple[Sample, Record, list["Estimated"]]:
    """Run the stages, and warn. If a GPU that the user did not ask for fails, use the CPU."""
    # Imported here, so that importing madml needs no PyTorch.
    from madml._first_stage.models import Context, choose_device
    from madml._methods.names import choose_method
    from madml._pipeline import estimate, prepare

    require_count("seed", seed, 0)
    method, notes = choose_method(**others), []
    choose_device(device)  # to refuse a bad one before any work
    sample = prepare(request)
    _warn(sample.messages)  # now, and not after a long wait
    preferred = choose_device(device, large=sample.controls.matrix.size >= CUDA_CELLS)
    layout = "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}"
    options = {"bar_format": layout, "miniters": 0, "leave": False}
    with Bar(total=1, delay=PROGRESS_DELAY, disable=not progress, **options) as bar:
        # A loop, because a handler's traceback would keep the failed attempt's arrays alive.
        for chosen in (preferred, choose_device("cpu")):
            try:
                context = Context(int(seed), chosen, bar.report)
                record, curves = estimate(sample, method, context, compare=compare)
                break
            except (RuntimeError, AssertionError, MemoryError) as error:  # those of PyTorch
                if chosen.type == "cpu" or device not in (None, "auto"):
                    raise
                reason = str(error).partition("\n")[0].partition(". ")[0] or type(error).__name__
                text = f"The GPU failed ({reason}), so the fit ran on the CPU."
                notes.append(note(f'{text} device="cpu" skips the attempt.'))
    _warn([message for message in record.messages if message not in sample.messages])
    if notes and not compare:  # a screen has no summary to say it in
        warnings.warn(notes[0].text, stacklevel=3)
    return sample, record.with_messages(*notes), curves


def _warn(messages: Sequence[Message]) -> None:
    for level, text in messages:
        if level in WARNINGS:
            warnings.warn(text, WARNINGS[level], stacklevel=4)


class Bar(std.tqdm):
    """A progress bar that leaves the process as it found it."""

    monitor_interval = 0  # tqdm would otherwise start a thread that never ends
    # tqdm's usual lock also serves other processes, and making it fixes how `multiprocessing`
    # starts them. This is the half of that lock which serves threads.
    _lock = std.TqdmDefaultWriteLock.th_lock

    def report(self, stage: str, share: float) -> None:
        self.set_description_str(stage, refresh=False)
        self.update(share - self.n)
