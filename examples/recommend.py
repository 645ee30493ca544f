"""From a log of ratings to recommendations, for a new user and a new film too."""

import numpy as np
import pandas as pd

import jaxmc

# Made-up data: each user has a taste for each genre, and rates a fifth of the films.
rng = np.random.default_rng(0)
genres = np.array(["Comedy", "Drama", "Horror"])
has_genre = np.eye(3, dtype=bool)[rng.integers(3, size=120)] | (rng.random((120, 3)) < 0.2)
films = pd.DataFrame(
    {"genres": ["|".join(genres[row]) for row in has_genre]},
    index=pd.Index([f"film {i}" for i in range(120)], name="film"),
)
tastes = rng.standard_normal((3, 50))
stars = 3 + has_genre @ tastes + 0.3 * rng.standard_normal((120, 50))
film, user = np.nonzero(rng.random(stars.shape) < 0.2)
log = pd.DataFrame({"film": films.index[film], "user": 100 + user, "stars": stars[film, user]})

# Side information describes rows, so the films are the rows and the users the columns.
columns = {"row": "film", "col": "user", "value": "stars"}
ratings, held_out = jaxmc.Observed.from_long(log, **columns, duplicates="last").split(0.2)
# Leave the settings out, and fit chooses them on held-out ratings.
settings = {"rank": 3, "lam": 1.0, "gamma": 2.0, "offsets": "both", "standardize": "side"}
model = jaxmc.fit(ratings, films, **settings, cold_rows=True)
figures = jaxmc.evaluate(model, held_out, by="cols", exclude=ratings)
print(f"held-out RMSE {figures.rmse:.2f}")
print(model.top_n(cols=[100, 101], n=3, exclude=ratings).to_frame(("user", "film")))

# A user signs up who loves horror, and a horror film comes out that nobody has rated.
signup = pd.DataFrame({"film": films.index[:12], "user": 900, "stars": 2 + 3 * has_genre[:12, 2]})
arrivals = jaxmc.Observed.from_long(signup, **columns)
release = pd.DataFrame({"genres": ["Horror"]}, index=pd.Index(["new film"], name="film"))
model = model.extend(arrivals, release)

for_new_user = model.top_n(cols=900, n=3, exclude=arrivals)
for_new_film = model.top_n(rows="new film", n=3)
print(for_new_user.to_frame(("user", "film")))
print(for_new_film.to_frame(("film", "user")))
print(model.similar(rows="new film", n=3).to_frame(("film", "like it")))
