# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Performance: how fast is a fit, and how far does it scale?
#
# One CATE fit is hundreds of lasso problems. We time the solver against R's glmnet, and a whole fit
# against DoubleML and against madml's first release, side by side in one run. Then we make the
# machine busy, and grow the data.
#
# By default the notebook shows stored measurements. With `measure = True`, which is what
# `make benchmark` sets, it measures again on `device`, and skips a peer that is not installed. The
# peers are R's `glmnet` (on Debian, `r-cran-glmnet`) and madml's `peers` extra. Measuring needs a
# quiet Unix machine, about 5 GB and a quarter of an hour.

# %% tags=["parameters"]
measure = False
device = "cpu"  # or "cuda"
acic_folder = ""  # the ACIC 2016 data, laid out as for notebook 08; by default, causallib's copy
rehearse = False  # measure on tiny data, only to check that every section runs
peer_replications = 0  # if positive, also measure the coverage of DoubleML's band and of ours
output_dir = "output/performance"

# %%
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib import metadata, util
from itertools import product
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from joblib.externals.loky import ProcessPoolExecutor

import madml
from madml.notebook import data_file, save_figure, use_style
from madml.simulation import PaperDesign
from madml.solver import Calibration, largest_penalty, solve

use_style()

# %% [markdown]
# Each section defines a measurement, and `recorded` either runs it or looks it up. A run keeps its
# finished sections in `unfinished.json` in the output folder, and resumes from there if it was
# interrupted. Delete that file to start afresh.
#
# Every program is warmed up before it is timed. A machine speeds up and slows down, so rivals take
# turns for several rounds, and each gets its median. The largest cases get one round. A ratio is
# the first time in its row over a later one.

# %%
folder, stored = Path(output_dir).resolve(), data_file("performance.json").resolve()
unfinished = folder / "unfinished.json"
results = {} if measure else json.loads(stored.read_text())
if measure:
    folder.mkdir(parents=True, exist_ok=True)
    settings = [device, acic_folder, rehearse, peer_replications]
    earlier = json.loads(unfinished.read_text()) if unfinished.exists() else {}
    if earlier.get("settings") == settings:
        results = earlier["results"]
        print("Resuming after:", ", ".join(results))


def recorded(measurement: Callable[[], list[dict]]) -> pd.DataFrame:
    name, start = measurement.__name__, time.perf_counter()
    if measure and name not in results:
        results[name] = measurement()
        draft = folder / "draft.json"  # so that an interruption cannot leave half a file
        draft.write_text(json.dumps({"settings": settings, "results": results}))
        draft.replace(unfinished)
        print(f"Measured {name} in {time.perf_counter() - start:.0f} s.")
    return pd.DataFrame(results.get(name, []))


def seconds(work: Callable[[], object], repeats: int = 1, warm_up: bool = False) -> float:
    times = []
    for _ in range(warm_up + repeats):
        start = time.perf_counter()
        work()
        if device != "cpu" and "torch" in sys.modules:  # a rival's process does not load it
            sys.modules["torch"].cuda.synchronize()
        times.append(time.perf_counter() - start)
    return float(np.median(times[warm_up:]))


