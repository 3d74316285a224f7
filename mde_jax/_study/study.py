"""All the steps in a row, each skipped while its inputs stay as they were."""

from pathlib import Path

from .._files import Options
from .._runs import declared
from .._simulators import read_job_file
from .cache import claimed
from .checks import check_calibration, searches_locally, study_bounds
from .logger import Logger
from .plan import read_plan
from .routes.emulated import EmulatedStudy
from .routes.local import LocalStudy


def run_study(path: Path, logger: Logger, *, retry: bool, accept_changes: bool) -> Path | None:
    """Returns the folder of runs if some of the design's failed."""
    plan = read_plan(path)
    job, options = read_job_file(Path(plan.job), None), Options(**plan.reading)
    bounds = study_bounds(plan, job.job, options)
    check_calibration(plan)
    route = LocalStudy if searches_locally(plan, job.job, declared(bounds)) else EmulatedStudy
    with claimed(Path(str(plan.folder))):
        study = route(path, plan, job, bounds, options, logger)
        return study.run(retry=retry, accept_changes=accept_changes)
