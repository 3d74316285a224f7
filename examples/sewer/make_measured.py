"""Write the made-up rain and measurements: four weeks of the model at known factors, with noise."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import mde_jax as mde

HERE = Path(__file__).parent
TRUTH = {
    "imperviousness": 1.15,
    "width": 0.7,
    "n_impervious": 1.1,
    "n_pervious": 1.3,
    "storage_impervious": 1.4,
    "storage_pervious": 0.8,
    "conductivity": 0.6,
    "n_conduit": 1.1,
    "sewer_inflow": 1.4,
    "dry_weather_flow": 0.9,
}
STEP = pd.Timedelta(minutes=15)
TIMES = pd.date_range("2024-05-06", periods=28 * 96, freq=STEP, name="date")
# The day of each storm, and its showers: the hour of the peak, its width in hours, and its mm/h.
STORMS = {
    1: [(14, 0.4, 12)],
    5: [(3, 0.8, 5), (6, 0.5, 8)],
    9: [(17, 0.2, 38), (18.5, 0.4, 7)],
    13: [(9, 1.6, 5)],
    14: [(2, 0.5, 4)],
    19: [(19, 0.3, 9), (21, 0.3, 26)],
    24: [(5, 0.5, 16)],
}


def rain(seed: int) -> np.ndarray:
    """In mm in each step, in tips of 0.1 mm. A shower is stronger at one gauge than at another."""
    random, hours = np.random.default_rng(seed), np.arange(len(TIMES)) / 4
    showers = [(24 * day + at, *rest) for day, own in STORMS.items() for at, *rest in own]
    intensity = sum(
        random.lognormal(0, 0.2) * peak * np.exp(-0.5 * ((hours - at) / width) ** 2)
        for at, width, peak in showers
    )
    return np.round(intensity / 4, 1)


def main() -> None:
    depths = pd.DataFrame({"North (mm)": rain(1), "South (mm)": rain(2)}, TIMES)
    depths.to_csv(HERE / "rain.csv", float_format="%g", date_format="%Y-%m-%d %H:%M")
    with tempfile.TemporaryDirectory() as folder:
        campaign = mde.Campaign(HERE / "job.toml", folder)
        runs = campaign.run(pd.DataFrame([TRUTH]), forcing=HERE / "rain.csv")
    exact = runs.outputs[0, 2::3]  # the model reports every 5 minutes
    noisy = exact * np.random.default_rng(0).normal(1, 0.05, exact.shape)
    gauges = {"Trunk (L/s)": noisy[:, 0].round(1), "Tank (m)": noisy[:, 1].round(3)}
    table = pd.DataFrame(gauges, TIMES + STEP)
    table.loc["2024-05-22 06:00":"2024-05-22 18:00", "Trunk (L/s)"] = np.nan  # a flat battery
    table.to_csv(HERE / "gauges.csv", date_format="%Y-%m-%d %H:%M")


if __name__ == "__main__":
    main()
