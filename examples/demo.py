"""Hides most pixels of scikit-learn's digits and fills them in, with and without the labels."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

import jaxmc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--images", type=int, default=None, help="use only the first so many")
parser.add_argument("--rank", type=int, default=None, help="by default the fit chooses it")
parser.add_argument("--output", default="demo.png", help="where to save the picture")
options = parser.parse_args()

digits = load_digits()
pixels, labels = digits.data[: options.images], digits.target[: options.images]
hidden = np.random.default_rng(0).random(pixels.shape) < 0.8
A = np.where(hidden, np.nan, pixels)

filled = {
    "column means": np.where(hidden, np.nanmean(A, axis=0), A),
    "without labels": jaxmc.fit(A, rank=options.rank).complete(A),
    "with labels": jaxmc.fit(A, np.eye(10)[labels], rank=options.rank).complete(A),
}
print(f"{hidden.mean():.0%} of the pixels of {len(A)} digits are hidden. RMSE on those:")
for name, guess in filled.items():
    print(f"  {name:15s}{np.sqrt(np.mean((guess - pixels)[hidden] ** 2)):.2f}")

pictures = {"original": pixels, "observed": A} | filled
figure, axes = plt.subplots(len(pictures), 10, figsize=(10, 5), layout="constrained")
colours = plt.get_cmap("gray_r").with_extremes(bad="lightsteelblue")
for row, (name, images) in zip(axes, pictures.items(), strict=True):
    row[0].set_ylabel(name, rotation=0, ha="right", va="center")
    for axis, image in zip(row, images, strict=False):
        axis.imshow(image.reshape(8, 8), cmap=colours, vmin=0, vmax=16)
        axis.set(xticks=[], yticks=[])
figure.savefig(options.output, dpi=100)
print(f"Saved {options.output}")
