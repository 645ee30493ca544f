"""The five updates of Mixed-Projection ADMM, as pure functions to hold beside the paper.

The augmented Lagrangian, with P = MMᵀ and ‖C‖²_ρ = tr(C ρ Cᵀ), is

    Σ_Ω (UVᵀ − A)² + λ tr Yᵀ(I − P)Y + γ/2 (‖U‖² + ‖V‖²)
        + ⟨Φ, (I − P)Z⟩ + ⟨Ψ, Z − U⟩ + ½ ‖(I − P)Z‖²_ρ₁ + ½ ‖Z − U‖²_ρ₂.

A penalty is a positive number, as in the paper, or a positive definite k × k matrix.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc.linalg.decompositions import eigh, qr, svd
from jaxmc.linalg.dense import divide_right, dot, project_out
from jaxmc.linalg.kernels import Blocks
from jaxmc.linalg.ridge import Penalty, solve_axis
from jaxmc.observed import Observed
from jaxmc.runtime.array_types import MxK, NxD, NxK
from jaxmc.runtime.precision import precise


def _matrix(rho: ArrayLike, like: Array) -> Array:
    rho = jnp.asarray(rho, like.dtype)
    return rho if rho.ndim else rho * jnp.eye(like.shape[1], dtype=like.dtype)


def _ridge(blocks: Blocks, other: Array, penalty: Array, linear: Array) -> Array:
    """Row i solves (2 otherᵀWᵢother + penalty) x = 2 otherᵀWᵢAᵢ + linearᵢ."""
    x = jnp.zeros_like(linear)
    for _ in range(2):  # the second pass removes the first one's rounding and damping
        left = linear - x @ penalty
        x += solve_axis(blocks, x, other, None, Penalty(penalty), left, exact=True).step
    return x


@precise
def update_u(
    A: Observed | Blocks, V: MxK, Z: NxK, Psi: NxK, gamma: ArrayLike, rho2: ArrayLike
) -> NxK:
    """Uᵢ = [2VᵀWᵢV + γI + ρ₂]⁻¹ [2VᵀWᵢAᵢ + Ψᵢ + ρ₂Zᵢ], one solve for each row."""
    blocks, R = A.blocks()[0] if isinstance(A, Observed) else A, _matrix(rho2, V)
    return _ridge(blocks, jnp.asarray(V), _matrix(gamma, V) + R, Psi + Z @ R)


@precise
def update_v(A: Observed | Blocks, U: NxK, gamma: ArrayLike) -> MxK:
    """Vⱼ = [2UᵀWⱼU + γI]⁻¹ 2UᵀWⱼAⱼ, one solve for each column."""
    blocks = A.blocks()[1] if isinstance(A, Observed) else A
    zero = jnp.zeros((blocks.size, U.shape[1]), U.dtype)
    return _ridge(blocks, jnp.asarray(U), _matrix(gamma, U), zero)


@precise
def update_p(Y: NxD, Z: NxK, Phi: NxK, lam: ArrayLike, rho1: ArrayLike) -> NxK:
    """M: the eigenvectors of the k largest eigenvalues of λYYᵀ + ½Zρ₁Zᵀ + ½(ΦZᵀ + ZΦᵀ).

    The matrix is indefinite, so these need not be its leading singular vectors.
    """
    left, values, _ = svd(jnp.asarray(Y))
    return leading_eigenvectors(left, jnp.asarray(lam * values**2), Z, Phi, rho1)


@precise
def leading_eigenvectors(left: Array, spectrum: Array, Z: NxK, Phi: NxK, rho1: ArrayLike) -> NxK:
    """`update_p` given λYYᵀ = left · diag(spectrum) · leftᵀ, which a loop computes only once.

    The matrix lives in the span of Y, Z and Φ, so the work is O(nk(d + k) + (d + 2k)³).
    """
    (n, k), d = Z.shape, len(spectrum)
    both = jnp.concatenate([Z, Phi], axis=1)
    if n < d + 2 * k:
        basis = qr(jnp.concatenate([left, both], axis=1))[0]
        y = basis.T @ left
        side = y * spectrum @ y.T
    else:
        # Twice, since QR makes up directions where Z and Φ have too few of their own.
        outside = qr(project_out(left, qr(project_out(left, both))[0]))[0]
        basis = jnp.concatenate([left, outside], axis=1)
        side = jnp.diag(jnp.pad(spectrum, (0, 2 * k)))
    coordinates = basis.T @ both
    z, phi = coordinates[:, :k], coordinates[:, k:]
    core = side + (z @ _matrix(rho1, Z) @ z.T + phi @ z.T + z @ phi.T) / 2
    return qr(basis @ eigh(core)[1][:, :k])[0]


@precise
def update_z(U: NxK, M: NxK, Phi: NxK, Psi: NxK, rho1: ArrayLike, rho2: ArrayLike) -> NxK:
    """Z = (ρ₁(I − P) + ρ₂I)⁻¹ (ρ₂U − (I − P)Φ − Ψ).

    By Woodbury's identity the inverse is 1/ρ₂ inside the range of P and 1/(ρ₁ + ρ₂) outside it.
    """
    R1, R2 = _matrix(rho1, U), _matrix(rho2, U)
    inside = dot(M, divide_right(dot(M.T, Psi), R2))
    outside = divide_right(dot(project_out(M, U), R1) + project_out(M, Phi + Psi), R1 + R2)
    return U - inside - outside


@precise
def update_duals(
    U: NxK, M: NxK, Z: NxK, Phi: NxK, Psi: NxK, rho1: ArrayLike, rho2: ArrayLike
) -> tuple[NxK, NxK]:
    """Φ + (I − P)Zρ₁ and Ψ + (Z − U)ρ₂."""
    return Phi + dot(project_out(M, Z), _matrix(rho1, U)), Psi + dot(Z - U, _matrix(rho2, U))
