"""Find numbers that are probably not measurements: codes for a missing answer, and wild values.

A tail that is merely heavy must pass, since incomes and wealth have one.
"""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence

import numpy as np

from madml._columns.kinds import date_text
from madml._columns.table import Table
from madml._errors import Message, data_warning, listing
from madml._reading import LABELS

# 99, 998, 9997, 777, 8888, 999.9 and their kin, with either sign.
CODE = re.compile(r"9+[6-9](\.9+)?|66+|77+|88+|9\.99+")
NINES = re.compile(r"99+(\.9+)?")
NO_ANSWER = re.compile(
    r"refus|know\b|missing|applica|\bniu\b|universe|no (answer|response|data)|non-?response"
    r"|not (ascertained|stated|reported|asked|available|answered|recorded)|declined|skip"
    r"|prefer not|^(dk|na|n/a|iap|unknown)$",
    re.IGNORECASE,
)
DENIAL = re.compile(r"(no|not|non|never|false)\b", re.IGNORECASE)
MOST_WILD = 5  # distinct values that can be wild together
TAIL = 30  # values behind them from which the weight of the tail is judged
CHANCE = 1e-3  # a gap is wild if that tail would leave one so wide less often than this
DESCRIBED = 3  # columns whose values one warning gives
CODED = (
    "That looks like a code for a missing value, and it was used as a number. If it is one, "
    "replace it with NaN."
)
WILD = (
    "So few rows hold most of its variance, and can decide the estimate. Correct them if they are "
    "errors or codes; otherwise compare with a fit without them, or take logs."
)


def check_numbers(table: Table, names: Sequence[Hashable]) -> Iterator[Message]:
    """Check each column that a fit uses as numbers, and yield one warning for each finding."""
    found: dict[str, list[tuple[Hashable, str]]] = {CODED: [], WILD: []}
    for positions, block in table.blocks(names):
        suspect = _screen(block)
        for name, values, flagged in zip(names[positions], block, suspect):
            labels = dict(table.data.attrs.get(LABELS, {}).get(name) or [])
            labels |= {code: word for word, code in table.codes(name).items()}
            if flagged or labels:
                show = date_text if table.kind(name) == "date" else _number_text
                if strays := _stray_values(values, labels, show):
                    advice, what = strays
                    found[advice].append((name, what))
    for advice, findings in found.items():
        # Describe the first few columns in full, and name the others.
        said = [f"Column {name!r} holds {what}." for name, what in findings[:DESCRIBED]]
        if others := listing((repr(name) for name, _ in findings[DESCRIBED:]), 50):
            said.append(f"There are such values in {others} too.")
        if said:
            yield data_warning(" ".join([*said, advice]))


def check_coded_outcome(table: Table, name: Hashable) -> Iterator[Message]:
    """Say which numbers stand behind an outcome's labels, unless they are the obvious 0 and 1."""
    labels = {code: x for x, code in table.codes(name).items() if (table.column(name) == x).any()}
    if labels and (set(labels) != {0, 1} or DENIAL.match(labels[1])):
        key = listing((f"{code:g} = {word!r}" for code, word in sorted(labels.items())), 10)
        yield data_warning(
            f"The outcome {name!r} is used through the codes behind its labels ({key}), so a "
            "positive effect is a move towards the higher codes. For the effect on the chance of "
            "one answer, recode that answer as 1 and the others as 0."
        )


def check_float_identifiers(table: Table, name: Hashable) -> Iterator[Message]:
    values = table.column(name)
    if values.dtype.kind == "f" and np.spacing(largest := values.abs().to_numpy().max()) > 1:
        yield data_warning(
            f"The clusters in {name!r} are floats as large as {largest:.3g}, which cannot hold "
            "every digit, so different identifiers may have merged. Read them as text or whole "
            "numbers."
        )


def _screen(block: np.ndarray) -> np.ndarray:
    """Pass over most columns at the cost of a few sweeps, and sort only those that are left."""
    low, high = block.min(1), block.max(1)
    coded = [_is_code(a) or _is_code(b) for a, b in zip(low.tolist(), high.tolist())]
    squares = block - block.mean(1, keepdims=True)
    squares /= np.maximum(high - low, np.finfo(float).tiny)[:, None]
    squares *= squares
    total = squares.sum(1)
    # A few rows can hold half of the variance only if the largest holds its share of that half.
    return np.array(coded) | (2 * _few(block.shape[1]) * squares.max(1) > total)


