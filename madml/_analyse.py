"""From a data file to a report, with options that may have been typed as text."""

import re
import warnings
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from madml import _api, datasets
from madml._basis.choices import BSpline
from madml._columns.table import require_columns
from madml._errors import InputError, Message, require_between, require_choice, texts
from madml._first_stage.penalty_rules import Bootstrap, CrossValidated
from madml._fit import Fit
from madml._inference.curves import SCALES
from madml._reading.files import read_table
from madml._sample.request import Beside

PENALTIES = {"bootstrap": Bootstrap(), "cross-validated": CrossValidated()}
LEVELS: dict[type, Any] = {category: level for level, category in _api.WARNINGS.items()}
RESCUED = "fit_without_report.npz"


def analyse(
    data_file: str | PathLike[str] | None,
    *,
    outcome: Any,
    treatment: Any,
    by: Any = None,
    controls: Any = None,
    output_dir: str | PathLike[str] = "madml_report",
    treated: Any = None,
    control: Any = None,
    target: str = "all",
    groups: Any = None,
    weights: Any = None,
    cluster: Any = None,
    propensity: Any = None,
    missing: str = "raise",
    sheet: Any = None,
    encoding: Any = None,
    decimal: str | None = None,
    learner: str | None = "auto",
    method: str = "refit",
    penalty: str | None = None,
    degree: int | None = None,
    knots: Any = None,
    seed: int = 0,
    device: str | None = None,
    level: float = 0.95,
    scale: str = "difference",
    over: Any = None,
    contrast: Any = None,
    like: Any = None,
    instrument: Any = None,
    screen: Any = None,
) -> Fit:
    """Read a file, fit, and write the report, as the `madml` command does.

    Where an option takes several names or values, give a list, or one text with commas or spaces.

    Args:
        data_file: A file that `read_table` reads, or None for madml's births.
        outcome, treatment, by, controls, treated, control, target: The question, as in `fit`.
        output_dir: The folder for the report.
        groups: Numeric columns to treat as categories.
        instrument, weights, cluster, propensity, missing, method, seed, device: As in `fit`.
        sheet, encoding, decimal: As in `read_table`.
        learner: "auto", or "none" for the listed controls alone.
        penalty: "bootstrap", "cross-validated", or None for the default of `fit`.
        degree, knots: As in `BSpline`. With neither, the basis is that of `fit`.
        level, scale, over, contrast, like: As in `Fit.report`.
        screen: Columns for `madml.screen` to rank, or True for the controls and `by`. Its table
            joins the summary and the report.

    Returns:
        The `Fit`.

    Example:
        >>> fit = madml.analyse(
        ...     None, outcome="bweight", treatment="mbsmoke", controls="medu, fbaby",
        ...     output_dir="average",
        ... )
        >>> madml.load("average/fit.npz").ate().equals(fit.ate())
        True
    """
    require_choice("penalty", penalty, (None, *PENALTIES))
    require_choice("learner", str(learner).lower(), ("auto", "none"))
    require_choice("scale", scale, SCALES)
    require_between("level", level, 0, 1)
    screening = screen is not None and screen is not False
    if screening and instrument is not None:
        raise InputError(
            "The screen does not carry over to a fit with an instrument. Leave out screen=, or "
            "screen the instrument's own effect by naming it as the treatment."
        )
    from madml._report import report  # it imports Matplotlib, which --help can do without

    folder = report.usable_folder(str(output_dir))
    if data_file is None:
        data, source = datasets.birthweight(), "madml's births"
    else:
        path = Path(str(data_file)).expanduser()
        _refuse_to_overwrite(path, folder, [*report.FILES, RESCUED])
        sheet = None if sheet is None else str(sheet)  # as text, so that a sheet's name wins
        data = read_table(str(data_file), sheet=sheet, encoding=encoding, decimal=decimal)
        source = path.name
    roles = {"outcome": outcome, "treatment": treatment, "weights": weights, "cluster": cluster}
    roles["instrument"] = instrument
    named: dict[str, Any] = {role: str(name) for role, name in roles.items() if name is not None}
    by, groups = _split(by, data.columns), _split(groups, data.columns)
    by = [] if by in (["None"], ["none"]) and by[0] not in data else by
    controls = _names_or_formula(controls, data.columns)
    # `like` may also name a formula's piece, which only the fit can check.
    piece = isinstance(controls, str) and re.search(r"[(:*^`]", str(like))
    yardsticks = [] if like is None or piece else [str(like)]
    among = _split(screen, data.columns) if screening and screen is not True else []
    require_columns(data, [*named.values(), *by, *groups, *yardsticks, *among])
    arm_values = set(map(str, data[str(treatment)].drop_duplicates()))
    asked_about = by if over is not None or contrast is not None else []
    by_values = {str(value) for name in asked_about for value in data[name].drop_duplicates()}
    over = over if isinstance(over, dict) else _values(over, by_values) or None
    contrast = _pair(_values(contrast, by_values), len(by))

    options: dict[str, Any] = named | {
        "treated": _typed(treated, arm_values),
        "control": _typed(control, arm_values),
        "target": target,
        "propensity": str(propensity) if str(propensity) in data else _typed(propensity, ()),
        "learner": "auto" if str(learner).lower() == "auto" else None,
        "method": method,
        "penalty": PENALTIES.get(str(penalty)),
        "missing": missing,
        "seed": seed,
        "device": device,
        "progress": data_file is not None,
    }
    data = data.astype(dict.fromkeys(groups, "category"))
    with warnings.catch_warnings(record=True) as caught:
        for category in LEVELS:
            warnings.simplefilter("always", category)
        if screening:  # first, so that a mistake in it cannot cost a finished fit
            adjusted: Any = Beside(controls, by)
            table = _api.screen(data, **options, controls=adjusted, among=among or None)
        fit = _api.fit(data, **options, by=by, controls=controls, basis=_basis(degree, knots))
    for warning in caught:  # the summary and the report repeat madml's own
        if warning.category not in LEVELS:
            warnings.warn(warning.message, stacklevel=2)
        elif str(warning.message) not in texts(fit._record.messages, *LEVELS.values()):
            said = Message(LEVELS[warning.category], f"In the screen: {warning.message}")
            fit = Fit(fit._record.with_messages(said))
    if screening:
        found = table.rename(index=str).reset_index().to_dict("list")
        fit = Fit(replace(fit._record, facts=replace(fit._record.facts, screen=found)))
    try:
        fit.report(
            folder, level, scale=scale, over=over, contrast=contrast, like=like, source=source
        )
    except InputError as error:  # a fit can take minutes, so do not lose it
        folder.mkdir(parents=True, exist_ok=True)
        fit.save(folder / RESCUED)
        raise InputError(f"{error} The fit is kept in {folder / RESCUED}.") from None
    return fit


