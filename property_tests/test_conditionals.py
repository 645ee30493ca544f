"""Each conditional of the sampler against `jax.grad` and `jax.hessian` of the log joint density."""

from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import multivariate_normal

from jaxmc.bayes.chains import state as chain
from jaxmc.bayes.conditionals import features, mixture, noise, prior, variates
from jaxmc.bayes.conditionals import vectors as lines
from jaxmc.bayes.conditionals.extent import Extent
from jaxmc.bayes.copies import slopes
from jaxmc.bayes.copies.linear_draw import LinearDraw
from jaxmc.linalg.kernels import DenseBlocks
from property_tests import sampler_model
from property_tests.precision import limit, reference, widened
from property_tests.sampler_model import C, D, K, M, N, draw_side, fitted, unknowns

pytestmark = pytest.mark.usefixtures("widest", "full_precision")
WHOLE = Extent(N, K, C, D + 1)
seeds = st.integers(0, 2**16)
priors = pytest.mark.parametrize("mixed", [False, True], ids=["plain", "mixture"])
with_features = pytest.mark.parametrize(
    ("mixed", "sparse"), [(False, False), (False, True), (True, False)]
)
log_joint = reference(sampler_model.log_joint)
gradient = reference(jax.jit(jax.grad(sampler_model.log_joint)))


@reference
@partial(jax.jit, static_argnums=0)
def hessian(name, x, *given):
    return jax.hessian(lambda value: sampler_model.log_joint(x | {name: value}, *given))(x[name])


def close(found, expected, atol=1e-6):
    """float32 counts its errors against the largest element."""
    atol += limit(0, 2e-3 * np.abs(expected).max())
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=atol)


def draw(seed, mixed, sparse=False):
    rng = np.random.default_rng(seed)
    own, F = draw_side(rng, N, mixed, True, sparse)
    other, other_noise = rng.standard_normal((M, K)), rng.uniform(0.5, 2, M)
    A, W = rng.standard_normal((N, M)), rng.uniform(0.2, 3, (N, M)) * (rng.random((N, M)) < 0.6)
    whole = np.column_stack([F.dense, F.sparse.values.reshape(N, D)]) if sparse else F.dense
    x, given = unknowns(own), (own.clusters, whole, other, other_noise, A, W, sparse)
    blocks = DenseBlocks(*(np.pad(part, ((0, 0), (0, 1))) for part in (A, W)))

    def draw_lines(normal, candidates=own.clusters[:, None], gumbel=0.0):
        choices = lines.RandomNumbers(normal, candidates, gumbel + np.zeros(candidates.shape))
        base = F.dense @ own.prior.beta
        return widened(lines.draw_lines(blocks, own, base, other, other_noise, choices))

    return SimpleNamespace(**locals())


def newton(case, name):
    """The mean and the covariance of a normal conditional."""
    size = case.x[name].size
    covariance = np.linalg.inv(-np.reshape(hessian(name, case.x, *case.given), (size, size)))
    step = covariance @ np.ravel(gradient(case.x, *case.given)[name])
    return case.x[name] + step.reshape(case.x[name].shape), covariance


def assert_gamma(case, name, found, part=Ellipsis):
    for value in case.x[name], 2 * case.x[name]:  # two slopes fix both parameters
        slope = gradient(case.x | {name: value}, *case.given)[name]
        close(np.asarray((found.shape - 1) / value - found.rate)[part], np.asarray(slope)[part])


def assert_wishart(case, name, found):
    for value in case.x[name], 2 * case.x[name]:
        slope = np.asarray(gradient(case.x | {name: value}, *case.given)[name])
        power = np.asarray(found.dof - K - 1)[..., None, None]
        close(power * np.linalg.inv(value) - found.scatter, slope + slope.mT)


@priors
@given(seed=seeds)
def test_a_line_has_the_mean_and_the_precision_of_the_joint_density(mixed, seed):
    case, lean = draw(seed, mixed), lines.OVERRELAXATION
    (mean, covariance), still = newton(case, "vectors"), case.draw_lines(np.zeros((N, K)))
    close(still.means, mean)
    close(still.vectors, mean - lean * (case.own.vectors - mean))
    moves = [case.draw_lines(np.tile(unit, (N, 1))).vectors - still.vectors for unit in np.eye(K)]
    found = np.einsum("sia,sib->iab", moves, moves) / (1 - lean**2)
    close(found, np.einsum("iaib->iab", covariance.reshape(N, K, N, K)))
    residuals = case.A - fitted(np.asarray(still.vectors), case.other)
    close(still.squares, np.sum(case.W * case.other_noise * residuals**2, axis=1))


