"""The paper's dense conditioning in NumPy and SciPy. It shares no code with the library."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, expm, solve_sylvester


def exponential(r):
    return np.exp(-r)


def squared_exponential(r):
    return np.exp(-(r**2) / 2)


def matern32(r):
    return (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r)


def matern52(r):
    return (1 + np.sqrt(5) * r + 5 * r**2 / 3) * np.exp(-np.sqrt(5) * r)


def couplings(params, bounds, length_scales, kernel):
    scaled = params / np.ptp(bounds, axis=1) / np.asarray(length_scales)
    return kernel(np.linalg.norm(scaled[:, None] - scaled[None], axis=2))


def flow(drift, source, step):
    size = len(drift)
    whole = expm(step * np.block([[drift, source[:, None]], [np.zeros((1, size + 1))]]))
    return whole[:size, :size], whole[:size, size]


def noise_integral(left, right, noise, step):
    """The integral of exp(left s) noise exp(right' s) over the step."""
    if step * max(abs(left).max(), abs(right).max()) > 20:
        target = expm(left * step) @ noise @ expm(right * step).T - noise
        return solve_sylvester(left, right.T, target)
    identity = np.eye(len(left))
    summed = np.kron(left, identity) + np.kron(identity, right)
    return flow(summed, noise.ravel(), step)[1].reshape(noise.shape)


def joint(system, params, forcing, steps, noise, coupling):
    """Mean and covariance of all outputs, ordered (step, run, output).

    `system(params, row)` gives (A, b, H, initial), and `coupling` is (runs, runs) or one a step.
    """
    runs = len(params)
    coupling = np.broadcast_to(coupling, (len(steps), runs, runs))
    state = np.concatenate([system(params[a], forcing[a][0])[3] for a in range(runs)])
    variance = np.zeros((len(state), len(state)))
    earlier = np.zeros((len(state), 0))  # between the states and the outputs so far
    means, rows = [], []
    for i, step in enumerate(steps):
        drifts, sources, readouts, _ = zip(
            *(system(params[a], forcing[a][i]) for a in range(runs)), strict=True
        )
        transitions, pushes = zip(*map(flow, drifts, sources, [step] * runs), strict=True)
        transition, readout = block_diag(*transitions), block_diag(*readouts)
        state = transition @ state + np.concatenate(pushes)
        variance = transition @ variance @ transition.T + np.block(
            [
                [
                    coupling[i, a, b] * noise_integral(drifts[a], drifts[b], noise @ noise.T, step)
                    for b in range(runs)
                ]
                for a in range(runs)
            ]
        )
        earlier = np.hstack([transition @ earlier, variance @ readout.T])
        means.append(readout @ state)
        rows.append(readout @ earlier)
    covariance = np.zeros((len(steps) * len(means[0]),) * 2)
    for row in rows:
        end = row.shape[1]
        covariance[end - len(row) : end, :end] = row
        covariance[:end, end - len(row) : end] = row.T
    return np.concatenate(means), covariance


@dataclass
class Posterior:
    mean: np.ndarray
    covariance: np.ndarray
    log_likelihood: float

    @property
    def variance(self):
        return np.diag(self.covariance).reshape(self.mean.shape)


def posterior(mean, covariance, outputs):
    """Of the last run, given the (n, N, p) `outputs` of the others."""
    runs, steps, count = outputs.shape
    index = np.arange(len(mean)).reshape(steps, runs + 1, count).transpose(1, 0, 2)
    known, query = index[:-1][~np.isnan(outputs)], index[-1].ravel()
    factor = cho_factor(covariance[np.ix_(known, known)])
    miss, cross = outputs[~np.isnan(outputs)] - mean[known], covariance[np.ix_(query, known)]
    likelihood = -miss @ cho_solve(factor, miss) / 2 - np.log(np.diag(factor[0])).sum()
    return Posterior(
        (mean[query] + cross @ cho_solve(factor, miss)).reshape(steps, count),
        covariance[np.ix_(query, query)] - cross @ cho_solve(factor, cross.T),
        likelihood - len(known) * np.log(2 * np.pi) / 2,
    )
