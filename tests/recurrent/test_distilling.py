"""One small network that learns the ensemble's mean."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
import systems

import mde_jax as mde
from mde_jax._interface import unit_params
from mde_jax._recurrent.distilling import distilled
from mde_jax._recurrent.families import training_settings
from mde_jax._recurrent.network import Stocks

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The forcing", "ignore:The record has"),
]
PARAMS = mde.design(systems.BOUNDS, 8, seed=3)
RAIN = np.array([systems.showers(24, [7, run]) for run in range(8)])


@pytest.fixture(scope="module")
def taught(shared, forced):
    """The emulator with a student, and the distance from its teacher that the student states."""

    def make():
        teacher, inputs = forced._predictor.method, forced._predictor.inputs
        runs, unit = forced.runs, np.asarray(unit_params(inputs, forced.runs.params))
        given = unit, runs.forcing, runs.outputs[..., None], np.arange(len(runs)) % 5
        settings = training_settings(inputs, *given, 0.4, False)
        student, distance = distilled(teacher, inputs, settings, Stocks.NONE)
        method = dataclasses.replace(teacher, student=student)
        return eqx.tree_at(lambda each: each._predictor.method, forced, method), distance[0]

    return shared("taught", make)


def test_a_student_is_as_close_to_its_teacher_as_it_says(taught, forced):
    found, teacher = (mde.emulate(each, PARAMS, RAIN) for each in (taught[0], forced))
    distance = np.sqrt(np.mean((found - teacher) ** 2)) / teacher.std()
    assert taught[1] / 3 < distance < min(3 * taught[1], 0.1)


def test_the_short_way_gives_what_steps_and_a_stored_copy_do(taught, tmp_path):
    mde.save(taught[0], tmp_path / "taught.mde")
    emulator = mde.load(tmp_path / "taught.mde")
    stepped = jax.lax.scan(
        lambda state, row: emulator.step(state, PARAMS[0], row), emulator.start(PARAMS[0]), RAIN[0]
    )[1]
    np.testing.assert_allclose(stepped, mde.emulate(taught[0], PARAMS, RAIN)[0], atol=1e-9)


def test_the_ensemble_takes_over_far_out_and_late(taught, forced):
    rain = np.array([RAIN[0], 200 + RAIN[1]])
    found, teacher = (mde.emulate(each, PARAMS[:2], rain) for each in (taught[0], forced))
    np.testing.assert_allclose(found[1], teacher[1], rtol=1e-6)
    np.testing.assert_allclose(found[0], mde.emulate(taught[0], PARAMS, RAIN)[0], atol=1e-9)
    late = np.concatenate(RAIN)
    found, teacher = (each(PARAMS[0], late) for each in (taught[0], forced))
    np.testing.assert_allclose(found[-40:], teacher[-40:], rtol=1e-6)
