"""What four long runs in place of some short ones gain, at equal simulated time.

python benchmarks/long_runs.py DATA [--results FOLDER] [--quick]

The simulator is the reference SWMM model with kinematic wave routing. Both designs come from
`mde-jax design --forcing`, on a record made of the training storms of the `storms` case with dry
days between them. Each emulator is scored at other parameters on six weeks of other rain, and on
single storms. The simulator's runs are kept in the results folder, so a second call only fits.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from cases import covered, rmse, table_head, table_row
from swmm_case import KINEMATIC, campaign, with_options

import mde_jax as mde

RUNS, LONG_RUNS = 64, 4
TEST_DAYS, TEST_SETS, TEST_STORMS = 42, 6, 16
DRY_DAYS = (1, 5)
STEPS_A_DAY = 288


def hourly_rain(data: Path, part: str) -> list[np.ndarray]:
    table = pd.read_csv(data / "storms" / part / "forcing.csv")
    return [rain.to_numpy() for _, rain in table.groupby("run")["rain"]]


def joined(storms: list[np.ndarray], seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    pauses = random.integers(24 * DRY_DAYS[0], 24 * DRY_DAYS[1], len(storms))
    order = random.permutation(len(storms))
    return np.concatenate([np.pad(storms[k], (0, pauses[k])) for k in order])


def as_table(rain: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"time (min)": 60 * np.arange(len(rain)), "rain (mm/h)": rain})


class Experiment:
    def __init__(self, data: Path, folder: Path) -> None:
        self.data, self.folder, self.bounds = data, folder, data / "storms" / "bounds.csv"
        (folder / "swmm").mkdir(parents=True, exist_ok=True)
        (folder / "swmm" / "model.inp").write_text(with_options(data, KINEMATIC))
        record = joined(hourly_rain(data, "train"), seed=0)
        as_table(record).to_csv(folder / "record.csv", index=False)

    def design(self, count: int, long_runs: int) -> Path:
        """The table of parameters. Its forcing is beside it."""
        out = self.folder / f"design-{count}-{long_runs}.csv"
        if not out.exists():
            words = ["--bounds", self.bounds, "--forcing", self.folder / "record.csv", "-o", out]
            words += ["-n", count, "--long-runs", long_runs]
            command = [sys.executable, "-m", "mde_jax", "design", *map(str, words)]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return out

    def designs(self) -> dict[str, Path]:
        """The mixed one has as many runs as it can without simulating for longer."""
        short = self.design(RUNS, 0)
        count, budget = RUNS, hours(short)
        while (excess := hours(mixed := self.design(count, LONG_RUNS)) - budget) > 0:
            count -= max(1, int(0.8 * excess / (budget / RUNS)))
        return {"Storms only": short, f"{LONG_RUNS} long runs among them": mixed}

    def run(self, name: str, params: object, forcing: object) -> mde.Runs:
        simulator = campaign(self.folder, self.folder / name, progress=False)
        return simulator.run(params, forcing=forcing, bounds=self.bounds)

    def tests(self) -> dict[str, mde.Runs]:
        sets = pd.read_csv(self.data / "storms" / "test" / "params.csv")
        storms = hourly_rain(self.data, "test")
        record = np.concatenate([*hourly_rain(self.data, "long"), joined(storms, seed=1)])
        weeks = as_table(record[: 24 * TEST_DAYS])
        single = [as_table(rain) for rain in storms[:TEST_STORMS]]
        return {
            "Six weeks": self.run("test-long", sets[:TEST_SETS], weeks),
            "Single storms": self.run("test-storms", sets[:TEST_STORMS], single),
        }


def hours(design: Path) -> int:
    return len(pd.read_csv(design.with_suffix(".forcing.csv")))


def scores(emulator: mde.Emulator, test: mde.Runs) -> list[str]:
    mean, std = mde.emulate(emulator, test.params, test.forcing, std=True, progress=False)
    errors = mean - test.outputs
    return [f"{rmse(errors):.0f}", f"{covered(errors, std).mean():.0%}", f"{rmse(std):.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="reference data")
    parser.add_argument("--results", type=Path, default=Path("results/long_runs"))
    parser.add_argument("--quick", action="store_true", help="fit with quick=True")
    given = parser.parse_args()
    experiment = Experiment(given.data, given.results)
    training = {
        label: experiment.run(design.stem, design, design.with_suffix(".forcing.csv"))
        for label, design in experiment.designs().items()
    }
    tests = experiment.tests()
    measures = ("RMSE, L/s", "90% intervals cover", "standard deviation")
    columns = [f"{name}: {measure}" for name in tests for measure in measures]
    table_head("Design", "Runs", "Simulated days", "Fit, s", *columns)
    for label, runs in training.items():
        began = time.perf_counter()
        emulator = mde.fit(runs, quick=given.quick, progress=False)
        seconds = time.perf_counter() - began
        days = np.isfinite(runs.outputs).sum() / STEPS_A_DAY
        found = [cell for test in tests.values() for cell in scores(emulator, test)]
        table_row(label, len(runs), f"{days:.0f}", f"{seconds:.0f}", *found)


if __name__ == "__main__":
    main()
