"""Accuracy, derivatives and error bars on the reference data, with default settings.

python benchmarks/targets.py DATA [paper] [ode] [swmm]
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
from cases import camels, reference, rmse

import mde_jax as mde
from mde_jax.models import logspm

simulate = jax.jit(jax.vmap(logspm.simulate, (0, None)))


def report(label: str, mean: np.ndarray, std: np.ndarray, truth: np.ndarray) -> None:
    covered = np.mean(abs(mean - truth) <= 1.645 * std)
    print(f"{label}: RMSE {rmse(mean - truth):.3g}, 90% intervals cover {covered:.1%}", flush=True)


def fitted(data: Path, case: str, prior: mde.Prior | mde.ODEPrior | None) -> mde.Emulator:
    began = time.perf_counter()
    emulator = mde.fit(reference(data, case), prior, progress=False)
    print(f"\n{case}, prior {type(prior).__name__}: fit took {time.perf_counter() - began:.0f} s")
    test = reference(data, case, "test")
    report("test", *mde.emulate(emulator, test.params, std=True), test.outputs)
    return emulator


def logspm_case(data: Path, prior: mde.Prior | mde.ODEPrior) -> None:
    emulator, test = fitted(data, "logspm", prior), reference(data, "logspm", "test")
    params, forcing, random = test.params[:32], test.forcing, np.random.default_rng(0)
    along_params = random.normal(size=params.shape) * np.ptp(test.bounds, axis=1)
    along_rain = random.normal(size=(len(params), *forcing.shape)) * [1, 0]
    directions = {"parameters": (along_params, 0 * along_rain), "rain": (0 * params, along_rain)}
    slopes = [
        jax.jit(jax.vmap(lambda p, *d, f=function: jax.jvp(f, (p, forcing), d)[1]))
        for function in (emulator, logspm.simulate)
    ]
    for name, direction in directions.items():
        found, exact = (slope(params, *direction) for slope in slopes)
        print(f"derivative by {name}: {rmse(found - exact) / rmse(exact):.2%} from the simulator's")
    other = camels(data, "1982-10-01", len(forcing))
    predicted = mde.emulate(emulator, params, other, std=True)
    report("the next year's weather", *predicted, simulate(params, other))


def swmm_case(data: Path, results: Path) -> None:
    emulator = fitted(data, "swmm", None)
    results.mkdir(exist_ok=True)
    mde.save(emulator, results / "swmm.mde")
    changed = reference(data, "swmm", "changed_rain")
    unchanged = reference(data, "swmm", "test").outputs[: len(changed)]
    mean, std = mde.emulate(emulator, changed.params, changed.forcing, std=True)
    report("changed rain", mean, std, changed.outputs)
    ratios = rmse(mean - changed.outputs, 1) / rmse(unchanged - changed.outputs, 1)
    print(f"changed rain: {np.median(ratios):.2f} of the error of ignoring it, in the median run")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=["paper", "ode", "swmm"])
    arguments = parser.parse_args()
    if "paper" in arguments.parts:
        logspm_case(arguments.data, logspm.linear_prior())
    if "ode" in arguments.parts:
        logspm_case(arguments.data, logspm.ode_prior())
    if "swmm" in arguments.parts:
        swmm_case(arguments.data, Path("results"))


if __name__ == "__main__":
    main()
