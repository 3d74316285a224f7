"""`init` and `study` with their defaults, beside Gauss-Newton and ES-MDA on the SWMM engine.

python benchmarks/study.py [DATA]

The measurements are the engine's own at a random true parameter set, every 5 minutes, with 5%
noise. Every parameter set that a method tries is scored over the whole record, against the truth
without noise. Effort is simulated time, in runs of the whole record.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from cases import ROOT, data_parser
from iterative_ensemble_smoother import ESMDA
from scipy.optimize import lsq_linear
from swmm_case import KINEMATIC, with_options

import mde_jax as mde

GOAL, NOISE = 0.9995, 0.05
COMMAND = [sys.executable, "-m", "mde_jax"]

Trial = tuple[float, float]  # the effort so far, and the lowest NSE of any gauge


class Twin:
    """A model with its rain, its job as `init` writes it, and made-up measurements."""

    def __init__(
        self, folder: Path, model: str, rain: pd.DataFrame, gauges: list[str], seed: int
    ) -> None:
        self.folder, self.seed = folder, seed
        folder.mkdir()
        (folder / "model.inp").write_text(model)
        rain.to_csv(folder / "rain.csv")
        pd.DataFrame(0.0, rain.index[:3], gauges).to_csv(folder / "gauges.csv")
        self.command("init", "model.inp", "--forcing", "rain.csv", "--measured", "gauges.csv")
        parameters = tomllib.loads((folder / "job.toml").read_text())["parameters"]
        self.names = list(parameters)
        self.box = np.log([each["range"] for each in parameters.values()]).T
        self.prior_std = (self.box[1] - self.box[0]) / 4
        self.campaign = mde.Campaign(
            folder / "job.toml", folder / "peers", workers=1, progress=False
        )
        random = np.random.default_rng(seed)
        self.true = self.box[0] + 4 * self.prior_std * random.uniform(0.15, 0.85, len(self.names))
        [self.exact] = self.simulate(self.true[None])
        self.measured = self.exact * random.normal(1, NOISE, self.exact.shape)
        times = rain.index[0] + pd.Timedelta(minutes=5) * np.arange(1, len(self.exact) + 1)
        pd.DataFrame(self.measured, pd.Index(times, name="date"), gauges).to_csv(
            folder / "gauges.csv"
        )
        # The peers are told the size of the noise, which a study has to find out.
        self.errors = NOISE * np.maximum(self.measured, 0.05 * self.measured.mean(axis=0)).ravel()

    def command(self, *words: str) -> None:
        subprocess.run([*COMMAND, *words, "-q"], cwd=self.folder, check=True, capture_output=True)

    def simulate(self, logarithms: np.ndarray) -> np.ndarray:
        sets = pd.DataFrame(np.exp(logarithms), columns=self.names)
        return np.atleast_3d(self.campaign.simulate(sets, forcing=self.folder / "rain.csv"))

    def nse(self, outputs: np.ndarray) -> float:
        return float(np.min(1 - np.mean((outputs - self.exact) ** 2, 0) / self.exact.var(axis=0)))


def ours(twin: Twin) -> str:
    study = twin.folder / "study.toml"
    study.write_text(study.read_text() + "\n[run]\nworkers = 1\n")  # so that the times add up
    began = time.perf_counter()
    twin.command("study")
    seconds = time.perf_counter() - began
    results = twin.folder / "study-results"
    [campaign] = results.glob("runs-*")
    runs = sorted((campaign / "runs").iterdir())
    seconds -= sum(json.loads((run / "record.json").read_text())["seconds"] for run in runs)
    series = [np.load(run / "series.npz")["values"] for run in runs]
    efforts = np.cumsum([len(values) for values in series]) / len(twin.exact)
    sets = np.log(json.loads((campaign / "campaign.json").read_text())["params"])

    def trials() -> Iterator[Trial]:
        """A set that was run only in windows is run whole here, to score it."""
        for k in range(len(sets)):
            is_last = k + 1 == len(sets) or (sets[k] != sets[k + 1]).any()
            if is_last and np.count_nonzero(sets[k]) > 1:
                is_whole = len(series[k]) == len(twin.exact)
                yield (
                    efforts[k],
                    twin.nse(series[k] if is_whole else twin.simulate(sets[k : k + 1])[0]),
                )

    found = pd.read_csv(results / "parameters.csv")
    [outputs] = twin.simulate(np.log(found["best"].to_numpy())[None])
    held = (found["lower"] <= np.exp(twin.true)) & (np.exp(twin.true) <= found["upper"])
    return (
        f"{reached(trials())}; stops after {efforts[-1]:.1f} with NSE {twin.nse(outputs):.5f}; "
        f"{held.sum()} of {len(held)} intervals hold the truth; {seconds:.0f} s of its own"
    )


def gauss_newton(twin: Twin, iterations: int = 5, increment: float = 0.05) -> Iterator[Trial]:
    """As PEST does it: logarithms, forward differences, Marquardt's damping, and a prior."""

    def residuals(outputs: np.ndarray, point: np.ndarray) -> np.ndarray:
        return np.append((outputs - twin.measured).ravel() / twin.errors, point / twin.prior_std)

    point, damping, spent = np.zeros(len(twin.names)), 1.0, 1
    now = residuals(twin.simulate(point[None])[0], point)
    for _ in range(iterations):
        steps = np.diag(np.where(point + increment > twin.box[1], -increment, increment))
        moved = [
            residuals(*pair)
            for pair in zip(twin.simulate(point + steps), point + steps, strict=True)
        ]
        jacobian, spent = (moved - now).T / np.diag(steps), spent + len(steps)
        for _ in range(4):
            system = np.vstack([jacobian, np.diag(np.sqrt(damping) / twin.prior_std)])
            step = lsq_linear(system, -np.pad(now, (0, len(point))), tuple(twin.box - point)).x
            [outputs], spent = twin.simulate((point + step)[None]), spent + 1
            yield spent, twin.nse(outputs)
            if (tried := residuals(outputs, point + step)) @ tried < now @ now:
                point, now, damping = point + step, tried, damping / 10
                break
            damping *= 30


