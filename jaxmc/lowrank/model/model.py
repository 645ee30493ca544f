"""`Model`: the result of a fit."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.answers.positions import place_columns, read_entries
from jaxmc.answers.products import module_for, on_host
from jaxmc.data.labels import Labels
from jaxmc.data.triplets import Triplets
from jaxmc.data.types import Json, Matrix
from jaxmc.files.archive import Arrays
from jaxmc.linalg.dense import dot, epsilon, ratio
from jaxmc.linalg.units import Units
from jaxmc.lowrank.axes import NAMES
from jaxmc.lowrank.factors import Factors
from jaxmc.lowrank.model import archive
from jaxmc.lowrank.model.extending import extended
from jaxmc.lowrank.model.fields import ModelFields
from jaxmc.lowrank.model.new_rows import fold_in
from jaxmc.lowrank.model.records import RankingValidation, SideModel, SideR2, Validation
from jaxmc.lowrank.settings import Settings
from jaxmc.lowrank.solvers.methods import METHODS
from jaxmc.observed import Input, Observed, every_cell
from jaxmc.runtime.array_types import Either, leaf
from jaxmc.runtime.call_context import is_traced, own_call
from jaxmc.runtime.precision import precise
from jaxmc.tables.output import labelled
from jaxmc.tables.warnings import warn_of_empty

_NO_FACTOR = 1e-4  # of the largest factor: what is left of one that has been shrunk to zero


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Model(ModelFields):
    """A fitted matrix: centre + scale · (UVᵀ + row_offsets + col_offsets), column by column.

    It is a pytree. `U`, `V`, the offsets, `lam`, `gamma` and `objective` are in the scaled units.
    """

    _FORMAT: ClassVar = "model", archive.VERSION

    @property
    def validation(self) -> Validation | RankingValidation | None:
        """The held-out error, if the fit chose any of its settings."""
        return self.description.validation

    @property
    def settings(self) -> dict[str, Any]:
        """The keyword arguments with which `fit` repeats this fit."""
        about = self.description
        named = METHODS.get(about.solver.name) == about.solver
        in_use: dict[str, Any]
        in_use = {} if self.unobserved is None else {"unobserved": _number(self.unobserved)}
        in_use |= {"cold_rows": True} if any(axis.prior for axis in self.axes) else {}
        in_use |= self._weights
        in_use |= {} if self.delta is None else {"loss": "huber", "delta": _number(self.delta)}
        in_use |= {"constraints": self.constraints} if self.constraints else {}
        return {
            "rank": self.rank,
            "lam": _number(self.lam),
            "gamma": _number(self.gamma),
            "method": about.solver.name if named else about.solver,
            "offsets": about.offsets,
            "standardize": about.standardize,
            "shrinkage": _number(self.shrinkage),
            "max_iter": about.max_iter,
            "tol": _number(self.tol),
            "seed": about.seed,
            "dtype": self.U.dtype.name,
        } | in_use

    @own_call()
    def extend(
        self, A_new: Input, Y_new: Matrix | None = None, *, col_side: Matrix | None = None
    ) -> "Model":
        """A model that also knows the new rows and columns of `A_new`, by label, with no refit.

        Known rows and columns stay as they are, so entries between two of them play no part. Rows
        that only `Y_new` has are added too, and `A_new` may then be None. `col_side` is the same
        for the columns.

        `objective`, `history` and `validation` remain those of the fit.
        """
        self._single()
        if is_traced(self, Y_new, col_side):
            raise TypeError("extend runs on the host, so not under jit, vmap or grad.")
        return extended(self, A_new, Y_new, col_side)

    @own_call()
    def predict_side(self, A_new: Input | None = None) -> Any:
        """Y as the matrix predicts it, for the rows of the fit or for new rows."""
        side, about, model = self._side(), self.description, self
        if A_new is not None:
            model = self._for_rows(read_entries(A_new, about.row_labels), None)
        U, B, units = on_host((model._single().U, side.B, side.units))
        values, schema = _restore(U, B.T, units), about.schema
        assert schema is not None
        values = values + np.array(schema.origin) if schema.origin else values
        if is_traced(values) or schema.backend is None:
            return values if schema.origin else jax.device_put(values)
        rows, names = model.description.row_labels, Labels(list(schema.names))
        return labelled(np.array(values), rows, names, schema.backend)

    @own_call()
    def side_r2(self) -> SideR2:
        """The share of Y's variance that the matrix explains, in Y's own units.

        A column with no variance has 1 if it is fitted exactly and 0 if not, as in scikit-learn.
        """
        side = self._side()
        self._single()
        squares = side.units.scale**2
        overall = _r2(jnp.sum(squares * side.unexplained), jnp.sum(squares * side.variation))
        return SideR2(overall, _r2(side.unexplained, side.variation))

    @property
    def _weights(self) -> dict[str, Any]:
        """Of the side information that there is, by their names in `fit`."""
        axes = zip(NAMES, self.axes, strict=True)
        return {names.weight: _number(axis.weight) for names, axis in axes if axis.side}

    def _to_fill(self, A: Input) -> Triplets:
        is_hidden = isinstance(A, jax.core.Tracer | Observed) and is_traced(A)
        return every_cell(A) if is_hidden else super()._to_fill(A)

    def _delivered(self, values: Either) -> Any:
        return values if self.description.is_far else jax.device_put(values)

    @property
    def _units(self) -> Units:
        """In the precision of the answers."""
        units = on_host(self.units)
        if is_traced(self) or not self.description.is_far:
            return units
        return jax.tree.map(np.float64, units)

    def _product(self) -> tuple[Either, Either]:
        if is_traced(self):
            return _padded_product(self._single(), self._units)
        return self._kept_product

    @cached_property
    def _kept_product(self) -> tuple[Either, Either]:
        return _padded_product(self._single(), self._units)

    def _block(self, rows: np.ndarray) -> Either:
        """Straight from the factors: for a few new rows, padding V would cost more than this."""
        U, V, row_offsets, col_offsets = on_host(self._single())
        assert row_offsets is not None and col_offsets is not None
        return _restore(U[rows], V, self._units, row_offsets[rows, None], col_offsets)

    def _vectors(self, by_row: bool) -> np.ndarray:
        return np.asarray(self._single()[0 if by_row else 1])

    def _check_gaps(self, given: Triplets, rows: np.ndarray) -> None:
        cols = place_columns(given.col_labels, self.description.col_labels)
        for axis, labels, used, factor, at in (
            ("row", given.row_labels, given.rows, self.U, rows),
            ("column", given.col_labels, given.cols, self.V, cols),
        ):
            if len(empty := np.flatnonzero(np.bincount(used, minlength=len(at)) == 0)):
                sizes = np.linalg.norm(factor, axis=1)  # Y, or entries of the fit, give a factor
                unknown = labels.ids[empty[sizes[at[empty]] <= _NO_FACTOR * sizes.max()]]
                warn_of_empty(axis, unknown, "filled from the offsets alone, or with zero")

    def _reconciled(self, given: Triplets, dense: Either, rows: np.ndarray | None) -> Either:
        return self._constraint.reconciled(dense, self._by_column(given), rows, self)

    def _for_rows(self, given: Triplets, Y: Matrix | None) -> "Model":
        self._single()
        lines = leaf(fold_in(self, given, Y))
        about = replace(self.description, row_labels=given.row_labels)
        return replace(self, U=lines[:, :-1], row_offsets=lines[:, -1], description=about)

    def _contents(self) -> tuple[Json, Arrays]:
        return archive.pack(self)

    def _file_contents(self) -> tuple[Json, Arrays]:
        self._single()
        header, arrays = self._contents()
        if own := [kind.__name__ for kind, _ in header["constraints"] if isinstance(kind, type)]:
            raise TypeError(f"Only jaxmc's own constraints can be saved, not {own[0]}. Use pickle.")
        return header | {"solver": archive.solver_to_json(self.description.solver)}, arrays

    @classmethod
    def _from_contents(cls, header: Json, arrays: Arrays) -> "Model":
        return jax.device_put(archive.unpack(cls, header, arrays))

    def _single(self) -> Factors:
        if self.U.ndim != 2:
            raise ValueError(
                "This is a batch of models from jax.vmap. Call the method under vmap, or pick one "
                "with jax.tree.map(lambda x: x[i], models)."
            )
        return self.factors

    def _side(self) -> SideModel:
        if self.side is None:
            raise ValueError("This model was fitted without Y, so it cannot predict it.")
        return self.side

    def __repr__(self) -> str:
        (n, m), about = self.shape, self.description
        parts = [f"{n:,} × {m:,}", f"rank={self.rank}", f"method={self.method!r}"]
        if is_traced(self) or np.ndim(self.objective):
            return f"Model({', '.join(parts)}, traced or batched)"
        parts += [f"{name}={weight:.3g}" for name, weight in self._weights.items()]
        parts += [f"gamma={self.gamma:.3g}"]
        parts += [type(x).__name__ for x in self.constraints]
        if self.unobserved is not None:
            parts.append(f"unobserved={self.unobserved:.3g}")
        parts += ["loss='huber'"] * (self.delta is not None)
        parts += [f"offsets={about.offsets!r}", f"standardize={about.standardize!r}"]
        outcome = "converged" if self.converged else "not converged"
        parts += [
            f"objective={self.objective:.6g}",
            f"{outcome} after {self.iterations} iterations",
        ]
        if about.validation is not None:
            parts.append(f"held-out {about.validation.summary()}")
        return f"Model({', '.join(parts)})"


def _number(value: Array) -> Array | float:
    """A concrete scalar as the shortest float that rounds to it, so that 0.2 stays 0.2."""
    return value if is_traced(value) or np.ndim(value) else float(str(np.asarray(value)[()]))


def _r2(unexplained: Array, variation: Array) -> Array:
    varies = variation > epsilon(variation) * unexplained
    return jnp.where(varies, 1 - ratio(unexplained, variation), unexplained == 0)


@precise
def _restore(left: Array, right: Array, units: Units, *offsets: Array) -> Array:
    """left · rightᵀ plus offsets, in the user's units."""
    values = dot(left, right.T) if is_traced(left, right) else left @ right.T
    for offset in offsets:
        values += offset
    values = values.astype(units.scale.dtype, copy=False)
    values *= units.scale
    values += units.centre
    return values


