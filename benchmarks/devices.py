"""Check results and print throughput on whatever devices there are.

python benchmarks/devices.py [--cpus N] [--hosts N] [--emulator FILE]

--cpus splits the CPU into so many devices. --hosts starts so many jax.distributed processes on this
machine. Every result is checked against one CPU device in float64.
"""

import argparse
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from cases import logspm_runs, once, table_head, table_row

import mde_jax as mde


def measure(file: Path, is_first: bool) -> None:
    cpu = jax.local_devices(backend="cpu")[0]
    with jax.default_device(cpu):
        exact = mde.load(file)
    runs, everything = exact.runs, jax.devices()
    own = (
        np.reshape(runs.forcing, (-1, *np.shape(runs.forcing)[-2:]))[0]
        if runs.forcing_names
        else None
    )
    jobs = {} if np.ndim(runs.forcing) == 3 else {"the design's": (None, 16384)}
    jobs |= {} if own is None else {"new": (own[::-1].copy(), 512)}
    groups = [jax.local_devices()[:1], *([everything] if len(everything) > 1 else [])]
    if is_first:
        table_head(
            "Forcing", "Type", "Devices", "Runs a second", "Largest error, of the outputs' size"
        )
    for label, (forcing, count) in jobs.items():
        params = mde.design(runs.bounds, count, method="sobol")
        expected = mde.emulate(exact, params[:64], forcing, devices=[cpu])
        for emulator, tolerance in ((exact, 1e-9), (exact.astype("float32"), 1e-3)):
            for devices in groups:

                def job(
                    given: tuple = (emulator, params, forcing), on: list = devices
                ) -> np.ndarray:
                    return mde.emulate(*given, devices=on)

                found = job()
                error = abs(found[:64] - expected).max() / abs(expected).max()
                if not error <= tolerance:
                    sys.exit(
                        f"{devices} differ from one CPU by {error:.2g}, under {label} forcing."
                    )
                rate = count / min(once(job) for _ in range(3))
                if is_first:
                    kinds = f"{len(devices)} x {devices[0].device_kind}"
                    table_row(label, found.dtype, kinds, f"{rate:,.0f}", f"{error:.1g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpus", type=int, default=1)
    parser.add_argument("--hosts", type=int, default=1)
    parser.add_argument("--emulator", type=Path, help="by default one of logSPM is fitted")
    parser.add_argument("--join", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", given.cpus)
    if given.join:
        address, host = given.join[0], int(given.join[1])
        options = {"cluster_detection_method": "deactivate", "coordinator_bind_address": address}
        jax.distributed.initialize(address, given.hosts, host, **options)
        return measure(given.emulator, host == 0)
    with tempfile.TemporaryDirectory() as folder:
        if (file := given.emulator) is None:
            runs = logspm_runs(mde.models.logspm.weather(), 50, 0)
            mde.save(mde.fit(runs, quick=True, progress=False), file := Path(folder, "model.mde"))
        if given.hosts == 1:
            return measure(file, True)
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{free.getsockname()[1]}"
        command = [sys.executable, *sys.argv, "--emulator", str(file), "--join", address]
        hosts = [subprocess.Popen([*command, str(host)]) for host in range(given.hosts)]
        sys.exit(max(abs(host.wait()) for host in hosts))


if __name__ == "__main__":
    main()
