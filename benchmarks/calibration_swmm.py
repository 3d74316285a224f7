"""Calibration of a SWMM model on one storm: the example's or, given DATA, the reference model.

python benchmarks/calibration_swmm.py [DATA] coverage    # do 90% intervals hold the true values?
python benchmarks/calibration_swmm.py [DATA] posterior   # the time of one full posterior
python benchmarks/calibration_swmm.py [DATA] refine      # runs the real simulator
"""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from cases import data_parser, load
from swmm_case import campaign

import mde_jax as mde

NOISE = 0.01  # of the mean peak


def measured(runs: mde.Runs, index: int) -> np.ndarray:
    size = NOISE * runs.outputs.max(axis=1).mean()
    return runs.outputs[index] + np.random.default_rng(index).normal(0, size, len(runs.times))


def coverage(emulator: mde.Emulator, test: mde.Runs, errors: mde.ErrorModel) -> None:
    held, widths = [], []
    for index, truth in enumerate(test.params):
        fit = mde.calibrate(emulator, measured(test, index), errors=errors, starts=4)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The posterior is not reliable")  # one short chain
            draws = mde.sample_posterior(fit, chains=1, tune=150, draws=300, progress=False).params
        lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
        held.append((lower <= truth) & (truth <= upper))
        widths.append((upper - lower) / (0.9 * np.ptp(test.bounds, axis=1)))
        count = held[-1].sum()
        print(f"{test.run_names[index]}: {count} held, widening {fit.widening:.1f}", flush=True)
    print(f"{'':20}  held  median width, of the prior's")
    rows = zip(test.param_names, np.mean(held, axis=0), np.median(widths, axis=0), strict=True)
    for name, share, width in rows:
        print(f"{name:20}  {share:4.0%}  {width:.2f}")
    print(f"All: {np.mean(held):.1%}")


def posterior(emulator: mde.Emulator, test: mde.Runs, data: Path | None) -> None:
    began = time.perf_counter()
    found = mde.sample_posterior(mde.calibrate(emulator, measured(test, 0)), progress=False)
    seconds = time.perf_counter() - began
    print(found.summary())
    print(f"{float(found.data.sample_stats.n_steps.mean()):.0f} gradients a draw; {seconds:.0f} s")
    with tempfile.TemporaryDirectory() as folder:
        simulator = campaign(data, Path(folder), param_names=test.param_names, workers=1)
        began = time.perf_counter()
        simulator.simulate(test.params[:1], like=test)
        one = time.perf_counter() - began
    print(f"{seconds:.0f} s: {seconds / one:.1f} simulator runs of {one:.1f} s")


def refine(emulator: mde.Emulator, test: mde.Runs, data: Path | None, budget: int) -> None:
    fit = mde.calibrate(emulator, test.outputs[0])
    print(fit.summary())
    with tempfile.TemporaryDirectory() as folder:
        simulator = campaign(data, Path(folder), param_names=test.param_names, workers=1)
        refined = mde.refine(fit, simulator, budget=budget, progress=False)
    print(refined.calibration.summary(), f"True values: {test.params[0]}", sep="\n")
    print(f"The simulator's NSE: {refined.nse[0]:.5f} after {refined.spent} more runs")


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("job", choices=["coverage", "posterior", "refine"])
    parser.add_argument("--emulator", type=Path, help="already fitted to the training runs")
    parser.add_argument("--held-out", type=int, default=0, help="score on so many training runs")
    parser.add_argument("--exact", action="store_true", help="ignore the emulator's error")
    parser.add_argument("--budget", type=int, default=2)
    arguments = parser.parse_args()
    case = "swmm" if arguments.data else "sewer"
    train, test = (load(arguments.data, case, part) for part in ("train", "test"))
    if arguments.held_out:
        train, test = train[: -arguments.held_out], train[-arguments.held_out :]
    stored = arguments.emulator
    emulator = mde.load(stored) if stored else mde.fit(train, progress=False)
    if arguments.job == "coverage":
        coverage(emulator, test, mde.ErrorModel(emulator=0 if arguments.exact else "infer"))
    elif arguments.job == "posterior":
        posterior(emulator, test, arguments.data)
    else:
        refine(emulator, test, arguments.data, arguments.budget)


if __name__ == "__main__":
    main()
