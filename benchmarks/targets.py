"""Accuracy, derivatives and error bars with and without a prior, with default settings.

python benchmarks/targets.py [DATA] [--cases ...] [--priors linear ode]
"""

import time
from pathlib import Path

import jax
import numpy as np
from cases import camels, chosen, covered, data_parser, load, reference, rmse

import mde_jax as mde
from mde_jax.models import logspm

CASES = ["logspm_synthetic", "sewer", "logspm", "swmm"]
PRIORS = {"linear": logspm.linear_prior, "ode": logspm.ode_prior}
simulate = jax.jit(jax.vmap(logspm.simulate, (0, None)))


def report(label: str, mean: np.ndarray, std: np.ndarray, truth: np.ndarray) -> None:
    error, share = rmse(mean - truth), covered(mean - truth, std).mean()
    print(f"{label}: RMSE {error:.3g}, 90% intervals cover {share:.1%}", flush=True)


def fitted(data: Path | None, case: str, prior: mde.Prior | mde.ODEPrior | None) -> mde.Emulator:
    began = time.perf_counter()
    emulator = mde.fit(load(data, case), prior, progress=False)
    print(f"\n{case}, prior {type(prior).__name__}: fit took {time.perf_counter() - began:.0f} s")
    test = load(data, case, "test")
    report("test", *mde.emulate(emulator, test.params, std=True), test.outputs)
    return emulator


def logspm_case(data: Path | None, case: str, prior: mde.Prior | mde.ODEPrior) -> None:
    emulator, test = fitted(data, case, prior), load(data, case, "test")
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
    other = camels(data, "1982-10-01", 365) if case == "logspm" else logspm.weather(seed=1)
    predicted = mde.emulate(emulator, params, other, std=True)
    report("the next year's weather", *predicted, simulate(params, other))


def swmm_case(data: Path | None, case: str, results: Path) -> None:
    emulator = fitted(data, case, None)
    results.mkdir(exist_ok=True)
    mde.save(emulator, results / f"{case}.mde")
    if data and case == "swmm":
        changed_rain(data, emulator)


def changed_rain(data: Path, emulator: mde.Emulator) -> None:
    changed = reference(data, "swmm", "changed_rain")
    unchanged = reference(data, "swmm", "test").outputs[: len(changed)]
    mean, std = mde.emulate(emulator, changed.params, changed.forcing, std=True)
    report("changed rain", mean, std, changed.outputs)
    ratios = rmse(mean - changed.outputs, 1) / rmse(unchanged - changed.outputs, 1)
    print(f"changed rain: {np.median(ratios):.2f} of the error of ignoring it, in the median run")


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--priors", nargs="+", default=list(PRIORS), choices=PRIORS)
    arguments = parser.parse_args()
    for case in chosen(CASES, arguments.cases, arguments.data):
        if case.startswith("logspm"):
            for prior in arguments.priors:
                logspm_case(arguments.data, case, PRIORS[prior]())
        else:
            swmm_case(arguments.data, case, Path("results"))


if __name__ == "__main__":
    main()
