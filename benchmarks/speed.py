"""Speed beside the simulator, the peers and a floor. Run it on an idle machine.

python benchmarks/speed.py [DATA] [--cases ...] [--swmm FILE] [--logspm FILE] [--storms FILE]

The files are saved fits of the reference cases, to skip fitting.
"""

import os
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import swmm_case
from cases import chosen, data_parser, load, once, rmse, seconds, table_head
from floors import floor_of, logspm_rk4
from forced import forced_runs
from forced_peers import lstm_to_time
from peers import INSTALLED, PEERS
from threadpoolctl import threadpool_limits

import mde_jax as mde

BATCH, FORCED_BATCH = 8192, 256


def row(what: str, ours: float, theirs: float) -> None:
    print(
        f"| {what} | {ours * 1e6:,.1f} | {theirs * 1e6:,.1f} | {theirs / ours:,.2f} |", flush=True
    )


def one_run(data: Path | None, runs: mde.Runs) -> float:
    """Of the reference SWMM model or, without `data`, of the example."""
    with tempfile.TemporaryDirectory() as folder:
        options = {"param_names": runs.param_names, "workers": 1, "progress": False}
        campaign = swmm_case.campaign(data, Path(folder), **options)
        return once(campaign.simulate, runs.params[:1], runs.times)


def swmm(data: Path | None, case: str, saved: Path | None) -> None:
    runs = load(data, case)
    simulator = one_run(data if case == "swmm" else None, runs)
    began = time.perf_counter()
    emulator = mde.load(saved) if saved else mde.fit(runs, progress=False)
    if not saved:
        row("`fit`, compiling included; one SWMM run", time.perf_counter() - began, simulator)
    params = mde.design(runs.bounds, BATCH, method="sobol")
    call = seconds(emulator, params[0])
    batch = seconds(mde.emulate, emulator, params) / BATCH
    row("one call; one SWMM run", call, simulator)
    row("a run in a batch; one SWMM run", batch, simulator)
    row(
        "a run in a batch; the same in float32",
        batch,
        seconds(mde.emulate, emulator.astype("float32"), params) / BATCH,
    )

    with tempfile.TemporaryDirectory() as folder:
        mde.save(emulator, file := Path(folder, "model.mde"))
        floor = floor_of(file, os.cpu_count() or 1)
    if floor is None:
        print("| a run in a batch; no Numba floor, since this fit is not distilled | | | |")
    else:
        np.testing.assert_allclose(floor(params), mde.emulate(emulator, params), atol=1e-5)
        with threadpool_limits(1):
            row("a run in a batch; the Numba floor", batch, seconds(floor, params) / BATCH)

    more = load(data, case, "test")
    refined = mde.calibrate(emulator, more.outputs[-1]).tell(more.params[:16], more.outputs[:16])
    row("one call; the same after 16 added runs", call, seconds(refined.emulator, params[0]))
    later = seconds(mde.emulate, refined.emulator, params) / BATCH
    row("a run in a batch; the same after 16 added runs", batch, later)

    def loss(*arguments: np.ndarray) -> jax.Array:
        return (emulator(*arguments) ** 2).sum()

    for name, query in (("parameters", (params[0],)), ("forcing", (params[0], runs.forcing))):
        pair = (loss, jax.value_and_grad(loss, len(query) - 1))
        row(f"value; value and gradient by {name}", *(seconds(jax.jit(f), *query) for f in pair))
    for name in INSTALLED:
        with threadpool_limits(1):
            predict = PEERS[name](runs, transforms=False)  # their fastest form
        row(f"one call; {name}", call, seconds(predict, params[:1]))
        row(f"a run in a batch; {name}", batch, seconds(predict, params[:1024]) / 1024)


def logspm(data: Path | None, case: str, saved: Path | None) -> None:
    runs, prior = load(data, case), mde.models.logspm.linear_prior()
    emulator = mde.load(saved) if saved else mde.fit(runs, prior, progress=False)
    params = mde.design(runs.bounds, BATCH, method="sobol")
    np.testing.assert_allclose(logspm_rk4(runs.params, runs.forcing), runs.outputs, rtol=0.1)
    rk4 = seconds(logspm_rk4, params, runs.forcing) / BATCH
    for count in (256, BATCH):
        ours = seconds(mde.emulate, emulator, params[:count]) / count
        row(f"logSPM, a run in a batch of {count}; Numba RK4", ours, rk4)
    ours = seconds(jax.jit(jax.vmap(emulator)), params[:256]) / 256
    row("logSPM, a run in a plain `vmap` of 256; Numba RK4", ours, rk4)


def forced(data: Path | None, case: str, saved: Path | None) -> None:
    """Each run under its own forcing."""
    is_swmm = case == "storms"
    runs, test = (load(data, case), load(data, case, "test")) if is_swmm else forced_runs(case)[:2]
    rows = np.arange(FORCED_BATCH) % len(test)
    query = test.params[rows], np.asarray(test.forcing)[rows]
    default = mde.load(saved) if saved else mde.fit(runs, progress=False)
    quick = mde.fit(runs, quick=True, progress=False)
    others = {"the LSTM": seconds(lstm_to_time(runs), *query) / len(rows)}
    others |= {"one SWMM run": one_run(data, load(data, "swmm"))} if is_swmm else {}
    for name, emulator in (("default", default), ("quick", quick)):
        error = rmse(mde.emulate(emulator, test.params, test.forcing) - test.outputs)
        for kind in ("float64", "float32"):
            ours = seconds(mde.emulate, emulator.astype(kind), *query) / len(rows)
            for other, theirs in others.items():
                row(f"{name} (RMSE {error:.3g}), {kind}, in a batch; {other}", ours, theirs)


CASES = {"sewer": swmm, "logspm_synthetic": logspm, "ship": forced}
CASES |= {"swmm": swmm, "logspm": logspm, "storms": forced}


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES)
    for case in ("swmm", "logspm", "storms"):
        parser.add_argument(f"--{case}", type=Path)
    arguments = parser.parse_args()
    for case in chosen(list(CASES), arguments.cases, arguments.data):
        print(f"\n{case}\n")
        table_head("Ours; the other", "Ours (us)", "The other (us)", "Ratio")
        CASES[case](arguments.data, case, vars(arguments).get(case))


if __name__ == "__main__":
    main()
