"""Speed beside the simulator, the peers and a floor. Run it on an idle machine.

python benchmarks/speed.py DATA [--swmm FILE] [--logspm FILE]    # saved fits, to skip fitting
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import swmm_case
from cases import once, reference, seconds
from floors import floor_of, logspm_rk4
from peers import PEERS
from threadpoolctl import threadpool_limits

import mde_jax as mde

BATCH = 8192


def row(what: str, ours: float, theirs: float) -> None:
    print(
        f"| {what} | {ours * 1e6:,.1f} | {theirs * 1e6:,.1f} | {theirs / ours:,.2f} |", flush=True
    )


def swmm(data: Path, saved: Path | None) -> None:
    runs = reference(data, "swmm")
    with tempfile.TemporaryDirectory() as folder:
        options = {"param_names": runs.param_names, "workers": 1, "progress": False}
        campaign = swmm_case.campaign(data, Path(folder), **options)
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

    unit = np.asarray(jax.vmap(emulator._model.inputs.unit)(params))
    floor = floor_of(emulator, os.cpu_count() or 1)
    np.testing.assert_allclose(floor(unit), mde.emulate(emulator, params), atol=1e-5)
    with threadpool_limits(1):
        row("a run in a batch; the Numba floor", batch, seconds(floor, unit) / BATCH)

    def loss(*arguments: np.ndarray) -> jax.Array:
        return (emulator(*arguments) ** 2).sum()

    for name, query in (("parameters", (params[0],)), ("forcing", (params[0], runs.forcing))):
        pair = (loss, jax.value_and_grad(loss, len(query) - 1))
        row(f"value; value and gradient by {name}", *(seconds(jax.jit(f), *query) for f in pair))
    for name, fit in PEERS.items():
        with threadpool_limits(1):
            predict = fit(runs)
        row(f"one call; {name}", call, seconds(predict, params[:1]))
        row(f"a run in a batch; {name}", batch, seconds(predict, params[:1024]) / 1024)


def logspm(data: Path, saved: Path | None) -> None:
    runs, prior = reference(data, "logspm"), mde.models.logspm.linear_prior()
    emulator = mde.load(saved) if saved else mde.fit(runs, prior, progress=False)
    params = mde.design(runs.bounds, BATCH, method="sobol")
    np.testing.assert_allclose(logspm_rk4(runs.params, runs.forcing), runs.outputs, rtol=0.1)
    rk4 = seconds(logspm_rk4, params, runs.forcing) / BATCH
    for count in (256, BATCH):
        ours = seconds(mde.emulate, emulator, params[:count]) / count
        row(f"logSPM, a run in a batch of {count}; Numba RK4", ours, rk4)
    ours = seconds(jax.jit(jax.vmap(emulator)), params[:256]) / 256
    row("logSPM, a run in a plain `vmap` of 256; Numba RK4", ours, rk4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--swmm", type=Path)
    parser.add_argument("--logspm", type=Path)
    arguments = parser.parse_args()
    print("| Ours; the other | Ours (us) | The other (us) | Ratio |\n|---|---|---|---|")
    swmm(arguments.data, arguments.swmm)
    logspm(arguments.data, arguments.logspm)


if __name__ == "__main__":
    main()
