"""Calibration of logSPM through an emulator with the paper's linear prior, which is not exact.

python benchmarks/calibration_logspm.py [DATA] twin   # against NUTS on the simulator itself
python benchmarks/calibration_logspm.py [DATA] flow   # against SCE-UA and an ensemble smoother

Without DATA the weather is made up, and so is the measured flow.
"""

import contextlib
import io
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numba
import numpy as np
from cases import data_parser, load
from scipy.optimize import least_squares
from scipy.special import expit, logit

import mde_jax as mde
from mde_jax.models import logspm

NOISE = 0.1  # mm/d; the flow's standard deviation is 2.3
MARGIN = 0.01  # of NSE
YEAR, YEARS = 365, 6  # the first is for calibration, and the others for scoring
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


def twin(data: Path | None, stored: Path | None, budget: int) -> None:
    case = "logspm" if data else "logspm_synthetic"
    train, truth = load(data, case), load(data, case, "test").outputs[0]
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
    print(f"Largest shift after {budget} more runs: {abs(shifts).max():.2f}")


class Catchment:
    """Weather and measured flow. Calibration sees the first year only."""

    def __init__(self, data: Path | None) -> None:
        if data:
            table = np.loadtxt(data / "camels_01031500.csv", str, delimiter=",")
            rows = table[list(table[:, 0]).index("1981-10-01") :][: YEARS * YEAR]
            columns = [list(table[0]).index(name) for name in ("rain", "pet", "flow")]
            record = rows[:, columns].astype(float)
            self.weather, self.flow = np.ascontiguousarray(record[:, :2]), record[:, 2]
        else:  # the rain that fell is not quite the rain that was measured
            self.weather, random = logspm.weather(YEARS * YEAR), np.random.default_rng(0)
            fallen = self.weather * random.lognormal(0, [0.3, 0], self.weather.shape)
            self.flow = simulate(random.uniform(LOWER, UPPER), fallen)
        self.forcing, self.observed = self.weather[:YEAR], self.flow[:YEAR]

    def simulator(self, params: np.ndarray) -> np.ndarray:
        return simulate(params, self.forcing)

    def nse(self, params: np.ndarray) -> float:
        return 1 - np.mean((self.simulator(params) - self.observed) ** 2) / self.observed.var()

    def later_nse(self, params: np.ndarray) -> float:
        misses = (simulate(params, self.weather) - self.flow)[YEAR:]
        return 1 - np.mean(misses**2) / self.flow[YEAR:].var()


def runs_of_sce(case: Catchment, goal: float, complexes: int, seed: int) -> float:
    """Until its best run so far first reaches `goal` on the later years."""
    import spotpy

    scores, tried = [], []

    class Setup:
        def parameters(self) -> Any:
            return spotpy.parameter.generate(ranges)

        def simulation(self, params: Any) -> list[float]:
            tried.append(np.array(params, float))
            scores.append(case.nse(tried[-1]))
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
    leaders = np.flatnonzero(scores == np.maximum.accumulate(scores))
    return next((run + 1 for run in leaders if case.later_nse(tried[run]) >= goal), np.inf)


def smoothed(case: Catchment, members: int, rounds: int, error: float, seed: int) -> np.ndarray:
    """The mean of ES-MDA's ensemble, kept in logits, after `members * rounds` runs."""
    from iterative_ensemble_smoother import ESMDA

    ensemble = logit(mde.design([(0.001, 0.999)] * 8, members, seed=seed)).T
    variances = np.full(YEAR, (error * case.observed.std()) ** 2)
    smoother = ESMDA(variances, case.observed, alpha=rounds, seed=seed)
    for _ in range(rounds):
        flows = [case.simulator(LOWER + unit * (UPPER - LOWER)) for unit in expit(ensemble.T)]
        smoother.prepare_assimilation(Y=np.transpose(flows))
        ensemble = smoother.assimilate_batch(X=ensemble)
    return LOWER + expit(ensemble.mean(axis=1)) * (UPPER - LOWER)


def peers(case: Catchment, goal: float, seeds: int) -> None:
    """Each at the best of several settings, which no user would know beforehand."""
    for complexes in (2, 8, 20):  # few, one for each parameter, and SPOTPY's default
        needed = [runs_of_sce(case, goal, complexes, seed + 1) for seed in range(seeds)]
        print(f"SCE-UA, {complexes} complexes: median {np.median(needed):.0f} runs", flush=True)
    settings = itertools.product((10, 20, 40, 80), (1, 2, 4, 8), (0.25, 0.5, 1.0))
    for members, rounds, error in sorted(settings, key=lambda each: each[0] * each[1]):
        found = [smoothed(case, members, rounds, error, seed) for seed in range(seeds)]
        if np.median([case.later_nse(params) for params in found]) >= goal:
            print(f"ES-MDA: {members * rounds} runs, in {rounds} rounds, with an error of {error}")
            return
    print("ES-MDA: the median seed does not get there in 640 runs")


def flow(data: Path | None, runs: int, budget: int, seeds: int, with_peers: bool) -> None:
    case = Catchment(data)
    optimum = LOWER + best_fit(case.simulator, case.observed).x * (UPPER - LOWER)
    best = case.later_nse(optimum)
    print(f"The simulator's best fit: NSE {case.nse(optimum):.4f}, on later years {best:.4f}")
    if with_peers:
        print(f"To come within {MARGIN} of that on the later years:")
        peers(case, best - MARGIN, seeds)
    for seed in range(seeds if runs else 0):
        params = mde.design(logspm.BOUNDS, runs, seed=seed)
        outputs, days = [case.simulator(row) for row in params], np.arange(1, YEAR + 1)
        design = mde.Runs(params, outputs, days, forcing=case.forcing, bounds=logspm.BOUNDS)
        emulator = mde.fit(design, logspm.linear_prior(), progress=False)
        fit = mde.calibrate(emulator, case.observed, objective="nse")
        refined = mde.refine(fit, case.simulator, budget=budget, tolerance=0, progress=False)
        later = case.later_nse(refined.params)
        print(
            f"Seed {seed}, {runs + refined.spent} runs: NSE {refined.nse[0]:.4f}, on later years "
            f"{later:.4f}, {best - later:.4f} below the best fit's",
            flush=True,
        )


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("job", choices=["twin", "flow"])
    parser.add_argument("--emulator", type=Path, help="twin: already fitted to the training runs")
    parser.add_argument("--runs", type=int, default=3, help="flow: the design; 0 for peers only")
    parser.add_argument("--budget", type=int, help="runs for refinement")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--alone", action="store_true", help="flow: leave out the peers")
    given = parser.parse_args()
    if given.job == "twin":
        twin(given.data, given.emulator, given.budget or 16)
    else:
        flow(given.data, given.runs, given.budget or 1, given.seeds, not given.alone)


if __name__ == "__main__":
    main()