def _few(rows: int) -> int:
    return max(MOST_WILD, rows // 100)


def _is_code(value: float) -> bool:
    small = value in (7, 8, 9) or (-9 <= value < 0 and value == int(value))
    return small or CODE.fullmatch(_number_text(abs(value))) is not None


def _number_text(value: float) -> str:
    """Write a number as it was typed, even if single precision has blurred its last digits."""
    return f"{value:.15g}" if value == round(value) else f"{value:.7g}"


def _stray_values(
    column: np.ndarray, labels: Mapping[float, str], show: Callable[[float], str]
) -> tuple[str, str] | None:
    """Return the advice that suits a column's stray values, and a description of them."""
    values, counts = np.unique(column, return_counts=True)
    codes = _labelled_codes(values, labels)
    if show is _number_text:
        codes |= _high_codes(values, counts) | _high_codes(-values[::-1], counts[::-1], -1)[::-1]
        codes |= _negative_codes(values, counts)
    stray = codes if codes.any() else _wild(values, counts)
    if not stray.any():
        return None
    found = listing(
        f"{show(value)}{f' = {labels[value]!r}' if value in labels else ''} "
        f"in {count:,} row{'s' * (count > 1)}"
        for value, count in zip(values[stray].tolist(), counts[stray].tolist())
    )
    rest = values[~stray]
    others = f", while the rest run from {show(rest[0])} to {show(rest[-1])}" if len(rest) else ""
    return CODED if codes.any() else WILD, f"{found}{others}"


def _labelled_codes(values: np.ndarray, labels: Mapping[float, str]) -> np.ndarray:
    """Go by a label's words or, in any language, by its place outside the unlabelled numbers."""
    codes = np.isin(values, [code for code, word in labels.items() if NO_ANSWER.search(word)])
    labelled = np.isin(values, list(labels))
    plain = values[~labelled]
    if labelled.any() and len(plain) > 1:
        beyond = values > plain[-1] + max(2, (plain[-1] - plain[0]) / 4)
        codes |= labelled & (beyond | ((values < 0) & (plain[0] >= 0) & (len(plain) > 5)))
    return codes


def _high_codes(values: np.ndarray, counts: np.ndarray, sign: int = 1) -> np.ndarray:
    """Find codes at the top of the sorted values, set apart from the rest by a gap."""
    codes = np.zeros(len(values), dtype=bool)
    lowest = next((value for value in values.tolist() if value >= 0 or not _is_code(value)), 0)
    for first in range(len(values) - 1, 1, -1):
        value, below = float(values[first]), float(values[first - 1])
        if value <= 0 or not _is_code(sign * value):
            break
        gap, span, text = value - below, below - lowest, _number_text(value)
        repeated = counts[first:].sum() >= 3
        if not CODE.fullmatch(text):  # one digit, above a short scale such as 1 to 5
            scale = values[:first]
            is_scale = sign > 0 and below <= 5 and (np.diff(scale) == 1).all()
            apart = is_scale and gap >= 3 and counts[first:].sum() >= max(3, counts.sum() / 200)
        elif NINES.fullmatch(text):
            heaped = repeated and counts[first] > counts[first - 1]
            apart = gap > span or (repeated and gap > span / 4) or (heaped and value > 9_000)
        else:
            apart = repeated and gap > span / 2
        codes[first:] |= apart
    return codes


def _negative_codes(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Find -1 to -9 below an amount that is otherwise never negative, and does not lead to them."""
    negative = values < 0
    rest = values[~negative]
    if len(rest) < 2 or not negative.any() or not all(map(_is_code, values[negative].tolist())):
        return np.zeros(len(values), dtype=bool)
    step = np.median(np.diff(rest))
    gap = rest[0] - values[negative][-1]
    continues = step == 1 and gap <= 2 if len(rest) >= 10 else gap <= 3 * step
    return negative & (not continues and counts[negative].max() >= 3)


def _wild(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Find a few rows that hold most of the variance, far beyond what the tail would lead to."""
    wild = np.zeros(len(values), dtype=bool)
    median = values[np.searchsorted(counts.cumsum(), counts.sum() / 2)]
    distance = np.abs(values - median) / np.ptp(values) if len(values) > 2 else np.zeros(1)
    ranked = np.argsort(-distance)[: np.count_nonzero(distance)]
    total = counts[ranked] @ distance[ranked] ** 2
    for size in range(1, min(MOST_WILD + 1, len(ranked))):
        top, tail = ranked[:size], np.log(distance[ranked[size : size + TAIL + 1]])
        share = counts[top] @ distance[top] ** 2 / total
        gap = np.log(distance[top[-1]]) - tail[0]
        if counts[top].sum() > _few(counts.sum()) or share < 0.5 or gap < np.log(4):
            continue
        # In a Pareto tail, rank times the gap between logs is exponential, at every rank.
        behind = -np.diff(tail) @ np.arange(size + 1, size + len(tail))
        chance = (1 + size * gap / behind) ** (1 - len(tail)) if behind > 0 else 1
        no_tail = len(tail) < 10 and share > 0.99  # as behind a dummy or a short scale
        wild[top] |= chance < CHANCE or no_tail
    return wild
