"""One table of mixed columns, shared so that the sampler compiles for it once."""

import numpy as np
import pandas as pd

_rng = np.random.default_rng(0)
_u, _v = _rng.normal(size=(2, 200))
_noise = 0.2 * _rng.normal(size=(4, 200))
TRUTH = pd.DataFrame(
    {
        "name": [f"person {i}" for i in range(200)],
        "height": 170 + 8 * (_u + _noise[0]),
        "weight": 70 + 6 * (_u + 0.5 * _v + _noise[1]),
        "age": 45 + 7 * (_v - 0.5 * _u + _noise[2]),
        "visits": pd.array(np.clip(2 + 2 * (_v + _noise[3]), 0, None).round(), "Int64"),
        "colour": np.array(["red", "green", "blue"])[np.argmax([_u, _v, -_u - _v], axis=0)],
        "size": pd.cut(_u, [-9, -0.5, 0.5, 9], labels=["S", "M", "L"]),
        "smokes": pd.array(_v > 0, "boolean"),
    }
).set_axis(np.arange(200) % 150)
GIVEN = TRUTH.mask((_rng.random(TRUTH.shape) < 0.2) & (TRUTH.columns != "name"))
