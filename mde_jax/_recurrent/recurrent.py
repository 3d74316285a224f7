"""The learnt emulator: a deep ensemble of recurrent networks, which knows no clock."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._algebra import any_in_batch, in_chunks, safe_sqrt, weighted_sum
from .._interface import Chunk, DesignInputs, Method, Trace, compressed, run_method
from .dead_time import DeadTime
from .network import Network
from .residual_process import ResidualProcess

_CHUNK_LENGTH = 2048
_IN_CACHE = 8  # steps of a student, for a whole block of runs
_TRUST_WIDTH = 0.25  # the extrapolation distance over which the lasting shares take over
_TAUGHT_EXCESS = 0.4  # that distance, up to which a student answers alone


class Family(eqx.Module):
    """Networks of one kind, stacked along a first axis, with their units.

    Attributes:
        columns, centre, scale: the drive is `(forcing[columns] - centre) / scale`.
        level, size: an output is `level + size * the network's`.
        share, lasting_share: its weight in each output, within the training range and beyond.
    """

    networks: Network
    centre: Float[Array, " k"]
    scale: Float[Array, " k"]
    level: Float[Array, " p"]
    size: Float[Array, " p"]
    share: Float[Array, " p"]
    lasting_share: Float[Array, " p"]
    columns: tuple[int, ...] = eqx.field(static=True)

    def _drive(self, forcing: Float[Array, "T k"]) -> Float[Array, "T k"]:
        return (forcing[:, np.array(self.columns)] - self.centre[None]) / self.scale[None]

    def weight(self, trust: Float[Array, "T 1"]) -> Float[Array, "T p"]:
        return trust * self.share[None] + (1 - trust) * self.lasting_share[None]

    def start(self, unit: Array, rest: Float[Array, " k"]) -> Float[Array, "members 1 stores"]:
        return jax.vmap(lambda each: each.initial(unit[None], self._drive(rest[None])))(
            self.networks
        )

    def advance(
        self, state: Array, unit: Array, forcing: Array, width: Array | float
    ) -> tuple[Array, Float[Array, "members T p"]]:
        drive = self._drive(forcing)[:, None]
        one = jax.vmap(lambda each, state: each.advance(state, unit[None], drive, width))
        state, outputs = one(self.networks, state)
        return state, self.level[None, None] + self.size[None, None] * outputs[:, :, 0]


class Student(eqx.Module):
    """One network that has learnt the ensemble's mean, on records of so many `steps`."""

    family: Family
    steps: int = eqx.field(static=True)

    def answer(self, state: Array, unit: Array, forcing: Array) -> Float[Array, "T p"]:
        def advance(state: Array, rows: Array) -> tuple[Array, Array]:
            state, outputs = self.family.advance(state, unit, rows, 1.0)
            return state, outputs[0]

        return in_chunks(advance, state, forcing, _IN_CACHE)

    def trust(self, excess: Float[Array, " T"], places: Array) -> Float[Array, "T 1"]:
        """Exactly 1 for as long, and as far out, as it was taught."""
        return _trust(jnp.maximum(excess - _TAUGHT_EXCESS, 0), places, self.steps)


class Stores(NamedTuple):
    families: tuple[Array, ...]
    means: Array | None  # of the residual process
    totals: Float[Array, "2 p"]
    is_cold: Array | None  # they have yet to spin up, under the first row that comes
    under_way: tuple[Array, ...]  # in the dead times


