"""All that either model hands to its chains, and to the posterior that they make."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmc.bayes.chains.jobs import Runner, Watched
from jaxmc.bayes.chains.sizes import Sizes
from jaxmc.bayes.conditionals.features import Features
from jaxmc.bayes.effects.structure import Structure
from jaxmc.bayes.feature_map import FeatureMap
from jaxmc.bayes.links import Links
from jaxmc.bayes.posterior.fields import HeldOut
from jaxmc.runtime.array_types import PyTree


class Setup(NamedTuple):
    runner: Runner
    init: Callable[[np.random.Generator], Any]  # a chain's first state
    sizes: Sizes
    watched: Watched  # cells to judge the chains on
    data: dict[str, PyTree]  # made on the host, by which a checkpoint knows the data on any device
    links: Links
    feature_map: FeatureMap  # of the rows
    row_features: Features | None = None  # if the posterior needs them
    structure: Structure | None = None
    validation: HeldOut | None = None
