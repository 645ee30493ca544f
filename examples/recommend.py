"""From a long table of ratings and a table of features to recommendations, by label."""

import numpy as np
import pandas as pd

import jaxmc

rng = np.random.default_rng(0)
genres = np.array(["Comedy", "Drama", "Horror"])
has_genre = np.eye(3, dtype=bool)[rng.integers(3, size=120)] | (rng.random((120, 3)) < 0.2)
films = pd.DataFrame(
    {"genres": ["|".join(genres[row]) for row in has_genre]},
    index=pd.Index([f"film {i}" for i in range(120)], name="film"),
)
scores = 3 + has_genre @ rng.standard_normal((3, 50)) + 0.3 * rng.standard_normal((120, 50))
film, user = np.nonzero(rng.random(scores.shape) < 0.2)
ratings = pd.DataFrame({"film": films.index[film], "user": 100 + user, "stars": scores[film, user]})

observed = jaxmc.Observed.from_long(ratings, row="film", col="user", value="stars")
model = jaxmc.fit(observed, films, rank=3, lam=1.0, gamma=2.0, offsets="both", standardize="side")
print(model.top_n(cols=[100, 101], n=3, exclude=observed).to_frame(("user", "film")))

# A film that nobody has rated yet is placed by its genres alone.
unrated = pd.DataFrame(np.nan, index=["new film"], columns=[100, 101])
print(model.transform(unrated, pd.DataFrame({"genres": ["Horror"]}, index=["new film"])))
