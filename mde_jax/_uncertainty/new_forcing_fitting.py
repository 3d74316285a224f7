"""Calibrate the predictive standard deviation for a forcing that the runs did not have."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import minimize

from .._algebra import quick_jit
from .._interface import DesignInputs
from .._statistics import RunSeries, output_sizes, strict_directions
from .design_forcing import DesignUncertainty
from .design_forcing_fitting import covering
from .new_forcing import ENSEMBLE_SHARE, ForcedUncertainty, SharedForcingUncertainty

_EXTRAPOLATING = 0.5
_LEAST_KEPT = 0.4  # of one network's squared error, in the ensemble's
_FINISHED = 0.8  # of the squared error, once the networks have learnt the held-out fifth too
_GUESSED_GROWTH = 0.25  # where no time was held out
# Under one forcing nothing measures these: the least relative error, the error of the response
# to a change, and the factor on the spread.
_GUESSED = {"relative": 0.05, "response": 0.25, "ensemble": 1.0}


@quick_jit
def _terms(uncertainty: ForcedUncertainty, mean: Array, spread: Array, decay: Array) -> list[Array]:
    return jax.vmap(uncertainty.terms, (0, 0, None))(mean, spread, decay)


def _blank(
    outputs: RunSeries, inputs: DesignInputs, growth: np.ndarray | None
) -> ForcedUncertainty:
    level, zero = np.nanmedian(outputs, axis=(0, 1)), np.zeros(outputs.shape[2])
    size = np.nanstd(outputs, axis=(0, 1)) + 1e-7 * output_sizes(outputs)
    correlation_time = zero + float(np.mean(inputs.steps))
    factors = dict.fromkeys(("base", "relative", "abrupt", "ensemble"), zero)
    arrays = {"level": level, "size": size, "correlation_time": correlation_time, **factors}
    arrays["growth"] = zero + _GUESSED_GROWTH if growth is None else growth
    arrays["extrapolating"] = zero + _EXTRAPOLATING
    return ForcedUncertainty(**arrays, checked=outputs.shape[1])  # pyright: ignore[reportArgumentType]


def _correlation_time(scores: RunSeries, inputs: DesignInputs) -> Float[np.ndarray, " p"]:
    """The integral of the errors' correlation over the lag."""
    scores, length = np.clip(np.nan_to_num(scores), -3, 3), scores.shape[1]
    power = np.sum(abs(np.fft.rfft(scores, 2 * length, axis=1)) ** 2, axis=0)
    products = np.fft.irfft(power, axis=0)[:length]
    correlation = products / (products[:1] + 1e-300)
    lags = np.sum(correlation * np.cumprod(correlation > 0, axis=0), axis=0)
    return np.maximum(lags - 0.5, 0.2) * float(np.mean(inputs.steps))


def _weights(terms: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Of the terms in the variance that explains one output's errors best."""
    known = np.flatnonzero(~np.isnan(errors))
    known = known[:: len(known) // 20_000 + 1]
    sizes, scale = terms.mean(axis=1) + 1e-300, np.mean(abs(errors[known])) + 1e-300
    terms, errors = terms[:, known] / sizes[:, None], abs(errors[known]) / scale

    def surprise(logs: np.ndarray) -> tuple[float, np.ndarray]:
        variance = np.exp(logs) @ terms
        scores = errors * np.sqrt(2 / variance)
        slope = np.exp(logs) * np.mean(terms * (1 - scores) / variance, axis=1) / 2
        return float(np.mean(np.log(variance) / 2 + scores)), slope

    found = minimize(surprise, np.zeros(len(terms)), jac=True, bounds=[(-9, 3)] * len(terms))
    return np.exp(found.x) * scale**2 / sizes


def _output_range(outputs: RunSeries) -> Float[np.ndarray, "2 p"]:
    """A running total is learnt by its gains, so it has no upper end."""
    unbounded = 1e6 * output_sizes(outputs) * (strict_directions(outputs) > 0)
    return np.stack([np.nanmin(outputs, (0, 1)), np.nanmax(outputs, (0, 1)) + unbounded])


def measured_uncertainty(
    inputs: DesignInputs,
    outputs: RunSeries,
    mean: RunSeries,
    strange: tuple[RunSeries, ...],
    growth: np.ndarray | None = None,
) -> tuple[ForcedUncertainty, RunSeries]:
    """With the held-out runs' own. Each `mean` is from networks that did not see its run.

    The ensemble errs less than such a part of it, by about the spread that it averages out. That
    spread is measured on pairs of parameters and forcing which no network has seen: `strange` has
    their outputs, the whole spread, and last the part of it that averages out.
    """
    uncertainty, errors = _blank(outputs, inputs, growth), outputs - mean
    terms = np.array(_terms(uncertainty, mean, 0 * mean, inputs.decay))[:3]
    pairs = zip(np.moveaxis(terms, 3, 0), np.moveaxis(errors, 2, 0), strict=True)
    weights = np.transpose([_weights(each.reshape(3, -1), error.ravel()) for each, error in pairs])
    weights[0] += (1e-7 * output_sizes(outputs)) ** 2
    std = np.sqrt(np.einsum("jp,jntp->ntp", weights, terms))
    factor = np.maximum(covering(errors, std), 0.1)
    weights, std = weights * factor**2, std * factor
    ratios = []
    for each in (strange[1], strange[-1]):
        *terms, spread = np.array(_terms(uncertainty, strange[0], each, inputs.decay))
        ratios.append(np.median(spread / np.einsum("jp,jntp->ntp", weights, terms), axis=(0, 1)))
    ratio, kept = ratios[0] + 1e-3, _FINISHED * np.maximum(1 - ratios[1] / 2, _LEAST_KEPT)
    sizes = dict(
        zip(
            ("base", "relative", "abrupt"),
            np.sqrt(weights * kept * (1 - ENSEMBLE_SHARE)),
            strict=True,
        )
    )
    sizes |= {
        "ensemble": np.sqrt(kept * ENSEMBLE_SHARE / ratio),
        "correlation_time": _correlation_time(errors / std, inputs),
        "output_range": _output_range(outputs),
    }
    return jax.device_put(dataclasses.replace(uncertainty, **sizes)), std


def guessed_uncertainty(
    design: DesignUncertainty,
    inputs: DesignInputs,
    outputs: RunSeries,
    alone: RunSeries,
    is_learnt: bool,
) -> SharedForcingUncertainty:
    """For runs under one forcing, from the residuals of the mechanism `alone`."""
    uncertainty, residuals = _blank(outputs, inputs, None), outputs - alone
    activity = np.sqrt(np.nanmean((outputs - np.asarray(uncertainty.level)) ** 2, axis=(0, 1)))
    relative = np.sqrt(np.nanmean(residuals**2, axis=(0, 1))) / (
        activity + 1e-7 * output_sizes(outputs)
    )
    sizes = {
        "base": 2 * np.nanmedian(abs(residuals), axis=(0, 1)),
        "relative": (1 if is_learnt else 1.5) * relative,
        "response": np.minimum((6 if is_learnt else 2) * relative, 1),
        "ensemble": 0 * relative,
        "correlation_time": _correlation_time(
            residuals / (np.nanmean(abs(residuals), axis=(0, 1)) + 1e-300), inputs
        ),
    }
    if is_learnt:
        sizes |= {name: np.maximum(sizes[name], least) for name, least in _GUESSED.items()}
    response = sizes.pop("response")
    forced = dataclasses.replace(uncertainty, **sizes)
    return SharedForcingUncertainty(design, *jax.device_put((forced, response)))