def es_mda(twin: Twin, members: int = 20, rounds: int = 3) -> Iterator[Trial]:
    """The ensemble's mean is scored after each round, and that run is not counted."""
    random = np.random.default_rng(twin.seed)
    ensemble = np.clip(
        twin.prior_std * random.standard_normal((members, len(twin.names))), *twin.box
    )
    inflations = 10.0 ** np.arange(rounds)[::-1]
    smoother = ESMDA(twin.errors**2, twin.measured.ravel(), alpha=inflations, seed=twin.seed)
    for done in range(1, rounds + 1):
        smoother.prepare_assimilation(Y=twin.simulate(ensemble).reshape(members, -1).T)
        ensemble = np.clip(smoother.assimilate_batch(X=ensemble.T).T, *twin.box)
        yield members * done, twin.nse(twin.simulate(ensemble.mean(axis=0)[None])[0])


def reached(trials: Iterator[Trial]) -> str:
    """Each method is stopped as soon as it gets there, which no user could know."""
    best, effort = -np.inf, 0.0
    for effort, nse in trials:
        if nse >= GOAL:
            return f"reaches {GOAL} after {effort:.1f}"
        best = max(best, nse)
    return f"does not reach {GOAL} in {effort:.1f}, at best {best:.5f}"


def sewer() -> tuple[str, pd.DataFrame, list[str]]:
    folder = ROOT / "examples" / "sewer"
    rain = pd.read_csv(folder / "rain.csv", index_col=0, parse_dates=True)
    return (folder / "model.inp").read_text(), rain, ["Trunk (L/s)", "Tank (m)"]


def shayler(data: Path, options: dict[str, str]) -> tuple[str, pd.DataFrame, list[str]]:
    """Under the fortnight of the `storms` case, and then a week of its storms."""
    model = with_options(data, options)
    tables = [pd.read_csv(data / "storms" / part / "forcing.csv") for part in ("long", "train")]
    hourly = np.concatenate([table["rain"] for table in tables])[: 21 * 24]
    times = pd.date_range("2000-06-01", periods=len(hourly), freq="h", name="date")
    return model, pd.DataFrame({"rain (mm/h)": hourly}, times), ["Outfall (CFS)"]


METHODS = {
    "mde-jax": ours,
    "gauss-newton": lambda twin: reached(gauss_newton(twin)),
    "es-mda": lambda twin: reached(es_mda(twin)),
}


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=["sewer", "shayler"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--dynamic-wave", action="store_true", help="shayler as it was published")
    parser.add_argument("--keep", type=Path, help="a folder for the studies")
    given = parser.parse_args()
    names = given.cases or ["sewer", *["shayler"] * bool(given.data)]
    options = {} if given.dynamic_wave else KINEMATIC

    def run(task: tuple[str, str, int]) -> None:
        name, method, seed = task
        case = sewer() if name == "sewer" else shayler(given.data, options)
        with tempfile.TemporaryDirectory() as folder:
            twin = Twin(Path(folder, "twin"), *case, seed)
            print(f"{name}, truth {seed}, {method}: {METHODS[method](twin)}", flush=True)
            if given.keep and method == "mde-jax":
                shutil.copytree(twin.folder, given.keep / f"{name}-{seed}", dirs_exist_ok=True)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, product(names, given.methods, given.seeds)))


if __name__ == "__main__":
    main()
