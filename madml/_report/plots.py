"""Draw a fit: its effect with the band, as groups or as curves, and its diagnostics."""

import textwrap
from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from madml._errors import rough
from madml._inference.curves import Curve
from madml._inference.record import Record
from madml._inference.region import show_point
from madml._inference.sensitivity import Sensitivity, strength
from madml._report.findings import among, instrument_arms, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    # Where to draw: on given axes, on an empty figure, or on a new figure of pyplot's.
    Canvas = Axes | Figure | None

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
RULE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8}  # the line at no difference
MOST_CONTROLS = 25
# A tail sets the scale if it makes the axes this many times as tall, or as wide, as the middle.
TOO_TALL = 1.5
TOO_WIDE = 2.5
TAIL_SHOWN = 0.15  # of the middle's width, on each side
LEAST_GAIN = 1.2  # in height or width, without which nothing is worth hiding

Zoom = Literal["always", "if needed", "never"]


def plot_effect(
    curve: Curve, level: float, ax: "Canvas", zoom: Zoom, labels: Mapping[str, str] | None = None
) -> "Axes":
    """`zoom` says when the axes suit the middle of the data. `labels` replace columns' names."""
    region, facts, labels = curve.region, curve.record.facts, labels or {}
    points = region.cross(None if region.along is None else region.support_grid()[:, region.along])
    outcome, *called = (labels.get(name, name) for name in (facts.outcome, *region.names))
    label = f"Effect of {facts.treatment} on {outcome}{among(facts)}"
    label += ", as a ratio" if curve.ratio else ", less its mean" if curve.centred else ""
    table = curve.table(points, level)
    window = _window(table)
    if region.along is None:
        label = textwrap.fill(label, 70) + ("\nA full-width line has no limits." if window else "")
        height = max(2.5, 1.5 + 0.35 * len(table))
        ax = _canvas(ax, label, textwrap.fill(", ".join(called), 30), height)
        ends = dict(zip((-np.inf, np.inf), window or ()))
        _groups(ax, table.replace(ends), region.names, level)
        _effect_axis(ax, "x", curve.ratio, window)
        return ax

    axis = region.axes[region.along]
    ax = _canvas(ax, called[region.along], textwrap.fill(label, 44), height=4.3)
    notes = []
    if len(percentiles := region.percentiles()):
        places, ties = np.unique(percentiles, return_counts=True)
        heights, floor = (0.02 * np.sqrt(ties)).clip(max=0.08), ax.get_xaxis_transform()
        ax.vlines(axis.decode(places), 0, heights, "0.3", linewidth=0.7, transform=floor)
        notes.append("Ticks mark the percentiles of the data.")
    _curves(ax, table, axis.name, [name for name in region.names if name != axis.name], level)
    _effect_axis(ax, "y", curve.ratio, window)
    if window:
        notes.append("In the hatching, the instrument may be too weak to give the band limits.")
    elif zoom != "never":
        notes += _suit_the_middle(ax, curve, table, points[:, region.along], zoom == "always")
    if not region.whole:
        notes.append(f"The band holds for {region.description}.")
    if notes:
        below: dict[str, Any] = {"xycoords": ax.xaxis.label, "textcoords": "offset points"}
        style: dict[str, Any] = {"ha": "center", "va": "top", "fontsize": "small", "color": "0.3"}
        width = max(40, int(18 * ax.bbox.width / ax.figure.dpi))  # characters that fit
        words = literal(textwrap.fill(" ".join(notes), width))
        ax.annotate(words, (0.5, 0), (0, -4), **below, **style)
    return ax


def _window(table: pd.DataFrame) -> tuple[float, float] | None:
    """If a band is unbounded, choose limits for the effect's axis."""
    if np.isfinite(table["band_upper"]).all():
        return None
    # A band flares without limit on its way to being unbounded, so the most precise half decides.
    precise = table[table["std_error"] <= table["std_error"].median()]
    reach = 4 * precise["std_error"]
    ends = np.r_[0, precise["estimate"] - reach, precise["estimate"] + reach]
    return ends.min() - np.ptp(ends) / 4, ends.max() + np.ptp(ends) / 4


