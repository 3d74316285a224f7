"""Gaussian errors made of noise, Ornstein-Uhlenbeck processes and a low-rank part, in O(M)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class Process(NamedTuple):
    """`size` times an Ornstein-Uhlenbeck process of variance 1, one for each output."""

    size: Float[Array, "M p"]
    memory: Float[Array, " p"]


class Covariance(NamedTuple):
    """noise^2 I + the processes' + loadings loadings', over the values that are `known`.

    `gaps` is the time since the row before; a very long one makes the processes start afresh.
    """

    gaps: Float[Array, " M"]
    known: Bool[Array, "M p"]
    noise: Float[Array, " p"]
    processes: list[Process]
    loadings: Float[Array, "M p rank"] | None

    def inner(self, columns: Float[Array, "M p c"]) -> tuple[Float[Array, "c c"], Float[Array, ""]]:
        """columns' inverse(covariance) columns, and the covariance's log-determinant."""
        count = columns.shape[2]
        if self.loadings is not None:
            columns = jnp.concatenate([columns, self.loadings], axis=2)
        innovations, variances = self._innovations(jnp.where(self.known[..., None], columns, 0))
        white = (innovations * jax.lax.rsqrt(variances)[..., None]).reshape(variances.size, -1)
        products, log_determinant = white.T @ white, jnp.sum(jnp.log(variances))
        if self.loadings is None:
            return products, log_determinant
        # Woodbury's identity and the determinant lemma.
        root = jnp.linalg.cholesky(products[count:, count:] + jnp.eye(self.loadings.shape[2]))
        explained = jax.scipy.linalg.solve_triangular(root, products[count:, :count], lower=True)
        log_determinant += 2 * jnp.sum(jnp.log(jnp.diag(root)))
        return products[:count, :count] - explained.T @ explained, log_determinant

    def log_density(self, residuals: Float[Array, "M p"]) -> Float[Array, ""]:
        square, log_determinant = self.inner(residuals[..., None])
        return -(square[0, 0] + log_determinant + jnp.sum(self.known) * jnp.log(2 * jnp.pi)) / 2

    def _innovations(self, columns: Float[Array, "M p c"]) -> tuple[Array, Float[Array, "M p"]]:
        """A Kalman filter with a state for each process, run on every column."""
        white = jnp.where(self.known, self.noise[None] ** 2, 1)
        if not self.processes:
            return columns, white
        gaps = self.gaps[:, None]
        sizes = jnp.stack([jnp.where(self.known, each.size, 0) for each in self.processes], axis=1)
        decays = jnp.stack([jnp.exp(-gaps / each.memory[None]) for each in self.processes], axis=1)
        states, outputs = sizes.shape[1:]
        stationary = jnp.broadcast_to(jnp.eye(states)[..., None], (states, states, outputs))

        def spread(now: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            size, decay, white = row
            kept = decay[:, None] * decay[None]
            now = kept * now + (1 - kept) * stationary
            cross = jnp.sum(now * size[None], axis=1)
            variance = jnp.sum(cross * size, axis=0) + white
            gain = cross / variance[None]
            return now - gain[:, None] * cross[None], (gain, variance)

        gains, variances = jax.lax.scan(spread, stationary, (sizes, decays, white))[1]
        reads = sizes * decays
        transitions = stationary[None] * decays[:, None] - gains[:, :, None] * reads[:, None]
        means = _recursion(transitions[..., None], gains[..., None] * columns[:, None])
        return columns - _times(reads[:, None, ..., None], _earlier(means))[:, 0], variances


def _times(matrix: Float[Array, "*M i j p 1"], vector: Float[Array, "*M j p c"]) -> Array:
    terms = [matrix[..., j, :, :] * vector[..., j, None, :, :] for j in range(vector.shape[-3])]
    return sum(terms[1:], terms[0])


def _earlier(series: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(series[:1]), series[:-1]])


def _recursion(transitions: Float[Array, "M s s p 1"], pushes: Float[Array, "M s p c"]) -> Array:
    """x[i] = transitions[i] x[i-1] + pushes[i].

    As a linear solve its gradient is the same short loop, run backwards; differentiating the
    loop itself takes several times longer.
    """

    def run(transitions: Array, pushes: Array, reverse: bool) -> Array:
        def step(now: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            now = _times(row[0], now) + row[1]
            return now, now

        start = jnp.zeros_like(pushes[0])
        return jax.lax.scan(step, start, (transitions, pushes), reverse=reverse)[1]

    later = jnp.roll(transitions, -1, axis=0).swapaxes(1, 2)
    return jax.lax.custom_linear_solve(
        lambda means: means - _times(transitions, _earlier(means)),
        pushes,
        lambda _, pushes: run(transitions, pushes, reverse=False),
        lambda _, pushes: run(later, pushes, reverse=True),
    )
