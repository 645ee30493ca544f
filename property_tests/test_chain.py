"""Geweke's test of the whole chain: sweeps leave the joint law of parameters and data unchanged.

Each replicate starts afresh from the prior, so the test does not rest on the chain's mixing.
"""

from operator import itemgetter

import jax
import numpy as np
import pytest
from jax import lax

from jaxmc.bayes.chains import state as chain
from jaxmc.bayes.chains import sweeps
from jaxmc.bayes.conditionals import latent as cells
from jaxmc.bayes.conditionals import prior
from jaxmc.bayes.conditionals import vectors as lines
from jaxmc.bayes.conditionals.variates import Gamma, sweep_key, with_rng
from jaxmc.bayes.effects import terms as effects
from property_tests import effects_model
from property_tests.precision import limit
from property_tests.sampler_model import M, N, draw_side, fitted, unknowns

pytestmark = pytest.mark.usefixtures("widest", "full_precision")
REPLICATES, SWEEPS, WILD_CHANCE = 1200, 4, 0.1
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
    wild = (rng.random((N, M)) < WILD_CHANCE) & (VARIABLE < 2)
    latent = np.where(wild, cells.WILD_SCALE * rng.standard_cauchy((N, M)), latent)
    low, high = latent.copy(), latent.copy()
    low[:, 2], high[:, 2] = np.where(latent[:, 2] > 0, [[0], [np.inf]], [[-np.inf], [0]])
    chosen = latent == latent[:, IS_LEVEL].max(axis=1, keepdims=True)
    seen = cells.CellLimits(low, high, weights, chosen, VARIABLE, IS_LEVEL)
    target = chain.Target(None, seen, (row_features, col_features), terms=TERMS, steps=np.ones(M))
    drawn = chain.Effects(drawn, np.zeros(0))
    return target, chain.ChainState(rows, cols, cells.Latent(latent, wild), drawn)


@pytest.fixture(scope="module")
def replicates():
    rng = np.random.default_rng(0)
    drawn = tuple(effects_model.draw_terms(rng, term, REPLICATES)[0] for term in TERMS)
    each = (simulate(rng, jax.tree.map(itemgetter(i), drawn)) for i in range(REPLICATES))
    return jax.tree.map(lambda *x: np.stack(x), *each)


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
    for side in "rows", "cols":
        found |= {
            f"{side} {k}": np.log(np.abs(x) + 1e-9)
            for k, x in unknowns(getattr(state, side)).items()
        }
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
    monkeypatch.setattr(cells, "WILD_CHANCE", WILD_CHANCE)
    monkeypatch.setattr(cells, "wild_odds", cells.wild_odds.__wrapped__)
    monkeypatch.setattr(sweeps, "draw_table_rows", sweeps.draw_table_rows.__wrapped__)
    monkeypatch.setattr(chain, "_MOST_SIDE", 0)  # Here the features follow the mixture alone.
    monkeypatch.setattr(effects, "loadings_given", effects.loadings_given.__wrapped__)
    effects_model.use_priors(monkeypatch)

    def run(given):
        (target, state), key = given
        dtype = state.rows.vectors.dtype

        def step(count, state):
            own = sweep_key(key, count)
            return with_rng(lambda x: sweeps.sweep(target, state, count, x)[0], own, dtype)

        return lax.fori_loop(0, SWEEPS, step, state)

    keys = np.random.SeedSequence(0).generate_state(2 * REPLICATES).reshape(-1, 2)
    after = jax.device_get(lax.map(run, (replicates, keys)))
    assert np.mean(after.rows.clusters != replicates[1].rows.clusters) > 0.05
    old, new = statistics(*replicates), statistics(replicates[0], after)
    rounding = limit(1e-12, 1e-4)  # which is all that moves a parameter that is held fixed
    changes = {name: new[name] - old[name] for name in old}
    return max(
        (abs(x.mean()) * REPLICATES**0.5 / (x.std() + rounding), name)
        for name, x in changes.items()
    )


@pytest.mark.thorough
def test_sweeps_keep_the_joint_distribution(replicates, monkeypatch):
    drift, name = largest_drift(replicates, monkeypatch)
    assert drift < 4, name


BREAKS = {
    "noise": (sweeps, "values_given", lambda found: Gamma(found.shape + 0.5, found.rate)),
    "precision": (prior, "precision_given", lambda found: found._replace(dof=found.dof - 1)),
    "paths": (effects, "smoothed", lambda found: (found[0], 0.9 * found[1])),
    "lines": (
        sweeps,
        "draw_choices",
        lambda found: lines.RandomNumbers(0.8 * found.normal, *found[1:]),
    ),
}


@pytest.mark.costliest
@pytest.mark.parametrize("broken", BREAKS)
def test_a_broken_conditional_is_caught(broken, replicates, monkeypatch):
    module, name, spoil = BREAKS[broken]
    right = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: spoil(right(*given)))
    assert largest_drift(replicates, monkeypatch)[0] > 5