def in_turns(timers: dict[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    rounds = 1 if rehearse else rounds
    times = pd.DataFrame([[timer() for timer in timers.values()] for _ in range(rounds)])
    return {f"{name} (ms)": 1000 * median for name, median in zip(timers, times.median())}


def with_ratios(table: pd.DataFrame) -> pd.DataFrame:
    """Add the first time over each of the others. A skipped peer leaves an empty table."""
    times = [name for name in table if name.endswith("(ms)")]
    ratios = {name.replace("(ms)", "(ratio)"): table[times[0]] / table[name] for name in times[1:]}
    return table.assign(**ratios).round(dict.fromkeys(times, 1) | dict.fromkeys(ratios, 2))


def sized(rows: int, controls: int) -> tuple[int, int]:
    return (min(rows, 400), min(controls, 12)) if rehearse else (rows, controls)


def s1(rows: int, controls: int) -> pd.DataFrame:
    return PaperDesign("S1", *sized(rows, controls)).draw(np.random.default_rng(0))


def run_r(script: str, folder: str | None = None) -> subprocess.CompletedProcess:
    # R copies its matrices often, and runs faster when freed memory is kept for reuse.
    keep_memory = os.environ | {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**32)}
    options = {"cwd": folder, "env": keep_memory, "capture_output": True, "text": True}
    return subprocess.run(["Rscript", "-e", script], **options)


def installed(*packages: str) -> bool:
    missing = [name for name in packages if not util.find_spec(name)]
    if missing:
        print(f"Skipped, for want of {' and '.join(missing)}.")
    return not missing


def hardware() -> list[dict]:
    cpuinfo = Path("/proc/cpuinfo")
    models = cpuinfo.read_text().split("model name")[1:] if cpuinfo.exists() else []
    processor = models[0].split("\n")[0].strip("\t: ") if models else platform.processor()
    found = {"processor": processor, "cores": os.cpu_count(), "threads": torch.get_num_threads()}
    found["device"] = device if device == "cpu" else torch.cuda.get_device_name()
    if HAS_GLMNET:
        found["glmnet"] = run_r('cat(format(packageVersion("glmnet")))').stdout
    packages = filter(util.find_spec, ["torch", "doubleml", "lightgbm"])
    found |= {name: metadata.version(name) for name in packages}
    return [found | ({"rehearsal": True} if rehearse else {})]


HAS_GLMNET = measure and shutil.which("Rscript") and run_r("library(glmnet)").returncode == 0
recorded(hardware)

# %% [markdown]
# ## The solver against glmnet
#
# The batch is what cross-validating one arm needs on design S1: three basis terms, each on five
# training folds and the full sample. Each of those 18 problems is solved at five penalties, down
# to $0.4 \sqrt{500 / n}$ of its $\lambda_{\max}$. The rows are sorted by arm, as in a fit.
# Our time includes building the loss from them.
#
# We time the solver two ways. "In turn" takes one penalty after another with warm starts, as glmnet
# does, and as a fit does so that it can leave a path early. "At once" takes all 90 problems as one
# batch.


# %%
class Batch:
    def __init__(self, rows: int, controls: int) -> None:
        rng = np.random.default_rng(0)
        data = PaperDesign("S1", rows, controls).draw(rng).assign(fold=rng.permutation(rows) % 5)
        data = data.sort_values("d", kind="stable")
        fold, t = data.pop("fold").to_numpy(), data.x.to_numpy() - 1
        raw = data.iloc[:, 2:].to_numpy()
        self.z = np.asfortranarray(np.c_[np.ones(rows), (raw - raw.mean(0)) / raw.std(0)])
        self.d = data.d.to_numpy(copy=True)
        terms = [(1 - t) ** 2, 2 * t * (1 - t), t**2]
        self.w = np.array([p * (fold != held) / rows for p in terms for held in range(6)])
        shares = np.geomspace(1, 0.4 * np.sqrt(500 / rows), 6)[1:, None]
        self.penalties = shares * largest_penalty(self.loss(slice(None))).cpu().numpy()

    def loss(self, problems: slice) -> Calibration:
        z, w = (torch.as_tensor(x, device=device) for x in (self.z, self.w[problems]))
        untreated = int((self.d == 0).sum())
        return Calibration(z[untreated:].T, w[:, untreated:], w[:, :untreated] @ z[:untreated])

    @torch.inference_mode()
    def solve(self, accuracy: float, problems: slice = slice(None)) -> np.ndarray:
        loss, solution, path = self.loss(problems), None, []
        tolerance = accuracy / float(loss.weights.sum(1).max())  # the solver's is relative
        for penalty in torch.as_tensor(self.penalties[:, problems], device=device):
            solution = solve(loss, penalty, solution, tolerance=tolerance)
            path.append(solution.coef)
        return torch.stack(path).cpu().numpy()

    @torch.inference_mode()
    def solve_at_once(self, accuracy: float) -> np.ndarray:
        loss = self.loss(slice(None))
        tolerance = accuracy / float(loss.weights.sum(1).max())
        penalties = torch.as_tensor(self.penalties, device=device).flatten()
        copies = torch.arange(len(penalties), device=device) % len(self.w)
        copied = Calibration(loss.design, loss.weights[copies], loss.linear[copies])
        coef = solve(copied, penalties, tolerance=tolerance).coef
        return coef.unflatten(0, self.penalties.shape).cpu().numpy()

    def violation(self, path: np.ndarray) -> float:
        """Return the worst KKT violation over a path (penalties, problems, regressors)."""
        gradient = (self.w * (1 - self.d - self.d * np.exp(-path @ self.z.T))) @ self.z
        limit = self.penalties[:, :, None] * (np.arange(path.shape[2]) > 0)
        gaps = np.where(path == 0, abs(gradient) - limit, abs(gradient + limit * np.sign(path)))
        return float(gaps.max())


# %% [markdown]
# glmnet solves this loss as a Poisson lasso with response $1 - D$ and a large negative offset on
# the untreated rows. It is timed inside R, without start-up or file reading, and is given only the
# rows with positive weight. It runs on one core, while the solver may use all. We compare at two
# accuracies: whatever glmnet's default threshold gives, and a KKT violation of $10^{-7}$, for which
# glmnet gets the loosest threshold that reaches it. The largest case has only the first, because
# glmnet would take minutes to find the second.

# %%
GLMNET = """
suppressMessages(library(glmnet))
read <- function(name, rows) matrix(readBin(name, "double", file.size(name) / 8), nrow = rows)
z <- read("z", {rows})[, -1]; w <- read("w", {rows}); d <- read("d", {rows})
penalties <- read("penalties", 18)
jobs <- lapply(1:18, function(j) {{
  kept <- w[, j] > 0
  list(x = z[kept, ], y = 1 - d[kept], offset = -25 * (1 - d[kept]), weights = w[kept, j],
       lambda = penalties[j, ] / sum(w[, j]))
}})
solve <- function() lapply(jobs, function(job) glmnet(job$x, job$y, "poisson", job$weights,
  job$offset, lambda = job$lambda, standardize = FALSE, thresh = {threshold}, maxit = 1e7))
fits <- solve()
writeBin(unlist(lapply(fits, function(fit) -as.vector(coef(fit)))), "path")
cat(median(vapply(seq_len({repeats}), function(i) system.time(solve())[["elapsed"]], 0)))
"""
# Rows and controls, then the rounds, and the repeats in a round.
SIZES = [(500, 100, 3, 15), (1000, 100, 3, 15), (5000, 200, 3, 1), (20_000, 500, 1, 1)]
SIZES = [(*sized(500, 100), 1, 1)] if rehearse else SIZES


def glmnet(batch: Batch, threshold: float, repeats: int) -> tuple[float, float]:
    """Return glmnet's KKT violation, and its time in seconds (NaN with no repeats)."""
    with tempfile.TemporaryDirectory() as folder:
        arrays = {"z": batch.z.T, "w": batch.w, "d": batch.d, "penalties": batch.penalties}
        for name, array in arrays.items():
            np.ascontiguousarray(array).tofile(Path(folder) / name)
        run = run_r(GLMNET.format(rows=len(batch.z), threshold=threshold, repeats=repeats), folder)
        run.check_returncode()
        path = np.fromfile(Path(folder) / "path").reshape(18, 5, -1).swapaxes(0, 1)
    return batch.violation(path), float(run.stdout.replace("NA", "nan"))


def against_glmnet() -> list[dict]:
    if not HAS_GLMNET:
        print("Skipped, for want of R's glmnet.")
        return []
    found = []
    for rows, controls, rounds, repeats in SIZES:
        batch = Batch(rows, controls)
        accuracies = {"glmnet's default": (1e-7, max(glmnet(batch, 1e-7, 0)[0], 1e-7))}
        if rows < 20_000:
            thresholds = 10.0 ** -np.arange(8, 20)
            tight = next(x for x in thresholds if glmnet(batch, x, 0)[0] <= 1e-7)
            accuracies["KKT 1e-7"] = tight, 1e-7
        for accuracy, (threshold, goal) in accuracies.items():
            theirs = partial(glmnet, batch, threshold, repeats)
            timers = {"glmnet": lambda run=theirs: run()[1]}
            for name, ours in {"in turn": batch.solve, "at once": batch.solve_at_once}.items():
                assert batch.violation(ours(goal)) <= goal
                timers[name] = partial(seconds, partial(ours, goal), repeats, warm_up=True)
            case = {"accuracy": accuracy, "rows": rows, "controls": controls}
            found.append(case | in_turns(timers, rounds))
    return found


with_ratios(recorded(against_glmnet))

# %% [markdown]
# One large batch spares the cost of launching operations, which matters most on small data. Warm
# starts spare arithmetic, which matters most on large data.
#
# ## Batched, against one problem at a time


# %%
def one_at_a_time(batch: Batch) -> list[np.ndarray]:
    return [batch.solve(1e-7, slice(problem, problem + 1)) for problem in range(18)]


def against_a_loop() -> list[dict]:
    found = []
    for rows, controls, rounds, _ in SIZES:
        batch = Batch(rows, controls)
        timers = {
            "one at a time": partial(seconds, partial(one_at_a_time, batch), warm_up=True),
            "batched": partial(seconds, partial(batch.solve, 1e-7), warm_up=True),
        }
        found.append({"rows": rows, "controls": controls} | in_turns(timers, rounds))
    return found


with_ratios(recorded(against_a_loop))

# %% [markdown]
# ## Many controls, against the first release
#
# From here on, a time covers the whole way from a DataFrame to a CATE with its joint band, and each
# program may use every core. The first release is exported from the repository's history, and each
# version runs in a process of its own. That release had no learner, so the present one gets
# `learner=None`. The data are design S1, with the default basis.

# %%
FIRST_RELEASE = "85c2c97"


@cache
def versions() -> dict[str, Path]:
    """Return the folder to import each version from."""
    present, archive = {"present": Path(madml.__file__).parents[1]}, folder / "first_release.zip"
    command = ["git", "archive", "--output", archive, FIRST_RELEASE, "madml"]
    try:
        subprocess.run(command, cwd=stored.parents[1], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        print(
            f"The first release is left out, because git cannot export commit {FIRST_RELEASE} "
            "here. Use a clone with the full history (`git fetch --unshallow` completes one)."
        )
        return present
    shutil.unpack_archive(archive, folder / "first_release")
    return {"first release": folder / "first_release"} | present


def band(data: pd.DataFrame, **options: object) -> pd.DataFrame:
    roles = {"outcome": "y", "treatment": "d", "by": "x", "controls": list(data.columns[2:])}
    with warnings.catch_warnings(action="ignore"):  # of overlap, which is beside the point here
        return madml.fit(data, **roles, device=device, progress=False, **options).cate()


def process_for(version: str) -> ProcessPoolExecutor:
    """Start a process that has imported this version, and has made a fit with it."""
    source = versions()[version]
    process = ProcessPoolExecutor(1, initializer=lambda: sys.path.insert(0, str(source)))
    assert Path(process.submit(lambda: madml.__file__).result()).is_relative_to(source)
    process.submit(band, s1(500, 10)).result()
    return process


def seconds_in(process: ProcessPoolExecutor, work: Callable[[], object]) -> float:
    return process.submit(seconds, work).result()


def against_the_first_release() -> list[dict]:
    if "first release" not in versions():
        return []
    found = []
    with process_for("first release") as old, process_for("present") as new:
        for rows, controls, rounds in [(500, 100, 7), (20_000, 500, 5), (5000, 2000, 1)]:
            data = s1(rows, controls)
            timers = {
                "first release": partial(seconds_in, old, partial(band, data)),
                "present": partial(seconds_in, new, partial(band, data, learner=None)),
            }
            found.append({"rows": rows, "controls": controls} | in_turns(timers, rounds))
    return found


with_ratios(recorded(against_the_first_release))

# %% [markdown]
# ## Two fits at once
#
# Two processes start the same default fit together, and the time is that of the slower one. A ratio
# of two would be no worse than running them one after the other.


# %%
def slowest(processes: list[ProcessPoolExecutor], data: pd.DataFrame) -> float:
    started = [process.submit(seconds, partial(band, data)) for process in processes]
    return max(future.result() for future in started)


def two_at_once() -> list[dict]:
    cases = {"first release": [(5000, 100, 2)], "present": [(5000, 100, 3), (20_000, 100, 1)]}
    found = []
    for version in versions():
        with process_for(version) as first, process_for(version) as second:
            for rows, controls, rounds in cases[version]:
                data = s1(rows, controls)
                timers = {
                    "two at once": partial(slowest, [first, second], data),
                    "alone": partial(slowest, [first], data),
                }
                case = {"version": version, "rows": rows, "controls": controls}
                found.append(case | in_turns(timers, rounds))
    return found


with_ratios(recorded(two_at_once))

# %% [markdown]
# ## Against DoubleML with lassos
#
# madml runs its defaults, the learner included. DoubleML fits its interactive regression model with
# five-fold cross-fitting, a cross-validated lasso and $\ell_1$ logistic regression (10 penalties
# and 5 folds each), and three quadratic B-splines. It is timed with its folds spread over worker
# processes that are already running, and on the small case also as it comes, without them. Its
# logistic grid leaves out scikit-learn's weakest default penalties, which would make it many times
# slower.


# %%
def lassos() -> tuple:
    from sklearn.linear_model import LassoCV, LogisticRegressionCV

    grid = np.geomspace(0.003, 1, 10)
    return LassoCV(alphas=10, cv=5), LogisticRegressionCV(
        Cs=grid, cv=5, l1_ratios=[1], solver="liblinear", scoring="neg_log_loss"
    )


def doubleml_band(data: pd.DataFrame, learners: Callable[[], tuple], jobs: int = 1) -> np.ndarray:
    from doubleml import DoubleMLData, DoubleMLIRM

    def splines(t: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(np.column_stack([(1 - t) ** 2, 2 * t * (1 - t), t**2]))

    controls, x = pd.get_dummies(data.iloc[:, 2:], dtype=float), data.x.to_numpy()
    scaled = data[["y", "d"]].join((controls - controls.mean()) / controls.std())
    with warnings.catch_warnings(action="ignore"):  # of coming changes, and of trimmed propensities
        model = DoubleMLIRM(DoubleMLData(scaled, "y", "d"), *learners(), n_folds=5)
        curve = model.fit(n_jobs_cv=jobs).cate(splines((x - x.min()) / np.ptp(x)))
        return curve.confint(splines(np.linspace(0, 1, 101)), joint=True).to_numpy()


def against_doubleml() -> list[dict]:
    if not installed("doubleml"):
        return []
    found = []
    for rows, controls, jobs, rounds in [(500, 100, 1, 5), (500, 100, -1, 5), (5000, 200, -1, 1)]:
        data, small = s1(rows, controls), s1(500, 10)
        doubleml_band(small, lassos, jobs)
        band(small)
        timers = {
            "DoubleML": partial(seconds, partial(doubleml_band, data, lassos, jobs)),
            "madml": partial(seconds, partial(band, data)),
        }
        workers = "no" if jobs == 1 else "yes"
        case = {"rows": rows, "controls": controls, "DoubleML's workers": workers}
        found.append(case | in_turns(timers, rounds))
    return found


with_ratios(recorded(against_doubleml))

# %% [markdown]
# ## Against DoubleML with LightGBM, on real covariates
#
# The data are three sets from the 2016 Atlantic Causal Inference Conference competition, each with
# 4,802 rows and 58 covariates. The CATE is a function of the first covariate. DoubleML has 200
# trees of 15 leaves for the outcome, and 100 trees of 7 leaves for the propensity. It is timed with
# the cores given to LightGBM's threads, and with them given to worker processes for the folds.
# madml is first in these rows, so a ratio below one means that it is the faster.


# %%
def acic_sets() -> dict[str, pd.DataFrame]:
    """Return the first, middle and last set; of a folder's, among those with full overlap."""
    if acic_folder:
        source = Path(acic_folder)
        x, outcomes = (pd.read_parquet(source / f"{name}.parquet") for name in ("x", "outcomes"))
        full = pd.read_csv(source / "settings.csv").query("`overlap.trt` == 'full'").setting
        chosen = full.iloc[[0, len(full) // 2, -1]]
        sets = {f"setting {number}": outcomes[outcomes.setting == number] for number in chosen}
    elif installed("causallib"):
        from causallib.datasets import load_acic16

        sets = {}
        for number in (1, 5, 10):
            x, drawn = load_acic16(number, raw=True)
            sets[f"causallib {number}"] = drawn.assign(y=drawn.y1.where(drawn.z == 1, drawn.y0))
    else:
        return {}
    rows, controls = sized(*x.shape)
    x = x.rename(columns={"x_1": "x"}).iloc[:rows, :controls]
    return {
        name: pd.DataFrame({"y": drawn.y.to_numpy(float), "d": drawn.z.to_numpy(int)})[:rows].join(
            x
        )
        for name, drawn in sets.items()
    }


def boosted_band(data: pd.DataFrame, jobs: int) -> np.ndarray:
    from lightgbm import LGBMClassifier, LGBMRegressor

    options = {"verbose": -1, "n_jobs": None if jobs == 1 else 1}
    outcome = LGBMRegressor(n_estimators=200, num_leaves=15, **options)
    propensity = LGBMClassifier(n_estimators=100, num_leaves=7, **options)
    return doubleml_band(data, lambda: (outcome, propensity), jobs)


def against_lightgbm() -> list[dict]:
    found = []
    # LightGBM gets a process of its own, where its threads cannot clash with PyTorch's.
    with ProcessPoolExecutor(1) as process:
        for name, data in acic_sets().items() if installed("doubleml", "lightgbm") else []:
            theirs = {
                label: partial(seconds_in, process, partial(boosted_band, data, jobs))
                for label, jobs in {"DoubleML, threads": 1, "DoubleML, workers": -1}.items()
            }
            timers = {"madml": partial(seconds, partial(band, data))} | theirs
            if not found:
                in_turns(timers, 1)  # to warm up
            found.append({"data": name} | in_turns(timers, 7))
    return found


with_ratios(recorded(against_lightgbm))

# %% [markdown]
# Speed is worthless if the band misses. Notebook 08 compares the two packages' coverage on these
# data. A positive `peer_replications` compares it here too, with lassos, on that many samples of
# 500 rows from each of the paper's designs.


# %%
def band_covers(name: str, number: int) -> list[dict]:
    design = PaperDesign(name, *sized(500, 100))
    data, truth = design.draw(np.random.default_rng([7, number])), design.truth()
    np.random.seed(number)  # noqa: NPY002  DoubleML draws from NumPy's global state
    theirs, ours = doubleml_band(data, lassos), band(data, basis=madml.BSpline(2, 0))
    bands = {
        "DoubleML": (theirs[:, 0], theirs[:, -1], np.linspace(data.x.min(), data.x.max(), 101)),
        "madml": (ours.band_lower, ours.band_upper, ours.x),
    }
    found = []
    for package, (lower, upper, at) in bands.items():
        curve = np.interp(at, truth.at, truth.curve)
        covered, width = np.all((lower <= curve) & (curve <= upper)), np.mean(upper - lower)
        found.append({"design": name, "package": package, "coverage": covered, "width": width})
    return found


def peer_coverage() -> list[dict]:
    jobs = product(["S1", "S2", "S3"], range(peer_replications))
    rows = sum(joblib.Parallel(-1)(joblib.delayed(band_covers)(*job) for job in jobs), [])
    groups = pd.DataFrame(rows).groupby(["design", "package"], as_index=False)
    return groups.agg(
        replications=("coverage", "size"),
        coverage=("coverage", "mean"),
        coverage_se=("coverage", "sem"),
        width=("width", "mean"),
    ).to_dict("records")


if measure and peer_replications and installed("doubleml"):
    print(recorded(peer_coverage).round(3))

# %% [markdown]
# ## Time and memory as the data grow
#
# Each point is one default fit with its band, in a new process. The outcome holds a product of two
# controls, so the learner has something to find. Peak memory is that whole process's resident
# memory: Python, PyTorch and the DataFrame included. On a GPU it omits the device's own.


# %%
def one_large_fit(rows: int, controls: int, knots: int | None) -> dict:
    import resource

    rng = np.random.default_rng(0)
    values = rng.standard_normal((2 + controls, rows))  # filled in place, to spare memory
    values[2] = rng.uniform(1, 2, rows)
    index = values[2] - 1.5 + 0.5 * values[3:7].sum(0)
    values[1] = rng.logistic(size=rows) < index
    values[0] += index + values[1] * values[2] + values[3] * values[4]
    data = pd.DataFrame(values.T, columns=["y", "d", "x", *range(controls - 1)], copy=False)

    elapsed = seconds(partial(band, data, basis=None if knots is None else madml.BSpline(2, knots)))
    peak, status = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, Path("/proc/self/status")
    if status.exists():  # Linux counts kilobytes, and its ru_maxrss inherits the parent's peak
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return {"seconds": elapsed, "peak GB": peak / 1e9, "design GB": 8 * rows * controls / 1e9}


def scaling() -> list[dict]:
    cases = [("rows", n, (n, 100), None) for n in (10**3, 10**4, 10**5, 10**6)]
    cases += [("controls", d, (500, d), None) for d in (100, 1000, 10_000)]
    cases += [("basis terms", 3 + knots, (20_000, 100), knots) for knots in (0, 9, 21)]
    found = []
    for grown, size, shape, knots in cases[::4] if rehearse else cases:
        with process_for("present") as process:
            measured = process.submit(one_large_fit, *sized(*shape), knots).result()
        found.append({"grown": grown, "size": size} | measured)
    return found


growth = recorded(scaling)
growth.round(2)

# %%
held = {"rows": "100 controls", "controls": "500 rows", "basis terms": "20,000 rows, 100 controls"}
figure, axes = plt.subplots(2, 3, figsize=(10, 5), sharex="col", sharey="row")
for (top, bottom), (grown, part) in zip(axes.T, growth.groupby("grown", sort=False)):
    top.loglog(part["size"], part["seconds"], "o-")
    bottom.semilogx(part["size"], part["peak GB"], "o-")
    top.set_title(held[grown])
    bottom.set_xlabel(f"Number of {grown}")
    bottom.set_xticks(part["size"], [f"{size:,}" for size in part["size"]])
    bottom.set_xticks([], minor=True)
axes[0, 0].set_ylabel("Time (s)")
axes[1, 0].set(ylabel="Peak memory (GB)", ylim=(0, None))
_ = save_figure(figure, output_dir, "performance_scaling")

by_rows = growth[growth.grown == "rows"].set_index("size")
if 10**6 in by_rows.index:
    print(
        f"A million rows take {by_rows.seconds[10**6] / by_rows.seconds[10**5]:.1f} times as long "
        f"as 100,000, and {by_rows['peak GB'][10**6]:.1f} GB."
    )

# %% [markdown]
# ## Starting up
#
# Each time is that of a whole new Python process. PyTorch is slow to import, so only fitting should
# load it.


# %%
def start_python(script: str, source: Path) -> bool:
    """Run a script against the version in `source`, and say whether it imported PyTorch."""
    watch = "import atexit, sys; atexit.register(lambda: print('torch' in sys.modules))"
    command, environment = [sys.executable, "-c", f"{watch}\n{script}"], {"PYTHONPATH": str(source)}
    printed = subprocess.check_output(command, cwd=folder, env=os.environ | environment, text=True)
    return printed.split()[-1] == "True"


def starting_up() -> list[dict]:
    data = s1(500, 10)
    data.to_csv(folder / "table.csv", index=False)
    madml.fit(data, outcome="y", treatment="d", by="x", controls=["z1"]).save(folder / "fit.npz")
    scripts = {
        "import madml": "import madml",
        "read a table": "import madml; madml.read_table('table.csv')",
        "load a fit": "import madml; madml.load('fit.npz').cate()",
        "madml --help": "import runpy; sys.argv.append('--help'); "
        "runpy.run_module('madml', run_name='__main__')",
    }
    found = []
    for (version, source), (task, script) in product(versions().items(), scripts.items()):
        if version == "present" or task == "import madml":
            run = partial(start_python, script, source)
            case = {"version": version, "task": task, "imports PyTorch": run()}
            found.append(case | {"seconds": seconds(run, 1 if rehearse else 3)})
    return found


recorded(starting_up).round(2)

# %%
if measure:
    (folder / "performance.json").write_text(json.dumps(results, indent=1) + "\n")
    unfinished.unlink()

# %% [markdown]
# ## Where the speed comes from
#
# A fit's time goes to matrix products, and to many small tensor operations that each have a fixed
# cost to launch. These choices keep both down:
#
# - Rows are sorted by arm and then by $X$, so the rows that one arm has under one B-spline are a
#   slice of the design matrix. Nothing is copied, and rows outside the support cost nothing.
# - A problem leaves the batch when it converges, and leaves its path when held-out loss rises. From
#   300 controls, it leaves before converging if that loss is far above its best and still rising.
# - Hessians cover only each problem's working set. They are built in cache-sized blocks, and in
#   groups of problems that weight the same rows.
# - The search for learned terms ranks its candidates by a rough test in single precision, and keeps
#   that test's denominators from round to round. The exact test scores every knot of a variable at
#   once, and reads only the rows on which the term is not zero.
# - With fewer controls than rows, the bootstrapped score is drawn from its exact normal
#   distribution, in single precision. That costs $n d^2 + B d^2$ for $B$ draws, not $B n d$, and
#   both products skip most of a triangle.
# - From 300 controls, the bootstrap draws only from the tail in which its quantile lies, and leaves
#   out controls whose scores are too small to reach it. It draws until its estimated error is no
#   more than that of $B$ plain draws, which usually takes a few hundred. If the scores are too
#   strongly correlated for that, it makes the $B$ plain draws.
# - Batches are halved until they fit a budget, so working memory does not grow with the basis.
# - Each operation runs on one thread, because threads that share an operation wait for each other
#   by spinning, which is ruinous on a busy machine. A large fit gives whole batches to as many
#   threads as `torch.get_num_threads()` allows, up to eight, and starts with the longest.
# - A default fit reports how far learning moved the estimate, so it also needs the fit on the
#   listed controls. On small data, a second thread makes that one beside the final fit, and
#   before that it shares the matrix products of the search's rough test.
