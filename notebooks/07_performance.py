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
# An analysis is seldom one fit. We try another variable, drop some doubtful rows, or simulate a
# design a thousand times, and so the time of a fit decides how much checking gets done. This
# notebook asks three questions.
#
# 1. Is a whole fit faster than the usual alternative, the DoubleML package?
# 2. How do time and memory grow with the rows, the controls and the basis terms?
# 3. How long does the paper's estimator take, and is [its batched solver](02_first_stage.ipynb)
#    faster than the standard one, R's glmnet?
#
# The notebook shows stored measurements, and every figure in it is printed from them. They were
# made on a CPU. madml also has a path for CUDA graphics cards, but **it is untried on hardware**.
# [One command](../docs/install.md#checking-a-gpu) checks and times it on yours.
#
# With `measure = True`, which is what `make benchmark` sets, the notebook measures again on
# `device`, and skips a peer that is not installed. The peers are R's `glmnet` (on Debian,
# `r-cran-glmnet`) and madml's `peers` extra. Measuring needs a quiet Unix machine and about 8 GB.

# %% tags=["hide-input"]
names_at_start = set(globals())

# %% tags=["parameters"]
measure = False
device = "cpu"  # or "cuda"
acic_folder = ""  # the ACIC 2016 data, laid out as for notebook 08; by default, causallib's copy
rehearse = False  # measure on tiny data, only to check that every section runs
peer_replications = 0  # if positive, also measure the coverage of DoubleML's band and of ours
keep_solver_times = False  # reuse the solver's stored times, if made on this hardware
output_dir = "output/performance"

# %% tags=["hide-input"]
# papermill only warns of a misspelt parameter, and would run on with the default. We stop instead.
PARAMETERS = """measure device acic_folder rehearse peer_replications keep_solver_times
output_dir"""
known = names_at_start | {"names_at_start", "PARAMETERS", *PARAMETERS.split()}
unknown = [name for name in list(globals()) if name not in known | {"known"} and name[0] != "_"]
# A second run of the cell, in a live session, sees the notebook's own variables.
if unknown and "unknown" not in unknown:
    raise ValueError(f"Unknown parameters {unknown}. Choose from: {' '.join(PARAMETERS.split())}.")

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
from functools import partial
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
from madml.notebook import COLOURS, data_file, save_figure, use_style
from madml.simulation import PaperDesign
from madml.solver import Calibration, largest_penalty, solve

use_style()

# %% [markdown]
# ## How to time a program fairly
#
# A stopwatch is easy to fool, so we keep to three rules.
#
# - **Warm up.** A first call pays for loading code and starting workers, so we do not time it.
# - **Take turns.** A machine speeds up and slows down. Rivals therefore alternate for several
#   rounds, and each gets its median. Some large cases get one round.
# - **Time the whole job.** A fit's time runs from a DataFrame to a curve with its uniform band.
#
# Even so, times wander from run to run. Trust a ratio within one table more than a time, and do not
# make much of a difference of a tenth.


# %%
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


# %%
def band(data: pd.DataFrame, **options: object) -> pd.DataFrame:
    roles = {"outcome": "y", "treatment": "d", "by": "x", "controls": list(data.columns[2:])}
    with warnings.catch_warnings(action="ignore"):  # of overlap, which is beside the point here
        return madml.fit(data, **roles, device=device, progress=False, **options).cate()


# %% [markdown]
# Each section below defines a measurement, and `recorded` either runs it or looks it up by name. A
# run keeps its finished sections in `unfinished.json` in the output folder, and resumes from there
# if it was interrupted. Delete that file to start afresh. The first section notes the hardware,
# and the version of madml that was timed, which may be older than this one.

# %% tags=["hide-input"]
folder, stored = Path(output_dir).resolve(), data_file("performance.json").resolve()
unfinished = folder / "unfinished.json"
results = {} if measure else json.loads(stored.read_text())
if measure:
    folder.mkdir(parents=True, exist_ok=True)
    settings = [device, acic_folder, rehearse, peer_replications, keep_solver_times]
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


def times(table: pd.DataFrame) -> pd.DataFrame:
    return table.round({name: 1 for name in table if name.endswith("(ms)")})


def sized(rows: int, controls: int) -> tuple[int, int]:
    return (min(rows, 400), min(controls, 12)) if rehearse else (rows, controls)


