"""The posterior, by NumPyro's NUTS."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array
from scipy.special import expit

from .._base import import_extra, one_blas_thread, progress_bar, require_count, warn
from .._emulator import in_float64, traits
from .._runs import listed
from .draws import Posterior, posterior
from .posing.problem import Evaluator, Problem, log_jacobian
from .posing.surrogate import POINTS, is_slow, with_surrogate
from .result import Calibration, require_calibration, require_likelihood
from .solving.solve import Solution
from .solving.whitening import Whitening, whitening_for

_BLOCK = 25  # draws between looks at the progress bar and at Ctrl-C
_WIDER, _TOLERANCE = 2.0, 0.01
_CHECKS, _AGREED = 24, 0.25  # draws, and the scatter of their log-density's error


@in_float64
@one_blas_thread()
def sample_posterior(
    calibration: Calibration,
    *,
    draws: int = 500,
    tune: int = 400,
    chains: int = 4,
    level: float = 0.9,
    target_accept: float = 0.85,
    seed: int = 0,
    progress: bool = True,
) -> Posterior:
    """Sample the posterior of everything that a calibration inferred, with NumPyro's NUTS.

    The chains start around the best fit. There is a warning if they disagree or diverge. This
    function needs the `sampling` extra.

    Args:
        calibration: A result of `calibrate` with the objective "likelihood".
        draws: The draws that are kept from each chain.
        tune: The draws that each chain first spends on adapting the sampler.
        chains: The number of chains. They run one after another.
        level: The level of the predictive bands, and of the intervals in the summary.
        target_accept: The acceptance rate to adapt to. Raise it towards 1 if draws diverge.
        seed: The seed of the chains.
        progress: Whether to show progress.

    Returns:
        The draws, their diagnostics and the predictive bands.

    Example:
        >>> posterior = mde.sample_posterior(calibration, chains=1, progress=False)
        >>> np.allclose(posterior.params.mean(axis=0), theta, rtol=0.05)
        True
    """
    require_calibration(calibration)
    require_likelihood(calibration)
    for count, name, least in ((draws, "draws", 8), (tune, "tune", 20), (chains, "chains", 1)):
        require_count(count, name, least)
    for share, name in ((level, "level"), (target_accept, "target_accept")):
        if not 0 < share < 1:
            raise ValueError(f"`{name}` is {share!r}; give a share between 0 and 1.")
    for module in ("numpyro", "arviz"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces version 1
            import_extra(module, "sampling")

    if not calibration.values:
        raise ValueError("Only whole numbers and categories are free, so there is none to sample.")
    if undecided := calibration._solution.undecided:
        warn(
            f"The posterior holds {listed(undecided)} at the best fit, though other values fit "
            "about as well, so it is too narrow. Compare it with those under `fixed`."
        )
    solution, random = calibration._solution, np.random.default_rng(seed)
    whitening, firsts = whitening_for(solution, chains, random)
    setting, keys = (
        (whitening, tune, float(target_accept)),
        jax.random.split(jax.random.key(seed), chains),
    )
    with progress_bar("Sampling", chains * (tune + draws), progress, " draws") as bar:
        for problem in _problems_to_try(solution, random):
            bar.total = bar.done + chains * (tune + draws)
            stats = _chains(problem, setting, firsts, keys, draws, bar.update)
            points = expit(stats.pop("position"))
            if problem is solution.problem or _agree(problem, solution.problem, points):
                solution = solution._replace(problem=problem)
                break
        bar.note("predictive bands")
        result = posterior(solution, points, stats, level, random)  # pyright: ignore[reportPossiblyUnbound]
    if not result.converged:
        warn(
            f"The posterior is not reliable yet: R-hat up to {max(result.r_hat.values()):.3f}, an "
            f"effective sample size down to {min(result.ess.values()):.0f}, {result.divergences} "
            "divergences. Raise `draws` and `tune`, and against divergences `target_accept`."
        )
    return result


def _problems_to_try(solution: Solution, random: np.random.Generator) -> Iterator[Problem]:
    """On a long record, first a surrogate over the posterior and well beyond."""
    if is_slow(solution.problem):
        wide = solution.shape._replace(information=solution.shape.information / _WIDER**2)
        yield with_surrogate(solution.problem, wide.draws(2 * POINTS, random), _TOLERANCE)
    yield solution.problem


def _agree(surrogate: Problem, exact: Problem, points: np.ndarray) -> bool:
    """Whether the draws would keep nearly equal weights under the emulator itself."""
    flat, (one, other) = points.reshape(-1, points.shape[2]), map(Evaluator, (surrogate, exact))
    some = flat[np.linspace(0, len(flat) - 1, _CHECKS).astype(int)]
    return bool(np.std([one.loss(x)[0] - other.loss(x)[0] for x in some]) < _AGREED)


def _chains(
    problem: Problem,
    setting: tuple[Whitening, int, float],
    firsts: np.ndarray,
    keys: Array,
    draws: int,
    tick: Any,
) -> dict[str, np.ndarray]:
    losses, slopes = zip(*map(Evaluator(problem).loss, firsts), strict=True)
    if not np.isfinite(losses).all():
        raise FloatingPointError(
            "The emulator is not finite near the best fit: its prior is unstable or undefined "
            "there. Narrow `bounds`."
        )
    params = np.array([problem.misfit.unknowns.values(first).params for first in firsts])
    losses = np.subtract(losses, traits(problem.response.emulator).support.log_within(params))
    tune, total, results = setting[1], setting[1] + draws, []
    for chain, first in enumerate(firsts):
        state = _begin(*setting, first, np.array(losses[chain]), slopes[chain], keys[chain])
        blocks = []
        for done in range(0, total, _BLOCK):
            state, block = _advance(*setting, problem, state)
            blocks.append(jax.device_get(block))
            tick(min(_BLOCK, total - done))
        results.append(jax.tree.map(lambda *parts: np.concatenate(parts)[tune:total], *blocks))
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def _kernel(
    whitening: Whitening,
    tune: int,
    accept: float,
    density: Callable[[Array], Array],
    first: Array,
    key: Any,
) -> tuple[Any, Callable[[Any], Any]]:
    from numpyro.infer.hmc import hmc

    # The functional form lets the problem be traced, so other measurements reuse the compilation.
    begin, advance = hmc(lambda point: -density(whitening.logits(point)))
    state = begin(
        first, tune, step_size=0.3, dense_mass=True, target_accept_prob=accept, rng_key=key
    )
    return state, advance


@eqx.filter_jit
def _begin(
    whitening: Whitening, tune: int, accept: float, point: Any, loss: Any, slope: Any, key: Any
) -> Any:
    def tangent(position: Array) -> Array:
        # The first state needs only a value and a gradient; this spares compiling the emulator.
        return log_jacobian(position) - loss - slope @ (jax.nn.sigmoid(position) - point)

    first = whitening.coordinates(jax.scipy.special.logit(point))
    return _kernel(whitening, tune, accept, tangent, first, key)[0]


@eqx.filter_jit
def _advance(
    whitening: Whitening, tune: int, accept: float, problem: Problem, state: Any
) -> tuple[Any, Any]:
    advance = _kernel(whitening, tune, accept, problem.log_density, state.z, state.rng_key)[1]

    def step(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
        state = advance(state)
        stats = {"diverging": state.diverging, "energy": state.energy, "n_steps": state.num_steps}
        position = whitening.logits(state.z)
        return state, {"position": position, "lp": -state.potential_energy, **stats}

    return jax.lax.scan(step, state, length=_BLOCK)
