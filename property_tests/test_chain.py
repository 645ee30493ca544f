"""Geweke's test: each model's `step` leaves the joint law of parameters and data unchanged.

A table's regrouping is a restart between steps, which does not keep that law and is not tested.
Each replicate starts afresh from the prior, so the test does not rest on the chain's mixing.
"""

from operator import itemgetter

import jax
import numpy as np
import pytest
from jax import lax

from jaxmc.bayes.conditionals import latent as cells
from jaxmc.bayes.conditionals import prior
from jaxmc.bayes.conditionals import vectors as lines
from jaxmc.bayes.conditionals.variates import Gamma, sweep_key
from jaxmc.bayes.effects import terms as effects
from jaxmc.bayes.matrix.model import AxisEntries, MatrixModel, MatrixState
from jaxmc.bayes.table import data, model, sweep
from jaxmc.bayes.table.model import GUIDANCE, TableModel
from jaxmc.linalg.kernels.dense import DenseBlocks
from property_tests import effects_model
from property_tests.precision import limit
from property_tests.sampler_model import M, N, draw_side, fitted, unknowns

pytestmark = pytest.mark.usefixtures("widest", "full_precision")
REPLICATES, SWEEPS, WILD_SHARES, WILD_PRIOR = 1200, 4, (0.03, 0.25), (0.6, 0.4)
VARIABLE = np.array([0, 1, 2, 3, 3, 3])  # two numbers, a boolean and a category
IS_LEVEL = VARIABLE == 3
TERMS = effects_model.CROSSED, effects_model.SERIES


def simulate(rng, drawn):
    (rows, row_features), (cols, col_features) = (
        draw_side(rng, N, True, False),
        draw_side(rng, M, False, True, sparse=True),
    )
    cols.noise.values[IS_LEVEL] = cells.CATEGORY_PRECISION
    weights = (rng.uniform(0.5, 2, (N, 4)) * (rng.random((N, 4)) < 0.8))[:, VARIABLE]
    precision = np.outer(rows.noise.values, cols.noise.values) * np.where(weights > 0, weights, 1)
    latent = fitted(rows.vectors, cols.vectors) + rng.standard_normal((N, M)) / np.sqrt(precision)
    latent += sum(x.values[term.node] for term, x in zip(TERMS, drawn, strict=True))
    wild = (rng.random((N, M)) < rng.choice(WILD_SHARES, p=WILD_PRIOR)) & (VARIABLE < 2)
    latent = np.where(wild, cells.WILD_SCALE * rng.standard_cauchy((N, M)), latent)
    low, high = latent.copy(), latent.copy()
    low[:, 2], high[:, 2] = np.where(latent[:, 2] > 0, [[0], [np.inf]], [[-np.inf], [0]])
    chosen = latent == latent[:, IS_LEVEL].max(axis=1, keepdims=True)
    seen = cells.CellLimits(low, high, weights, chosen, VARIABLE, IS_LEVEL)
    target = TableModel(seen, (row_features, col_features), GUIDANCE, None, TERMS, np.ones(M))
    drawn = effects.Effects(drawn, np.zeros(0))
    return target, data.TableState(rows, cols, cells.Latent(latent, wild), drawn, np.False_)


@pytest.fixture(scope="module")
def replicates():
    rng = np.random.default_rng(0)
    drawn = tuple(effects_model.draw_terms(rng, term, REPLICATES)[0] for term in TERMS)
    each = (simulate(rng, jax.tree.map(itemgetter(i), drawn)) for i in range(REPLICATES))
    return jax.tree.map(lambda *x: np.stack(x), *each)


def of_axes(state):
    return {
        f"{axis} {name}": np.log(np.abs(x) + 1e-9)
        for axis in ("rows", "cols")
        for name, x in unknowns(getattr(state, axis)).items()
    }


def statistics(target, state):
    """Bounded or logarithmic functions of the parameters and the data, for each replicate."""
    fit = np.array(
        [fitted(*pair) for pair in zip(state.rows.vectors, state.cols.vectors, strict=True)]
    )
    terms = list(zip(TERMS, state.effects.terms, strict=True))
    fit += sum(x.values[:, term.node] for term, x in terms)
    precision = state.rows.noise.values[:, :, None] * state.cols.noise.values[:, None]
    scores = np.tanh((state.latent.values - fit) ** 2 * precision) * (target.cells.weights > 0)
    found = {f"residual {j}": scores[..., j] for j in range(M)}
    found["wild"] = state.latent.wild & (target.cells.weights > 0)
    found["wild together"] = found["wild"].sum(axis=(1, 2)) ** 2
    found |= of_axes(state)
    for i, (term, effect) in enumerate(terms):
        is_used = effects_model.kinds_of(term)[1]
        parts = effect._asdict() | effect.law._asdict()
        parts |= {name: parts[name][:, is_used] for name in ("values", "shocks")}
        found |= {
            f"term {i} {name}": np.log(np.abs(x) + 1e-9)
            for name, x in parts.items()
            if isinstance(x, np.ndarray)
        }
    centres = np.take_along_axis(
        state.rows.prior.mixture.centres, state.rows.clusters[..., None], 1
    )
    found["about the centres"] = np.log(np.abs(state.rows.vectors - centres))
    return {name: x.reshape(REPLICATES, -1).mean(axis=1) for name, x in found.items()}


