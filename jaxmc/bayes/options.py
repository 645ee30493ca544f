"""How to sample, as against what."""

from typing import NamedTuple

from jax.sharding import Mesh
from numpy.typing import DTypeLike

from jaxmc.bayes.chains.sizes import MOST_RANK
from jaxmc.bayes.posterior.posterior import Posterior
from jaxmc.data.messages import Message, Option
from jaxmc.data.types import StrPath
from jaxmc.files.atomic import check_target
from jaxmc.lowrank.model.model import Model
from jaxmc.observed import float_type
from jaxmc.runtime.arguments import check_count
from jaxmc.runtime.call_context import is_eager
from jaxmc.runtime.meshes import flat_mesh


class SampleOptions(NamedTuple):
    rank: int | None = None
    draws: int | None = None
    chains: int | None = None
    init: Model | Posterior | None = None
    seed: int = 0
    dtype: DTypeLike | None = None
    mesh: Mesh | None = None
    checkpoint: StrPath | None = None
    progress: bool | None = None

    @property
    def asked(self) -> tuple[int | None, int | None, int | None]:
        return self.rank, self.draws, self.chains

    def checked(self) -> "SampleOptions":
        if not is_eager():
            raise TypeError("sample runs its chains from the host, so not under jit, vmap or grad.")
        rank, draws, chains = (
            None if getattr(self, name) is None else check_count(name, getattr(self, name))
            for name in ("rank", "draws", "chains")
        )
        if rank is not None and rank > MOST_RANK:
            raise ValueError(
                Message(
                    Option("rank"),
                    f" is {self.rank}, but sample takes at most {MOST_RANK}. Use fit.",
                )
            )
        if not isinstance(self.init, Model | Posterior | None):
            raise TypeError(
                f"init must be a Model or a Posterior, but is a {type(self.init).__name__}."
            )
        mesh = None if self.mesh is None else flat_mesh(self.mesh)
        if mesh is not None and mesh.is_multi_process:
            raise ValueError("sample runs on the devices of one process. Pass a mesh of those.")
        if self.checkpoint is not None:
            check_target(self.checkpoint)
        seed = check_count("seed", self.seed, 0)
        dtype = float_type(self.dtype)
        return self._replace(
            rank=rank, draws=draws, chains=chains, seed=seed, dtype=dtype, mesh=mesh
        )
