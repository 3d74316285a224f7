"""Calibration of logSPM through an emulator with the paper's linear prior, which is not exact.

python benchmarks/calibration_logspm.py DATA twin     # against NUTS on the simulator itself
python benchmarks/calibration_logspm.py DATA camels   # measured flow, against SPOTPY's SCE-UA
"""

import argparse
import contextlib
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numba
import numpy as np
import pandas as pd
from cases import reference
from scipy.optimize import least_squares
from scipy.special import expit, logit

import mde_jax as mde
from mde_jax.models import logspm

NOISE = 0.1  # mm/d; the flow's standard deviation is 2.3
MARGIN = 0.01  # of NSE
LOWER, UPPER = np.transpose(logspm.BOUNDS)


@numba.njit
def _rates(state: Any, params: np.ndarray, rain: float, pet: float) -> tuple[Any, ...]:
    k_s, s_f, k_et, lateral, recharge, k_bf, k_dp, k_r = params
    soil, ground, river = state
    wet = 1 / (1 + s_f * np.exp(-k_s * soil)) - 1 / (1 + s_f)
    return (
        rain - wet * (rain + lateral + recharge) - (1 - np.exp(-k_et * soil)) * pet,
        wet * recharge - (k_bf + k_dp) * ground,
        wet * (rain + lateral) + k_bf * ground - k_r * river,
    )


@numba.njit
def _moved(state: Any, rates: Any, step: float) -> tuple[Any, ...]:
    return state[0] + step * rates[0], state[1] + step * rates[1], state[2] + step * rates[2]


@numba.njit
def simulate(params: np.ndarray, forcing: np.ndarray, substeps: int = 16) -> np.ndarray:
    """RK4, as for the reference data. The references need it far faster than Diffrax's."""
    state, flow, step = (120.0, 40.0, 2.0), np.empty(len(forcing)), 1 / substeps
    for day, (rain, pet) in enumerate(forcing):
        for _ in range(substeps):
            a = _rates(state, params, rain, pet)
            b = _rates(_moved(state, a, step / 2), params, rain, pet)
            c = _rates(_moved(state, b, step / 2), params, rain, pet)
            d = _rates(_moved(state, c, step), params, rain, pet)
            state = _moved(_moved(state, a, step / 6), b, step / 3)
            state = _moved(_moved(state, c, step / 3), d, step / 6)
        flow[day] = params[7] * state[2]
    return flow


def best_fit(simulator: Callable[[Any], np.ndarray], observed: np.ndarray) -> Any:
    def residuals(unit: np.ndarray) -> np.ndarray:
        return simulator(LOWER + unit * (UPPER - LOWER)) - observed

    fits = [least_squares(residuals, x, bounds=(0, 1)) for x in mde.design([(0, 1)] * 8, 16)]
    return min(fits, key=lambda fit: fit.cost)


