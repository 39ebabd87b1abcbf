"""Dirichlet weight vectors, drawn in blocks that do not depend on who draws them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._utils import Floats, run_tasks, shares

# Each block has its own seed, so changing this would change every seeded result.
_WEIGHTS_PER_BLOCK = 2**16
# Beyond these bounds the weights no longer change in float64, and the sampler can overflow.
_ALPHA_RANGE = (1e-30, 1e100)


@dataclass(frozen=True)
class DirichletDraws:
    """The recipe for ``n_vectors`` draws from Dirichlet(alpha, ..., alpha) of ``n_values`` each."""

    n_vectors: int
    n_values: int
    alpha: float
    seed: int

    @property
    def _block_size(self) -> int:
        return max(1, _WEIGHTS_PER_BLOCK // self.n_values)

    @property
    def n_blocks(self) -> int:
        return -(-self.n_vectors // self._block_size)

    def blocks(self, share: slice = slice(None)) -> Iterator[Floats]:
        """Yield the blocks in ``share``, each from its own child of the seed."""
        alpha = float(np.clip(self.alpha, *_ALPHA_RANGE))
        for index in range(self.n_blocks)[share]:
            rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(index,)))
            size = min(self._block_size, self.n_vectors - index * self._block_size)
            yield _dirichlet(rng, alpha, size, self.n_values)

    def matrix(self, n_jobs: int | None) -> Floats:
        """Draw all the vectors, shape (n_vectors, n_values)."""
        tasks = [(self, share) for share in shares(self.n_blocks, n_jobs, smallest=2)]
        return np.concatenate([block for part in run_tasks(_draw, tasks) for block in part])


def _dirichlet(rng: np.random.Generator, alpha: float, n_vectors: int, n_values: int) -> Floats:
    """Return shape (n_vectors, n_values), with rows that sum to 1."""
    if alpha >= 1e-3:
        return rng.dirichlet(np.full(n_values, alpha), n_vectors)
    # Below that, older NumPy needs about 1 / alpha tries for each weight. Gamma(alpha) is
    # Gamma(alpha + 1) * exp(-Exponential / alpha), and is scaled here before it can underflow.
    exponents = rng.standard_exponential((n_vectors, n_values))
    exponents -= exponents.min(axis=1, keepdims=True)
    gammas = rng.standard_gamma(alpha + 1, exponents.shape) * np.exp(-exponents / alpha)
    return gammas / gammas.sum(axis=1, keepdims=True)


def _draw(draws: DirichletDraws, share: slice) -> list[Floats]:
    return list(draws.blocks(share))
