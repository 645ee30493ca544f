"""`load`: a result from its file."""

import os

import jax
import numpy as np

from jaxmc.core.observed import float_type
from jaxmc.data.atomic import StrPath
from jaxmc.results import model_file
from jaxmc.results.model import Model
from jaxmc.saving.archive import read_archive


def load(path: StrPath) -> Model:
    """Read a model that `Model.save` wrote, in the precision that it was saved in."""
    header, arrays = read_archive(path, dict([Model._FORMAT]))
    if "U" in arrays and arrays["U"].dtype == np.float64 and float_type() != np.float64:
        raise ValueError(
            f"{os.fspath(path)} holds a float64 model, but JAX is in 32-bit mode. Set "
            'JAX_ENABLE_X64=1, or call jax.config.update("jax_enable_x64", True) first.'
        )
    try:
        model = model_file.unpack(Model, header, arrays)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{os.fspath(path)} is damaged: {error!r}.") from None
    return jax.device_put(model)
