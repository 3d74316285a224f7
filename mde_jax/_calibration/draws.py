"""What `sample_posterior` returns: draws, their diagnostics and predictive bands."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import import_extra
from .._emulator import traits
from .posing.problem import Evaluator
from .posing.unknowns import Inferred
from .solving.solve import Solution

_BAND_DRAWS = 1000
_MOST_BAND_VALUES = 20_000_000


class Bands(NamedTuple):
    """One event's. `measurement` is at `times`: the steps', or with intervals the measured ones."""

    name: str
    output: Float[np.ndarray, "3 N *p"]
    measurement: Float[np.ndarray, "3 M *p"]
    times: Float[np.ndarray, " M"]


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """The result of `sample_posterior`: draws, diagnostics and predictive bands.

    A band has three rows: its lower end, the median and its upper end.

    Attributes:
        data: The draws for ArviZ, as an `InferenceData` or, from ArviZ 1.0 on, a `DataTree`.
            In a `DataTree`, "/" in a name becomes the division slash, U+2215. A parameter
            called `chain` or `draw` gets an underscore after its name.
        params: The parameter sets of all chains, in the emulator's order, fixed ones included.
        draws: The draws of each inferred quantity, by name.
        r_hat: The rank-normalised R-hat, by name.
        ess: The bulk effective sample size, by name.
        divergences: The number of draws that diverged.
        level: The level of the bands, and of the intervals in `summary`.
        output_band: The band of the simulator's outputs in the first fitted event. It includes
            the uncertainty of the parameters and the emulator's error.
        measurement_band: The band of new measurements, which adds model discrepancy and noise.
            It is NaN for an output that was never measured.
        bands: For each fitted event its `name`, its `output` and `measurement` bands, and the
            `times` of the latter: the steps, or the measured times for means and totals.

    Example:
        >>> posterior = mde.sample_posterior(calibration, chains=1, progress=False)
        >>> lower, median, upper = posterior.output_band
        >>> median.shape
        (30,)
    """

    data: Any
    params: Float[np.ndarray, "count d"]
    draws: dict[str, Float[np.ndarray, "chains draws"]]
    r_hat: dict[str, float]
    ess: dict[str, float]
    divergences: int
    level: float
    output_band: Float[np.ndarray, "3 N *p"]
    measurement_band: Float[np.ndarray, "3 M *p"]
    bands: tuple[Bands, ...]

    @property
    def converged(self) -> bool:
        """Whether each R-hat is below 1.05, each ESS above 100, and under 1% of draws diverged."""
        mixed = all(self.r_hat[name] < 1.05 and self.ess[name] > 100 for name in self.draws)
        return mixed and self.divergences < 0.01 * len(self.params)

    def summary(self) -> str:
        """Describe the posterior of each inferred quantity.

        Returns:
            A table of means, standard deviations, intervals and diagnostics, as text.

        Example:
            >>> posterior = mde.sample_posterior(calibration, chains=1, progress=False)
            >>> posterior.summary().split()[:6]
            ['mean', 'std', '5%', '95%', 'R-hat', 'ESS']
        """
        width, ends = max(map(len, self.draws)), _quantiles(self.level)[::2]
        heads = ["mean", "std", *(f"{100 * end:g}%" for end in ends), "R-hat", "ESS"]
        lines = [" " * width + "".join(f"{head:>11}" for head in heads)]
        for name, values in self.draws.items():
            numbers = values.mean(), values.std(), *np.quantile(values, ends)
            cells = "".join(f"{number:>11.4g}" for number in numbers)
            lines.append(f"{name:<{width}}{cells}{self.r_hat[name]:>11.3f}{self.ess[name]:>11.0f}")
        return "\n".join([*lines, f"{self.divergences} of {len(self.params)} draws diverged."])

    def __repr__(self) -> str:
        return f"Posterior({len(self.params)} draws of {', '.join(self.draws)})"


def _quantiles(level: float) -> list[float]:
    return [(1 - level) / 2, 0.5, (1 + level) / 2]


def _bands(
    solution: Solution, points: np.ndarray, level: float, random: np.random.Generator
) -> tuple[Bands, ...]:
    """A band is pointwise, so the errors' correlation in time does not enter."""
    evaluator, events = Evaluator(solution.problem), solution.fitted
    misfit, measured, runs = evaluator.misfit, evaluator.measured, solution.emulator.runs
    size = evaluator.outputs(solution.best).size
    count = min(_BAND_DRAWS, max(_MOST_BAND_VALUES // size, 50))
    error, limits = misfit.emulator_error, traits(solution.emulator).limits
    limits = (-np.inf, np.inf) if limits is None else np.asarray(limits)
    spans = np.concatenate([event.divisors for event in events])
    summed = [bool(event.lengths.any()) for event in events]

    def drawn(values: Inferred, mean: np.ndarray, std: Any, span: Any = 1) -> tuple[Any, Any]:
        own, rest = random.standard_normal((2, *mean.shape))
        true = np.clip(mean + values.scale * std * own, span * limits[0], span * limits[1])
        transform = misfit.transform(values)
        spread = np.hypot(values.noise, values.bias)
        return true, transform.backward(transform.forward(true) + spread * rest)

    at_steps, at_gauges = [], []
    for point in points[np.linspace(0, len(points) - 1, count).astype(int)]:
        values = evaluator.unknowns.values(point)
        outputs = evaluator.outputs(values)
        at_steps.append(drawn(values, outputs, 0 if error is None else solution.error_std))
        if any(summed):
            picked = measured.gauges.read(outputs)
            at_gauges.append(drawn(values, picked, 0 if error is None else error.std, spans)[1])
    true, noisy = np.moveaxis(np.quantile(at_steps, _quantiles(level), axis=0), 1, 0)
    read = np.quantile(at_gauges, _quantiles(level), axis=0) if at_gauges else np.zeros(())
    bands, first, shape = [], 0, (3, -1, *runs.outputs.shape[2:])
    for k, event in enumerate(events):
        times, rows = event.period.times, slice(first, first := first + len(event.times))
        output = true[:, k, : len(times)]
        if summed[k]:
            times, band = event.times, np.where(event.known, read[:, rows], np.nan)
        else:  # an output that was never measured has no error model
            band = np.where(measured.known.any(axis=0), noisy[:, k, : len(times)], np.nan)
        bands.append(Bands(event.name, output.reshape(shape), band.reshape(shape), times))
    return tuple(bands)


def _for_arviz(draws: dict[str, np.ndarray], *, takes_slash: bool) -> dict[str, np.ndarray]:
    """A `DataTree` takes "/" for a path, and a variable cannot share a dimension's name."""
    renamed = {}
    for name, values in draws.items():
        label = name if takes_slash else name.replace("/", "\N{DIVISION SLASH}")
        while label in ("chain", "draw", *renamed) or (label != name and label in draws):
            label += "_"
        renamed[label] = values
    return renamed


def posterior(
    solution: Solution,
    points: Float[np.ndarray, "chains draws free"],
    stats: dict[str, np.ndarray],
    level: float,
    random: np.random.Generator,
) -> Posterior:
    arviz, flat = import_extra("arviz", "sampling"), points.reshape(-1, points.shape[2])
    unknowns = solution.problem.misfit.unknowns
    natural = np.array([unknowns.natural(point) for point in flat])
    params = np.array([unknowns.values(point).params for point in flat])
    columns = np.moveaxis(natural.reshape(points.shape), 2, 0)
    draws = dict(zip(unknowns.names, columns, strict=True))
    old = arviz.__version__.startswith("0.")
    groups = {"posterior": _for_arviz(draws, takes_slash=old), "sample_stats": stats}
    data = arviz.from_dict(**groups) if old else arviz.from_dict(groups)
    # ArviZ gives no R-hat for one chain, so its halves stand in for two.
    half = points.shape[1] // 2
    chains = columns if len(points) > 1 else columns[:, 0, : 2 * half].reshape(-1, 2, half)
    r_hat, ess = (
        {name: float(measure(each)) for name, each in zip(draws, chains, strict=True)}
        for measure in (arviz.rhat, arviz.ess)
    )
    divergences, bands = int(stats["diverging"].sum()), _bands(solution, flat, level, random)
    return Posterior(data, params, draws, r_hat, ess, divergences, level, *bands[0][1:3], bands)
