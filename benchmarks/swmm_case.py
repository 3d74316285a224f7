"""Run the reference SWMM model, and compare with the first training runs.

python benchmarks/swmm_case.py DATA    # the folder that holds swmm/
"""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import mde_jax as mde

TARGET = 0.001  # of each run's peak

_JOB = """
timeout = 1800

[parameters]
imperviousness = { section = "SUBCATCHMENTS", column = "%Imperv", cap = 100 }
width = { section = "SUBCATCHMENTS", column = "Width" }
n_impervious = { section = "SUBAREAS", column = "N-Imperv" }
n_pervious = { section = "SUBAREAS", column = "N-Perv" }
storage_impervious = { section = "SUBAREAS", column = "S-Imperv" }
storage_pervious = { section = "SUBAREAS", column = "S-Perv" }
conductivity = { section = "INFILTRATION", column = "Ksat" }
n_conduit = { section = "CONDUITS", column = "Roughness" }

[outputs]
flow = { node = "Outfall", variable = "total_inflow", factor = 28.316846592 }  # CFS to L/s
"""


def write_job(data: Path, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    model = (data / "swmm" / "model.inp").resolve().as_posix()
    job = folder / "job.toml"
    job.write_text(f"swmm = {json.dumps(model, ensure_ascii=False)}{_JOB}", encoding="utf-8")
    return job


def campaign(data: Path, folder: Path, **options: Any) -> mde.Campaign:
    """The reference model's campaign in `folder`; `options` go to `mde.Campaign`."""
    return mde.Campaign(write_job(data, folder), folder, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--runs", type=int, default=2)
    arguments = parser.parse_args()
    train = arguments.data / "swmm" / "train"
    given = mde.read_runs(train / "params.csv", train / "outputs.csv")[: arguments.runs]
    with tempfile.TemporaryDirectory() as folder:
        simulator = campaign(arguments.data, Path(folder), param_names=given.param_names, workers=1)
        began = time.perf_counter()
        outputs = simulator.simulate(given.params, given.times)
        seconds = (time.perf_counter() - began) / len(given)
    errors = np.abs(outputs - given.outputs).max(axis=1) / given.outputs.max(axis=1)
    for name, error in zip(given.run_names, errors, strict=True):
        print(f"{name}: largest difference {100 * error:.2g}% of the peak (target {TARGET:.1%})")
    print(f"{seconds:.1f} s a run")
    sys.exit(0 if (errors <= TARGET).all() else 1)


if __name__ == "__main__":
    main()