def _refuse_to_overwrite(data: Path, folder: Path, written: list[str]) -> None:
    replaced = [folder / name for name in written if (folder / name).exists()]
    inside = folder.resolve().is_relative_to(data.resolve())
    if data.exists() and (inside or any(map(data.samefile, replaced))):
        raise InputError(
            f"The results would overwrite data_file, {data.name!r}, or land among its parts. "
            "Name another output_dir."
        )


def _split(value: object, known: Collection[str]) -> list[str]:
    """Read a list that may have been typed as one text. What is `known` is never cut up."""
    if value is None:
        return []
    listed = isinstance(value, list | tuple)
    items = [str(item) for item in value] if isinstance(value, list | tuple) else [str(value)]
    found = []
    for item in items:
        text = item if listed and item in known else item.strip()
        if text in known:
            found.append(text)
            continue
        text = text[1:-1] if text.startswith("[") and text.endswith("]") else text
        parts = text.split(",") if "," in text or len(items) > 1 else text.split()
        found += [part.strip(" '\"") for part in parts if part.strip()]
    return found


def _names_or_formula(value: object, columns: Collection[str]) -> list[str] | str:
    names = _split(value, columns)
    if not re.search(r"[+*:(~^]", "".join(name for name in names if name not in columns)):
        return names
    if not isinstance(value, list | tuple):
        return str(value)
    # The shell has cut it into words: either a formula without quotes, or a list of its pieces.
    words = [f"`{x}`" if x in columns and not x.isidentifier() else x for x in map(str, value)]
    cut = any(re.search(r"^[-+*:^]|[-+*:^,]$", word) for word in words)
    return (" " if cut else " + ").join(words)


def _typed(value: Any, known: Collection[str]) -> Any:
    """Read typed text as a number, unless the data hold that very text."""
    if isinstance(value, str) and value not in known:
        for kind in (int, float):
            with suppress(ValueError):
                return kind(value)
        return None if value.lower() == "none" else value
    return value


def _values(typed: object, known: Collection[str]) -> tuple[Any, ...]:
    return tuple(_typed(value, known) for value in _split(typed, known))


def _pair(values: tuple[Any, ...], columns: int) -> Any:
    if values and len(values) != 2 * columns:
        raise InputError(
            f"The contrast has {len(values)} values for {columns} by columns. Give a value of each "
            "by column for the first point, and then for the second."
        )
    return (values[:columns], values[columns:]) if columns > 1 and values else values or None


def _basis(degree: int | None, knots: Any) -> BSpline | None:
    if degree is None and knots is None:
        return None
    places: Any = knots if isinstance(knots, int) else _split(knots, ())
    return BSpline(2 if degree is None else degree, places or 0)
