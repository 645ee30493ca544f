"""`tune`: gradient descent on log λ and log γ, through the fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxmc.data.types import Matrix
from jaxmc.files.archive import Arrays
from jaxmc.lowrank.constraints.base import Constraint
from jaxmc.lowrank.constraints.combining import check_settings
from jaxmc.lowrank.derivatives.implicit import at_optimum
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.finishing import describe
from jaxmc.lowrank.inputs import FitData, SideUnits, gather, make_problem
from jaxmc.lowrank.model.model import Model
from jaxmc.lowrank.model.records import Trial
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.run import Controls, run_fit
from jaxmc.lowrank.search.scales import natural_scales
from jaxmc.lowrank.settings import Settings
from jaxmc.lowrank.solvers.base import Solver
from jaxmc.lowrank.solvers.methods import find_solver
from jaxmc.observed import Input, Observed, observe
from jaxmc.runtime.arguments import check_count
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.call_context import own_call
from jaxmc.runtime.compiling import compiled
from jaxmc.runtime.progress import progress_bar

if TYPE_CHECKING:
    import optax

Loss = Callable[[Model, Any], Array]

_TOL = 1e-3  # of the fits along the way
_SETTLED = 2e-3  # stop when the next step promises less than this share of the loss
_REACH = 14.0  # how far log λ and log γ may stray from their natural scales


class Tuned(NamedTuple):
    """The result of `tune`. `fit(A, Y, **settings)` then uses all the entries."""

    settings: dict[str, Any]
    loss: float
    model: Model  # at the best settings, fitted to the entries that were not held out
    path: tuple[Trial, ...]


@own_call()
def tune(
    A: Input,
    Y: Matrix | None = None,
    *,
    rank: int,
    loss: Loss | None = None,
    held_out: Input = 0.2,
    lam: float | None = None,
    gamma: float | None = None,
    col_side: Matrix | None = None,
    col_lam: float | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    method: str | Solver = "admm",
    offsets: str | None = None,
    standardize: str | None = None,
    shrinkage: float | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 25,
    seed: int = 0,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
) -> Tuned:
    """Find λ and γ by gradient descent on `loss(model, held_out)`. Each fit starts from the last.

    Args:
        loss: Any scalar that JAX can differentiate. The default is the RMSE on `held_out`.
        held_out: The share of A's entries to hold out; or other entries of the same matrix, in
            any form that `observe` takes; or None, to fit all of A and pass None to `loss`.
        lam: Where λ starts; by default from the scale of the data. Zero keeps it at zero.
        gamma: Where γ starts.
        col_lam: Where the weight of `col_side` starts, as for λ.
        optimizer: Acts on [log λ, log γ], and log `col_lam` if there is one, for all `steps`. The
            default takes steps that grow while the gradient keeps its sign, and stops once the loss
            settles.
        steps: The most fits to make.

    The other arguments are those of `fit`. Offsets and scaling are off unless asked for.
    """
    solver = find_solver(method)
    if not solver.general:
        raise ValueError(f'method "{solver.name}" has no derivative. Use "admm" or "als".')
    if loss is None and held_out is None:
        raise ValueError("held_out is None, so there is nothing to score. Give a loss as well.")
    rank = check_count("rank", rank)
    settings = Settings(rank, lam, gamma, offsets, standardize, shrinkage, col_lam=col_lam)
    settings = replace(settings.with_defaults(), gamma=1.0)
    controls = Controls.checked(solver, None, _TOL, seed)
    data = gather(A, Y, dtype, col_side=col_side, constraints=constraints, rank=rank)
    check_settings(data.constraints, settings, None, data.sides)
    data, held = _hold_out(data, held_out, seed)
    natural = natural_scales(data.triplets(), make_problem(data, settings)[0])
    names = ("lam", "gamma", "col_lam")[: 2 + (col_side is not None)]
    scales = np.array([natural.weights[0], natural.gamma, natural.weights[1]])[: len(names)]
    moving = np.array([Y is not None and lam != 0, True, col_lam != 0])[: len(names)]
    starts = lam or scales[0] / 8, gamma or scales[1] / 4, col_lam or scales[-1] / 8
    point = np.log(starts[: len(names)])

    def evaluate(point: np.ndarray, start: Model | None) -> tuple[Model, float, Model]:
        tried = dict(zip(names, np.exp(point) * moving, strict=True))
        model = run_fit(data, replace(settings, **tried), controls, start)
        return model, *_score(loss, model, held)

    descent = optimizer or sign_descent()
    state, update = descent.init(jnp.asarray(point)), jax.jit(descent.update)
    best: Tuned | None = None
    path: list[Trial] = []
    with progress_bar(progress, "tuning", total=check_count("steps", steps)) as bar:
        for step in range(steps):
            model, value, cotangent = evaluate(point, best and best.model)
            found = model.settings
            path.append(Trial(value, *(found[name] for name in Trial._fields[1:])))
            if best is None or value < best.loss:
                best = Tuned(
                    found | {"tol": data.constraint.traits.tol or solver.tol}, value, model, ()
                )
            bar.set_postfix_str(f"loss={best.loss:.5g}", refresh=False)
            bar.update()
            slopes = _slopes(data, settings, model, cotangent)[: len(names)]
            if not np.isfinite(slopes).all():  # no derivative here, so take differences
                steps_aside = np.eye(len(names)) / 4
                slopes = 4 * np.array([evaluate(point + h, model)[1] - value for h in steps_aside])
            move, state = update(slopes * moving, state, point)
            move = np.clip(point + move, np.log(scales) - _REACH, np.log(scales) + _REACH) - point
            if (
                optimizer is None
                and step >= 4
                and np.abs(slopes * move).sum() <= _SETTLED * abs(value)
            ):
                break
            point = point + move * moving
    assert best is not None
    return best._replace(path=tuple(path))


def sign_descent() -> "optax.GradientTransformation":
    """Each coordinate's step grows while its gradient keeps its sign, and halves when it flips.

    A held-out loss is flat far from its minimum, so the gradient's size says little. This is
    Rprop, without the delay of one step that `optax.rprop` has.
    """
    import optax  # slow to import, and needed by few calls

    def init(params: PyTree) -> PyTree:
        return jnp.full_like(params, 1.0), jnp.zeros_like(params), jnp.full_like(params, 1.5)

    def update(gradient: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        size, before, growth = state
        turn = jnp.sign(gradient) * before
        size = jnp.minimum(size * jnp.where(turn < 0, 0.5, jnp.where(turn > 0, growth, 1)), 2.5)
        growth = jnp.where(turn < 0, 1.1, growth)  # the minimum is bracketed
        return -size * jnp.sign(gradient), (size, jnp.sign(gradient), growth)

    return optax.GradientTransformation(init, update)


def _hold_out(data: FitData, held_out: Input, seed: int) -> tuple[FitData, Observed | None]:
    if held_out is None:
        return data, None
    if np.isscalar(held_out):
        kept, held = data.observed.split(cast(float, held_out), seed)
        return data._replace(observed=gather(kept, None, data.dtype).observed, source=None), held
    return data, _aligned(observe(held_out), data.observed)


def _aligned(held: Observed, like: Observed) -> Observed:
    """The held-out entries at the positions that their labels have in the fit."""
    if (held.row_labels, held.col_labels) == (like.row_labels, like.col_labels):
        return held
    given = held.triplets()
    rows = like.row_labels.positions(held.row_labels.ids, "row")[given.rows]
    cols = like.col_labels.positions(held.col_labels.ids, "column")[given.cols]
    moved = Observed.from_triplets(rows, cols, given.values, like.shape, given.weights)
    return replace(moved, row_labels=like.row_labels, col_labels=like.col_labels)


def _rmse(model: Model, held: Observed) -> Array:
    errors = model.predict_at(held.rows, held.cols) - held.values
    return jnp.sqrt(jnp.average(errors**2, weights=held.weights))


@compiled(hot=True)
def _rmse_and_gradient(model: Model, held: Any) -> tuple[Array, Model]:
    return jax.value_and_grad(_rmse, allow_int=True)(model, held)


def _score(loss: Loss | None, model: Model, held: Observed | None) -> tuple[float, Model]:
    """The loss and its gradient in the model's fields."""
    score = _rmse_and_gradient if loss is None else jax.value_and_grad(loss, allow_int=True)
    value, cotangent = score(model, held)
    if not math.isfinite(value):
        raise ValueError(
            f"The loss must be finite, but is {float(value)} at lam={model.lam:g} and "
            f"gamma={model.gamma:g}."
        )
    return float(value), cotangent