def s1(rows: int, controls: int) -> pd.DataFrame:
    return PaperDesign("S1", *sized(rows, controls)).draw(np.random.default_rng(0))


def process_on(cores: int | None = None) -> ProcessPoolExecutor:
    """Start a process that may use this many cores. Only Linux can hold a program to them."""
    options = {}
    if cores and hasattr(os, "sched_setaffinity"):
        chosen = sorted(os.sched_getaffinity(0))[:cores]
        options = {"initializer": os.sched_setaffinity, "initargs": (0, chosen)}
    if cores == 1:
        libraries = ("OMP", "OPENBLAS", "MKL")
        options["env"] = {f"{library}_NUM_THREADS": "1" for library in libraries}
    return ProcessPoolExecutor(1, **options)


def seconds_in(process: ProcessPoolExecutor, work: Callable[[], object]) -> float:
    return process.submit(seconds, work).result()


# %% tags=["hide-input"]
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
    found["madml"] = madml.__version__
    if HAS_GLMNET:
        found["glmnet"] = run_r('cat(format(packageVersion("glmnet")))').stdout
    packages = filter(util.find_spec, ["torch", "doubleml", "lightgbm", "statsmodels"])
    found |= {name: metadata.version(name) for name in packages}
    return [found | ({"rehearsal": True} if rehearse else {})]


HAS_GLMNET = measure and shutil.which("Rscript") and run_r("library(glmnet)").returncode == 0
machine = recorded(hardware)
if measure and keep_solver_times and not rehearse:
    before = json.loads(stored.read_text())
    then, now = before["hardware"][0], results["hardware"][0]
    if all(then[key] == now[key] for key in ("processor", "cores", "threads", "device", "torch")):
        results |= {name: before[name] for name in ("against_glmnet", "against_a_loop")}
        now["glmnet"] = then.get("glmnet")
        print("The solver's stored times are kept.")
    else:
        print("The solver's stored times are from another set-up, so they are not kept.")
machine

# %% [markdown]
# ## A whole fit against DoubleML
#
# DoubleML builds the same kind of signal as madml, and regresses it on a basis too. It differs in
# the first stage, where it *cross-fits*: it splits the rows into five folds, and predicts each fold
# from models fitted on the other four. With a propensity and two outcome models, that makes 15
# fits, each of which may be cross-validated in turn. madml's default searches for its controls
# once, on all the rows. So we should expect it to be faster, because it does less.
#
# ### With lassos
#
# The data are the paper's design S1. DoubleML has a cross-validated lasso and $\ell_1$ logistic
# regression (10 penalties and 5 folds each), and three quadratic B-splines. Its logistic grid
# leaves out scikit-learn's weakest default penalties, which would make it many times slower. It is
# timed with its folds spread over worker processes that are already running, and on the small case
# also as it comes, without them. madml runs its defaults.


# %% tags=["hide-input"]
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


with_lassos = recorded(against_doubleml)
times(with_lassos)

# %% tags=["hide-input"]
for case in with_lassos.to_dict("records"):
    workers = "with" if case["DoubleML's workers"] == "yes" else "without"
    print(
        f"At {case['rows']:,} rows by {case['controls']} controls, DoubleML {workers} workers "
        f"takes {case['DoubleML (ms)'] / case['madml (ms)']:.1f} times as long as madml."
    )

# %% [markdown]
# ### With boosted trees, on real controls
#
# Real outcomes are not linear in the controls, so in practice DoubleML is often given *boosted
# trees*. LightGBM, which grows them in compiled code, is the harder rival. Here it has 200 trees of
# 15 leaves for the outcome, and 100 trees of 7 leaves for the propensity.
#
# The data are three sets from the 2016 Atlantic Causal Inference Conference competition, each with
# 4,802 rows and 58 controls. The curve is a function of the first control. Each program runs in a
# process of its own, held first to one core and then to two. DoubleML can give a second core to
# LightGBM's threads, or to worker processes for the folds. We time both, and compare with the
# faster.


