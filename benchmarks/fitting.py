"""The time of fitting and calibrating, each in a fresh process. Run it on an idle machine.

python benchmarks/fitting.py [DATA] [--jobs ...]

Compiling is included, and importing is not. With DATA, times are also in runs of its SWMM model.
"""

import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import swmm_case
from cases import data_parser, load, once, table_head, table_row
from scipy.signal import lfilter

import mde_jax as mde
from mde_jax.models import logspm

BOUNDS = [(0.1, 0.5), (0.5, 1.5)]


def tanks(count: int, steps: int) -> mde.Runs:
    params, rain = mde.design(BOUNDS, count), 5.0 * (np.arange(steps) % 13 > 8)
    flows = [lfilter([gain * rate], [1, rate - 1], rain) ** 1.2 for rate, gain in params]
    return mde.Runs(params, flows, np.arange(1.0, steps + 1), bounds=BOUNDS)


def fit(runs: mde.Runs, quick: bool = False) -> float:
    return once(partial(mde.fit, runs, quick=quick, progress=False))


def calibrate(file: Path) -> float:
    emulator = mde.load(file)
    return once(
        partial(mde.calibrate, emulator, tanks(3, 40).outputs[0], objective="least_squares")
    )


def calibrate_events(file: Path) -> float:
    """On 300 and 400 days of logSPM's flow under new weather, with 5% noise."""
    truth, random, events = mde.design(logspm.BOUNDS, 4, seed=5)[0], np.random.default_rng(0), []
    for seed, days in ((1, 300), (2, 400)):
        weather = logspm.weather(days, seed=seed)
        flow = np.asarray(logspm.simulate(truth, weather)) * random.lognormal(0, 0.05, days)
        events.append(mde.Event(flow, forcing=weather))
    return once(mde.calibrate, mde.load(file), events)


def refine(file: Path, more: mde.Runs) -> float:
    """A second round, whose new runs are ready."""
    found = mde.calibrate(mde.load(file), more.outputs[-1]).tell(more.params[:8], more.outputs[:8])
    return once(found.tell, more.params[8:16], more.outputs[8:16])


def fit_and_save(runs: mde.Runs, file: Path, **options: Any) -> float:
    found = []
    seconds = once(lambda: found.append(mde.fit(runs, progress=False, **options)))
    mde.save(found[0], file)
    return seconds


def fit_with_equations(runs: mde.Runs, file: Path) -> float:
    return fit_and_save(runs, file, prior=logspm.ode_prior())


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--jobs", nargs="+", help="the first words of those to run")
    parser.add_argument("--results", default=Path("results"), type=Path)
    given = parser.parse_args()
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    given.results.mkdir(exist_ok=True)
    data, small, simulator = given.data, given.results / "tanks.mde", np.nan
    jobs = {
        "small fit: 16 runs of 40 steps": partial(fit_and_save, tanks(16, 40), small),
        "small fit, quick": partial(fit, tanks(16, 40), quick=True),
        "calibrate by least squares, 40 steps": partial(calibrate, small),
        "many runs: 64 of 576 steps": partial(fit, tanks(64, 576)),
        "many runs: 640 of 576 steps": partial(fit, tanks(640, 576)),
    }
    runs, file = load(data, "logspm" if data else "logspm_synthetic"), given.results / "ode.mde"
    jobs["equations: fit"] = partial(fit_with_equations, runs, file)
    jobs["equations: calibrate on two events"] = partial(calibrate_events, file)
    for case in ("swmm", "storms", "office") if data else ():
        runs, file = load(data, case), given.results / f"{case}.mde"
        jobs[f"{case}: fit"] = partial(fit_and_save, runs, file)
        if case == "swmm":
            quick = given.results / "swmm-quick.mde"
            jobs["swmm: fit, quick"] = partial(fit_and_save, runs, quick, quick=True)
            jobs["swmm: a further round of refine"] = partial(
                refine, file, load(data, case, "test")
            )
            with tempfile.TemporaryDirectory() as folder:
                options = {"param_names": runs.param_names, "workers": 1, "progress": False}
                campaign = swmm_case.campaign(data, Path(folder), **options)
                simulator = once(campaign.simulate, runs.params[:1], runs.times)
    table_head("Job", "Seconds", f"In SWMM runs of {simulator:.0f} s" if data else "")
    for name, job in jobs.items():
        if name.startswith(tuple(given.jobs or [""])):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds = pool.submit(job).result()
            table_row(name, f"{seconds:.1f}", f"{seconds / simulator:.2f}" if data else "")


if __name__ == "__main__":
    main()
