"""Fills the gaps in two hourly meters, and draws one's fills with their 90% band."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxmc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="series.png", help="where to save the picture")
output = parser.parse_args().output

rng = np.random.default_rng(0)
hours = pd.date_range("2024-03-01", periods=24 * 21, freq="h", name="hour")
daily = np.sin(2 * np.pi * hours.hour.to_numpy() / 24)
drift = 0.6 * rng.normal(size=(len(hours), 2)).cumsum(axis=0)
readings = 50 + np.outer(daily, [10, 6]) + drift + 0.7 * rng.normal(size=drift.shape)
truth = pd.DataFrame(readings, hours, ["kitchen", "workshop"])
given = truth.mask(rng.random(truth.shape) < 0.1)
given.loc["2024-03-10":"2024-03-12"] = np.nan  # both meters are off for three days

posterior = jaxmc.sample(given)  # It takes the index for the time, and finds the daily cycle.
print(posterior)
filled = posterior.complete(given)
band = posterior.intervals(given, level=0.9).query("column == 'kitchen'")

low, high = given["kitchen"].copy(), given["kitchen"].copy()
low.iloc[band["row"]], high.iloc[band["row"]] = band["low"], band["high"]
gaps = given["kitchen"].isna()
figure, axis = plt.subplots(figsize=(11, 4), layout="constrained")
axis.fill_between(hours, low, high, alpha=0.25, label="90% interval")
axis.plot(filled["kitchen"], linewidth=1, label="filled")
axis.plot(given["kitchen"], "k.", markersize=4, label="given")
axis.plot(truth["kitchen"][gaps], "rx", markersize=4, label="hidden")
axis.set(xlim=(hours[24 * 6], hours[24 * 15]), ylabel="kitchen")
axis.legend(ncols=4)
figure.savefig(output, dpi=100)
print(f"Saved {output}")
