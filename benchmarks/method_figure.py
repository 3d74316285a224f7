"""Draw the figure of docs/method.md: the three emulators, each beside the simulator.

python benchmarks/method_figure.py
"""

import matplotlib.pyplot as plt
import numpy as np
from cases import ROOT
from matplotlib.axes import Axes

import mde_jax as mde

BOUNDS = [(0.05, 0.4), (0.5, 1.5)]
TIMES = np.arange(1.0, 41.0)
QUERY = np.array([0.27, 1.3])


def showers(steps: int, seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    return random.gamma(2, 2, (steps, 1)) * (random.random((steps, 1)) < 0.25)


def tank(params: np.ndarray, rain: np.ndarray, power: float = 1.6) -> np.ndarray:
    level, flows = 1.0, []
    for inflow in np.repeat(rain[:, 0], 50):
        flows.append(params[0] * level**power)
        level += (params[1] * inflow - flows[-1]) / 50
    return np.array(flows[49::50])


def draw(axes: Axes, title: str, prediction: tuple, truth: np.ndarray) -> None:
    mean, std = map(np.asarray, prediction)
    steps = np.arange(1, len(mean) + 1)
    band = mean - 1.645 * std, mean + 1.645 * std
    axes.fill_between(steps, *band, color="C0", alpha=0.3, linewidth=0, label="90% interval")
    axes.plot(steps, mean, color="C0", label="emulator")
    axes.plot(steps, truth, "k.", markersize=4, label="simulator")
    axes.set_title(title, loc="left", fontsize=10)
    axes.set_ylabel("outflow")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)


def main() -> None:
    figure, (top, middle, bottom) = plt.subplots(3, figsize=(8, 6.5), layout="constrained")
    rain, params = showers(len(TIMES), 3), mde.design(BOUNDS, 6)
    outputs = np.array([tank(row, rain) for row in params])
    truth = tank(QUERY, rain)

    prior = mde.LinearPrior(lambda p, _: -p[0], lambda p, f: p[1] * f[0], lambda p, _: p[0], 1.0)
    runs = mde.Runs(params, outputs, TIMES, forcing=rain, bounds=BOUNDS)
    top.plot(TIMES, tank(QUERY, rain, power=1), "C1--", label="prior alone")
    title = "The paper's emulator: a linear tank as the prior, conditioned on 6 runs"
    draw(top, title, mde.fit(runs, prior).predict(QUERY), truth)

    middle.plot(TIMES, outputs.T, color="0.75", linewidth=0.8, label=["runs"] + [None] * 5)
    title = "Gaussian processes on the outputs of the same 6 runs, with no equations"
    unforced = mde.Runs(params, outputs, TIMES, bounds=BOUNDS)
    draw(middle, title, mde.fit(unforced).predict(QUERY), truth)

    params, record = mde.design(BOUNDS, 16), showers(120, 100)
    rains = [showers(len(TIMES), seed) for seed in range(len(params))]
    runs = mde.Runs(params, list(map(tank, params, rains)), TIMES, forcing=rains, bounds=BOUNDS)
    title = "Recurrent networks, from 16 runs of 40 steps, under new rain for 120 steps"
    draw(bottom, title, mde.fit(runs).predict(QUERY, record), tank(QUERY, record))
    bottom.set_xlabel("step")
    figure.savefig(ROOT / "docs" / "method.png", dpi=100)


if __name__ == "__main__":
    main()