def _padded_product(factors: Factors, units: Units) -> tuple[Either, Either]:
    xp = module_for(factors, units)
    (U, V, rows, cols), (centre, scale) = on_host((factors, units))
    assert cols is not None
    left = xp.column_stack([U, rows, xp.ones_like(rows, scale.dtype)])
    right = xp.column_stack([V * scale[:, None], scale, cols * scale + centre])
    blank = [0] * U.shape[1]
    unknown_row = xp.asarray([*blank, 0, 1], scale.dtype)
    unknown_col = xp.asarray([*blank, scale.mean(), centre.mean()], scale.dtype)
    return xp.vstack([left, unknown_row]), xp.vstack([right, unknown_col])


def with_lines_of(model: Model, axis: int, places: Either, lines: Either) -> Model:
    """The model with other factors and offsets, [places, k + 1], for these rows or columns."""
    names = ("V", "col_offsets") if axis else ("U", "row_offsets")
    factor, offsets = (np.array(getattr(model, name)) for name in names)
    places, lines = np.asarray(places), np.asarray(lines)
    factor[places], offsets[places] = lines[:, :-1], lines[:, -1]
    return replace(model, **jax.device_put(dict(zip(names, (factor, offsets), strict=True))))


def moved(model: Model, by: np.ndarray, centre: Either | None = None) -> Model:
    """For data that lies so much higher in each column, about this `centre` or the nearest that its
    type holds. The offsets take up the difference."""
    old, scale = on_host(model.units)
    centre = (old + by).astype(old.dtype) if centre is None else centre
    rest = (old + by - np.asarray(centre)) * (scale != 0) / (scale + (scale == 0))
    offsets = (np.asarray(model.col_offsets) + rest).astype(old.dtype)
    arrays = {"units": Units(leaf(centre), scale), "col_offsets": offsets}
    return replace(model, **jax.device_put(arrays))


