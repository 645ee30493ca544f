"""`check_derivative`: why a derivative through `fit` is NaN."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.data.types import Matrix
from jaxmc.lowrank.derivatives.curvature import NEAR_OPTIMUM, Outcome
from jaxmc.lowrank.derivatives.implicit import local_system
from jaxmc.lowrank.derivatives.sharpening import trusted
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.finishing import describe
from jaxmc.lowrank.inputs import FitData, SideUnits, gather, make_problem
from jaxmc.lowrank.model.model import Model, as_solved, moved, settings_of
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.run import Controls, run_fit
from jaxmc.observed import Input
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.call_context import is_eager, own_call
from jaxmc.runtime.compiling import compiled


class DerivativeCheck(NamedTuple):
    """How the linear solve behind a derivative went."""

    ok: bool
    reason: str  # what happened and, if it is not ok, what to do
    residual: float  # relative; NaN if the solve was not tried
    steps: int  # of conjugate gradients


@own_call()
def check_derivative(
    model: Model,
    A: Input,
    Y: Matrix | None = None,
    loss: Callable[[Model], Array] | None = None,
    *,
    col_side: Matrix | None = None,
) -> DerivativeCheck:
    """Sharpen the fit and solve for its derivative, as `jax.grad` does, and report on that.

    Inside `jax.grad` a failed solve can only give NaN. This call says why.

    Args:
        model: The result of `fit`, from outside `jit`, `vmap` and `grad`.
        A: The entries that it was fitted to, with their weights.
        Y: The side information that it was fitted to.
        loss: A function from a model to a number. The default is a random mix of all predictions.
        col_side: The side information on the columns that it was fitted to.
    """
    _check_arguments(model, loss)
    model, name = as_solved(model), model.description.solver.name
    if not model.description.solver.general:
        return _untried(f'Method "{name}" has no derivative. Use "admm" or "als".')
    if not np.isfinite(model.objective):
        return _untried("The fit is not finite. Check that lam >= 0, gamma > 0 and the data are.")
    model, data, problem, side_units = _rebuild(model, A, Y, col_side)
    if model.converged or _stationarity(model) <= NEAR_OPTIMUM:
        controls = Controls(model.description.solver, 1, np.inf, sharp=True)
        model = run_fit(data, settings_of(model), controls, model)
    if not np.isfinite(stationarity := trusted(problem, _stationarity(model))):
        return _untried(
            f"The fit has not converged: its stationarity is {_stationarity(model):.2g}. "
            "Raise max_iter or gamma, or lower the rank."
        )
    optimum = model.factors if problem.offsets is not None else Factors(model.U, model.V)

    def value(factors: Factors) -> Array:
        return (loss or _random_mix)(replace(model, **_describe(problem, side_units, factors)))

    cotangent = jax.grad(value)(optimum)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(cotangent)):
        return _untried("The loss's own gradient is not finite at this model. Check the loss.")
    outcome = _solve(problem, optimum, stationarity, cotangent)
    return DerivativeCheck(
        bool(outcome.solved), _explain(outcome), float(outcome.residual), int(outcome.steps)
    )


def _check_arguments(model: Model, loss: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model from fit, but is a {type(model).__name__}.")
    if loss is not None and not callable(loss):
        raise TypeError(f"loss must be a function of the model, but is a {type(loss).__name__}.")
    if not is_eager() or model.U.ndim != 2:
        raise TypeError("check_derivative takes one model, outside jit, vmap and grad.")


def _stationarity(model: Model) -> Array:
    return model.history.stationarity[-1]


def _untried(reason: str) -> DerivativeCheck:
    return DerivativeCheck(False, reason, float("nan"), 0)


def _rebuild(
    model: Model, A: Input, Y: Matrix | None, col_side: Matrix | None
) -> tuple[Model, FitData, Problem, SideUnits]:
    """The problem that the model solves. Other data would give a report on another problem."""
    data = gather(
        A,
        Y,
        model.U.dtype,
        col_side=col_side,
        rank=model.rank,
        settings=None if model.constraints else settings_of(model),
    )
    data = data._replace(constraints=model.constraints)
    same_sides = [x is None for x in data.sides] == [x.side is None for x in model.axes]
    if data.observed.shape == model.shape and same_sides:
        problem, side_units = make_problem(data, settings_of(model))
        if data.origin.columns is not None:
            model = moved(model, -data.origin.columns, problem.units.centre)
        objective = _describe(problem, side_units, model.factors)["objective"]
        if np.isclose(objective, model.objective, rtol=1e-3, atol=0):
            return model, data, problem, side_units
    raise ValueError(
        "A and Y are not the data that the model was fitted to. Pass them as they were given to "
        "fit, with the same weights and col_side."
    )


def _random_mix(model: Model) -> Array:
    (left, right), rng = model.factors.stacked(), np.random.default_rng(0)
    rows, cols = (rng.standard_normal(size).astype(left.dtype) for size in model.shape)
    return jnp.vdot(rows @ left, cols @ right)


def _explain(outcome: Outcome) -> str:
    if outcome.solved:
        return "The derivative's solve converged."
    if outcome.stalled:
        return (
            "The columns of a factor have become dependent, and the fit has stalled short of an "
            "optimum. Lower the rank."
        )
    if not outcome.convex:
        return (
            "The objective is flat or curves downward at the fit, which is a saddle or one of many "
            "equal optima. Raise gamma or lower the rank."
        )
    return (
        f"The solve stopped at a residual of {outcome.residual:.2g} after {outcome.steps} steps: "
        "the problem is too ill-conditioned. Raise gamma, standardize the data or use float64."
    )


_describe = compiled()(describe)


@compiled(hot=True)
def _solve(problem: Problem, optimum: Factors, stationarity: Array, cotangent: Factors) -> Outcome:
    system: PyTree = local_system(problem, optimum, stationarity)
    (rhs,) = jax.vjp(lambda x: system.answer(x, problem), system.origin)[1](cotangent)
    return system.solve(rhs)[1]
