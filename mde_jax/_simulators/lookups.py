"""What a study asks of a campaign beyond its public methods."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._runs import match_all
from . import driving
from .campaign import Campaign
from .forcing import at_its_dates, by_job_names, from_start, read_given
from .jobs.series import Forcing, Series
from .parameters import level_columns
from .results import Failure, Results


def simulate_series(
    campaign: Campaign, params: Any, forcing: Any, *, retry: bool = False
) -> list[Series | Failure]:
    """Each set's result as the simulator gave it, on the job's clock."""

    def drive(*given: Any) -> driving.Keys | None:
        return driving.for_runs(*given, forcing=forcing, reading={}, may_describe=False)

    with campaign._entered(params, None, drive, {}) as entry:
        campaign._complete(entry, retry)
    results = Results(campaign._folder, entry.manifest)
    return [results.good.get(index) or results.failed[index] for index in entry.indices]


def runs_at_dates(simulator: Any) -> bool:
    return isinstance(simulator, Campaign) and simulator._manifest().labels.calendar is not None


def as_run(campaign: Campaign, forcing: Any) -> Forcing | None:
    """One record of forcing as the job is given it."""
    if forcing is None:
        return None
    manifest = campaign._manifest()
    [record] = by_job_names(read_given(forcing, manifest, [""], [], {}), manifest)
    return at_its_dates(from_start(record, manifest, 0.0), manifest.labels)


def continuity_of(campaign: Campaign, params: Mapping[str, float | str]) -> dict[str, float]:
    """The errors of mass balance in the longest run at `params`, if the simulator tells them."""
    manifest = campaign._manifest()
    if level_columns(manifest):  # SWMM, which alone tells them, takes no categories
        return {}
    places = match_all(manifest.param_names, list(params), "parameter", "The study")
    wanted, results = np.array(list(params.values()))[places], Results(campaign._folder, manifest)
    same = [x for i, x in results.good.items() if np.allclose(manifest.params[i], wanted, 1e-12, 0)]
    return (max(same, key=lambda x: x.times[-1]).continuity or {}) if same else {}
