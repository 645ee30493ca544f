"""One panel, shared so that the sampler compiles for it once: 24 patients at 12 uneven visits."""

import numpy as np
import pandas as pd

_rng = np.random.default_rng(0)
_days = np.cumsum(_rng.integers(5, 15, (24, 12)), axis=1)
_size = _rng.normal(size=(24, 1))
_paths = (0.08 * np.sqrt(np.diff(_days, prepend=0)) * _rng.normal(size=(2, 24, 12))).cumsum(axis=2)
_levels = 2 * _size + 0.3 * _rng.normal(size=(2, 24, 1))
DOSE = _rng.normal(size=24 * 12)  # side information, which moves the pulse
_weight, _waist = (_levels + _paths + 0.05 * _rng.normal(size=_paths.shape)).reshape(2, -1)
EVERYONE = pd.DataFrame(
    {
        "patient": np.repeat([f"p{i}" for i in range(24)], 12),
        "date": pd.Timestamp("2024-01-01") + pd.to_timedelta(_days.ravel(), "D"),
        "weight": (80 + 4 * _weight).round(2),
        "waist": 90 + 3 * _waist,
        "pulse": (70 + 5 * DOSE + _rng.normal(size=24 * 12)).round(),
        "height": np.repeat(_rng.normal(170, 8, 24).round(1), 12),
        "ward": np.array(["east", "north", "west"])[np.digitize(_weight, [-1, 1])],
    }
).assign(log_weight=lambda table: np.log(table["weight"]).round(6))
_is_fitted = (np.arange(24 * 12) % 12 < 10) & (np.arange(24 * 12) < 20 * 12)
TRUTH = EVERYONE[_is_fitted].sample(frac=1, random_state=0)
GIVEN = TRUTH.mask((_rng.random(TRUTH.shape) < 0.2) & ~TRUTH.columns.isin(["patient", "date"]))
GIVEN.loc[0, "weight":] = GIVEN.loc[13, "patient"] = GIVEN.loc[27, "date"] = None
GIVEN.loc[[13, 27], "waist"] = GIVEN.loc[range(38, 45), "waist"] = None
GIVEN.loc[[37, 45], "waist"] = TRUTH["waist"]
Y = pd.DataFrame({"dose": DOSE})
