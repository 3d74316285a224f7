"""The steps that every study has."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from msgspec.structs import asdict, replace

from ..._calibration import Compared, Outcome
from ..._files import Options, forcing_beside, write_records
from ..._runs import declared
from ..._simulators import Campaign, Inputs, JobFile, as_run, continuity_of, job_values
from ..._storage import load
from ..cache import StepCache, digest, write_text
from ..concluding import ResultFiles, report, write_intervals
from ..logger import Logger
from ..plan import Calibrating, Plan, as_list
from ..records.choosing import Chosen, choose
from ..records.observations import Observations
from ..records.picking import as_toml
from ..steps.calibrating import uncalibrated
from ..steps.fitting import fit_runs, validate_emulator


class Study(ABC):
    titles: ClassVar[tuple[str, ...]]
    is_quick: ClassVar[bool]  # its fit, unless the user says otherwise

    def __init__(
        self,
        path: Path,
        plan: Plan,
        job: JobFile,
        bounds: dict[str, Any],
        options: Options,
        logger: Logger,
    ) -> None:
        self.path, self.plan, self.job = path, plan, job
        self.bounds, self.space = bounds, declared(bounds)
        self.options, self.logger = options, logger
        self.before = uncalibrated(self.space, job.job, plan.calibrate.before)
        self.cache = StepCache(Path(str(plan.folder)), logger, self.titles)
        self.file = self.cache.folder.joinpath
        self.results = ResultFiles(
            self.file("calibration.html"), self.file("calibrated.csv"), self.file("calibrated")
        )

    def run(self, *, retry: bool, accept_changes: bool) -> Path | None:
        """Returns the folder of runs if some of the design's failed."""
        chosen = self.events()
        campaign = self.steps(chosen, retry, accept_changes)
        if chosen.surveys:
            self.logger.say("\n" + self.file("verdict.txt").read_text("utf-8"))
            self.logger.say(f"The report is {self.results.report}")
        return campaign.folder if self.cache.record.failed else None

    @abstractmethod
    def steps(self, chosen: Chosen, retry: bool, accept_changes: bool) -> Campaign:
        """All after the events."""

    def events(self) -> Chosen:
        self.cache.announce("Events")
        chosen, say = (
            choose(self.plan, self.job.job, self.cache.folder, self.options),
            self.logger.say,
        )
        for survey in chosen.surveys:
            if weather := survey.weather:
                first, last = map(weather.clock.show, weather.edges[[0, -1]])
                say(f"The model is compared with {survey.name} as one run, {first} to {last}.")
        if chosen.events and not self.plan.event:
            write_text(self.file("events.toml"), as_toml(chosen.events))
        for event in chosen.events:
            ends = (event.start, "the start"), (event.end, "the end")
            span = " to ".join(usual if time is None else str(time) for time, usual in ends)
            say(f"{event.name}{' (held back)' * event.held_back}: {span}")
        if not chosen.events:
            say("The simulator's whole period is the one event; none is held back.")
        return chosen

    def campaign(self, accept_changes: bool, *steps: int | None) -> Campaign:
        """With results at a step that divides all `steps`, in seconds, if the job can choose.

        A changed job gets a folder of its own, so that undoing the change finds the old runs.
        """
        if all(steps):
            self.job = self.job._replace(job=self.job.job.reporting_every(math.gcd(*steps)))  # pyright: ignore[reportArgumentType]
        folders, running = self.cache.record.campaigns, self.plan.run
        state = digest(
            sorted(self.job.job.fingerprint().items()), sorted(self.bounds), self.job.times
        )[:8]
        latest = list(folders.values())[-1] if folders else None
        name = folders.pop(state, latest if accept_changes and latest else f"runs-{state}")
        if latest and name != latest:
            self.logger.say(f"The job has changed, so its runs go to {name}; {latest} is kept.")
        folders[state] = name
        self.cache.save()
        return Campaign(
            self.job,
            self.file(Path(name).name),
            workers=running.workers,
            executor=running.dask,
            timeout=running.timeout,
            progress=self.logger.progress,
            accept_changes=True,  # the folder is this job's, or the user has said that it may be
        )

    def described(self, chosen: Chosen) -> Path | None:
        """The table of the forcing that a job has built in, if the user has described it."""
        if not chosen.description:
            return None
        write_records(path := forcing_beside(self.file("design.csv")), [""], chosen.description)
        return path

    @property
    def reading(self) -> dict[str, Any]:
        return {"time_unit": self.job.job.labels.time_unit or self.options.time_unit}

    def fit(self, params: Path, *copies: Path) -> None:
        """A run of `params` that has no outputs counts as failed."""
        files = {"params": params} | {key: self.file(f"{key}.csv") for key in ("outputs", "bounds")}
        forcing, model = forcing_beside(files["outputs"]), self.file("model.mde")
        settings, page = self.plan.fit, self.file("validation.html")
        settings = replace(
            settings, quick=self.is_quick if settings.quick is None else settings.quick
        )

        def fitted() -> list[Path]:
            fit_runs(files, settings, [model, *copies], self.logger)
            return [model, *copies]

        def validated() -> list[Path]:
            validate_emulator(load(model), model.name, page, self.logger)
            return [page]

        self.cache.step(
            "Fit", (files, forcing.is_file() and forcing, settings, len(copies)), fitted
        )
        self.cache.step("Validation", model, validated)

    def calibration_inputs(
        self, campaign: Campaign, observed: Sequence[Observations]
    ) -> tuple[Any, ...]:
        plan, job = self.plan, self.job.job
        measured = [(x.whole, x.events, x.survey.is_listed, x.survey.forcing()) for x in observed]
        settings = plan.calibrate, plan.refine, plan.accept, plan.events.windows, plan.seed
        # The calibrated model keeps the comments and the map, of which runs take no notice.
        model = campaign.folder.name, sorted(job.fingerprint().items()), job.model_files()
        return measured, settings, model

    def conclude(
        self,
        outcome: Outcome,
        campaign: Campaign,
        observed: Sequence[Observations],
        outputs: Sequence[tuple[np.ndarray, np.ndarray]],
        simulated: tuple[bool, bool] = (True, True),
    ) -> list[Path]:
        """`outputs` are each survey's over its whole record, before and after."""
        estimate, job = outcome.estimate, self.job.job
        records, events = Compared([], []), Compared([], [])
        for side, params in enumerate((estimate.before, estimate.params)):
            for each, pair in zip(observed, outputs, strict=True):
                whole, parts = each.fits(params, pair[side], simulated=simulated[side])
                records[side].append(whole)  # pyright: ignore[reportAttributeAccessIssue]
                events[side].extend(parts)  # pyright: ignore[reportAttributeAccessIssue]
        old, new = (
            continuity_of(campaign, estimate.space.named(params))
            for params in (estimate.before, estimate.params)
        )
        continuity = {what: (old.get(what, np.nan), error) for what, error in new.items()}
        outcome = outcome._replace(
            events=events, records=records, continuity=continuity, emulated=()
        )
        written = [write_intervals(outcome, self.file("parameters.csv"))]
        values = job_values(self.job, estimate.space.named(estimate.params))
        for number, each in enumerate(observed, 1):
            inputs = Inputs(values, forcing=as_run(campaign, each.survey.forcing()))
            name = "calibrated-as-run" + f"-{number}" * (len(observed) > 1)
            written += job.write_run(inputs, self.file(name))
        subject = [*job.model_files(), Path(self.plan.job)][0].name
        labels = {"title": f"Calibration of {subject}", "stated": self._stated()}
        summary = report(
            outcome, self.job, self.plan.accept, self.results.report, self.logger, **labels
        )
        write_text(self.file("verdict.txt"), summary + "\n")
        return [self.results.report, self.file("verdict.txt"), *written]

    def _stated(self) -> list[list[str]]:
        plan, usual = self.plan, asdict(Calibrating())
        files = {
            key: as_list(getattr(plan, key)) for key in ("job", "bounds", "forcing", "measured")
        }
        rows: dict[str, Any] = {"study": self.path.name}
        rows |= {
            key: ", ".join(Path(x).name for x in paths) for key, paths in files.items() if paths
        }
        rows |= {"measured_as": plan.measured_as, "seed": plan.seed}
        rows |= {key: value for key, value in asdict(plan.calibrate).items() if value != usual[key]}
        rows |= {key: getattr(plan.refine, key) for key in ("budget", "batch")}
        rows |= {"runs in the design": plan.design.runs}
        return [[key, str(value)] for key, value in rows.items() if value is not None]
