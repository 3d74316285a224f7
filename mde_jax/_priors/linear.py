"""Priors: the linear system dx = (A x + b) dt + C dW, y = H x, that the runs correct."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._algebra import Entries, as_entries
from .._base import as_numbers

Matrix = ArrayLike | Sequence[Any]


class Constant(eqx.Module):
    """A number or array in a prior that `fit` tunes. Every other array in a prior stays as it is.

    Args:
        value: where tuning starts. Read the present one as `.value`.
        lower: the least that it may become.
        upper: the most that it may become.

    Example:
        >>> float(mde.Constant(0.5, lower=0.1, upper=2.0).value)
        0.5
    """

    value: Float[Array, "..."]
    lower: Float[Array, "..."]
    upper: Float[Array, "..."]

    def __init__(self, value: Matrix, lower: Matrix, upper: Matrix) -> None:
        given = {"value": value, "lower": lower, "upper": upper}
        start, low, high = np.broadcast_arrays(*(as_numbers(v, k) for k, v in given.items()))
        if not (np.isfinite(high - low) & (low < start) & (start < high)).all():
            raise ValueError(
                f"A Constant needs finite lower < value < upper, not {lower} < {value} < {upper}."
            )
        self.value, self.lower, self.upper = jnp.asarray(start), jnp.asarray(low), jnp.asarray(high)


def constants_of(prior: PyTree) -> list[Constant]:
    leaves = jax.tree.leaves(prior, is_leaf=lambda node: isinstance(node, Constant))
    return [leaf for leaf in leaves if isinstance(leaf, Constant)]


def with_constants(prior: PyTree, values: Sequence[Array]) -> PyTree:
    return eqx.tree_at(lambda tree: [each.value for each in constants_of(tree)], prior, values)


class Step(NamedTuple):
    """The system over one step; the output is `readout @ x + baseline`."""

    drift: Entries
    source: Entries
    readout: Entries
    baseline: Entries


class AbstractPrior(eqx.Module):
    """What conditioning and emulation ask of any prior."""

    def _schedule(
        self, params: Float[Array, " d"], forcing: Float[Array, "N k"], steps: Float[Array, " N"]
    ) -> PyTree:
        """Whatever `_step` needs, with time as the first axis."""
        return self._resume(params, self._carried(params), forcing, steps, jnp.arange(len(steps)))[
            1
        ]

    def _carried(self, params: Float[Array, " d"]) -> PyTree:
        """What `_resume` needs of the steps so far, before the first."""
        return None

    def _resume(
        self, params: Array, carried: PyTree, forcing: Array, steps: Array, index: Array
    ) -> tuple[PyTree, PyTree]:
        """What to carry on, and the schedule of the steps `index`."""
        return None, forcing

    def _sizes(
        self, params: Float[Array, " d"], schedule: PyTree, path: Float[Array, "N m"]
    ) -> Float[Array, "2 m"]:
        """A first and a second choice for the typical size of each state."""
        return jnp.stack([self._start(params), jnp.sqrt(jnp.mean(path**2, axis=0))])

    @abc.abstractmethod
    def _step(self, params: Float[Array, " d"], row: PyTree) -> Step: ...

    @abc.abstractmethod
    def _start(self, params: Float[Array, " d"]) -> Float[Array, " m"]: ...


class Prior(AbstractPrior):
    """A linear prior as an Equinox module: subclass it and write the four methods.

    They take the parameters `(d,)` and one row of the forcing `(k,)`, which is empty if the runs
    have none. They return arrays or nested lists; a literal 0 in a nested list costs nothing to
    emulate. Fields of type `Constant` are tuned.

    Example:
        >>> class Store(mde.Prior):
        ...     rate: mde.Constant
        ...
        ...     def drift(self, params, forcing):
        ...         return [[-self.rate.value * params[0]]]
        ...
        ...     def source(self, params, forcing):
        ...         return [params[1] * forcing[0]]
        ...
        ...     def readout(self, params, forcing):
        ...         return [self.rate.value * params[0]]
        ...
        ...     def initial(self, params):
        ...         return [1.0]
        >>> prior = Store(mde.Constant(1.0, 0.2, 5.0))
    """

    @abc.abstractmethod
    def drift(self, params: Float[Array, " d"], forcing: Float[Array, " k"]) -> Matrix:
        """The matrix A in dx/dt = A x + b.

        Args:
            params: one parameter set.
            forcing: one row of the forcing.

        Returns:
            `(m, m)`, for `m` states.

        Example:
            >>> def drift(self, params, forcing):  # of a single linear store
            ...     return [[-params[0]]]
        """

    @abc.abstractmethod
    def source(self, params: Float[Array, " d"], forcing: Float[Array, " k"]) -> Matrix:
        """The vector b in dx/dt = A x + b.

        Args:
            params: one parameter set.
            forcing: one row of the forcing.

        Returns:
            `(m,)`, for `m` states.

        Example:
            >>> def source(self, params, forcing):  # of a single linear store
            ...     return [params[1] * forcing[0]]
        """

    @abc.abstractmethod
    def readout(self, params: Float[Array, " d"], forcing: Float[Array, " k"]) -> Matrix:
        """The matrix H in y = H x.

        Args:
            params: one parameter set.
            forcing: one row of the forcing.

        Returns:
            `(p, m)`, or `(m,)` for one output.

        Example:
            >>> def readout(self, params, forcing):  # of a single linear store
            ...     return [params[0]]
        """

    @abc.abstractmethod
    def initial(self, params: Float[Array, " d"]) -> Matrix:
        """The state at the start.

        Args:
            params: one parameter set.

        Returns:
            `(m,)`, for `m` states.

        Example:
            >>> def initial(self, params):  # of a single linear store
            ...     return [1.0]
        """

    def _start(self, params: Float[Array, " d"]) -> Float[Array, " m"]:
        return as_state(self.initial(params), params)

    def _step(self, params: Float[Array, " d"], row: PyTree) -> Step:
        states, dtype = len(self._start(params)), params.dtype
        readout = as_entries(self.readout(params, row), None, states, "readout", dtype)
        return Step(
            as_entries(self.drift(params, row), states, states, "drift", dtype),
            as_entries(self.source(params, row), states, 1, "source", dtype),
            readout,
            [[None] for _ in readout],
        )


def as_state(value: Matrix, params: Float[Array, " d"]) -> Float[Array, " m"]:
    state = jnp.atleast_1d(jnp.asarray(value, params.dtype))
    if state.ndim != 1:
        raise ValueError(f"The prior's `initial` has shape {state.shape}; give (states,).")
    return state


class Function(eqx.Module):
    """A plain function, kept out of the leaves so that `jax.jit` accepts its owner."""

    function: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


class Fixed(eqx.Module):
    """An array given in place of a function."""

    value: Float[Array, "..."]

    def __call__(self, *_: Any) -> Float[Array, "..."]:
        return self.value


def as_module(part: Any, argument: str) -> Any:
    if not callable(part):
        return Fixed(jnp.asarray(as_numbers(part, argument)))
    return part if isinstance(part, eqx.Module) else Function(part)


def as_constants(constants: Mapping[str, Constant] | None) -> dict[str, Constant]:
    for name, constant in (constants or {}).items():
        if not isinstance(constant, Constant):
            raise TypeError(f"constants[{name!r}] must be a Constant(value, lower, upper).")
    return dict(constants or {})


def call(part: Callable[..., Any], constants: dict[str, Constant], *arguments: Any) -> Any:
    if not constants:
        return part(*arguments)
    return part(*arguments, {name: constant.value for name, constant in constants.items()})


class LinearPrior(Prior):
    """A linear prior, dx/dt = A x + b and y = H x, from plain functions.

    Any of the functions may be an array instead.

    Args:
        drift: `(params, forcing) -> A`, `(m, m)`. `forcing` is one row.
        source: `(params, forcing) -> b`, `(m,)`.
        readout: `(params, forcing) -> H`, `(p, m)`, or `(m,)` for one output.
        initial: `(params) -> x` at the start, `(m,)`.
        constants: tuned by `fit`; each function then takes a dict of their values last.

    Example:
        >>> prior = mde.LinearPrior(
        ...     drift=lambda params, forcing, c: [[-c["rate"] * params[0]]],
        ...     source=lambda params, forcing, c: [params[1] * forcing[0]],
        ...     readout=lambda params, forcing, c: [c["rate"] * params[0]],
        ...     initial=[1.0],
        ...     constants={"rate": mde.Constant(1.0, lower=0.2, upper=5.0)},
        ... )
    """

    parts: dict[str, Callable[..., Any]]
    constants: dict[str, Constant]

    def __init__(
        self,
        drift: Callable[..., Matrix] | Matrix,
        source: Callable[..., Matrix] | Matrix,
        readout: Callable[..., Matrix] | Matrix,
        initial: Callable[..., Matrix] | Matrix,
        *,
        constants: Mapping[str, Constant] | None = None,
    ) -> None:
        given = {"drift": drift, "source": source, "readout": readout, "initial": initial}
        self.parts = {name: as_module(part, name) for name, part in given.items()}
        self.constants = as_constants(constants)

    def drift(self, params: Float[Array, " d"], forcing: Float[Array, " k"]) -> Matrix:
        return call(self.parts["drift"], self.constants, params, forcing)

    def source(self, params: Float[Array, " d"], forcing: Float[Array, " k"]) -> Matrix:
        return call(self.parts["source"], self.constants, params, forcing)

    def readout(self, params: Float[Array, " d"], forcing: Float[Array, " k"]) -> Matrix:
        return call(self.parts["readout"], self.constants, params, forcing)

    def initial(self, params: Float[Array, " d"]) -> Matrix:
        return call(self.parts["initial"], self.constants, params)