def largest_drift(replicates, monkeypatch):
    """In standard errors, over the statistics."""
    monkeypatch.setattr(cells, "WILD_SHARES", WILD_SHARES)
    monkeypatch.setattr(cells, "WILD_PRIOR", WILD_PRIOR)
    monkeypatch.setattr(model, "draw_rows", sweep.draw_rows.__wrapped__)
    monkeypatch.setattr(data, "MOST_SIDE", 0)  # Here the features follow the mixture alone.
    monkeypatch.setattr(effects, "loadings_given", effects.loadings_given.__wrapped__)
    effects_model.use_priors(monkeypatch)

    after = swept(*replicates)
    assert np.mean(after.rows.clusters != replicates[1].rows.clusters) > 0.05
    return drift(statistics(*replicates), statistics(replicates[0], after))


def swept(models, states):
    def run(given):
        own, state, key = given
        return lax.fori_loop(0, SWEEPS, lambda i, x: own.step(sweep_key(key, i), x), state)

    keys = np.random.SeedSequence(0).generate_state(2 * REPLICATES).reshape(-1, 2)
    return jax.device_get(lax.map(run, (models, states, keys)))


def drift(old, new):
    rounding = limit(1e-12, 1e-4)  # which is all that moves a parameter that is held fixed
    changes = {name: new[name] - old[name] for name in old}
    return max(
        (abs(x.mean()) * REPLICATES**0.5 / (x.std() + rounding), name)
        for name, x in changes.items()
    )


def simulate_matrix(rng):
    (rows, of_rows), (cols, of_cols) = (
        draw_side(rng, N, False, False),
        draw_side(rng, M, False, True),
    )
    weights = rng.uniform(0.5, 2, (N, M)) * (rng.random((N, M)) < 0.8)
    precision = np.outer(rows.noise.values, cols.noise.values) * np.where(weights > 0, weights, 1)
    values = fitted(rows.vectors, cols.vectors) + rng.standard_normal((N, M)) / np.sqrt(precision)

    def entries(values, weights):
        blocks = DenseBlocks(*(np.pad(x, ((0, 0), (0, 1))) for x in (values, weights)))
        return AxisEntries(blocks, 1.0 * np.count_nonzero(weights, axis=1))

    both = entries(values, weights), entries(values.T, weights.T)
    return MatrixModel(both, (of_rows, of_cols)), MatrixState(rows, cols, rows.vectors)


def test_a_matrixs_sweeps_keep_the_joint_distribution():
    rng = np.random.default_rng(0)
    each = (simulate_matrix(rng) for _ in range(REPLICATES))
    models, before = jax.tree.map(lambda *x: np.stack(x), *each)
    blocks = models.entries[0].blocks

    def statistics(state):
        fit = np.array(list(map(fitted, state.rows.vectors, state.cols.vectors)))
        precision = state.rows.noise.values[:, :, None] * state.cols.noise.values[:, None]
        squares = (blocks.values[..., :M] - fit) ** 2 * blocks.weights[..., :M]
        found = {"residual": np.tanh(squares * precision)} | of_axes(state)
        return {name: x.reshape(REPLICATES, -1).mean(axis=1) for name, x in found.items()}

    after = swept(models, before)
    assert np.mean(after.rows.vectors != before.rows.vectors) > 0.99
    largest, name = drift(statistics(before), statistics(after))
    assert largest < 4, name


def test_a_tables_sweeps_keep_the_joint_distribution(replicates, monkeypatch):
    largest, name = largest_drift(replicates, monkeypatch)
    assert largest < 4, name


BREAKS = {
    "noise": (sweep, "values_given", lambda found: Gamma(found.shape + 0.5, found.rate)),
    "precision": (prior, "precision_given", lambda found: found._replace(dof=found.dof - 1)),
    "paths": (effects, "smoothed", lambda found: (found[0], 0.9 * found[1])),
    "lines": (
        sweep,
        "draw_choices",
        lambda found: lines.RandomNumbers(0.8 * found.normal, *found[1:]),
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("broken", BREAKS)
def test_a_broken_conditional_is_caught(broken, replicates, monkeypatch):
    module, name, spoil = BREAKS[broken]
    right = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: spoil(right(*given)))
    assert largest_drift(replicates, monkeypatch)[0] > 5
