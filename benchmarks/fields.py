"""Fields: accuracy, size, speed, the fit's growth with the outputs, and depths under new storms.

python benchmarks/fields.py [DATA] [--parts single scaling storms] [--dynamic]

Without DATA the field is a made-up plume, and there are no storms. Times are of the CPU.
"""

import resource
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import jax
import numpy as np
import peers
import swmm_case
from cases import covered, data_parser, reference, rmse, table_head, table_row
from forced_peers import lstm

import mde_jax as mde

PARTS = ["single", "scaling", "storms"]
COMPONENTS = 20


def plume(count: int, seed: int) -> mde.Runs:
    """A daily dose that travels, spreads and decays along a pipe with 92 taps."""
    bounds = [(0.5, 2.0), (0.02, 0.1), (0.8, 1.2), (0.3, 1.0)]
    params, hours = mde.design(bounds, count, seed=seed), np.arange(1.0, 73.0)
    dose, decay, speed, width = params.T[..., None, None]
    age = np.linspace(0, 20, 92) / speed
    pulse = 1 + np.tanh(np.sin((hours[:, None] - age) * np.pi / 12) * 3 / width)
    return mde.Runs(params, dose * np.exp(-decay * age) * pulse, hours, bounds=bounds)


def field(data: Path | None, part: str) -> mde.Runs:
    if data is None:
        return plume(48, 0) if part == "train" else plume(24, 1)
    folder = data / "chlorine"
    tables = folder / part / "params.csv", folder / part / "outputs.csv"
    return mde.read_runs(*tables, bounds=folder / "bounds.csv")


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.process_time()
    return jax.block_until_ready(function(*arguments, **options)), time.process_time() - began


def call_times(*functions: Callable[[], Any]) -> np.ndarray:
    """The medians of rounds in which the functions take turns, so that all meet the same load."""

    def repeated(function: Callable[[], Any]) -> float:
        jax.block_until_ready(function())
        return timed(lambda: [jax.block_until_ready(function()) for _ in range(20)])[1] / 20

    return np.median([list(map(repeated, functions)) for _ in range(15)], axis=0)


def single(data: Path | None) -> None:
    runs, test = field(data, "train"), field(data, "test")
    emulator, seconds = timed(mde.fit, runs, progress=False)
    mean, std = mde.emulate(emulator, test.params, std=True)
    with tempfile.TemporaryDirectory() as folder:
        mde.save(emulator, path := Path(folder, "field.mde"))
        size = path.stat().st_size / runs.outputs.nbytes
    peers.COMPONENTS = COMPONENTS
    peer, peer_seconds = timed(peers.scikit_learn, runs, transforms=False)
    theta, few = test.params[0], emulator.select(runs.output_names[:2])
    calls = 1e6 * call_times(lambda: emulator(theta), lambda: peer(theta[None]), lambda: few(theta))
    errors, peer_error = mean - test.outputs, rmse(peer(test.params) - test.outputs)
    table_head("", "RMSE", "90% intervals cover", "Fit", "File, over its runs", "One call")
    ours = f"{rmse(errors):.4f}", f"{covered(errors, std).mean():.1%}", f"{seconds:.0f} s"
    table_row("mde-jax", *ours, f"{size:.1f}", f"{calls[0]:.0f} µs")
    table_row("Two selected outputs", "", "", "", "", f"{calls[2]:.0f} µs")
    theirs = f"{peer_error:.4f}", "", f"{peer_seconds:.0f} s", "", f"{calls[1]:.0f} µs"
    table_row(f"scikit-learn on {COMPONENTS} components", *theirs)


def _widened_fit(data: Path | None, times: int) -> tuple[int, float, float]:
    """The outputs, seconds and peak gigabytes of a fit. New outputs lie between two old ones."""
    runs, random = field(data, "train"), np.random.default_rng(0)
    count = len(runs.output_names)
    share, (left, right) = (
        random.random(times * count),
        random.integers(count, size=(2, times * count)),
    )
    outputs = share * runs.outputs[..., left] + (1 - share) * runs.outputs[..., right]
    runs = mde.Runs(runs.params, outputs, runs.times, bounds=runs.bounds)
    del outputs
    seconds = timed(mde.fit, runs, progress=False)[1]
    return times * count, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def scaling(data: Path | None) -> None:
    """Each fit has a process of its own, so each compiles."""
    table_head("Outputs", "Fit", "Over the first", "Peak memory")
    first = None
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for count, seconds, memory in pool.map(_widened_fit, [data] * 3, (1, 10, 100)):
            first = first or seconds
            table_row(count, f"{seconds:.0f} s", f"{seconds / first:.1f}", f"{memory:.1f} GB")


def depths(data: Path, dynamic: bool, given: mde.Runs) -> mde.Runs:
    """At every node, for the parameters and storms of `given`. The campaign resumes."""
    folder = Path("results", f"depths-{'dynamic' if dynamic else 'kinematic'}")
    job = swmm_case.write_job(data, folder)
    model = swmm_case.with_options(data, {} if dynamic else swmm_case.KINEMATIC)
    (folder / "model.inp").write_text(model)
    lines = ['swmm = "model.inp"', *job.read_text().splitlines()[1:]]
    every = 'depth = { node = "*", variable = "invert_depth" }'
    job.write_text("\n".join(every if line.startswith("flow =") else line for line in lines))
    campaign = mde.Campaign(job, folder / "runs", param_names=given.param_names)
    return campaign.run(given.params, forcing=given.forcing, bounds=given.bounds)


def storms(runs: mde.Runs, test: mde.Runs) -> None:
    """A node's NSE is pooled over the test runs. Nodes that stay dry have none."""

    def row(name: str, mean: Any, std: Any, seconds: float) -> None:
        errors = (mean - test.outputs)[..., wet]
        nse = 1 - np.mean(errors**2, axis=(0, 1)) / test.outputs.var(axis=1).mean(axis=0)[wet]
        tenth, median = np.quantile(nse, [0.1, 0.5])
        share = covered(errors, std[..., wet]).mean()
        table_row(name, f"{median:.3f}", f"{tenth:.3f}", f"{share:.1%}", f"{seconds:.0f} s")

    wet = np.ptp(test.outputs, axis=1).max(axis=0) > 0
    table_head(f"{wet.sum()} nodes", "Median NSE", "Worst tenth", "90% intervals cover", "Fit")
    emulator, seconds = timed(mde.fit, runs, positive=True, progress=False)
    row("mde-jax", *mde.emulate(emulator, test.params, test.forcing, std=True), seconds)
    for name, layers in (("a linear read-out", 0), ("a hidden layer in its read-out", 1)):
        with warnings.catch_warnings(action="ignore"):  # of nodes that stay dry
            peer, seconds = timed(lstm, runs, brief=True, layers=layers)
        query = test.params, test.forcing
        row(f"LSTM with {name}", np.asarray(peer.mean(*query)), peer.std(*query), seconds)


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--dynamic", action="store_true", help="dynamic wave: 25 s for each run")
    arguments = parser.parse_args()
    data = arguments.data
    if "single" in arguments.parts:
        single(data)
    if "scaling" in arguments.parts:
        scaling(data)
    if "storms" in arguments.parts and data:
        given = (reference(data, "storms", part) for part in ("train", "test"))
        storms(*(depths(data, arguments.dynamic, each) for each in given))


if __name__ == "__main__":
    main()
