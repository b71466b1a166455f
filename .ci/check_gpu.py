"""Check that a GPU gives the CPU's results, and time both. `make check-gpu` runs this."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import torch

import madml
from madml.simulation import PaperDesign
from madml.solver import Calibration, largest_penalty, solve

# A check takes the data and a device. It returns numbers, and the error allowed in each.
Check = Callable[[pd.DataFrame, str], tuple[np.ndarray, np.ndarray | float]]


def solver(data: pd.DataFrame, device: str) -> tuple[np.ndarray, float]:
    """Solve a propensity lasso under 18 random weightings, as one batch."""
    controls = data.drop(columns=["y", "d"])
    controls = torch.tensor(((controls - controls.mean()) / controls.std()).to_numpy())
    weights = np.random.default_rng(0).random((18, len(data))) / len(data)
    loss = Calibration.from_data(controls.to(device), data.d, weights)
    solution = solve(loss, 0.5 * largest_penalty(loss))
    if not solution.converged.all():
        raise RuntimeError(f"the solver did not converge on {device}")
    return solution.coef.cpu().numpy(), 1e-5


def curve(data: pd.DataFrame, device: str, **options: str) -> tuple[np.ndarray, np.ndarray]:
    roles = {"outcome": "y", "treatment": "d", "by": "x", "controls": list(data.columns[2:])}
    with warnings.catch_warnings(action="ignore", category=madml.OverlapWarning):
        table = madml.fit(data, **roles, device=device, progress=False, **options).cate()
    numbers = table[["estimate", "std_error", "band_lower", "band_upper"]].to_numpy()
    return numbers, 0.01 * table[["std_error"]].to_numpy()


CHECKS: dict[str, Check] = {
    "The solver": solver,
    'method="paper"': partial(curve, method="paper"),
    "The default": curve,
}


def compare(check: Check, data: pd.DataFrame, device: str) -> tuple[bool, str]:
    """Return whether the two devices agree, and a line that says how closely and how fast."""
    results, seconds = [], []
    for place in ("cpu", device):
        check(data, place)  # a first run pays for loading code, above all on a GPU
        start = time.perf_counter()
        results.append(check(data, place))  # its copy to NumPy waits for the GPU to finish
        seconds.append(time.perf_counter() - start)
    (expected, allowed), (found, _) = results
    share = np.max(np.abs(found - expected) / allowed)
    times = f"cpu {seconds[0]:.3f} s, {device} {seconds[1]:.3f} s"
    return bool(share <= 1), f"{times}. The largest difference is {share:.2g} of what is allowed."


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cuda (the default), cuda:1, or cpu")
    parser.add_argument("--rows", type=int, default=20_000, help="20,000 by default")
    parser.add_argument("--controls", type=int, default=200, help="200 by default")
    options = parser.parse_args(arguments)
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        remedy = "Check the card's driver" if torch.version.cuda else "Install a CUDA build of it"
        sys.exit(
            f"Nothing was checked, because PyTorch {torch.__version__} sees no GPU. {remedy}, or "
            "rehearse with --device cpu. madml itself needs no GPU."
        )
    try:
        data = PaperDesign("S1", options.rows, options.controls).draw(np.random.default_rng(0))
    except madml.InputError as error:
        parser.error(str(error))
    print(f"PyTorch {torch.__version__}, {options.rows:,} rows, {options.controls:,} controls")
    failed = []
    for name, check in CHECKS.items():
        try:
            agrees, line = compare(check, data, options.device)
        except Exception as error:  # the other checks are still worth seeing
            agrees, line = False, f"{type(error).__name__}: {error}"
        print(f"{name} {'agrees' if agrees else 'FAILS'}: {line}", flush=True)
        if not agrees:
            failed.append(name)
    if failed:
        sys.exit(f'Failed: {", ".join(failed)}. Pass device="cpu" to madml.fit on this machine.')


if __name__ == "__main__":
    main()
