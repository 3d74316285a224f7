"""The verdict on made-up fits, each with one known flaw."""

from types import SimpleNamespace

import numpy as np
import pytest

from mde_jax._calibration.verdict import Compared, Criteria, judge
from mde_jax._runs import Clock

TIMES = np.arange(0.0, 1440, 5)
CRITERIA = Criteria(nse=0.5, peak=(-0.15, 0.25), volume=(-0.1, 0.2), share=0.66, continuity=0.05)


def flow(times):
    return 1 + 9 * np.exp(-(((times - 600) / 70) ** 2))


TRUE = flow(TIMES)
MEASURED = TRUE * np.random.default_rng(0).normal(1, 0.02, len(TIMES))


def fit(predicted, held_back):
    return SimpleNamespace(
        times=TIMES,
        observed=MEASURED,
        predicted=predicted,
        held_back=held_back,
        simulated=True,
        clock=Clock("min"),
        nse=[1 - np.mean((predicted - MEASURED) ** 2) / MEASURED.var()],
        peak_error=[predicted.max() / MEASURED.max() - 1],
        volume_error=[predicted.sum() / MEASURED.sum() - 1],
    )


def verdict(after=TRUE, before=0.7 * TRUE, held_back=None, continuity=0.01, **estimate):
    later = after if held_back is None else held_back
    events = Compared(
        [fit(before, False), fit(before, True)], [fit(after, False), fit(later, True)]
    )
    estimate = SimpleNamespace(**dict(converged=True, at_bounds=(), unidentified=()) | estimate)
    runs = SimpleNamespace(output_names=["flow"], output_units=["L/s"])
    return judge(runs, estimate, events, Compared([], []), CRITERIA, {"flow routing": continuity})


def test_a_good_fit_is_trusted_and_still_names_what_is_undetermined():
    found = verdict(unidentified=("width",))
    assert found.headline == "Verdict: this calibration can be trusted."
    [note] = found.reasons
    assert "say little about 'width'" in note


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        ({"after": 3 * TRUE, "before": 4 * TRUE}, "worse than the mean"),
        ({"after": 0.6 * TRUE}, "In the fitted events"),
        ({"held_back": 0.6 * TRUE}, "In the held-back events"),
        ({"after": flow(TIMES + 60), "before": 0.3 * flow(TIMES + 60)}, "60 min late"),
        ({"after": flow(TIMES - 30), "before": 0.3 * flow(TIMES - 30)}, "30 min early"),
        ({"after": np.where(TIMES < 1000, TRUE, np.nan)}, "ends before the last measurement"),
    ],
)
def test_a_fault_spoils_it(flaw, words):
    found = verdict(**flaw)
    assert "cannot be trusted" in found.headline and words in found.faults[0]


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        ({"after": 0.87 * TRUE}, "0 of 2 events have a volume within -10% and +20%"),
        ({"continuity": -0.08}, "continuity error of flow routing is -8.0%"),
        ({"at_bounds": ("width",)}, "'width' ended on a bound"),
        ({"converged": False}, "had not come to rest"),
    ],
)
def test_a_doubt_calls_for_care(flaw, words):
    found = verdict(**flaw)
    assert "with care" in found.headline and any(words in doubt for doubt in found.doubts)