def _curves(ax: "Axes", table: pd.DataFrame, along: str, others: list[str], level: float) -> None:
    band = f"{100 * level:g}% uniform band"
    slices = table.groupby(others, sort=False) if others else [((), table)]
    for (values, part), colour in zip(slices, cycle(COLOURS)):
        x, name = part[along], literal(show_point(dict(zip(others, values)), others))
        # With no interval the estimate means little, and leaps between the infinities.
        estimate = part["estimate"].where(np.isfinite(part["upper"]))
        ax.plot(x, estimate, color=colour, linewidth=2, label=name or "Estimate")
        shade: dict[str, Any] = {"color": colour, "linewidth": 0}
        if not others:
            pointwise = f"{100 * level:g}% pointwise interval"
            ax.fill_between(x, part["lower"], part["upper"], alpha=0.3, label=pointwise, **shade)
        named = None if others else band
        ax.fill_between(x, part["band_lower"], part["band_upper"], alpha=0.14, label=named, **shade)
        if (unbounded := np.isinf(part["band_upper"])).any():
            hatched: Any = {"hatch": "//", "facecolor": "none", "edgecolor": colour, "alpha": 0.25}
            ax.fill_between(x, 0, 1, unbounded, transform=ax.get_xaxis_transform(), **hatched)
    # The padding keeps the legend clear of the ticks that mark the data.
    title, framed = f"Shaded: {band}" if others else None, np.isinf(table["band_upper"]).any()
    ax.legend(frameon=framed, title=title, borderaxespad=1.2)
    if table[along].dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _suit_the_middle(
    ax: "Axes", curve: Curve, table: pd.DataFrame, x: np.ndarray, always: bool
) -> list[str]:
    """Keep a thin tail from setting the scale, and say what is then out of sight."""
    region = curve.region
    if region.along is None or (middle := region.middle()) is None:
        return []
    (low, high), words = middle
    band = table[["band_lower", "band_upper"]].to_numpy()
    heights = np.log(band) if curve.ratio else band
    central = np.append(heights[(x >= low) & (x <= high)], 0)
    if len(central) == 1:  # the middle is narrower than the grid's step
        return []
    tall = np.ptp(np.append(heights, 0)) > TOO_TALL * np.ptp(central)
    if not (always or tall or np.ptp(x) > TOO_WIDE * (high - low)):
        return []
    # Show some of each tail, but stop before its band would make the axes too tall.
    axis, tail = region.axes[region.along], TAIL_SHOWN * (high - low)
    room = (TOO_TALL - 1) / 2 * np.ptp(central)
    flared = (heights[:, 0] < central.min() - room) | (heights[:, 1] > central.max() + room)
    beyond = flared | (x < low - tail) | (x > high + tail)
    start = x[beyond & (x < low)].max(initial=-np.inf)
    stop = x[beyond & (x > high)].min(initial=np.inf)
    visible = (x > start) & (x < stop)
    shown = np.append(heights[visible], 0)
    if len(np.unique(x[visible])) < 2:
        return []
    gains = np.ptp(np.append(heights, 0)) / np.ptp(shown), np.ptp(x) / np.ptp(x[visible])
    if max(gains) < LEAST_GAIN:
        return []
    ylim = np.array([shown.min(), shown.max()]) + 0.1 * np.ptp(shown) * np.array([-1, 1])
    xlim = np.array([x[visible].min(), x[visible].max()])
    ax.set(xlim=tuple(axis.decode(xlim)), ylim=np.exp(ylim) if curve.ratio else ylim)
    span = region.span(region.along)
    return [
        f"The axes suit the {words}. Over its whole range, {span}, the band runs from "
        f"{rough(band.min())} to {rough(band.max())}."
    ]


def _groups(ax: "Axes", table: pd.DataFrame, names: list[str], level: float) -> None:
    places, colour = np.arange(len(table)), COLOURS[0]
    joint, alone = (f"{100 * level:g}% {kind} interval" for kind in ("simultaneous", "pointwise"))
    ax.plot(table["estimate"], places, "o", color=colour, zorder=3, label="Estimate")
    ax.hlines(places, table["lower"], table["upper"], colour, linewidth=5, alpha=0.4, label=alone)
    ax.hlines(places, table["band_lower"], table["band_upper"], colour, linewidth=1, label=joint)
    groups = [", ".join(map(str, row)) or "All rows" for row in table[names].to_numpy(object)]
    ax.set_yticks(places, [literal(group) for group in groups])
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize="small")


def _effect_axis(ax: "Axes", which: str, ratio: bool, window: tuple[float, float] | None) -> None:
    """Mark no effect. Label a ratio's axis 0.5, 1, 2, where Matplotlib has powers of ten."""
    from matplotlib import ticker

    axis, line = (ax.xaxis, ax.axvline) if which == "x" else (ax.yaxis, ax.axhline)
    line(int(ratio), **RULE)
    if window:
        ax.set(**{f"{which}lim": window})
    if ratio:
        ax.set(**{f"{which}scale": "log"})
        if (decades := np.ptp(np.log10(axis.get_view_interval()))) < 4:
            plain = ticker.AutoLocator() if decades < 1 else ticker.LogLocator(subs=(1, 2, 5))
            axis.set_major_locator(plain)
        axis.set(major_formatter="{x:g}", minor_locator=ticker.NullLocator())


