"""Write the made-up measurements: the model at known parameters, with noise and a gap."""

import tempfile
from pathlib import Path

import numpy as np

import mde_jax as mde

HERE = Path(__file__).parent
TRUTH = {"imperviousness": 1.12, "width": 0.8, "conductivity": 1.4, "throttle": 0.9}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        campaign = mde.Campaign(HERE / "job.toml", folder, param_names=list(TRUTH))
        runs = campaign.run([[*TRUTH.values()]])
    noise = np.random.default_rng(0).standard_normal(len(runs.times))
    flows = np.maximum(runs.outputs[0] + (2 + 0.03 * runs.outputs[0]) * noise, 0)
    pairs = zip(runs.times, flows, strict=True)
    rows = [f"{time:g}," + ("" if 400 <= time <= 425 else f"{flow:.1f}") for time, flow in pairs]
    (HERE / "measured.csv").write_text("\n".join(["time,flow", *rows, ""]))


if __name__ == "__main__":
    main()
