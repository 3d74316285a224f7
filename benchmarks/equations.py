"""ODEPrior with simplified equations, on an oscillating and on a stiff model.

python benchmarks/equations.py
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from cases import rmse
from scipy.integrate import solve_ivp

import mde_jax as mde


class Example(NamedTuple):
    simulator: Callable[..., Any]
    prior: mde.ODEPrior
    bounds: list[tuple[float, float]]
    times: np.ndarray


def neuron() -> Example:
    """FitzHugh-Nagumo. The prior leaves out a leak, whose parameter it never sees."""

    def simplified(state: Any, params: Any, forcing: Any = None) -> list[Any]:
        voltage, recovery = state
        return [
            voltage - voltage**3 / 3 - recovery + params[0],
            params[1] * (voltage + 0.7 - 0.8 * recovery),
        ]

    def full(state: Any, params: Any) -> Any:
        return np.array(simplified(state, params)) - [params[2] * state[0], 0]

    prior = mde.ODEPrior(simplified, lambda state, params, forcing: state[0], [-1.0, -0.5])
    return Example(full, prior, [(0.6, 1.0), (0.15, 0.25), (0.0, 0.05)], np.linspace(0.5, 60, 120))


def kinetics() -> Example:
    """Robertson's reactions, with rates 1e9 apart. The prior leaves out a decay of the product."""

    def simplified(state: Any, params: Any, forcing: Any = None) -> list[Any]:
        a, b, c = state
        slow, fast, back = params[0] * a, params[1] * b**2, params[2] * b * c
        return [back - slow, slow - fast - back, fast]

    def full(state: Any, params: Any) -> Any:
        return np.array(simplified(state, params)) - [0, 0, params[3] * state[2]]

    prior = mde.ODEPrior(simplified, lambda state, params, forcing: jnp.asarray(state), [1.0, 0, 0])
    bounds = [(0.02, 0.08), (1.5e7, 6e7), (5e3, 2e4), (0.0, 2e-3)]
    return Example(full, prior, bounds, np.geomspace(1e-4, 200, 60))


def simulate(example: Example, count: int, seed: int) -> mde.Runs:
    params, initial = (
        mde.design(example.bounds, count, seed=seed),
        np.array(example.prior.initial()),
    )

    def run(row: np.ndarray) -> np.ndarray:
        span, options = (
            (0, example.times[-1]),
            {"rtol": 1e-9, "atol": 1e-13, "t_eval": example.times},
        )
        states = solve_ivp(
            lambda _, y: example.simulator(y, row), span, initial, "LSODA", **options
        ).y
        return np.transpose(example.prior.observe(states, row, None))

    return mde.Runs(
        params, [run(row) for row in params], example.times, bounds=example.bounds, start=0
    )


def main() -> None:
    print(
        "| Model, 20 runs | Prior | RMSE over the runs' spread, by output | 90% intervals cover |"
    )
    for make in (neuron, kinetics):
        example = make()
        train, test = simulate(example, 20, 1), simulate(example, 50, 2)
        spread = rmse(np.atleast_3d(test.outputs - test.outputs.mean(axis=0)), (0, 1))
        for label, prior in (("ODEPrior", example.prior), ("none", None)):
            mean, std = mde.emulate(mde.fit(train, prior, progress=False), test.params, std=True)
            errors = ", ".join(
                f"{e:.2%}" for e in rmse(np.atleast_3d(mean - test.outputs), (0, 1)) / spread
            )
            covered = np.mean(abs(mean - test.outputs) <= 1.645 * std)
            print(f"| {make.__name__} | {label} | {errors} | {covered:.0%} |", flush=True)


if __name__ == "__main__":
    main()
