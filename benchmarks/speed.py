"""Speed beside the simulator, the peers and a floor. Run it on an idle machine.

python benchmarks/speed.py [DATA] [--cases ...] [--swmm FILE] [--logspm FILE]

The files are saved fits of the reference cases, to skip fitting.
"""

import os
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import swmm_case
from cases import chosen, data_parser, load, once, seconds, table_head
from floors import floor_of, logspm_rk4
from peers import INSTALLED, PEERS
from threadpoolctl import threadpool_limits

import mde_jax as mde

BATCH = 8192


def row(what: str, ours: float, theirs: float) -> None:
    print(
        f"| {what} | {ours * 1e6:,.1f} | {theirs * 1e6:,.1f} | {theirs / ours:,.2f} |", flush=True
    )


def swmm(data: Path | None, case: str, saved: Path | None) -> None:
    runs = load(data, case)
    with tempfile.TemporaryDirectory() as folder:
        options = {"param_names": runs.param_names, "workers": 1, "progress": False}
        campaign = swmm_case.campaign(data if case == "swmm" else None, Path(folder), **options)
        simulator = once(campaign.simulate, runs.params[:1], runs.times)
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
        print("| a run in a batch; no Numba floor, since this fit is not one table | | | |")
    else:
        np.testing.assert_allclose(floor(params), mde.emulate(emulator, params), atol=1e-5)
        with threadpool_limits(1):
            row("a run in a batch; the Numba floor", batch, seconds(floor, params) / BATCH)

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


CASES = {"sewer": swmm, "logspm_synthetic": logspm, "swmm": swmm, "logspm": logspm}


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--swmm", type=Path)
    parser.add_argument("--logspm", type=Path)
    arguments = parser.parse_args()
    for case in chosen(list(CASES), arguments.cases, arguments.data):
        print(f"\n{case}\n")
        table_head("Ours; the other", "Ours (us)", "The other (us)", "Ratio")
        CASES[case](arguments.data, case, vars(arguments).get(case))


if __name__ == "__main__":
    main()