# %% tags=["hide-input"]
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
    sets, found = acic_sets() if installed("doubleml", "lightgbm") else {}, []
    for cores, ways in {1: {"threads": 1}, 2: {"threads": 1, "workers": -1}}.items():
        # Apart, LightGBM's threads cannot clash with PyTorch's.
        with process_on(cores) as ours, process_on(cores) as theirs:
            for number, (name, data) in enumerate(sets.items()):
                timers = {"madml": partial(seconds_in, ours, partial(band, data))}
                for way, jobs in ways.items():
                    work = partial(boosted_band, data, jobs)
                    timers[f"DoubleML, {way}"] = partial(seconds_in, theirs, work)
                if number == 0:
                    in_turns(timers, 1)  # to warm up
                found.append({"data": name, "cores": cores} | in_turns(timers, 7))
    return found


with_trees = recorded(against_lightgbm)
times(with_trees).astype(object).fillna("")

# %% tags=["hide-input"]
if len(with_trees):
    with_trees["rival"] = with_trees.filter(like="DoubleML").min(axis=1)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3), sharex=True, sharey=True)
    for ax, (cores, part) in zip(axes, with_trees.groupby("cores")):
        places, title = np.arange(len(part)), "one core" if cores == 1 else "two cores"
        ax.barh(places - 0.2, part["madml (ms)"] / 1000, 0.38, color=COLOURS[0])
        ax.barh(places + 0.2, part.rival / 1000, 0.38, color=COLOURS[3])
        ax.set(title=f"On {title}", xlabel="Time for a curve and its band (s)")
        ax.set_yticks(places, part.data)
        ratio = part.rival / part["madml (ms)"]
        print(f"On {title}, DoubleML takes {ratio.min():.1f} to {ratio.max():.1f} times as long.")
    ax.invert_yaxis()
    figure.legend(
        ax.containers, ["madml", "DoubleML with LightGBM"], loc="outside upper center", ncols=2
    )
    _ = save_figure(figure, output_dir, "performance_peers")

# %% [markdown]
# Speed is worthless if the band misses. [Notebook 08](08_real_data.ipynb) compares the two
# packages' coverage on these data. A positive `peer_replications` compares it here too, with
# lassos, on that many samples of 500 rows from each of the paper's designs.


# %% tags=["hide-input"]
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
# ## How a fit grows
#
# ### More rows
#
# A fit has a fixed cost $a$, for the many small calls that it makes whatever the data's size. It
# also reads each of the $n$ rows a number of times, at a cost of $b$ a row. So we expect
#
# $$\text{time} \approx a + b n.$$
#
# On logarithmic axes that is flat while $a$ dominates, and then a line of slope one. A steeper line
# would mean that some step grows faster than the data, or that they no longer fit the processor's
# fast memory, its *cache*.
#
# Each point has 100 controls, and runs in a new process. The outcome holds a product of two
# controls, so the search has something to find. The effect is either a straight line, or a wave
# with a narrow bump, which draws more knots as the rows grow. There are two yardsticks. One is the
# regression that an economist would run first: statsmodels' least squares on every control, with
# robust standard errors. The other is the product $Z'Z$ alone, which is about the least that any
# regression on all the controls must do.
#
# Peak memory is that of the whole process: Python, its libraries and the DataFrame included. On a
# GPU it omits the device's own.


# %% tags=["hide-input"]
def regression(data: pd.DataFrame) -> pd.Series:
    import statsmodels.api as sm

    return sm.OLS(data.y, sm.add_constant(data.iloc[:, 1:])).fit(cov_type="HC1").bse


def gram(data: pd.DataFrame) -> np.ndarray:
    z = data.iloc[:, 2:].to_numpy()
    return z.T @ z


JOBS = {"straight": band, "bending": band, "statsmodels": regression, "Z'Z": gram}


def one_large_job(job: str, rows: int, controls: int) -> dict:
    import resource

    rng = np.random.default_rng(0)
    values = rng.standard_normal((2 + controls, rows))  # filled in place, to spare memory
    values[2] = x = rng.random(rows)
    index = x - 0.5 + 0.5 * values[3:7].sum(0)
    values[1] = rng.logistic(size=rows) < index
    effect = np.sin(14 * x) + 2 * np.exp(-(((x - 0.6) / 0.02) ** 2)) if job == "bending" else 1 + x
    values[0] += index + values[1] * effect + values[3] * values[4]
    data = pd.DataFrame(values.T, columns=["y", "d", "x", *range(controls - 1)], copy=False)

    JOBS[job](s1(500, 10))  # to warm up
    elapsed = seconds(partial(JOBS[job], data))
    peak, status = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, Path("/proc/self/status")
    if status.exists():  # Linux counts kilobytes, and its ru_maxrss inherits the parent's peak
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return {"job": job, "rows": rows, "seconds": elapsed, "peak GB": peak / 1e9}