def without_rows(model: Model) -> Model:
    """All that new rows need of a model."""
    about, (rows, cols) = replace(model.description, row_labels=Labels.range(0)), model.axes
    prior = rows.prior and rows.prior._replace(
        rows=rows.prior.rows[:0], solved=rows.prior.solved[:0]
    )
    none = jax.device_put([np.array(x)[:0] for x in (model.U, model.row_offsets)])
    return replace(
        model,
        U=none[0],
        row_offsets=none[1],
        axes=(rows._replace(prior=prior), cols),
        state=None,
        fingerprints=None,
        description=about,
    )


def as_solved(model: Model) -> Model:
    """The model at its problem's optimum, before any lines were predicted by a regression."""
    for axis, (_, _, prior) in enumerate(model.axes):
        model = model if prior is None else with_lines_of(model, axis, prior.rows, prior.solved)
    return model


def settings_of(model: Model) -> Settings:
    """The settings that define the model's problem."""
    return Settings(*(model.settings.get(setting.name) for setting in fields(Settings)))


def check_model(model: object, name: str = "model") -> None:
    if not isinstance(model, Model):
        raise TypeError(f"{name} must be a Model from jaxmc.fit, but is a {type(model).__name__}.")
    if model.U.ndim != 2:
        raise ValueError(f"{name} is a batch. Pick one with jax.tree.map(lambda x: x[i], models).")
