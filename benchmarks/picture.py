"""Draw docs/emulator.png: the example tank's emulator against SWMM, on a run it has not seen.

python benchmarks/picture.py

The emulator is fitted to 32 runs. Of nine test runs, the one with the median error is drawn.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import mde_jax as mde

ROOT = Path(__file__).parents[1]
SEWER = ROOT / "examples" / "tank"
TRAINING_RUNS, TEST_RUNS = 32, 9
BLUE = "#0072b2"


def simulate() -> mde.Runs:
    table = np.genfromtxt(SEWER / "bounds.csv", delimiter=",", dtype=str, skip_header=1)
    names, bounds = table[:, 0].tolist(), table[:, 1:].astype(float)
    params = np.vstack([mde.design(bounds, TRAINING_RUNS), mde.design(bounds, TEST_RUNS, seed=1)])
    with tempfile.TemporaryDirectory() as folder:
        campaign = mde.Campaign(SEWER / "job.toml", folder, param_names=names, workers=1)
        return campaign.run(params, bounds=SEWER / "bounds.csv")


def draw(training: mde.Runs, test: mde.Validation) -> Figure:
    run = np.argsort(test.per_run.rmse)[TEST_RUNS // 2]
    hours, truth = training.times / 60, test.runs.outputs[run]
    mean, margin = test.mean[run], 1.645 * test.std[run]

    figure, (top, bottom) = plt.subplots(
        2, figsize=(8, 4.2), sharex=True, height_ratios=[3, 1], layout="constrained"
    )
    top.plot(hours, training.outputs.T, color="0.85", lw=0.7)
    top.plot([], color="0.75", lw=0.7, label=f"the {len(training)} training runs")
    top.plot(hours, truth, color="black", lw=2.2, label="SWMM, at new parameters")
    top.plot(hours, mean, color="#56b4e9", lw=1.4, ls="--", label="emulator")
    top.set(ylabel="flow (L/s)", ylim=(0, None))
    top.legend(frameon=False)
    bottom.fill_between(hours, -margin, margin, color=BLUE, alpha=0.2, lw=0, label="90% interval")
    bottom.plot(hours, mean - truth, color=BLUE, lw=1, label="emulator - SWMM")
    bottom.set(xlabel="time (h)", ylabel="error (L/s)", xlim=(0, hours[-1]))
    bottom.legend(frameon=False, loc="upper right", ncols=2, borderaxespad=0)
    for axes in (top, bottom):
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def main() -> None:
    runs = simulate()
    training = runs[:TRAINING_RUNS]
    test = mde.validate(mde.fit(training), runs[TRAINING_RUNS:])
    print(test)
    path = ROOT / "docs" / "emulator.png"
    draw(training, test).savefig(path, dpi=120)
    Image.open(path).convert("RGB").quantize(64).save(path, optimize=True)  # fewer bytes


if __name__ == "__main__":
    main()