def reference_draws(forcing: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """NUTS on the simulator, sharing no code with `mde.sample_posterior`.

    A log-uniform noise level integrates out, leaving the sum of squares to the power -N / 2.
    """
    from numpyro.infer import MCMC, NUTS

    fit = best_fit(lambda params: simulate(params, forcing), observed)
    middle = np.clip(fit.x, 0.02, 0.98)
    jacobian = fit.jac * middle * (1 - middle) / NOISE
    axes = np.linalg.cholesky(np.linalg.inv(jacobian.T @ jacobian + np.eye(8)))

    def unit(point: Any) -> np.ndarray:
        return expit(logit(middle) + np.asarray(point) @ axes.T)

    def energy(point: Any, substeps: int) -> np.ndarray:
        u = np.clip(unit(point), 1e-12, 1 - 1e-12)
        misses = simulate(LOWER + u * (UPPER - LOWER), forcing, substeps) - observed
        return len(observed) / 2 * np.log(misses @ misses) - np.log(u * (1 - u)).sum()

    def on_host(point: Any) -> tuple[np.ndarray, np.ndarray]:
        # Only the energy decides what NUTS converges to, so the gradient may be a cheaper one.
        coarse = [energy(each, 2) for each in np.asarray(point) + 1e-6 * np.eye(9, 8, -1)]
        return energy(point, 16), (np.array(coarse[1:]) - coarse[0]) / 1e-6

    def both(point: jax.Array) -> Any:
        return jax.pure_callback(on_host, (point[0], point), point)

    potential = jax.custom_vjp(lambda point: both(point)[0])
    potential.defvjp(both, lambda slope, weight: (weight * slope,))
    kernel = NUTS(potential_fn=potential, dense_mass=True)
    sampler = MCMC(kernel, num_warmup=300, num_samples=2000, progress_bar=False)
    sampler.run(jax.random.key(0), init_params=jax.numpy.zeros(8))
    return LOWER + unit(sampler.get_samples()) * (UPPER - LOWER)


def twin(data: Path, stored: Path | None, budget: int) -> None:
    train, truth = reference(data, "logspm", "train"), reference(data, "logspm", "test").outputs[0]
    forcing = np.asarray(train.forcing)
    observed = truth + np.random.default_rng(0).normal(0, NOISE, len(truth))
    exact = reference_draws(forcing, observed)
    prior = logspm.linear_prior()
    emulator = mde.load(stored) if stored else mde.fit(train, prior, progress=False)
    fit = mde.calibrate(emulator, observed)
    params = fit.ask(budget)
    fit = fit.tell(params, np.array([simulate(row, forcing) for row in params]))
    posterior = mde.sample_posterior(fit, chains=2, tune=300, draws=1000, progress=False)
    shifts = (posterior.params.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0)
    ratios = posterior.params.std(axis=0) / exact.std(axis=0)
    print(posterior.summary(), f"{'':10} shift, in standard deviations; their ratio", sep="\n")
    for name, shift, ratio in zip(train.param_names, shifts, ratios, strict=True):
        print(f"{name:10} {shift:5.2f} {ratio:5.2f}")
    print(f"Largest shift after {budget} more runs: {abs(shifts).max():.2f} (target 0.25)")


def runs_of_sce(nse: Callable[[Any], float], goal: float, complexes: int, seed: int) -> float:
    """Until its best run first reaches `goal`."""
    import spotpy

    scores = []

    class Setup:
        def parameters(self) -> Any:
            return spotpy.parameter.generate(ranges)

        def simulation(self, params: Any) -> list[float]:
            scores.append(nse(np.array(params, float)))
            return scores[-1:]

        def evaluation(self) -> list[float]:
            return [1.0]

        def objectivefunction(self, simulation: Any, evaluation: Any) -> float:
            return evaluation[0] - simulation[0]

    ranges = [
        spotpy.parameter.Uniform(name, low, high, minbound=low, maxbound=high)
        for name, (low, high) in zip(logspm.PARAM_NAMES, logspm.BOUNDS, strict=True)
    ]
    with contextlib.redirect_stdout(io.StringIO()):
        sampler = spotpy.algorithms.sceua(Setup(), dbformat="ram", random_state=seed)
        sampler.sample(200 * complexes + 400, ngs=complexes)
    reached = np.flatnonzero(np.array(scores) >= goal)
    return reached[0] + 1 if len(reached) else np.inf


def camels(data: Path, runs: int, budget: int, seeds: int, with_peer: bool) -> None:
    record = pd.read_csv(data / "camels_01031500.csv", index_col="date")["1981-10-01":][:365]
    forcing, observed = np.ascontiguousarray(record[["rain", "pet"]]), record["flow"].to_numpy()

    def simulator(params: np.ndarray) -> np.ndarray:
        return simulate(params, forcing)

    def nse(params: np.ndarray) -> float:
        return float(1 - np.mean((simulator(params) - observed) ** 2) / observed.var())

    best = nse(LOWER + best_fit(simulator, observed).x * (UPPER - LOWER))
    print(f"The simulator's best NSE: {best:.4f}")
    for complexes in (2, 8, 20) * with_peer:  # few, one for each parameter, and SPOTPY's default
        needed = [runs_of_sce(nse, best - MARGIN, complexes, seed) for seed in range(1, 8)]
        print(f"SCE-UA, {complexes} complexes: median {np.median(needed):.0f} runs", flush=True)
    for seed in range(seeds):
        params = mde.design(logspm.BOUNDS, runs, seed=seed)
        outputs, days = [simulator(row) for row in params], np.arange(1, 366)
        design = mde.Runs(params, outputs, days, forcing=forcing, bounds=logspm.BOUNDS)
        emulator = mde.fit(design, logspm.linear_prior(), progress=False)
        fit = mde.calibrate(emulator, observed, objective="nse")
        refined = mde.refine(fit, simulator, budget=budget, tolerance=0, progress=False)
        print(
            f"Seed {seed}: NSE {refined.nse[0]:.4f}, {best - refined.nse[0]:.4f} below the best "
            f"(target {MARGIN}), with {runs + refined.spent} runs; before refining "
            f"{nse(fit.params):.4f}, best design run {max(map(nse, params)):.4f}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("job", choices=["twin", "camels"])
    parser.add_argument("--emulator", type=Path, help="twin: already fitted to the training runs")
    parser.add_argument("--runs", type=int, default=24, help="camels: the size of the design")
    parser.add_argument("--budget", type=int, help="runs for refinement")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--alone", action="store_true", help="camels: leave out SCE-UA")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.job == "twin":
        twin(arguments.data, arguments.emulator, arguments.budget or 16)
    else:
        camels(
            arguments.data,
            arguments.runs,
            arguments.budget or 1,
            arguments.seeds,
            not arguments.alone,
        )


if __name__ == "__main__":
    main()
