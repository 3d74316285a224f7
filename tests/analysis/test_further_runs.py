"""Proposed runs are where the emulator errs."""

import numpy as np
import pytest
import systems

import mde_jax as mde


@pytest.mark.filterwarnings("ignore:The forcing")
def test_proposals_are_events_of_the_record_where_the_error_is_large(forced):
    sizes = np.random.default_rng(0).lognormal(0, 0.6, 30)
    record = np.vstack([size * systems.showers(40, seed) for seed, size in enumerate(sizes)])
    params, forcing, first = mde.propose_runs(forced, record, 8)
    np.testing.assert_array_equal(forcing, [record[row : row + 40] for row in first])
    assert len(set(first)) > 3 and (np.ptp(params, axis=0) > 0.4).all()
    assert ((systems.BOUNDS[:, 0] <= params) & (params <= systems.BOUNDS[:, 1])).all()
    doubts = np.linalg.norm(mde.emulate(forced, params, forcing, std=True)[1], axis=1)
    assert doubts.argmax() == 0

    def error(params, forcing):
        truth = list(map(systems.reservoir, params, forcing))
        return np.median((mde.emulate(forced, params, forcing) - truth).std(axis=1))

    at_random = mde.design(systems.BOUNDS, 8), record.reshape(30, 40, 1)[:8]
    assert error(params, forcing) > 2 * error(*at_random)
    with pytest.raises(ValueError, match="at least the runs' 40"):
        mde.propose_runs(forced, record[:30], 8)
