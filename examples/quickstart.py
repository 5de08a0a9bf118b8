"""Fit a model to the Mauna Loa CO2 record, forecast it, and ask whether its filter is stable."""

from pathlib import Path

import numpy as np

import ltvkf
from ltvkf.components import noise, seasonal, trend

WEEKS_PER_YEAR = 365.25 / 7

record = np.genfromtxt(
    Path(__file__).parent / "data" / "co2_weekly.csv",
    delimiter=",",
    skip_header=1,
    dtype=[("week", "datetime64[D]"), ("co2", float)],
)
weeks, co2 = record["week"], record["co2"]
print(f"{len(co2)} weeks, {np.isnan(co2).sum()} of them missing\n")

# CO2 is a trend, plus a yearly and a half-yearly wave. The data tell how fast each of them drifts.
spec = trend() + seasonal("365.25D", harmonics=2) + noise()
result = spec.fit(co2, times=weeks, searches=1, engine="numpy")  # too short a job to compile for
print(result)

print("\nweek         level (ppm)      growth (ppm a year)")
level, slope = result.states()["level"], result.states()["slope"]
for k in np.linspace(104, len(co2) - 1, 5, dtype=int):
    growth, spread = WEEKS_PER_YEAR * slope.mean[k], WEEKS_PER_YEAR * slope.std[k]
    print(f"{weeks[k]}   {level.mean[k]:.2f} +- {level.std[k]:.2f}   {growth:.2f} +- {spread:.2f}")

print("\nweek         forecast (ppm)")
forecast = result.forecast(104)
for k in (0, 12, 25, 51, 103):
    print(f"{forecast.index[k]}   {forecast.mean[k]:.2f} +- {forecast.std[k]:.2f}")

print()
print(ltvkf.certify(result.model, observed=~np.isnan(co2)))
