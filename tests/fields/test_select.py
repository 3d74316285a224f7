"""A selection gives what the whole emulator gave."""

from pathlib import Path

import jax
import network
import numpy as np
import pytest
import systems
from numpy.testing import assert_allclose

import mde_jax as mde
from mde_jax._fitting import refit

STORED = Path(__file__).parents[1] / "stored"
THETA, STORM = np.array([0.9, 2.1]), systems.showers(40, 99)


def size(emulator):
    return sum(np.size(leaf) for leaf in jax.tree.leaves(emulator))


@pytest.mark.parametrize(
    ("name", "forcing"), [("field", None), ("shared_field", STORM), ("forced_field", STORM)]
)
def test_of_a_field(name, forcing, request):
    whole = request.getfixturevalue(name)
    few = whole.select(["node_8", "node_9", "node_3"]).select(["node_8", "node_9"])
    expected = np.array(whole.predict(THETA, forcing))[..., 8:10]
    assert_allclose(few.predict(THETA, forcing), expected, rtol=1e-9)
    assert_allclose(few.runs.coordinates, network.COORDINATES[8:10])
    assert size(few) < 0.8 * size(whole)


def test_one_name_has_no_axis_and_runs_without_it_go(field):
    one = field.select("node_3")
    assert_allclose(one(THETA), field(THETA)[:, 3], rtol=1e-9)
    assert len(one.runs) == 12 and one.runs.failed_params is None
    assert mde.validate(one).overall.rmse == pytest.approx(mde.validate(field).per_output.rmse[3])


def test_of_outputs_that_share_a_prior():
    runs, prior = systems.random_runs(systems.general), systems.prior_of(systems.general)
    whole = mde.condition(runs, prior)
    few = whole.select(["output2", "output1"]).select(["output2"])
    assert_allclose(few.covariance(THETA), whole.covariance(THETA)[:, 1:, :, 1:], atol=1e-12)
    with pytest.raises(ValueError, match="whole emulator, and select afterwards"):
        refit(few, few.runs)


@pytest.mark.parametrize("file", ["emulator-v1/several_outputs.mde", "emulator-v3/layered.mde"])
def test_of_stored_emulators(file, tmp_path):
    whole = mde.load(STORED / file)
    params, name = whole.runs.params[:2] * 1.01, whole.runs.output_names[-1]
    mde.save(whole.select([name]), tmp_path / "few.mde")
    few = mde.load(tmp_path / "few.mde")
    mean, std = (np.atleast_3d(x)[..., -1:] for x in mde.emulate(whole, params, std=True))
    assert_allclose(mde.emulate(few, params), mean, rtol=1e-9)
    assert_allclose(mde.emulate(few, params, std=True), (mean, std), rtol=1e-7)


@pytest.mark.parametrize(
    ("outputs", "words"),
    [
        (["node_1", "pump"], "no output 'pump'; choose from 'node_0'"),
        (["node_1", "node_1"], "'node_1' more than once"),
        ([], "give a list of names"),
        (3, "give a list of names"),
    ],
)
def test_bad_names(field, outputs, words):
    with pytest.raises(ValueError, match=words):
        field.select(outputs)
