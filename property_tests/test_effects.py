"""Each conditional of the groups' and the time's effects against their log joint density."""

from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc.bayes.conditionals.variates import Gamma
from jaxmc.bayes.effects import paths, sums
from jaxmc.bayes.effects import terms as effects
from property_tests import effects_model as model
from property_tests.effects_model import FACTORS, SERIES
from property_tests.precision import limit, on_the_cpu_in_float64, reference, widened
from property_tests.sampler_model import M, N

pytestmark = pytest.mark.usefixtures("widest", "full_precision", "priors")
seeds = st.integers(0, 2**16)
NODES, (IS_STEP, IS_USED) = len(SERIES.series), model.kinds_of(SERIES)


def density(x, A, W):
    return model.log_joint(x, SERIES, A, W)


log_joint, gradient = reference(jax.jit(density)), reference(jax.jit(jax.grad(density)))


@reference
@partial(jax.jit, static_argnums=0)
def hessian(name, x, A, W):
    return jax.hessian(lambda value: density(x | {name: value}, A, W))(x[name])


@pytest.fixture(scope="module")
def priors():
    with pytest.MonkeyPatch.context() as patch:
        model.use_priors(patch)
        patch.setattr(
            effects, "loadings_given", jax.jit(partial(effects.loadings_given.__wrapped__))
        )
        yield


def close(found, expected):
    atol = 1e-6 + limit(0, 2e-3 * np.abs(expected).max())
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=atol)


def draw(seed):
    rng = np.random.default_rng(seed)
    with on_the_cpu_in_float64():
        effect, h = jax.tree.map(lambda x: x[0], model.draw_terms(rng, SERIES, 1))
        law = effect.law
        size = np.asarray(model.sizes(SERIES, law.spread, effect.volatility))
        expected = np.asarray(model.expected(SERIES, h, law.loadings)) * IS_USED[:, None]
    A, W = rng.standard_normal((N, M)), rng.uniform(0.2, 3, (N, M)) * (rng.random((N, M)) < 0.7)
    x = law._asdict() | {"xi": effect.shocks * size, "factors": h, "precision": law.spread**-2}
    x |= {"scaled": law.loadings * law.spread[:, None], "volatility": effect.volatility}
    x["noise"], seen = rng.uniform(0.5, 4, M), effects.evidence(SERIES, A, W)
    inputs = effects.inputs_of(SERIES, effect, expected, seen)
    members = np.array([IS_USED & ~IS_STEP, IS_STEP])[..., None]
    factors = members * np.column_stack([np.ones(NODES), h])
    return SimpleNamespace(**locals())


def newton(case, name, x=None):
    """The mean and the covariance of a normal conditional; unused nodes get a variance of one."""
    x, size = x or case.x, case.x[name].size
    precision = -np.reshape(hessian(name, x, case.A, case.W), (size, size))
    covariance = np.linalg.inv(precision + np.diag(precision.diagonal() == 0))
    step = covariance @ np.ravel(gradient(x, case.A, case.W)[name])
    return x[name] + step.reshape(x[name].shape), covariance


def integrated(case, name, changed):
    """The log density with a normal variable integrated out."""
    mean, covariance = newton(case, name, x := case.x | changed)
    return log_joint(x | {name: mean}, case.A, case.W) + np.linalg.slogdet(covariance)[1] / 2


class Units:
    """Hands out normal numbers that are all zero, but for a one in one row of all columns."""

    def __init__(self, row):
        self.row = row

    def normal(self, rows, columns):
        self.row -= rows
        return np.tile(np.arange(-rows, 0)[:, None] == self.row, columns).astype(float)


@given(seed=seeds)
def test_the_paths_have_their_mean_and_covariance(seed):
    case = draw(seed)
    inputs = case.inputs._replace(weights=case.inputs.weights * case.x["noise"])
    still, *moved = (
        widened(effects._draw_paths(SERIES, case.effect, inputs, Units(row)))
        for row in range(-1, 2 * NODES)
    )
    mean, covariance = newton(case, "xi")
    close((still.shocks * case.size)[IS_USED], mean[IS_USED])
    values = reference(partial(model.paths, SERIES))(case.law.shape, mean)
    close(still.values[IS_USED], values[IS_USED])
    moves = np.array([((x.shocks - still.shocks) * case.size)[IS_USED] for x in moved])
    expected = np.einsum("ajbj->abj", covariance.reshape(NODES, M, NODES, M))
    close(np.einsum("saj,sbj->abj", moves, moves), expected[IS_USED][:, IS_USED])


@given(seed=seeds)
def test_a_law_has_the_density_with_the_paths_integrated_out(seed):
    case, other, prior = draw(seed), draw(seed + 1), Gamma(2.0, 0.5)
    found, expected = [], []
    for law, noise in (case.law, case.x["noise"]), (other.law, other.x["noise"]):
        law = case.law._replace(spread=law.spread, loadings=law.loadings, shape=law.shape)
        inputs = case.inputs._replace(shocks=effects.expected_shocks(case.factors, law))
        density = effects.log_density(SERIES, case.seen, inputs, prior, law, noise)
        changed = {"precision": law.spread**-2, "scaled": law.loadings * law.spread[:, None]}
        total = integrated(case, "xi", changed | {"shape": law.shape, "noise": noise})
        # It is one of log σ, w and the log noise, where the model's is of 1 / σ² and σw.
        jacobian = (1 + FACTORS - 2) * np.log(law.spread).sum() + np.log(noise).sum()
        expected += [
            total + jacobian + np.sum((prior.shape - 1) * np.log(noise) - prior.rate * noise)
        ]
        found += [widened(density).sum()]
    close(np.diff(found), np.diff(expected))


