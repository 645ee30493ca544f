"""The real data sets that jaxmc was developed on, and their splits. No file is in this repository.

ml-latest-small/ratings.csv, movies.csv: MovieLens, by GroupLens.
tecator/A.csv, Y.csv: recorded on a Tecator Infratec Food and Feed Analyzer; public domain.
mice-protein/A.csv, Y.csv: Higuera, Gardiner and Cios (2015), UCI, doi:10.24432/C50S3Z; CC BY 4.0.

Each A.csv and Y.csv has a header, and ids in its first column.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.datasets import load_digits


class Task(NamedTuple):
    name: str
    A: np.ndarray  # all that is known
    Y: np.ndarray
    held_out: np.ndarray
    rank: int
    limits: tuple[float, float] = (-np.inf, np.inf)

    @property
    def kept(self) -> np.ndarray:
        return np.where(self.held_out, np.nan, self.A)

    @property
    def standard_side(self) -> np.ndarray:
        return (self.Y - self.Y.mean(axis=0)) / self.Y.std(axis=0)

    def rmse(self, guess: np.ndarray) -> float:
        errors = (np.clip(guess, *self.limits) - self.A)[self.held_out]
        return float(np.sqrt(np.mean(errors**2)))


def hidden(name: str, A: np.ndarray, Y: np.ndarray, share: float, rank: int) -> Task:
    return Task(name, A, Y, (np.random.default_rng(0).random(A.shape) < share) & ~np.isnan(A), rank)


def _pair(folder: Path) -> list[np.ndarray]:
    return [pd.read_csv(folder / name, index_col=0).to_numpy(float) for name in ("A.csv", "Y.csv")]


def _movielens(folder: Path) -> Task:
    ratings = pd.read_csv(folder / "ratings.csv")
    ratings["held"] = np.random.default_rng(0).random(len(ratings)) < 0.2
    A, held = (
        ratings.pivot(index="movieId", columns="userId", values=v) for v in ("rating", "held")
    )
    genres = pd.read_csv(folder / "movies.csv", index_col=0).genres[A.index].str.get_dummies("|")
    return Task(
        folder.name, A.to_numpy(), genres.to_numpy(float), held.eq(True).to_numpy(), 10, (0.5, 5)
    )


def tasks(folder: Path) -> Iterator[Task]:
    yield _movielens(folder / "ml-latest-small")
    yield hidden("tecator", *_pair(folder / "tecator"), 0.9, 5)
    digits = load_digits()
    yield hidden("digits", digits.data, np.eye(10)[digits.target], 0.8, 10)
    A, Y = _pair(folder / "mice-protein")
    yield hidden("mice-protein", (A - np.nanmean(A, axis=0)) / np.nanstd(A, axis=0), Y, 0.8, 10)
