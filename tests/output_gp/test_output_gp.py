"""Gaussian processes on the outputs: their groups, kernels, time shifts and surrogates."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import mde_jax as mde
from mde_jax._interface import describe, part_of
from mde_jax._output_gp import (
    Candidate,
    GPTarget,
    OutputGP,
    OutputGPFitter,
    distilling,
    relevant,
    tuning,
    with_matched_variance,
)
from mde_jax._output_gp import conditioning as groups
from mde_jax._output_gp.time_shifts import align, learn_shifts
from mde_jax._output_gp.transforms import increment_transform, nearly_monotone
from mde_jax._output_gp.tuning import KernelOptions, Kernels, _misfit


def test_a_delay_is_learnt():
    unit = 2 * mde.design([[0, 1], [0, 1]], 12) - 1
    pulses = np.exp(-(((np.arange(40) - 20 - 6 * unit[:, :1]) / 2.5) ** 2))
    series = (pulses * (1 + 0.2 * unit[:, 1:]))[..., None]
    shifts = learn_shifts(unit, series)
    # The shifts are shrunk towards zero; the couplings take up what is left.
    assert 4 < shifts[0, 20] < 6.5 and abs(shifts[1, 20]) < 0.3
    assert align(series, unit @ shifts).var(axis=0).sum() < series.var(axis=0).sum() / 3


def test_the_few_parameters_that_matter_are_found():
    unit = np.random.default_rng(0).uniform(-1, 1, (32, 100))
    decay = np.exp(-np.outer(1.5 + unit[:, 7], np.linspace(0, 2, 20)))
    assert relevant(unit, ((2 + unit[:, 40:41]) * decay)[..., None]) == [7, 40]
    assert (
        len(relevant(unit[:, :12], (unit[:, :12].sum(axis=1)[:, None] + 0 * decay)[..., None]))
        == 12
    )


@pytest.mark.parametrize("layout", ["windows", "components"])
def test_grouped_processes_against_a_dense_process(layout, monkeypatch):
    """With the same kernel in every group, each layout is that one Gaussian process."""
    random = np.random.default_rng(0)
    unit, values = random.uniform(-1, 1, (7, 2)), random.normal(size=(6, 13, 2))
    if layout != "components":
        values[2, 5, 1] = np.nan
    directions, amplitude_slopes = np.array([[1.0, 0], [2, 0]]), np.array([0.5, -0.3])
    place, linear = np.hstack([unit, unit @ directions]), 0.3 * unit @ unit.T
    squared = 0.4 * ((place[:, None] - place[None]) ** 2).sum(axis=2)
    sizes = np.exp(unit @ amplitude_slopes / np.hypot(1, unit @ amplitude_slopes / 5))
    near = (1 + 0.7 * linear) / (1 + squared) + 0.01 * np.eye(7)
    kernel = 1 + linear + np.outer(sizes, sizes) * near

    def fixed(_, samples, *__):
        own = {
            "directions": directions,
            "place": place[:6],
            "amplitude_slopes": amplitude_slopes,
            "sizes": sizes[:6],
        }
        own |= {"rates": np.full(4, 0.4), "slopes": np.full(2, 0.3), "nugget": 0.01}
        own |= {"apart": squared[:6, :6], "linear": linear[:6, :6]}
        own = {name: np.array([part] * len(samples.values)) for name, part in own.items()}
        return Kernels(unit[:6], np.zeros(2), product=np.float64(0.7), **own)

    monkeypatch.setattr(groups, "tune_kernels", fixed)
    term = getattr(groups, f"fit_{layout}")(unit[:6], values, KernelOptions())
    mean, variance = jax.device_get(jax.jit(lambda x: (term.mean(x), term.variance(x)))(unit[6]))
    for step, output in np.ndindex(13, 2):
        known = np.flatnonzero(~np.isnan(values[:, step, output]))
        inverse, column = np.linalg.inv(kernel[np.ix_(known, known)]), values[known, step, output]
        assert mean[step, output] == pytest.approx(kernel[6, known] @ inverse @ column, abs=1e-10)
        if layout != "components" and output == 0:
            share = kernel[6, 6] - kernel[6, known] @ inverse @ kernel[6, known]
            assert variance[step, 0] == pytest.approx(share * column @ inverse @ column / 5)


UNIT = 2 * mde.design([[0, 1], [0, 1]], 12) - 1
PHASES = np.arange(40) / 9


def test_tuning_finds_the_parameter_that_matters():
    term = groups.fit_windows(UNIT, np.sin(2 * UNIT[:, :1] + PHASES)[..., None], KernelOptions(0))
    first, second = np.asarray(term.distances)[6:8, :, 0]  # what multiplies their squares
    assert (first > 30 * second).all()


def test_the_active_subspace_follows_each_windows_own_ridge():
    ridges = np.where(np.arange(40) < 20, UNIT @ [[1], [1]], UNIT @ [[1], [-1]])
    term = groups.fit_windows(
        UNIT, np.sin(ridges + PHASES)[..., None], KernelOptions(0, active_subspace=True)
    )
    first = np.asarray(term.directions)[[0, 1, -2, -1], :, 0]
    np.testing.assert_allclose(first[:, 0] / first[:, 1], [1, 1, -1, -1], atol=0.3)


def test_the_amplitude_finds_where_the_output_is_rough():
    rough = np.exp(2 * UNIT[:, :1]) * np.random.default_rng(0).normal(size=(12, 40))
    amplitude_slopes = np.asarray(
        groups.fit_windows(
            UNIT, rough[..., None], KernelOptions(0, nonstationary=True)
        ).amplitude_slopes
    )
    assert amplitude_slopes[:, 0].min() > 0.5 > abs(amplitude_slopes[:, 1]).max()


def test_the_kernels_misfit_is_the_profile_likelihood():
    random = np.random.default_rng(0)
    values, roots = random.normal(size=(6, 1)), random.normal(size=(2, 6, 9))
    grams, present = roots @ roots.mT, np.arange(6) != 2

    def profile(gram):
        gram, seen = gram[np.ix_(present, present)], values[present, 0]
        scale = seen @ np.linalg.solve(gram, seen) / 4
        # One degree of options went to the mean.
        return -multivariate_normal(cov=scale * gram).logpdf(seen) - np.log(scale) / 2

    both = jax.jit(jax.value_and_grad(_misfit))
    (first, slope), (second, _) = (both(gram, values, np.ones(1), present) for gram in grams)
    assert first - second == pytest.approx(profile(grams[0]) - profile(grams[1]))
    nudged = profile(grams[0] + 1e-7 * grams[1]) - profile(grams[0])
    assert np.sum(slope * grams[1]) == pytest.approx(nudged / 1e-7, rel=1e-4)


def test_a_surrogate_is_taken_only_within_its_tolerance(learnt, monkeypatch):
    monkeypatch.setattr(distilling, "_cost", lambda _: 100_000)
    inputs, exact = learnt._predictor.inputs, part_of(learnt._predictor.method, OutputGP)
    assert distilling.distilled(exact, inputs, np.array([1e-9]))[0] is exact
    fast, stated = distilling.distilled(exact, inputs, np.array([0.05]))
    unit = np.random.default_rng(0).uniform(-0.9, 0.9, (30, 2))
    residuals = jax.jit(jax.vmap(lambda x: fast.surrogate(x) - exact.series(x)))(unit)
    assert np.std(residuals) < 0.15 * 0.05
    assert 0.2 < np.std(residuals) / np.sqrt(np.mean(stated**2)) < 2


@pytest.mark.parametrize("is_locked", [True, False])
def test_no_two_threads_factorise_at_once(monkeypatch, is_locked):
    """Two that did would hang XLA. Without the lock they do meet, so this test can see it."""
    meeting, met = threading.Barrier(2), []

    def tune(*_):
        with contextlib.suppress(threading.BrokenBarrierError):
            met.append(meeting.wait(timeout=0.5 if is_locked else 30))
        raise InterruptedError

    monkeypatch.setattr(tuning, "_tune", tune)
    if not is_locked:
        monkeypatch.setattr(tuning, "_ONE_AT_A_TIME", contextlib.nullcontext())
    with ThreadPoolExecutor(2) as pool:
        given = UNIT, np.sin(UNIT[:, :1] + PHASES)[..., None], KernelOptions()
        fits = [pool.submit(groups.fit_windows, *given) for _ in range(2)]
    assert all(isinstance(fit.exception(), InterruptedError) for fit in fits)
    assert len(met) == (0 if is_locked else 2)


def test_increments_give_a_nearly_monotone_output_back_and_leave_the_others():
    wiggle = 0.02 * np.sin(9 * PHASES) * (PHASES < 1)
    falling = 50 - (2 + UNIT[:, :1]) * np.maximum(PHASES - 1, 0) ** 2 + wiggle
    outputs = np.dstack([falling, np.sin(UNIT[:, 1:] + PHASES), np.exp(UNIT[:, :1] + PHASES)])
    directions = nearly_monotone(outputs)
    assert directions.tolist() == [-1, 0, 0]
    transform = increment_transform(outputs, directions, np.ones(3))
    np.testing.assert_allclose(
        transform.backward(transform.forward(outputs[3])), outputs[3], atol=0.01
    )
    wild = transform.backward(np.random.default_rng(0).normal(size=(40, 3)))
    assert np.diff(wild[10:, 0]).max() <= 0


def test_a_variance_is_lowered_to_that_of_the_folds_but_never_raised():
    runs = mde.Runs(UNIT, np.sin(2 * UNIT[:, :1] + PHASES), np.arange(1.0, 41))
    inputs, outputs = describe(runs, logarithms=False), runs.outputs[..., None]
    weights = {Candidate(GPTarget(on_residuals=True)): 1.0}
    processes = OutputGPFitter(inputs, outputs).fit(weights, outputs, 0 * outputs)

    @jax.jit
    def typical(processes):
        return jax.vmap(lambda x: processes.posterior_std(inputs, x, None, None))(0.9 * UNIT).mean()

    before = float(typical(processes))
    low, high = (
        typical(with_matched_variance(processes, inputs, np.full(outputs.shape, share * before)))
        for share in (0.1, 10)
    )
    assert 0.03 * before < low < 0.1 * before and high == pytest.approx(before)
