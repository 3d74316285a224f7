"""Time and memory against the size of the job, on logSPM. Each job has a process of its own.

python benchmarks/scaling.py [steps] [dense] [long] [decade] [million]
"""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from cases import once, seconds
from floors import logspm_rk4

import mde_jax as mde
from mde_jax.models import logspm

PRIOR = logspm.linear_prior()


def make_runs(count: int, days: int) -> mde.Runs:
    weather = np.resize(logspm.weather(), (days, 2))
    params = mde.design(logspm.BOUNDS, count, method="sobol")
    flows = logspm_rk4(params, weather)
    return mde.Runs(params, flows, np.arange(days) + 1, forcing=weather, bounds=logspm.BOUNDS)


def conditioning(runs: mde.Runs) -> float:
    """The whole of `condition`, once it is compiled."""
    return seconds(mde.condition, runs, PRIOR)


def cost(function: Callable[..., Any], arguments: tuple[Any, ...]) -> str:
    compiling = once(lambda: function.lower(*arguments).compile())
    executable = function.lower(*arguments).compile()
    memory = executable.memory_analysis()
    size = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
    running = seconds(executable, *arguments)
    return f"{running * 1e3:.3g} ms, {size:.3g} MB, compiled in {compiling:.1f} s"


def steps(days: int) -> str:
    emulator = mde.condition(make_runs(50, days), PRIOR)
    query = (emulator, emulator.runs.params[0])
    slope = jax.value_and_grad(lambda each, params: (each(params) ** 2).sum(), 1)
    return (
        f"conditioning {conditioning(emulator.runs):.3g} s; "
        f"one call {cost(jax.jit(lambda each, params: each(params)), query)}; "
        f"value and gradient {cost(jax.jit(slope), query)}"
    )


def dense(days: int) -> str:
    """Only the factorisation is timed, of a matrix with the side of the paper's."""
    ours = conditioning(make_runs(50, days))
    matrix = np.full((50 * days,) * 2, 0.5, order="F")
    np.fill_diagonal(matrix, 1.0)
    theirs = once(lambda: scipy.linalg.cho_factor(matrix, overwrite_a=True, check_finite=False))
    return f"{ours:.3g} s against Cholesky's {theirs:.3g} s: {theirs / ours:.0f} times faster"


def long_conditioning(days: int) -> str:
    return f"200 runs, {once(mde.condition, make_runs(200, days), PRIOR):.0f} s, compiling included"


def long_tuning(days: int) -> str:
    runs = make_runs(50, days)
    taken = once(lambda: mde.fit(runs, PRIOR, steps=2, progress=False))
    return f"50 runs, {taken:.0f} s for a fit with two steps of tuning, compiling included"


def record(emulator: mde.Emulator, length: int) -> str:
    params, weather = emulator.runs.params[0], logspm.weather()
    times = [
        once(emulator.predict, params, np.resize(weather, (n, 2))) for n in (length // 10, length)
    ]
    return "`predict`, compiling included: a tenth in {:.1f} s, all in {:.1f} s".format(*times)


def learnt_record(length: int) -> str:
    """As many steps as ten years have of five minutes."""
    return record(mde.fit(make_runs(16, 365), quick=True, progress=False), length)


def prior_record(length: int) -> str:
    return record(mde.condition(make_runs(16, 365), PRIOR), length)


def summaries(count: int) -> str:
    def reduce(flow: jax.Array) -> tuple[jax.Array, ...]:
        return flow.max(), flow.sum(), jnp.quantile(flow, jnp.array([0.05, 0.5, 0.95]))

    emulator = mde.fit(make_runs(64, 576), progress=False)
    params = np.random.default_rng(0).uniform(*emulator.runs.bounds.T, (count, 8))
    return f"{once(lambda: mde.emulate(emulator, params, reduce=reduce)):.0f} s"


def measured(job: Callable[[int], str], size: int) -> str:
    result = job(size)
    return (
        f"{result}; peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"
    )


JOBS = {
    "steps": [(steps, 365), (steps, 3650)],
    "dense": [(dense, 365)],
    "long": [
        (long_conditioning, 876),
        (long_conditioning, 8760),
        (long_tuning, 1251),
        (long_tuning, 12510),
    ],
    "decade": [(learnt_record, 1_051_920), (prior_record, 1_051_920)],
    "million": [(summaries, 1_000_000)],
}

if __name__ == "__main__":
    for part in sys.argv[1:] or JOBS:
        for job, size in JOBS[part]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(
                    f"{job.__name__}({size:,}): {pool.submit(measured, job, size).result()}",
                    flush=True,
                )