@given(seed=seeds)
def test_the_factors_have_their_mean_and_covariance(seed):
    case = draw(seed)

    def found(normal):
        drawn = effects.factors_given(SERIES, case.effect, np.tile(normal, (NODES, 1)))
        return widened(drawn).sum(axis=0)[IS_USED, 1:]

    (mean, covariance), centre = newton(case, "factors"), found(np.zeros(FACTORS))
    moves = [found(unit) - centre for unit in np.eye(FACTORS)]
    close(centre, mean[IS_USED])
    expected = np.einsum("iaib->iab", covariance.reshape(NODES, FACTORS, NODES, FACTORS))
    close(np.einsum("sia,sib->iab", moves, moves), expected[IS_USED])


@given(seed=seeds)
def test_the_loadings_and_the_spread_have_their_conditional(seed):
    case, k = draw(seed), 1 + FACTORS
    normals = [np.tile(unit[:, None], (2, 1, M)) for unit in np.eye(k)]
    found = [widened(effects.loadings_given(SERIES, case.effect, case.factors, x)) for x in normals]
    (precision, centre, _), (mean, covariance) = found[0], newton(case, "scaled")
    moves = np.array([x[2] for x in found]) * case.law.spread[:, None]
    close(centre, mean)
    expected = np.einsum("cajcbj->cabj", covariance.reshape(2, k, M, 2, k, M))
    close(np.einsum("scaj,scbj->cabj", moves, moves), expected)
    values = [factor * case.x["precision"] for factor in (1, 2, 0.3)]
    ours = [np.sum((precision.shape - 1) * np.log(x) - precision.rate * x) for x in values]
    close(np.diff(ours), np.diff([integrated(case, "scaled", {"precision": x}) for x in values]))


@given(seed=seeds)
def test_the_relevance_and_the_evenness_have_their_slopes(seed):
    case = draw(seed)
    relevance = effects.relevance_given(case.law.loadings, case.law.loadings.shape[-1])
    evenness = effects.evenness_given(case.effect.volatility, len(case.effect.volatility))
    for name, found in ("relevance", relevance), ("evenness", evenness):
        for value in case.x[name], 2 * case.x[name]:
            slope = gradient(case.x | {name: value}, case.A, case.W)[name]
            close((found.shape - 1) / value - found.rate, slope)


@given(seed=seeds)
def test_a_move_of_the_volatility_has_the_odds_of_the_density(seed):
    case = draw(seed)
    normal = case.rng.standard_normal(case.effect.volatility.shape)
    new, odds = widened(effects.volatility_move(SERIES, case.effect, case.expected, normal))
    before, after = (log_joint(x, case.A, case.W) for x in (case.x, case.x | {"volatility": new}))
    close(odds.sum(), after - before)


@given(seed=seeds)
def test_the_loadings_on_a_panels_factor_have_their_mean_and_precision(seed):
    case, term = draw(seed), model.CROSSED
    factor, noise = case.rng.standard_normal((N, M)), case.x["noise"]

    def loss(a):
        misfit = case.W * noise * (case.A - factor * a[term.node]) ** 2
        return (misfit.sum() + (a**2).sum()) / 2

    seen = effects.evidence(term, case.A, case.W, factor)
    mean, precision = widened(sums.loadings_given(seen, noise))
    close(mean - reference(jax.grad(loss))(mean) / precision, mean)
    close(np.diag(precision.ravel()), reference(jax.hessian(loss))(mean).reshape(mean.size, -1))
    close(widened(seen.squares) @ noise, 2 * loss(means := widened(seen.values)) - np.sum(means**2))


@pytest.mark.parametrize("step", [1e-5, 1e-3, 1.0])
def test_float32_follows_small_steps_beside_a_large_level(step):
    """Its filter must not lose the steps' variance in the rounding of the level's."""
    count, rng = 400, np.random.default_rng(0)
    kinds = np.minimum(np.arange(count), paths.STEP)[:, None]
    nodes = paths.Nodes(kinds, np.ones(kinds.shape))
    dynamics = paths.Dynamics(np.array([[10.0], [step]]), np.array([1e-3]), np.array([0.5]))
    values = 1 + step * rng.standard_normal(kinds.shape).cumsum(axis=0)
    weights = (kinds > paths.SLOPE) * (rng.random(kinds.shape) < 0.7) * 10 / step**2
    given = nodes, dynamics, paths.PathInputs(0 * values, 1 + 0 * values, values, weights)
    narrow = jax.tree.map(lambda x: x.astype(np.float32) if x.dtype == float else x, given)
    found, expected = paths.smoothed(*narrow)[0], reference(paths.smoothed)(*given)[0]
    np.testing.assert_allclose(found[2:], expected[2:], rtol=0, atol=0.1 * step)