def more_rows() -> list[dict]:
    sizes = (400, 800) if rehearse else (10**3, 10**4, 10**5, 10**6)
    jobs = [job for job in JOBS if job != "statsmodels" or installed(job)]
    found = []
    for rows, _, job in product(sizes, range(1 if rehearse else 3), jobs):
        with process_on() as process:
            found.append(process.submit(one_large_job, job, rows, sized(rows, 100)[1]).result())
    medians = pd.DataFrame(found).groupby(["job", "rows"], sort=False, as_index=False).median()
    return medians.to_dict("records")


by_job = recorded(more_rows).set_index(["job", "rows"])
by_job.unstack("job").round(2)

# %% tags=["hide-input"]
growth = by_job.xs("straight")
smaller, larger = growth.index[-2:]
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), sharex=True)
LABELS = {"straight": "madml, a straight effect", "bending": "madml, a bending effect"}
for (job, part), style in zip(by_job.groupby("job", sort=False), ("o-", "s-", "^--", "v--")):
    left.loglog(part.seconds.droplevel("job"), style, label=LABELS.get(job, job))
    right.semilogx(part["peak GB"].droplevel("job"), style)
for ax, label in {left: "Time (s)", right: "Peak memory (GB)"}.items():
    ax.set(xlabel="Number of rows", ylabel=label)
    ax.set_xticks(growth.index, [f"{rows:,}" for rows in growth.index])
    ax.set_xticks([], minor=True)
figure.legend(*left.get_legend_handles_labels(), loc="outside upper center", ncols=4)
_ = save_figure(figure, output_dir, "performance_scaling")

# %% tags=["hide-input"]
largest = by_job.xs(larger, level="rows")
for job in LABELS:
    time_ratio, memory_ratio = largest.loc[job] / by_job.loc[job, smaller]
    print(
        f"With a {job} effect, {larger:,} rows take {time_ratio:.1f} times the time and "
        f"{memory_ratio:.1f} times the memory of {smaller:,}."
    )
for job, ratio in (largest.seconds / largest.seconds["straight"]).drop("straight").items():
    print(f"At {larger:,} rows, {LABELS.get(job, job)}: {ratio:.2f} of the straight fit's time.")

# %% [markdown]
# On the left, the flat start of madml's lines is work that does not grow with the rows. On the
# right, the starting height is Python and its libraries. What is added to it are the data, and the
# copies that a fit makes of them.
#
# A bending effect costs more because the models are fitted a second time, once the knots are added.
# The number of knots itself matters little. A B-spline is zero outside a few knots and the rows are
# sorted, so each block of rows holds only the few terms that are not zero in it. The one array of
# every term by every row is the curve's influence, and that is built only when a band asks for it.
#
# ### More controls
#
# A regression on all $d$ controls would need the product of every pair, at a cost of $n d^2$, so
# ten times the controls would take a hundred times as long. A search that adds a few controls needs
# only each one's product with the current errors, at a cost of $n d$ a round. Here is S1 with 5,000
# rows. `learner=None` searches the listed controls alone, and builds no features from them.


# %% tags=["hide-input"]
def more_controls() -> list[dict]:
    band(s1(500, 10))  # to warm up
    found = []
    for controls, rounds in [(200, 3), (2000, 1)]:
        data = s1(5000, controls)
        timers = {
            "default": partial(seconds, partial(band, data)),
            "learner=None": partial(seconds, partial(band, data, learner=None)),
        }
        found.append({"rows": 5000, "controls": controls} | in_turns(timers, rounds))
    return found


wide = recorded(more_controls)
narrowest, widest = wide["default (ms)"]
print(f"Ten times the controls take {widest / narrowest:.1f} times as long.")
times(wide)

# %% [markdown]
# ### More basis terms
#
# A curve with sharp bends needs many terms, and each term has its own adjustment in the first
# stage. Yet five times the terms need not cost five times as much. The search for controls serves
# them all, and a B-spline is zero outside a part of the range that shrinks as terms are added.
# These fits have 5,000 rows and 100 controls.


