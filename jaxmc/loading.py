"""`load`: a result from its file."""

import os
from typing import Any

import numpy as np

from jaxmc.data.types import StrPath
from jaxmc.files.archive import read_archive
from jaxmc.lowrank.model import archive as models
from jaxmc.lowrank.model.model import Model
from jaxmc.migrations import restore
from jaxmc.observed import float_type
from jaxmc.runtime.call_context import own_call


@own_call()
def load(path: StrPath) -> Any:
    """Read the `Model` or `Posterior` that `save` wrote, in the precision it was saved in."""
    # These are slow to import, and `fit` needs none.
    from jaxmc.bayes.posterior import archive as posteriors
    from jaxmc.bayes.posterior.posterior import Posterior

    header, arrays = read_archive(path, dict([Model._FORMAT, Posterior._FORMAT]))
    is_model = header["format"].endswith("model")
    factor = arrays.get("U" if is_model else "stack.rows")
    if factor is not None and factor.dtype == np.float64 and float_type() != np.float64:
        raise ValueError(
            f"{os.fspath(path)} holds a float64 model, but JAX is in 32-bit mode. Set "
            'JAX_ENABLE_X64=1, or call jax.config.update("jax_enable_x64", True) first.'
        )
    try:
        (models if is_model else posteriors).check_shapes(result := restore(header, arrays))
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{os.fspath(path)} is damaged: {error!r}.") from None
    return result