def _slopes(data: FitData, settings: Settings, model: Model, cotangent: Model) -> np.ndarray:
    """The derivative of the loss in the logarithms of λ, γ and `col_lam`."""
    problem, side_units = make_problem(data, settings)
    problem = replace(problem.with_weights(axis.weight for axis in model.axes), gamma=model.gamma)
    factors = Factors(model.U, model.V) if problem.offsets is None else model.factors
    wanted = ("U", "V", "row_offsets", "col_offsets", "axes", "objective", "gamma")
    fields = {name: getattr(cotangent, name) for name in wanted}
    stationarity = np.asarray(model.history.stationarity)[-1]
    return np.asarray(_backward(problem, side_units, factors, stationarity, fields))


@compiled(hot=True)
def _backward(
    problem: Problem,
    side_units: SideUnits,
    factors: Factors,
    stationarity: Array,
    cotangent: PyTree,
) -> Array:
    def fields(logs: Array) -> Arrays:
        lam, gamma, col_lam = jnp.exp(logs) * jnp.stack(
            [problem.lam, problem.gamma, problem.axes[1].weight]
        )
        moved = replace(problem.with_weights((lam, col_lam)), gamma=gamma)
        optimum = at_optimum(moved, factors, stationarity)
        return describe(moved, side_units, optimum) | {"gamma": gamma}

    return jax.vjp(fields, jnp.zeros(3, problem.gamma.dtype))[1](cotangent)[0]
