"""Calibration on several events, and on totals.

python benchmarks/calibration_events.py [DATA] [--cases storms office] [--emulators FOLDER]

storms, sewer_storms: SWMM with 5% noise on four storms; is it right on two that were held back?
office, grid_totals: only totals from one long record; do the intervals hold the true values?
The first of each pair needs DATA. Measured flow is in calibration_logspm.py.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from cases import chosen, data_parser, load, reference
from forced import forced_runs
from swmm_case import campaign

import mde_jax as mde

FITTED, HELD_BACK, NOISE = 4, 2, 0.05
BLOCK = 24  # steps in a total: the office's day


def emulator_of(
    case: str, runs: Callable[[], mde.Runs], folder: Path | None, quick: bool
) -> mde.Emulator:
    if folder and (folder / f"{case}.mde").exists():
        return mde.load(folder / f"{case}.mde")
    emulator = mde.fit(runs(), quick=quick)
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        mde.save(emulator, folder / f"{case}.mde")
    return emulator


def showers(rain: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Other storms from one: scaled, delayed, and roughened every 15 minutes."""
    random = np.random.default_rng(seed)
    rough = random.lognormal(0, 0.4, (count, len(rain) // 3 + 1)).repeat(3, axis=1)[:, : len(rain)]
    delayed = np.array([np.roll(rain, 3 * lag, axis=0) for lag in random.integers(0, 8, count)])
    return delayed * (rough * random.uniform(0.4, 1.5, (count, 1)))[..., None]


def sewer_storms(simulator: mde.Campaign, count: int, seed: int) -> mde.Runs:
    one = load(None, "sewer")
    params = mde.design(one.bounds, count, seed=seed)
    rain = showers(np.asarray(one.forcing), count, seed)
    outputs = simulator.simulate(params, like=one, forcing=rain)
    names = {key: getattr(one, key) for key in ("param_names", "output_names", "forcing_names")}
    more = {"bounds": one.bounds, "time_unit": one.time_unit, "start": one.start}
    return mde.Runs(params, outputs, one.times, forcing=rain, **names, **more)


def storms(
    emulator: mde.Emulator, test: mde.Runs, simulator: mde.Campaign, budget: int, seed: int
) -> None:
    """The truth is one test run's parameters, under the rain of six test runs."""
    count, random = FITTED + HELD_BACK, np.random.default_rng(seed)
    rows = (count * seed + np.arange(count)) % len(test)
    truth, rains = test.params[rows[0]], np.asarray(test.forcing)[rows]
    flows = simulator.simulate(np.tile(truth, (count, 1)), like=emulator.runs, forcing=rains)
    events = [
        mde.Event(flow * random.normal(1, NOISE, len(flow)), forcing=rain, held_back=k >= FITTED)
        for k, (flow, rain) in enumerate(zip(flows, rains, strict=True))
    ]
    errors = mde.ErrorModel(power=0, offset=0.05 * flows.mean())  # the noise grows with the flow
    first = mde.calibrate(emulator, events, objective="nse", errors=errors, progress=True)
    found = mde.refine(first, simulator, budget=budget, batch=FITTED, tolerance=0)
    print(found.calibration.summary(), f"True values: {truth}", sep="\n")
    print(f"After {len(emulator.runs)} runs and {found.spent} more, against the noiseless truth:")
    for fit, flow, rain in zip(found.events, flows, rains, strict=True):
        nse = 1 - np.mean((fit.outputs - flow) ** 2) / flow.var()
        role = "held back" if fit.held_back else "fitted"
        print(f"{fit.name} ({role}, mean rain {rain.mean():.2f}): the simulator's NSE is {nse:.4f}")


def totals(
    emulator: mde.Emulator, long: mde.Runs, outputs: list[str], pair: list[str], draws: int
) -> None:
    """Prints the intervals, and that of the sum of a `pair` that the data can hardly tell apart."""
    names, steps = list(long.param_names), len(long.times) // BLOCK * BLOCK
    forcing = np.asarray(long.forcing).reshape(-1, *np.shape(long.forcing)[-2:])[0, :steps]
    blocks = long.outputs[0, :steps].reshape(-1, BLOCK, len(long.output_names))
    sums = blocks.sum(axis=1) * (long.times[1] - long.times[0])
    observed = {name: sums[:, long.output_names.index(name)] for name in outputs}
    event = mde.Event(
        observed, long.times[BLOCK - 1 : steps : BLOCK], forcing=forcing, measured_as="total"
    )
    fit = mde.calibrate(emulator, [event], errors=mde.ErrorModel(bias="infer"), progress=True)
    print(fit.summary())
    drawn = mde.sample_posterior(fit, chains=2, tune=max(draws // 2, 20), draws=draws).params
    prior = mde.design(emulator.runs.bounds, 4096, method="sobol")
    columns = np.column_stack([np.eye(len(names)), np.isin(names, pair)])
    (lower, upper), ends = (np.quantile(x @ columns, [0.05, 0.95], axis=0) for x in (drawn, prior))
    truth = long.params[0] @ columns
    held, widths = (lower <= truth) & (truth <= upper), (upper - lower) / np.ptp(ends, axis=0)
    for k, name in enumerate([*names, " + ".join(pair)]):
        print(
            f"{name:26} {truth[k]:7.3f} in {lower[k]:7.3f} to {upper[k]:7.3f}: "
            f"{'held' if held[k] else 'MISSED'}, {widths[k]:.2f} of the prior's width"
        )
    print(f"90% intervals hold {held[:-1].sum()} of {len(names)} true values")


def main() -> None:
    cases = ["storms", "office", "sewer_storms", "grid_totals"]
    parser = data_parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=cases)
    parser.add_argument("--emulators", type=Path, help="keeps CASE.mde and the SWMM runs for reuse")
    parser.add_argument("--runs", type=int, default=48, help="in the designs that are made here")
    parser.add_argument("--quick", action="store_true", help="of fit")
    parser.add_argument("--budget", type=int, default=32, help="runs for refinement")
    parser.add_argument("--draws", type=int, default=400, help="in each of two chains")
    parser.add_argument("--seed", type=int, default=0, help="picks the truth and the storms")
    given = parser.parse_args()
    data = given.data

    def run(case: str, folder: Path) -> None:
        def fitted(runs: Callable[[], mde.Runs]) -> mde.Emulator:
            return emulator_of(case, runs, given.emulators, given.quick)

        if case == "storms":
            emulator, test = fitted(lambda: reference(data, case)), reference(data, case, "test")
            storms(emulator, test, campaign(data, folder), given.budget, given.seed)
        elif case == "sewer_storms":
            simulator = campaign(None, folder)
            emulator = fitted(lambda: sewer_storms(simulator, given.runs, 0))
            test = sewer_storms(simulator, FITTED + HELD_BACK, 1 + given.seed)
            storms(emulator, test, simulator, given.budget, given.seed)
        elif case == "office":
            emulator, long = fitted(lambda: reference(data, case)), reference(data, case, "long")
            totals(emulator, long, ["electricity", "gas"], ["lights", "equipment"], given.draws)
        else:
            train, _, long = forced_runs("power_grid", given.runs)
            outputs = list(long.output_names)
            totals(fitted(lambda: train), long, outputs, ["reserve", "farm"], given.draws)

    with tempfile.TemporaryDirectory() as scratch:
        for case in chosen(cases, given.cases, data):
            print(f"\n{case}", flush=True)
            run(case, (given.emulators or Path(scratch)) / case)


if __name__ == "__main__":
    main()