# %% tags=["hide-input"]
def more_terms() -> list[dict]:
    data = s1(5000, 100)
    # Quadratic B-splines have three more terms than knots.
    bases = {f"{terms} terms": madml.BSpline(2, terms - 3) for terms in (6, 30)}
    if rehearse:
        data = PaperDesign("S1", 2000, 8).draw(np.random.default_rng(0))  # enough rows for 30
    timers = {name: partial(seconds, partial(band, data, basis=x)) for name, x in bases.items()}
    in_turns(timers, 1)  # to warm up
    return [{"rows": 5000, "controls": 100} | in_turns(timers, 7)]


terms = recorded(more_terms)
ratio = terms["30 terms (ms)"].item() / terms["6 terms (ms)"].item()
print(f"Five times the terms take {ratio:.1f} times as long.")
times(terms)

# %% [markdown]
# ### Two fits at once
#
# Numerical libraries split each operation among threads, which wait for each other by spinning in a
# loop. That is quick on an idle machine. But if another program takes a core, every small operation
# waits for a thread that is not running, and two fits together can take far longer than one after
# the other. madml therefore runs each operation on one thread.
#
# Here two processes start the same default fit together, and the time is that of the slower. A
# ratio of one means that neither noticed the other. Two is no better than taking turns.


# %% tags=["hide-input"]
def slowest(processes: list[ProcessPoolExecutor], data: pd.DataFrame) -> float:
    started = [process.submit(seconds, partial(band, data)) for process in processes]
    return max(future.result() for future in started)


def two_at_once() -> list[dict]:
    found = []
    with process_on() as first, process_on() as second:
        slowest([first, second], s1(500, 10))  # to warm up
        for rows, controls in [(5000, 100), (20_000, 100)]:
            data = s1(rows, controls)
            timers = {
                "two at once": partial(slowest, [first, second], data),
                "alone": partial(slowest, [first], data),
            }
            found.append({"rows": rows, "controls": controls} | in_turns(timers, 7))
    return found


busy = recorded(two_at_once)
times(busy).assign(ratio=(busy["two at once (ms)"] / busy["alone (ms)"]).round(2))

# %% [markdown]
# ### Reading a file
#
# `read_table` checks a text file for much that pandas takes on trust, such as its decimal mark and
# any titles above the header. A clean file passes those checks quickly, and is then read by Arrow.


# %% tags=["hide-input"]
def reading() -> list[dict]:
    with tempfile.TemporaryDirectory() as place:
        data, file = s1(200_000, 18), Path(place) / "clean.csv"
        data.round(6).to_csv(file, index=False)
        readers = {"pandas": pd.read_csv, "read_table": madml.read_table}
        timers = {name: partial(seconds, partial(read, file)) for name, read in readers.items()}
        return [dict(zip(("rows", "columns"), data.shape)) | in_turns(timers, 5)]


read = recorded(reading)
times(read).assign(ratio=(read["read_table (ms)"] / read["pandas (ms)"]).round(2))

# %% [markdown]
# ## The paper's estimator
#
# Here are whole fits on design S1, in the paper's own basis of three terms. Both of the paper's
# methods spend most of their time on the lassos and their penalties. Both also refit: `"paper"`
# does so to learn whether shrinkage matters. So they should take about as long as each other.


# %% tags=["hide-input"]
def whole_fits() -> list[dict]:
    found, basis = [], madml.BSpline(2, 0)
    band(s1(500, 10), method="paper")  # to warm up
    for rows, controls, rounds in [(500, 100, 5), (5000, 200, 3), (5000, 2000, 3)]:
        data = s1(rows, controls)
        timers = {
            method: partial(seconds, partial(band, data, method=method, basis=basis))
            for method in ("paper", "post-lasso", "refit")
        }
        found.append({"rows": rows, "controls": controls} | in_turns(timers, rounds))
    return found


times(recorded(whole_fits))

# %% [markdown]
# ## The solver against glmnet
#
# The paper's estimator, `method="paper"`, spends its time on lassos. The default runs them only if
# it is given a `penalty`. glmnet is the standard program for a lasso. It is compiled, and takes one
# problem at a time and one coefficient at a time. madml's solver is written in Python, and has to
# make up for that by doing much in each call.
#
# The batch is what cross-validating one arm needs on design S1: three basis terms, each on five
# training folds and the full sample. Each of those 18 problems is solved at five penalties, down
# to $0.4 \sqrt{500 / n}$ of its $\lambda_{\max}$. The rows are sorted by arm, as in a fit.
# Our time includes building the loss from them.
#
# We time the solver two ways. "In turn" takes one penalty after another with warm starts, as glmnet
# does, and as a fit does so that it can leave a path early. "At once" takes all 90 problems as one
# batch.