@given(seed=seeds)
def test_a_row_weighs_clusters_by_their_density_with_its_vector_integrated_out(seed):
    case = draw(seed, True)
    own, other = case.own.clusters[0], (case.own.clusters[0] + 1) % C

    def integrated(cluster):
        moved = SimpleNamespace(
            x=case.x,
            given=(np.r_[cluster, case.own.clusters[1:]].astype(np.int32), *case.given[1:]),
        )
        mean, covariance = newton(moved, "vectors")
        return (
            log_joint(case.x | {"vectors": mean}, *moved.given)
            + np.linalg.slogdet(covariance)[1] / 2
        )

    before = case.own.prior.mixture.log_weights(case.F.traits)[0]
    margin = float(integrated(own) - integrated(other) - before[own] + before[other])
    doubt = limit(1e-3, 1e-2 + 1e-3 * abs(margin))
    for gumbel, expected in (margin - doubt, own), (margin + doubt, other):
        pairs = np.tile(np.int32([own, other]), (N, 1))
        assert (
            case.draw_lines(np.zeros((N, K)), pairs, np.array([0, gumbel])).clusters[0] == expected
        )


@jax.jit
def coefficients(*arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(features, "_CG_TOL", limit(1e-10, 1e-6))
        return prior.coefficients_given.__wrapped__(*arguments)


@with_features
@given(seed=seeds)
def test_the_coefficients_have_their_mean_and_covariance(mixed, sparse, seed):
    case = draw(seed, mixed, sparse)
    F, size = case.F, (N + D + 1) * K

    def found(normal):
        given = case.own.prior, F, case.own.vectors, case.own.clusters
        return widened(coefficients(*given, *np.split(normal.reshape(-1, K), [N]))).ravel()

    (mean, covariance), centre = newton(case, "beta"), found(np.zeros(size))
    moves = np.array([found(unit) - centre for unit in np.eye(size)])
    close(centre, mean.ravel())
    close(moves.T @ moves, covariance)


@with_features
@given(seed=seeds)
def test_the_precision_and_the_shrinkage_have_their_slopes(mixed, sparse, seed):
    case = draw(seed, mixed, sparse)
    own = case.own.prior
    assert_wishart(case, "between", prior.precision_given(own, case.F, case.own.vectors, WHOLE))
    found = features.shrinkage_given(case.F, own.beta, own.precision.root, 2, K)
    assert_gamma(case, "shrinkage", found, slice(1, None))


@given(seed=seeds)
def test_the_noise_has_its_slopes(seed):
    case = draw(seed, False)
    residuals, old = case.A - fitted(case.own.vectors, case.other), case.own.noise
    squares = np.sum(case.W * case.other_noise * residuals**2, axis=1)
    assert_gamma(case, "values", noise.values_given(old, np.sum(case.W > 0, axis=1), squares))
    assert_gamma(case, "variance", noise.variance_given(old, N))
    expected = [log_joint(case.x | {"pooling": np.float64(a)}, *case.given) for a in noise.POOLING]
    rounding = 1e-6 + 1e-15 * np.abs(expected).max()
    close(np.diff(noise.pooling_given(old, N)), np.diff(expected), atol=rounding)


@given(seed=seeds)
def test_the_clusters_have_their_conditionals(seed):
    case = draw(seed, True)
    own, parts = case.own, case.own.prior.mixture
    rows = mixture.members(parts, own.vectors - case.F.dense @ own.prior.beta, own.clusters, N)
    assert_wishart(case, "precisions", mixture.precisions_given(parts, rows))
    assert_wishart(case, "typical", mixture.typical_given(parts, WHOLE))
    matrices, slope = mixture.centres_given(parts, rows, own.prior.precision.matrix)
    close(slope, gradient(case.x, *case.given)["centres"])
    close(matrices, -np.einsum("iaib->iab", hessian("centres", case.x, *case.given)))
    (mean, covariance), found = (
        newton(case, "profiles"),
        mixture.profiles_given(case.F.traits, own.clusters, rows.size),
    )
    close(found[0], mean)
    close(np.repeat(found[1], D), 1 / covariance.diagonal())

    def integrated(dof):  # the joint density over the conditional of what is integrated out
        given = mixture.precisions_given(parts._replace(dof=dof), rows)
        triples = zip(
            case.x["precisions"], np.asarray(given.dof), np.linalg.inv(given.scatter), strict=True
        )
        return log_joint(case.x | {"dof": dof}, *case.given) - sum(
            stats.wishart.logpdf(*x) for x in triples
        )

    values = K + np.array(mixture.DOF_EXCESS)
    log_weights = mixture.dof_given(parts, rows, values, K)
    close(np.diff(log_weights), np.diff(list(map(integrated, values))), atol=1e-4)


@given(seed=seeds)
def test_hints_change_what_is_proposed_and_not_how_much_a_cluster_counts(seed):
    case, count = draw(seed, True), 3000
    hints = np.clip(3 * case.rng.standard_normal((N, C)), -6, 6)
    chances = np.tile((np.arange(count) + 0.5) / count, N)
    pools = np.zeros(N * K), np.append(chances, np.full(N * (count + 1), np.exp(-1)))
    rng = variates.Rng(None, np.float64, [x[None] for x in pools], False)
    _, tried, log_weights = lines.draw_choices(case.own, case.F.traits, hints, count + 1, rng)
    found = np.einsum("ig,igc->ic", np.exp(log_weights[:, 1:]), np.eye(C)[tried[:, 1:]])
    expected = jax.nn.softmax(case.own.prior.mixture.log_weights(case.F.traits))
    np.testing.assert_allclose(found / found.sum(axis=1, keepdims=True), expected, atol=0.01)


@given(seed=seeds)
def test_an_imputed_cell_has_its_conditional_with_the_vector_integrated_out(seed):
    case = draw(seed, True)
    own, W = case.own, np.where(case.W > 0, case.W, 1)
    drawn = chain.Draw(own.vectors, case.other, own.noise.values, case.other_noise, own.prior)
    model = LinearDraw.of(drawn, 0.0, case.F, W.T)
    certain = SimpleNamespace(gumbel=lambda size: 1e12 * np.eye(C)[own.clusters])
    rows = model.rows_given(case.A.T, certain)

    def integrated(A):  # each row's, up to a constant: the density at the likeliest vector
        given = *case.given[:4], A, W, False
        likeliest = newton(SimpleNamespace(x=case.x, given=given), "vectors")[0]
        return float(log_joint(case.x | {"vectors": likeliest}, *given))

    mean, spread, _ = model.conditional(rows, case.A.T, 2)
    step = np.outer(np.arange(N) == 0, np.arange(M) == 2) * spread[0]
    centred = np.where(step, mean[0], case.A)
    low, middle, high = (integrated(centred + k * step) for k in (-1, 0, 1))
    close(np.array([low, high]) - middle, np.full(2, -0.5), atol=1e-3)


@given(seed=seeds)
def test_a_rows_cluster_has_the_odds_of_its_values_with_the_vector_integrated_out(seed):
    case = draw(seed, True)
    own, z = case.own, np.asarray(case.A.T, float)
    drawn = chain.Draw(own.vectors, case.other, own.noise.values, case.other_noise, own.prior)
    model = LinearDraw.of(drawn, 0.0, case.F, np.ones((M, N)))
    V, (centres, roots, odds) = model.V, model.clusters
    expected = odds[0] + [
        multivariate_normal.logpdf(
            z[:, 0] - model.offsets[:, 0],
            V @ (model.base[0] + centre),
            V @ np.linalg.inv(root @ root.T) @ V.T + np.diag(1 / model.precision[:, 0]),
        )
        for centre, root in zip(centres, roots, strict=True)
    ]
    close(np.diff(model.cluster_odds(z)[0]), np.diff(expected), atol=1e-4)


def test_sparse_features_give_the_same_prior_mean_on_the_host():
    case = draw(0, False, sparse=True)
    close(case.F.times_on_host(case.own.prior.beta), case.whole @ case.own.prior.beta)


@given(seed=seeds)
def test_the_slopes_of_a_correction_have_the_mean_and_covariance_of_their_density(seed):
    rng = np.random.default_rng(seed)
    X, (z, mean) = rng.standard_normal((2, 30)), rng.standard_normal((2, 30))
    spread, seen, whole = rng.uniform(0.5, 2, 30), np.arange(30) < 20, np.vstack([X, mean])

    def loss(delta):
        prior = slopes.RIDGE * np.mean(spread[seen] ** -2) * delta @ delta
        return ((seen * ((z - mean - delta @ whole) / spread) ** 2).sum() + prior) / 2

    def found(normal):
        fixed = SimpleNamespace(chisquare=lambda df: 1.0, standard_normal=lambda size: normal)
        shift, factor = slopes.Slopes(np.arange(2), seen, 17).draw(X, z, mean, spread, fixed)
        return np.linalg.lstsq(whole.T, shift)[0], factor

    centre, factor = found(np.zeros(3))
    moves = np.array([found(unit)[0] - centre for unit in np.eye(3)]) / factor
    close(reference(jax.grad(loss))(centre) + 1, np.ones(3))
    close(moves.T @ moves, np.linalg.inv(reference(jax.hessian(loss))(centre)))
    close(factor**2, 2 * loss(centre))


def test_gamma_and_truncated_normal_draws_have_their_distributions():
    rng, count = np.random.default_rng(0), 20_000
    for shape in 1.0, 3.5, 4e6:
        numbers = np.full(count, shape), rng.standard_normal((3, count)), rng.random((3, count))
        assert (
            stats.kstest(variates._gamma(*map(np.float32, numbers)), stats.gamma(shape).cdf).pvalue
            > 1e-3
        )
    for low, high in (-np.inf, 0.3), (1.5, 2.0), (4.0, np.inf):
        found = variates.truncated_normal(*map(np.float32, (1, 2, low, high, rng.random(count))))
        assert (
            stats.kstest(found, stats.truncnorm((low - 1) / 2, (high - 1) / 2, 1, 2).cdf).pvalue
            > 1e-3
        )
