"""Fits digits with most pixels hidden by ADMM, then completes a table with text, with intervals."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.datasets import load_digits, load_iris

import jaxmc


def fit_digits(figure: plt.Figure) -> None:
    digits = load_digits()
    pixels, labels = digits.data, digits.target
    hidden = np.random.default_rng(0).random(pixels.shape) < 0.8
    A, Y = np.where(hidden, np.nan, pixels), np.eye(10)[labels]
    settings = {"rank": 10, "gamma": 40.0, "offsets": "columns"}
    models = {
        "without labels": jaxmc.fit(A, Y, lam=0.0, **settings),
        "with labels": jaxmc.fit(A, Y, lam=300.0, **settings),
    }
    filled = {"column means": np.where(hidden, np.nanmean(A, axis=0), A)}
    filled |= {name: model.complete(A) for name, model in models.items()}
    print(f"jaxmc.fit: {hidden.mean():.0%} of the pixels of {len(A)} digits are hidden.")
    print(models["with labels"])
    for name, guess in filled.items():
        print(f"  RMSE, {name:15s}{np.sqrt(np.mean((guess - pixels)[hidden] ** 2)):.2f}")

    pictures = {"original": pixels, "observed": A} | filled
    colours = plt.get_cmap("gray_r").with_extremes(bad="lightsteelblue")
    axes = figure.subplots(len(pictures))
    for axis, (name, rows) in zip(axes, pictures.items(), strict=True):
        strip = np.hstack([np.pad(image.reshape(8, 8), ((0, 0), (1, 1))) for image in rows[:10]])
        axis.imshow(strip, cmap=colours, vmin=0, vmax=16)
        axis.set_ylabel(name, rotation=0, ha="right", va="center")
        axis.set(xticks=[], yticks=[])
    figure.suptitle("jaxmc.fit: ADMM, with the labels as side information")


def iris() -> pd.DataFrame:
    data = load_iris(as_frame=True)
    table = data.data.rename(columns=lambda name: name.removesuffix(" (cm)"))
    return table.assign(species=data.target_names[data.target])


def complete_table(truth: pd.DataFrame, given: pd.DataFrame, figure: plt.Figure) -> None:
    posterior = jaxmc.sample(given)  # jaxmc.complete(given) is this, then .complete(given).
    shown = given.isna().any(axis=1).to_numpy().nonzero()[0][::20]
    print(f"\njaxmc.complete: {posterior.gaps(given).sum()} gaps in a table of {len(given)} rows.")
    for table in (given, posterior.complete(given)):
        print(table.iloc[shown].round(1), end="\n\n")

    cells = posterior.intervals(given, 0.9)
    cells = cells[cells["column"].isin(truth.select_dtypes("number").columns)].infer_objects()
    cells["truth"] = [truth[line.column].iloc[line.row] for line in cells.itertuples()]
    covered = cells["truth"].between(cells["low"], cells["high"]).mean()
    print(cells.head().round(1).to_string(index=False))
    print(f"The 90% intervals hold {covered:.0%} of the hidden numbers.")

    axis = figure.subplots()
    for name, part in cells.groupby("column"):
        spread = part["value"] - part["low"], part["high"] - part["value"]
        axis.errorbar(part["truth"], part["value"], spread, fmt=".", linewidth=0.7, label=name)
    axis.axline((0, 0), slope=1, color="gray", linewidth=0.7)
    axis.set(xlabel="hidden value", ylabel="fill, with its 90% interval")
    axis.legend()
    figure.suptitle("jaxmc.complete: a table with a fifth hidden")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="demo.png", help="where to save the picture")
    options = parser.parse_args()
    page = plt.figure(figsize=(13, 4.5), layout="constrained")
    left, right = page.subfigures(1, 2, width_ratios=(3, 2))
    fit_digits(left)
    flowers = iris()
    complete_table(
        flowers, flowers.mask(np.random.default_rng(0).random(flowers.shape) < 0.2), right
    )
    page.savefig(options.output, dpi=100)
    print(f"Saved {options.output}")
