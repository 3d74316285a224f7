"""Time a SWMM campaign, and compare its runs with earlier ones.

python benchmarks/swmm_case.py [DATA]

The model is the example's or, given DATA, the reference model.
"""

import json
import re
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from cases import SEWER, data_parser, load

import mde_jax as mde

TOLERANCE = 0.001  # of each run's peak
# The published settings take 50 s for each simulated week, and a comparison hundreds of runs.
KINEMATIC = {"FLOW_ROUTING": "KINWAVE", "ROUTING_STEP": "60", "WET_STEP": "00:05:00"}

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

[forcing]
rain = { unit = "mm/h" }  # the model itself is in inches
"""


def with_options(data: Path, options: dict[str, str]) -> str:
    """The text of the reference model."""
    model = (data / "swmm" / "model.inp").read_text()
    for key, value in options.items():
        model = re.sub(rf"(?m)^{key} .*$", f"{key} {value}", model)
    return model


def write_job(data: Path, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    model = (data / "swmm" / "model.inp").resolve().as_posix()
    job = folder / "job.toml"
    job.write_text(f"swmm = {json.dumps(model, ensure_ascii=False)}{_JOB}", encoding="utf-8")
    return job


def campaign(data: Path | None, folder: Path, **options: Any) -> mde.Campaign:
    """The reference model's campaign in `folder`, or the example's; see `mde.Campaign`."""
    return mde.Campaign(write_job(data, folder) if data else SEWER / "job.toml", folder, **options)


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("--runs", type=int, default=2)
    arguments = parser.parse_args()
    given = load(arguments.data, "swmm" if arguments.data else "sewer")[: arguments.runs]
    with tempfile.TemporaryDirectory() as folder:
        simulator = campaign(arguments.data, Path(folder), param_names=given.param_names, workers=1)
        began = time.perf_counter()
        outputs = simulator.simulate(given.params, given.times)
        seconds = (time.perf_counter() - began) / len(given)
    errors = np.abs(outputs - given.outputs).max(axis=1) / given.outputs.max(axis=1)
    for name, error in zip(given.run_names, errors, strict=True):
        print(
            f"{name}: largest difference {100 * error:.2g}% of the peak (allowed: {TOLERANCE:.1%})"
        )
    print(f"{seconds:.1f} s a run")
    sys.exit(0 if (errors <= TOLERANCE).all() else 1)


if __name__ == "__main__":
    main()