@final
class Recurrent(Method):
    """Inside, outputs are in an order of their own; `places` has the user's among them.

    Attributes:
        origin, summed: for a summed output the networks give each step's gain, and `origin` is
            its value at the start.
        window: the steps whose mean forcing the stores have come to rest under, if they spin up.
        student: gives the mean wherever it was taught, so that only the spread needs the ensemble.
    """

    families: tuple[Family, ...]
    residuals: ResidualProcess | None
    origin: Float[Array, " p"]
    summed: tuple[bool, ...] = eqx.field(static=True)
    places: tuple[int, ...] = eqx.field(static=True)
    window: int = eqx.field(static=True)
    dead_times: tuple[DeadTime, ...] | None = None
    student: Student | None = None

    @property
    def chunk_length(self) -> int:
        return _CHUNK_LENGTH

    @property
    def _running(self) -> tuple[Family, ...]:
        return self.families if self.student is None else (*self.families, self.student.family)

    def mean(self, inputs: DesignInputs, params: Array, forcing: Array | None) -> Array:
        def in_full() -> Array:
            return run_method(self, inputs, params, forcing).mean

        student = self.student
        if student is None or forcing is None or len(forcing) > student.steps:
            return in_full()

        def as_taught() -> Array:
            unit = inputs.unit(params)
            drive = self._delayed(self._empty_pipes(), unit, forcing)[1]
            found = student.answer(self._at_rest(unit, forcing)[-1], unit, drive)
            if any(self.summed):
                sums = self.origin[None] + jnp.cumsum(found, axis=0)
                found = jnp.where(np.array(self.summed)[None], sums, found)
            return found[:, np.array(self.places)]

        is_beyond = any_in_batch(inputs.extrapolation(forcing).max() > _TAUGHT_EXCESS)
        return jax.lax.cond(is_beyond, in_full, as_taught)

    def _empty_pipes(self) -> tuple[Array, ...]:
        return tuple(each.start() for each in self.dead_times or ())

    def _delayed(
        self, under_way: tuple[Array, ...], unit: Array, forcing: Float[Array, "T k"]
    ) -> tuple[tuple[Array, ...], Float[Array, "T columns"]]:
        """What is still under way afterwards, and the forcing with its delayed columns."""
        pairs = zip(self.dead_times or (), under_way, strict=True)
        found = [each.advance(past, unit, forcing) for each, past in pairs]
        columns = [forcing, *(column for _, column in found)]
        return tuple(past for past, _ in found), jnp.concatenate(columns, axis=1)

    def _at_rest(self, unit: Array, forcing: Float[Array, "T k"]) -> tuple[Array, ...]:
        rest = jnp.mean(forcing[: max(self.window, 1)], axis=0)
        rest = jnp.concatenate([rest, *(rest[each.column][None] for each in self.dead_times or ())])
        return tuple(family.start(unit, rest) for family in self._running)

    def start(
        self, inputs: DesignInputs, params: Array, forcing: Array | None, as_designed: bool
    ) -> Stores:
        rows = inputs.forcing_centre[None] if forcing is None else forcing
        return Stores(
            self._at_rest(inputs.unit(params), rows),
            None if self.residuals is None else self.residuals.start(),
            jnp.stack([self.origin, 0 * self.origin]),
            jnp.array(True) if self.window and forcing is None else None,
            self._empty_pipes(),
        )

    def advance(self, inputs: DesignInputs, state: Stores, chunk: Chunk) -> tuple[Stores, Trace]:
        unit = inputs.unit(chunk.params)
        stores, means, totals, is_cold, under_way = state
        if is_cold is not None:
            rested = self._at_rest(unit, chunk.forcing)
            stores = jax.tree.map(partial(jnp.where, is_cold), rested, stores)
            is_cold = jnp.array(False)
        width = 1.0 if inputs.even else (chunk.steps / jnp.mean(inputs.steps))[:, None, None]
        under_way, forcing = self._delayed(under_way, unit, chunk.forcing)
        pairs = zip(self._running, stores, strict=True)
        advanced = [family.advance(own, unit, forcing, width) for family, own in pairs]
        stores, members = zip(*advanced, strict=True)
        members, taught = members[: len(self.families)], members[-1][0]

        excess = inputs.excess(chunk.recent).max(axis=1)
        trust = _trust(excess, chunk.places, len(inputs.steps))
        mean = self._weighed(members, trust)
        spread = safe_sqrt(self._weighed([(each - mean[None]) ** 2 for each in members], trust))
        if self.residuals is not None and means is not None:
            means, features = self.residuals.features(means, unit, compressed(chunk.recent), mean)
            # It has learnt the residuals of one blend, and goes when that does.
            moved = sum(abs(each.share - each.lasting_share) for each in self.families) / 2
            mean += self.residuals(features) * (1 - (1 - trust) * jnp.minimum(4 * moved, 1)[None])
        if self.student is not None:
            mean += self.student.trust(excess, chunk.places) * (taught - mean)
        both = jnp.stack([mean, spread], axis=1)
        if any(self.summed):
            sums = totals[None] + jnp.cumsum(both, axis=0)
            both = jnp.where(np.array(self.summed)[None, None], sums, both)
            totals = sums[-1]
        both = both[:, :, np.array(self.places)]
        return Stores(stores, means, totals, is_cold, under_way), Trace(both[:, 0], both[:, 1])

    def _weighed(self, members: Sequence[Array], trust: Array) -> Float[Array, "T p"]:
        # Term by term: a reduction over so few members takes longer than they do.
        weights = [x.weight(trust) / len(y) for x, y in zip(self.families, members, strict=True)]
        return weighted_sum(weights, [sum(each[1:], each[0]) for each in members])


def _trust(excess: Float[Array, " T"], places: Array, steps: int) -> Float[Array, "T 1"]:
    """Falls from 1 to 0 as the forcing leaves the training range, or outlasts so many `steps`."""
    late = jnp.maximum(places / steps - 1, 0).astype(excess.dtype)
    return jnp.exp(-(((excess + late) / _TRUST_WIDTH) ** 2))[:, None]