def plot_balance(record: Record, ax: "Canvas") -> "Axes":
    balance = pd.DataFrame(record.diagnosis.balance).set_index("control")
    worst = np.argsort(balance.abs().max(axis=1).to_numpy(), kind="stable")[-MOST_CONTROLS:]
    shown = balance.iloc[worst]
    control, treated = instrument_arms(record.facts) or ("control", "Treated")
    ax = _canvas(
        ax,
        f"{treated} minus {control} mean (standard deviations)",
        "Control" if len(shown) == len(balance) else f"Least balanced of {len(balance):,} controls",
        height=max(2.5, 1.2 + 0.2 * len(shown)),
    )
    places = np.arange(len(shown))
    ax.axvline(0, **RULE)
    ax.plot(shown["before"], places, "x", color=COLOURS[1], label="Before weighting")
    ax.plot(shown["after"], places, "o", color=COLOURS[0], label="After weighting")
    ax.axvspan(-0.1, 0.1, color="0.93", zorder=0, label="Within 0.1 (well balanced)")
    ax.set_yticks(places, [literal(name) for name in shown.index])
    ax.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), fontsize="small")
    return ax


def plot_overlap(record: Record, ax: "Canvas") -> "Axes":
    overlap = pd.DataFrame(record.diagnosis.overlap)
    named = instrument_arms(record.facts)[::-1]
    event = named[0] if named else "treatment"
    event += " and a recorded outcome" if record.facts.missing_outcomes else ""
    ax = _canvas(ax, f"Fitted probability of {event}", "Share of the arm's rows")
    labels = map(literal, named or ("Treated", "Control"))
    widths = 0.94 * (overlap["to"] - overlap["from"])
    for arm, sign, colour, label in zip(("treated", "control"), (1, -1), COLOURS, labels):
        shares = sign * overlap[arm] / overlap[arm].sum()
        ax.bar(overlap["from"], shares, widths, align="edge", color=colour, label=label)
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * abs(share):g}%")
    ax.axhline(0, **RULE)
    ax.legend(frameon=False)
    return ax


def plot_sensitivity(record: Record, like: Any, ax: "Canvas") -> "Axes":
    """`like` names the observed controls to mark: none, one, or a list of them."""
    analysis = Sensitivity(record)
    names = [] if like is None else like if isinstance(like, list | tuple) else [like]
    marks = {str(name): analysis.benchmark(name) for name in names}
    xlabel = "The missing confounder's share of the treatment's variation"
    ax = _canvas(ax, xlabel, "Its share of the outcome's residual variance", height=4.6)
    value = analysis.robustness_value
    farthest = max(0.025, value, *(max(shares) / 1.5 for shares in marks.values()))
    # The bias has no limit as a share nears one, so stop well short of that where we can.
    reach = min(2 * farthest, (1 + max([value, *map(max, marks.values())])) / 2, 0.999)
    shares = reach * np.linspace(0, 1, 101) ** 2  # dense near the axes, where the contours bend
    bias = analysis.scale * strength(shares[:, None], shares)
    bound = analysis.estimate - np.copysign(bias, analysis.estimate)
    lines = ax.contour(shares, shares, bound, 8, colors="0.55", linewidths=0.8, linestyles="solid")
    ax.clabel(lines, [level for level in lines.levels if level != 0], fmt=number, fontsize="small")
    if bound.min() < 0 < bound.max():
        ax.contour(shares, shares, bound, [0], colors=COLOURS[1], linewidths=2)
    side = "Lower" if analysis.estimate > 0 else "Upper"
    ax.plot([], [], color="0.55", linewidth=0.8, label=f"{side} bound on the average effect")
    ax.plot([], [], color=COLOURS[1], linewidth=2, label="The bound is zero")
    ax.plot(value, value, "o", color=COLOURS[1], label=f"Robustness value, {value:.1%}")
    for (name, (outcome, treatment)), marker in zip(marks.items(), cycle("D^sv")):
        label = literal(f"As strong as {name} (linear yardstick)")
        ax.plot(treatment, outcome, marker, color=COLOURS[0], clip_on=False, label=label)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize="small")
    return ax


def _canvas(ax: "Canvas", xlabel: str, ylabel: str, height: float = 4.0) -> "Axes":
    from matplotlib.figure import Figure  # slow to import, and most fits are never drawn

    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure()
    if isinstance(ax, Figure):
        ax.set(size_inches=(7, height), layout_engine="constrained")
        ax = ax.subplots()
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: str) -> str:
    """Stop Matplotlib from reading dollar signs as mathematics, or hiding a leading underscore."""
    return (f" {text}" if text.startswith("_") else text).replace("$", r"\$")
