"""Makes up ten winter days, and the room's temperature in them, without using the FMU."""

import numpy as np
import pandas as pd

CONDUCTANCE, CAPACITY, APERTURE = 52.0, 3.1e6, 2.2
NOISE = 0.1  # K
HOURS = 240

random = np.random.default_rng(0)
dates = pd.date_range("2025-01-13", periods=HOURS + 1, freq="h", name="time")
hours = np.arange(HOURS) % 24
days = np.arange(HOURS) / 24
weather = np.interp(days, np.arange(11), random.normal(3, 3, 11))
outside = (weather - 3 * np.cos(2 * np.pi * (hours - 3) / 24)).round(1)
clearness = np.repeat(random.uniform(0.1, 1, 10), 24)
sun = (400 * clearness * np.sin(np.pi * (hours - 8) / 8) * (abs(hours - 12) < 4)).round() + 0.0
heating = np.where((hours >= 6) & (hours < 22), np.repeat(random.choice([700, 1200], 10), 24), 200)

kept = np.exp(-3600 * CONDUCTANCE / CAPACITY)
temperatures = [18.0]
for settled in outside + (heating + APERTURE * sun) / CONDUCTANCE:
    temperatures.append(settled + kept * (temperatures[-1] - settled))
measured = temperatures[1:] + random.normal(0, NOISE, HOURS)

inputs = {"outside (degC)": outside, "heating (W)": heating, "sun (W/m2)": abs(sun)}
pd.DataFrame(inputs, dates[:-1]).to_csv("inputs.csv")
pd.DataFrame({"temperature (degC)": measured.round(2)}, dates[1:]).to_csv("measured.csv")
