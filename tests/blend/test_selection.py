"""Cross-validation and model selection."""

from types import SimpleNamespace

import numpy as np
import systems

from mde_jax._blend import Candidates, select
from mde_jax._interface import describe
from mde_jax._output_gp import Candidate, GPTarget

RUNS = systems.reservoir_runs()


def test_a_held_out_run_has_no_say_in_its_prediction():
    def held_out(outputs):
        inputs = describe(RUNS, logarithms=True)
        candidates = Candidates(inputs, outputs[..., None], np.arange(12) % 4, None, None, int)
        return candidates.held_out(Candidate(), 0)

    changed = RUNS.outputs * np.where(np.arange(12) % 4 == 0, 2, 1)[:, None]
    np.testing.assert_allclose(held_out(changed), held_out(RUNS.outputs), rtol=1e-5)


def test_variants_are_tried_on_the_target_that_does_best():
    outputs, random, drawn = np.ones((40, 30, 1)), np.random.default_rng(0), {}

    def every(candidate):
        size = 0.8 ** ((candidate.target.power == 0) + candidate.target.shifted)
        return drawn.setdefault(candidate, outputs + size * random.normal(size=(2, *outputs.shape)))

    folds = [np.arange(20), np.arange(20, 40)]
    fake = SimpleNamespace(outputs=outputs, folds=folds, given=None, response=None)
    fake.prepare = len
    fake.fitter = SimpleNamespace(curved=np.ones(1, bool), directions=np.zeros(1))
    fake.all_held_out = every
    fake.held_out = lambda candidate, fold: every(candidate)[:, folds[fold]]
    weights = select(fake, quick=False)
    assert (
        sum(w for candidate, w in weights.items() if candidate.target == GPTarget(0.0, True)) > 0.8
    )