# %% tags=["hide-input"]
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

# %% tags=["hide-input"]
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


solvers = recorded(against_glmnet)
if len(solvers):
    ratio = solvers["glmnet (ms)"] / solvers["in turn (ms)"]
    print(f"glmnet takes {ratio.min():.1f} to {ratio.max():.1f} times as long as ours in turn.")
times(solvers)

# %% [markdown]
# "At once" makes fewer calls, which matters most on small data. "In turn" starts each problem near
# its solution and so does less arithmetic, which matters most on large data.
#
# ### What batching buys
#
# Say that the calls which solve one problem have a fixed cost $a$, and that its arithmetic costs
# $b$. A loop over $B$ problems pays both $B$ times, and a batch pays the fixed cost once. So
#
# $$\text{gain from batching} \approx \frac{B (a + b)}{a + B b}.$$
#
# The gain should be near $B$, which is 18 here, when the data are small. It should fall towards one
# as they grow.


# %% tags=["hide-input"]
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


looped = recorded(against_a_loop)
times(looped).assign(gain=(looped["one at a time (ms)"] / looped["batched (ms)"]).round(1))

# %% tags=["hide-input"]
if measure:
    (folder / "performance.json").write_text(json.dumps(results, indent=1) + "\n")
    unfinished.unlink()

# %% [markdown]
# A graphics card has a higher $a$ than a CPU and a lower $b$. So we expect it to gain more from
# batching, and to beat the CPU only on large problems.
#
# ### What else makes the paper's estimator fast
#
# - Rows are sorted by arm and then by $X$, so the rows that one arm has under one B-spline are a
#   slice of the controls' matrix. Nothing is copied, and the other rows cost nothing.
# - A problem leaves the batch when it converges, and leaves its path when held-out loss rises. From
#   300 controls, it leaves before converging if that loss is far above its best and still rising.
# - Hessians cover only each problem's working set. They are built in cache-sized blocks, and in
#   groups of problems that weight the same rows.
# - With fewer controls than rows, the bootstrapped gradient is drawn from its exact normal
#   distribution, in single precision. That costs $n d^2 + R d^2$ for $R$ draws, not $R n d$.
# - From 300 controls, the bootstrap draws only from the tail in which its quantile lies. It draws
#   until its estimated error is no more than that of $R$ plain draws, which usually takes a few
#   hundred. If the controls are too strongly correlated for that, it makes the plain draws.
# - Batches are halved until they fit a budget, so working memory does not grow with the basis.
# - A large fit gives whole batches to as many threads as `torch.get_num_threads()` allows, up to
#   eight. Those threads sleep while they wait.
#
# ## Exercises
#
# 1. From the two largest straight fits under "More rows", predict the time and the memory for
#    three times as many rows as the larger. Why might the prediction be too hopeful?
# 2. From the last table, work out $a$ and $b$ at each size. What share of a lone problem's time is
#    the fixed cost?
#
# ### Solution 1
#
# Draw a straight line through the two points, and extend it. It fails once the data no longer fit
# in memory, when the time can grow without limit. So check the memory first.

# %%
per_row = (growth.loc[larger] - growth.loc[smaller]) / (larger - smaller)
predicted = growth.loc[larger] + 2 * larger * per_row
print(f"{3 * larger:,} rows: about {predicted.seconds:.0f} s and {predicted['peak GB']:.0f} GB")

# %% [markdown]
# ### Solution 2
#
# The loop takes $18 (a + b)$ and the batch takes $a + 18 b$, so their difference is $17 a$. By this
# rough model, $a$ should be the same at every size. Where it grows, the batch is saving more than
# calls: it also reads the controls from memory once for all its problems.

# %%
a = (looped["one at a time (ms)"] - looped["batched (ms)"]) / 17
b = looped["one at a time (ms)"] / 18 - a
costs = {"a (ms)": a, "b (ms)": b, "fixed share": a / (a + b)}
looped[["rows", "controls"]].assign(**costs).round(2)

# %% [markdown]
# [Notebook 08](08_real_data.ipynb) asks whether the bands cover on the competition's data.
