"""Write the made-up measurements: the model at known parameters, with noise and a gap.

measured.csv is for the model's own showers. flow.csv is for the summer of storms in rain.csv,
which is made up here too.
"""

import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

import mde_jax as mde

HERE = Path(__file__).parent
TRUTH = {"imperviousness": 1.12, "width": 0.8, "conductivity": 1.4, "throttle": 0.9}
STEP, STEPS = timedelta(minutes=5), 96
FIRST, LAST = datetime(2024, 5, 1), datetime(2024, 9, 1)
# The start of each storm, and its showers: minutes to the peak, width in minutes, peak in mm/h.
STORMS = {
    datetime(2024, 5, 6, 14): [(50, 20, 14)],
    datetime(2024, 5, 21, 3): [(70, 35, 6), (170, 30, 9)],
    datetime(2024, 6, 9, 17): [(30, 12, 42), (110, 25, 7)],
    datetime(2024, 6, 28, 9): [(120, 60, 8)],
    datetime(2024, 7, 15, 19): [(40, 18, 10), (130, 16, 30)],
    datetime(2024, 8, 2, 5): [(60, 28, 22)],
}


def rain_of(showers: list[tuple[int, int, int]]) -> np.ndarray:
    minutes = 5 * np.arange(STEPS)
    rain = sum(peak * np.exp(-0.5 * ((minutes - at) / width) ** 2) for at, width, peak in showers)
    return np.where(rain > 0.5, np.round(rain, 1), 0.0)


def noisy(flow: np.ndarray, seed: int) -> np.ndarray:
    noise = np.random.default_rng(seed).standard_normal(flow.shape)
    return np.maximum(flow + (2 + 0.03 * flow) * noise, 0)


def write(name: str, rows: list[str]) -> None:
    (HERE / name).write_text("\n".join([*rows, ""]))


def main() -> None:
    rains, truth = np.array([rain_of(showers) for showers in STORMS.values()]), [*TRUTH.values()]
    with tempfile.TemporaryDirectory() as folder:
        campaign = mde.Campaign(HERE / "job.toml", folder, param_names=list(TRUTH))
        own = campaign.run([truth])
        flows = campaign.simulate([truth] * len(rains), forcing=rains[..., None])

    pairs = zip(own.times, noisy(own.outputs[0], 0), strict=True)
    rows = [f"{time:g}," + ("" if 400 <= time <= 425 else f"{flow:.1f}") for time, flow in pairs]
    write("measured.csv", ["time,flow", *rows])

    wet, gauged = [], []
    for start, rain, flow in zip(STORMS, rains, noisy(flows, 1), strict=True):
        for step in range(STEPS):
            wet += [f"{start + step * STEP:%Y-%m-%d %H:%M},{rain[step]:g}"] * bool(rain[step])
            gauged.append(f"{start + (step + 1) * STEP:%Y-%m-%d %H:%M},{flow[step]:.1f}")
    ends = [f"{day:%Y-%m-%d %H:%M},0" for day in (FIRST, LAST)]
    write("rain.csv", ["date,rain (mm/h)", ends[0], *wet, ends[1]])
    write("flow.csv", ["date,flow (L/s)", *gauged])


if __name__ == "__main__":
    main()
