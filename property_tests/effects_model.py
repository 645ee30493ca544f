"""A term of groups and time written out again, one node at a time: its prior and log density."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.bayes.conditionals.variates import Gamma
from jaxmc.bayes.effects import terms as effects
from jaxmc.bayes.effects.layout import Scope, lay_out
from jaxmc.bayes.effects.paths import FRESH, LEVEL, SLOPE, STEP, UNUSED
from jaxmc.bayes.effects.terms import Effect, EffectParams
from jaxmc.tables.keys import Places
from property_tests.sampler_model import M, log_gamma

FACTORS = 2
# Under the real priors the effects would nearly always be too small to test.
PRIORS = {"SHOCKS": Gamma(3.0, 1.0), "RELEVANCE": Gamma(3.0, 1.0), "EVENNESS": Gamma(4.0, 1.0)}
# Uneven and repeated times, a row with no time, and one with no group; the second key is crossed.
PLACES = Places(
    np.array([[0, 0, 0, 0, 1, 1, -1], [0, 1, 0, 1, 0, 1, 1]]).T,
    np.array([3.5, 0, 1, 1, 2, np.nan, 1]),
)
SERIES = lay_out(Scope(np.array([True, False]), 1.0, 0.05), PLACES, float)
CROSSED = lay_out(Scope(np.array([False, True])), PLACES, float)


def use_priors(patch):
    for name, prior in PRIORS.items():
        patch.setattr(effects, name, prior)


def kinds_of(term):
    """For each node, 0 for a level and 1 for a step, and whether it is used."""
    kind = term.nodes.kind.ravel()
    return (kind != LEVEL) & (kind != UNUSED), kind != UNUSED


def paths(term, shape, xi):
    """The effect at each node, from its shocks ξ."""
    memory, theta = jax.nn.sigmoid(shape)
    rate = effects.FASTEST * (term.slowest / effects.FASTEST) ** memory
    one, lanes = jnp.exp(-rate), term.nodes.kind.shape[1]
    found = [0 * xi[0]] * len(xi)
    for lane in range(lanes):
        for at in range(lane, len(xi), lanes):
            kind, lapse = term.nodes.kind.flat[at], term.nodes.lapse.flat[at]
            rho = one**lapse if kind == STEP else 0
            shock = xi[at] * jnp.sqrt((1 - rho**2) / (1 - one**2))
            lead = 1 + theta * ((1 - one**lapse) / (1 - one) - 1) / 2
            if kind == LEVEL:
                level, x = xi[at], 0
            elif kind == SLOPE:
                slope = theta * shock
            elif kind == FRESH:
                x = lead * shock
            elif kind == STEP:
                x, slope = rho * (x + lapse * slope) + lead * shock, rho * slope + theta * shock
            found[at] = (level + x) * (kind != UNUSED)
    return jnp.stack(found)


def sizes(term, spread, volatility):
    """σ v for each node."""
    is_step = kinds_of(term)[0]
    own = 0 if volatility is None else jnp.minimum(volatility[term.series], effects.WILDEST)
    own = own * is_step[:, None]
    return spread[is_step.astype(int)] * jnp.exp(own)


def expected(term, factors, loadings):
    own = loadings[kinds_of(term)[0].astype(int)]
    return own[:, 0] + jnp.einsum("nr,nrm->nm", factors, own[:, 1:])


def draw_terms(rng, term, count):
    """`count` effects from the prior, stacked, and their factors."""
    is_timed = kinds_of(term)[0].any()

    def gamma(name, *shape):
        return rng.gamma(PRIORS[name].shape, 1 / PRIORS[name].rate, (count, *shape))

    relevance, evenness = gamma("RELEVANCE", 1 + is_timed, 1 + FACTORS), gamma("EVENNESS", M)
    loadings = rng.standard_normal((*relevance.shape, M)) / np.sqrt(relevance)[..., None]
    shape = effects.SHAPE_SPREAD * rng.standard_normal((count, 2, M))
    law = EffectParams(
        gamma("SHOCKS", 1 + is_timed, M) ** -0.5, loadings, relevance, shape, evenness
    )
    volatility = rng.standard_normal((count, term.series.max() + 1, M)) / np.sqrt(evenness)[:, None]
    factors, own = (rng.standard_normal((count, len(term.series), k)) for k in (FACTORS, M))

    def effect(law, volatility, factors, own):
        shocks = own + expected(term, factors, law.loadings)
        values = paths(term, law.shape, shocks * sizes(term, law.spread, volatility))
        return Effect(values, shocks, volatility, law)

    found = jax.vmap(effect)(law, volatility if is_timed else None, factors, own)
    return jax.tree.map(lambda x: np.array(x, float), found), factors


def log_joint(x, term, A, W):
    """In ξ, h, σw, 1 / σ², κ, log v, ν, the shape and the noise. The cells A have weights W."""
    spread, is_used = x["precision"] ** -0.5, kinds_of(term)[1][:, None]
    loadings, size = x["scaled"] / spread[:, None], sizes(term, spread, x["volatility"])
    own = x["xi"] / size - expected(term, x["factors"], loadings)
    total = -jnp.sum(own**2 / 2 + is_used * jnp.log(size), where=is_used)
    total -= jnp.sum(x["factors"] ** 2) / 2 + jnp.sum(x["shape"] ** 2) / effects.SHAPE_SPREAD**2 / 2
    total += log_normal(x["scaled"], x["relevance"][..., None] * x["precision"][:, None])
    total += log_normal(x["volatility"], x["evenness"])
    for name, prior in zip(("precision", "relevance", "evenness"), PRIORS.values(), strict=True):
        total += log_gamma(x[name], *prior)
    residuals = A - paths(term, x["shape"], x["xi"])[term.node]
    return total + jnp.sum((W > 0) * jnp.log(x["noise"]) - W * x["noise"] * residuals**2) / 2


def log_normal(x, precision):
    return jnp.sum(jnp.log(precision) - precision * x**2) / 2
