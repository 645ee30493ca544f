"""Repairs a correlation matrix that was put together pair by pair, and draws it."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxmc
from jaxmc.constraints import PSD

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="correlations.png", help="where to save the picture")
output = parser.parse_args().output

# Forty questions on four topics. Each of 400 people is asked about a quarter of them.
rng = np.random.default_rng(0)
loadings = np.eye(4).repeat(10, axis=0) + rng.normal(0, 0.25, (40, 4))
answers = rng.normal(size=(400, 4)) @ loadings.T + rng.normal(0, 0.4, (400, 40))
truth = np.corrcoef(answers.T)
asked = pd.DataFrame(answers).mask(rng.random(answers.shape) < 0.75)
pairwise = asked.corr(min_periods=22).to_numpy()  # NaN where too few were asked both

model = jaxmc.fit(pairwise, constraints=PSD(diagonal=1))
repaired = np.asarray(model.to_dense())  # `complete` would keep the noisy cells, and their fault

print(f"Gaps: {np.isnan(pairwise).mean():.0%}")
for name, matrix in {"zeros in the gaps": np.nan_to_num(pairwise), "repaired": repaired}.items():
    least, error = np.linalg.eigvalsh(matrix)[0], np.sqrt(np.mean((matrix - truth) ** 2))
    print(f"{name}: least eigenvalue {least:.2f}, RMSE {error:.3f}")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
panels = {"Pair by pair": pairwise, "Repaired": repaired, "If all were asked everything": truth}
colours = plt.get_cmap("RdBu_r").with_extremes(bad="0.6")
for axis, (title, matrix) in zip(axes, panels.items(), strict=True):
    image = axis.imshow(matrix, cmap=colours, vmin=-1, vmax=1)
    axis.set(title=title, xticks=[], yticks=[])
figure.colorbar(image)
figure.savefig(output, dpi=100)
print(f"Saved {output}")
