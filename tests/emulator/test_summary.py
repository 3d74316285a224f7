"""What `summary` tells a modeller."""

import re

import numpy as np
import pytest
import reservoir

import mde_jax as mde


def test_it_leads_with_the_error_then_the_range_then_advice(learnt):
    lines = learnt.summary().splitlines()
    errors = mde.validate(learnt).mean - learnt.runs.outputs
    stated = float(re.search(r"Error to expect .* RMSE (\S+)", lines[1])[1])
    assert stated == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.01)
    assert f"worst run is run{np.argmax((errors**2).sum(axis=1)) + 1}," in lines[2]
    assert lines[3] == "Where it holds:"
    assert f"param2 {learnt.runs.params[:, 1].min():.3g} to" in lines[4]
    assert "one forcing" in lines[5] and "a guess" in lines[5]
    assert "records of up to 40 steps" in lines[6]
    assert lines[7] == "If that is not good enough:" and "20 are usual" in lines[8]


def test_runs_under_many_forcings_state_their_range_and_length(forced):
    text = forced.summary()
    assert f"rain 0 to {forced.runs.forcing.max():.3g}" in text and "up to 40 steps" in text
    assert "propose_runs" in text and "a guess" not in text


def test_an_untuned_emulator_promises_no_error():
    text = reservoir.emulator().summary()
    assert "RMSE" not in text and "Use `fit`" in text
