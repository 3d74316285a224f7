"""Running a table of parameter sets, and writing what came of it."""

from pathlib import Path
from typing import Any

from ..._base import warn
from ..._files import forcing_beside, read_toml, write_ensemble
from ..._runs import Runs
from ..._simulators import Campaign


def run_job(
    job: Path,
    campaign: Campaign,
    params: Path | None,
    out: Path,
    *,
    params_out: Path | None,
    forcing: Any,
    forcing_out: Path,
    retry: bool,
    reading: dict[str, Any],
) -> tuple[list[Path], int]:
    """The files that were written, and how many of the runs failed."""
    names = params and set(campaign.add(params, forcing=forcing, **reading))
    runs = campaign.run(params, forcing=forcing, retry=retry, **reading)
    written = write_runs(runs, job, out, params_out, forcing_out)
    return written, sum(names is None or each.run in names for each in campaign.failures())


def write_runs(
    runs: Runs, job: Path, out: Path, params_out: Path | None, forcing_out: Path
) -> list[Path]:
    # A job that names the date of time 0 counts in dates. SWMM counts from its own start.
    as_dates, has_forcing = "start" in read_toml(job), runs.forcing is not None
    written = write_ensemble(runs, out, params_out, forcing_out, as_dates=as_dates)
    beside = forcing_beside(out)
    if beside.is_file() and (not has_forcing or forcing_out.resolve() != beside.resolve()):
        warn(f"{beside} is from other runs, but fit will read it. Delete it.")
    return written
