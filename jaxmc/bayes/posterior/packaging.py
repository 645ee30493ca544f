"""From finished chains to a `Posterior`."""

import jax
import numpy as np

from jaxmc.answers.row_matching import fingerprints
from jaxmc.bayes.chains.diagnostics import column_rhats, diagnose
from jaxmc.bayes.chains.jobs import Chain, Job
from jaxmc.bayes.chains.setup import Setup
from jaxmc.bayes.feature_map import SideValues
from jaxmc.bayes.inputs import SampleData
from jaxmc.bayes.posterior.fields import Means, PosteriorDescription
from jaxmc.bayes.posterior.guessed_bounds import without_refuted_bounds
from jaxmc.bayes.posterior.posterior import Posterior
from jaxmc.data.ids import plain
from jaxmc.data.messages import Message, Option, Wording

_ENOUGH_SETTLED = 16  # draws from which to judge a spread


def package(
    source: SampleData, side: SideValues | None, setup: Setup, chains: list[Chain], job: Job
) -> Posterior:
    sizes = setup.sizes
    settled = int(np.count_nonzero(job.kept < sizes.warm_up + sizes.settled))

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate([*(x[:settled] for x in parts), *(x[settled:] for x in parts)])

    stack = jax.tree.map(joined, *(chain.stack for chain in chains))
    sums = jax.tree.map(lambda *parts: np.concatenate(parts), *(chain.sums for chain in chains))
    if not all(np.isfinite(x).all() for x in stack[:4]):
        raise FloatingPointError(
            Message(
                "The sampler overflowed. Try a lower rank, or ",
                Wording("float64", Option("dtype", "float64")),
                ".",
            )
        )
    means = None
    if sums is not None:
        slots = np.arange(sizes.draws) * (len(sums[0]) // sizes.chains) // sizes.draws
        counts = np.tile(np.bincount(slots), sizes.chains).astype(stack.rows.dtype)
        means = Means(*(x / counts[:, None, None] for x in sums))
    found = diagnose(chains, job, setup.links, sizes)
    if sums is None:
        rhats = column_rhats(chains, setup.structure.nodes if setup.structure else (), setup.links)
        names = map(plain, source.entries.col_labels.ids)
        found.column_rhat = dict(zip(names, rhats.tolist(), strict=True))
    about = PosteriorDescription(
        source.entries.row_labels,
        source.entries.col_labels,
        source.entries.backend,
        schema=side.schema if side else None,
        table=source.schema,
        side_width=side.values.shape[1] if side else 0,
        row_pooling=float(np.mean([chain.state.rows.noise.pooling for chain in chains])),
        diagnostics=found,
        validation=setup.validation,
        settled=settled * sizes.chains,
        settled_spread=_settled_spread(chains, job, settled) if sizes.leg else 1.0,
    )
    prints = fingerprints(source.entries, len(about.row_labels))
    if (structure := setup.structure) is not None:
        structure, effects = structure.lent(stack.effects)
        stack = stack._replace(effects=effects)
    of_rows = structure, setup.row_features, source.ranges, prints
    posterior = Posterior(stack, means, setup.links, setup.feature_map, about, *of_rows)
    return without_refuted_bounds(posterior, source.entries)


def _settled_spread(chains: list[Chain], job: Job, settled: int) -> float:
    """The spread of a gap, as a share of that over all draws.

    Clusters that are a few sweeps old are still too broad, and those of a chain's first draws fit
    their rows too closely. On public tables, intervals cover best halfway between the two.
    """
    rows, cols = job.first.watched
    fitted = np.array([chain.trace[job.kept] for chain in chains], np.float64)
    noise = np.array(
        [1 / (x.stack.row_noise[:, rows] * x.stack.col_noise[:, cols]) for x in chains]
    )
    first, whole = (
        np.mean(np.sqrt(fitted[:, some].var(axis=(0, 1)) + noise[:, some].mean(axis=(0, 1))))
        for some in (slice(settled), slice(None))
    )
    return (
        min(float(first / whole), 1.0) ** 0.5 if settled * len(chains) >= _ENOUGH_SETTLED else 1.0
    )
