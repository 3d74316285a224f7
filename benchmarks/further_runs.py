"""32 proposed runs added to 32, against 32 more at random, on a catchment with a threshold.

python benchmarks/further_runs.py [--designs N]
"""

import argparse
import warnings

import numpy as np
from cases import rmse, table_head, table_row

import mde_jax as mde

BOUNDS = [(25, 60), (0.1, 0.4), (0.15, 0.5), (2, 8)]
HOURS = 72


def catchment(params: np.ndarray, rain: np.ndarray) -> np.ndarray:
    """Paved ground runs off at once; the soil only once it is full, and then all of it."""
    capacity, paved, rate, uptake = params.T
    soil, stream, flows = 5.0 + 0 * paved, 0 * paved, []
    for amount in np.repeat(rain[..., 0].T, 4, axis=0) / 4:
        taken = np.minimum((1 - paved) * amount, uptake / 4)
        spilt = 0.1 * np.maximum(soil - capacity, 0)
        soil = soil + taken - spilt - 0.002 * soil
        flows.append(rate * stream**1.2)
        stream = (
            stream
            + paved * amount
            + 0.3 * ((1 - paved) * amount - taken)
            + 3 * spilt
            - flows[-1] / 4
        )
    return np.transpose(flows[3::4])


def storms(count: int, seed: int) -> np.ndarray:
    """Each of `HOURS`, ending dry. About one in six brings enough to fill the soil."""
    random, hours = np.random.default_rng(seed), np.arange(HOURS)
    is_wet = (hours >= 2) & (hours < 2 + random.integers(6, 36, (count, 1)))
    shapes = random.gamma(0.8, 1, (count, HOURS)) * is_wet
    return (shapes * random.lognormal(3.2, 0.7, (count, 1)) / shapes.sum(1, keepdims=True))[
        ..., None
    ]


def fitted(params: np.ndarray, rain: np.ndarray) -> mde.Emulator:
    given = {"forcing": rain, "bounds": BOUNDS, "time_unit": "h"}
    runs = mde.Runs(params, catchment(params, rain), np.arange(1, HOURS + 1), **given)
    return mde.fit(runs, progress=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", default=3, type=int)
    warnings.filterwarnings("ignore", "The forcing")
    record, test = storms(300, 0), (mde.design(BOUNDS, 400, seed=0), storms(400, 1))
    table_head("Design", "32 runs", "32 more at random", "32 more as proposed", "Ratio")
    for seed in range(1, parser.parse_args().designs + 1):
        picked = record[np.random.default_rng(seed).permutation(len(record))[:64]]
        first = mde.design(BOUNDS, 32, seed=seed), picked[:32]
        emulators = [fitted(*first)]
        proposed = mde.propose_runs(emulators[0], record.reshape(-1, 1), 32)[:2]
        for more in ((mde.design(BOUNDS, 32, seed=100 + seed), picked[32:]), proposed):
            emulators.append(fitted(*map(np.concatenate, zip(first, more, strict=True))))
        errors = [rmse(mde.emulate(each, *test) - catchment(*test)) for each in emulators]
        table_row(seed, *(f"{error:.3g}" for error in errors), f"{errors[2] / errors[1]:.2f}")


if __name__ == "__main__":
    main()
