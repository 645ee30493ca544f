"""The paper's measures of a solution, from its factors."""

import numpy as np

from jaxmc.experiments.generator import Synthetic
from jaxmc.lowrank.bounds.host import triangle_of
from jaxmc.lowrank.model.model import Model

METRICS = ("objective", "error", "side_r2", "fitted_rank")


def evaluate(model: Model, problem: Synthetic) -> dict[str, float]:
    """The objective, relative error, side R² and fitted rank of a model fitted to A and Y."""
    objective, r2 = float(model.objective), float(model.side_r2().overall)
    values = objective, relative_error(model, problem), r2, fitted_rank(model)
    return dict(zip(METRICS, values, strict=True))


def relative_error(model: Model, problem: Synthetic) -> float:
    """‖X − UVᵀ‖² / ‖UVᵀ‖² over all cells, for the model's matrix X and the true U and V.

    It is computed in float64, and forms no n × m matrix.
    """
    if model.shape != problem.A.shape:
        raise ValueError(
            f"model has shape {model.shape} but problem has {problem.A.shape}. Pass the problem "
            "that the model was fitted to."
        )
    left, right = _factors(model)
    difference = _core(np.hstack([left, problem.U]), np.hstack([right, -problem.V]))
    return float(np.sum(difference**2) / np.sum(_core(problem.U, problem.V) ** 2))


def fitted_rank(model: Model) -> int:
    """The number of the matrix's singular values that the model's precision can tell from zero."""
    values = np.linalg.svd(_core(*_factors(model)), compute_uv=False)
    return int(np.sum(values > values[0] * len(values) * np.finfo(model.U.dtype).eps))


def _factors(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Two matrices whose product is the model's prediction, offsets and units included."""
    parts = (*model.factors, model.units.centre, model.units.scale)
    U, V, rows, cols, centre, scale = (np.asarray(part, np.float64) for part in parts)
    left = np.column_stack([U, rows, np.ones_like(rows)])
    return left, np.column_stack([V * scale[:, None], scale, centre + scale * cols])


def _core(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A small matrix with the singular values of left · rightᵀ.

    Unlike Gram matrices, it stays accurate when the product nearly cancels.
    """
    return triangle_of(left) @ triangle_of(right).T
