"""All the steps in a row, each skipped while its inputs stay as they were."""

from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import asdict, replace

from .._files import Options, forcing_beside, write_records
from .._simulators import Campaign, read_job_file
from .._storage import load
from .calibrating import Results, Simulator, calibrate_events
from .designing import RUNS_A_PARAMETER, design_runs, write_bounds
from .fitting import fit_runs, validate_emulator
from .inputs import Chosen, check_calibration, choose_events, own_rain, study_bounds
from .ledger import Ledger, claimed, digest, write_text
from .observing import read_events
from .picking import as_toml, in_turn
from .plan import Calibrating, Plan, as_list, read_plan
from .running import run_job
from .voice import Voice
from .weather import is_swmm

_STEPS = ("Events", "Design", "Runs", "Fit", "Validation", "Calibration")
_FEWEST_RUNS, _RUNS_AN_EVENT, _RUNS_TO_REFINE = 16, 6, 16


def run_study(path: Path, voice: Voice, *, retry: bool, accept_changes: bool) -> Path | None:
    """Returns the folder of runs if some of the design's failed."""
    plan = read_plan(path)
    job, options = read_job_file(Path(plan.job), None), Options(**plan.reading)
    bounds = study_bounds(plan, job.job, options)
    check_calibration(plan, options)
    folder = Path(str(plan.folder))
    with claimed(folder):
        study = _Study(plan, job, options, Ledger(folder, voice, _STEPS), voice)
        chosen = study.events()
        budget = _refining_budget(plan, chosen)
        study.design(bounds, chosen)
        campaign = study.campaign(bounds, accept_changes)
        study.run(campaign, chosen, retry)
        study.fit()
        if any(each.measured for each in (plan, *plan.event)):
            study.calibrate(path, campaign, chosen, budget)
        else:
            study.ledger.announce("Calibration", ": not done, for lack of measurements")
            voice.say(
                "The emulator is ready. To calibrate, write a table with a column of times and "
                f"one for any of {', '.join(load(folder / 'model.mde').runs.output_names)}, and "
                f'name it in {path}: measured = "measured.csv". Then repeat this command.'
            )
        return campaign.folder if study.ledger.record.failed else None


def _refining_budget(plan: Plan, chosen: Chosen) -> int:
    """What the check of the uncalibrated model leaves of the budget."""
    checks, budget = len(chosen.forcings.records) if chosen.forcings else 1, plan.refine.budget
    if budget is None:
        return checks + _RUNS_TO_REFINE
    if 0 < budget < 2 * checks:
        raise ValueError(
            f"`budget` is {budget}, but checking each event before and after takes {2 * checks} "
            "runs. Raise it, or set it to 0 to trust the emulator."
        )
    return max(budget - checks, 0)


class _Study:
    def __init__(
        self, plan: Plan, job: Any, options: Options, ledger: Ledger, voice: Voice
    ) -> None:
        self.plan, self.job, self.options, self.ledger, self.voice = (
            plan,
            job,
            options,
            ledger,
            voice,
        )
        self.file = ledger.folder.joinpath

    def events(self) -> Chosen:
        plan = self.plan
        self.ledger.announce("Events")
        if is_swmm(plan.forcing):
            plan.forcing = own_rain(str(plan.forcing), self.file("rain.csv"), self.job.job)
        chosen = choose_events(plan, self.job.job, self.options)
        if chosen.events and not plan.event:
            write_text(self.file("events.toml"), as_toml(chosen.events))
        for event in chosen.events:
            ends = (event.start, "the start"), (event.end, "the end")
            span = " to ".join(usual if time is None else str(time) for time, usual in ends)
            self.voice.say(f"{event.name}{' (held back)' * event.held_back}: {span}")
        if not chosen.events:
            self.voice.say("The simulator's own period is the one event; none is held back.")
        return chosen

    def design(self, bounds: dict[str, Any], chosen: Chosen) -> None:
        plan, events, out = self.plan, chosen.forcings, self.file("design.csv")
        usual = _FEWEST_RUNS, RUNS_A_PARAMETER * len(bounds)
        count = plan.design.runs or max(
            *usual, _RUNS_AN_EVENT * len(events.records if events else ())
        )
        settings, forcing = replace(plan.design, runs=count), forcing_beside(out)

        def work() -> list[Path]:
            write_bounds(self.file("bounds.csv"), bounds)
            pairing = events and partial(in_turn, events, plan.seed)
            how = {"seed": plan.seed, "prefix": None, "forcing_out": forcing}
            design_runs(bounds, settings, out, events_for=pairing, **how)
            if chosen.description:
                write_records(forcing, [""], chosen.description)
            return [self.file("bounds.csv"), out, *[forcing] * any(chosen[1:])]

        self.ledger.step("Design", (bounds, settings, plan.seed, chosen[1:]), work)

    def campaign(self, bounds: dict[str, Any], accept_changes: bool) -> Campaign:
        """A changed job gets a folder of its own, so that undoing the change finds the old runs."""
        folders, running = self.ledger.record.campaigns, self.plan.run
        kinds = sorted(bounds)
        state = digest(sorted(self.job.job.fingerprint().items()), kinds, self.job.times)[:8]
        latest = list(folders.values())[-1] if folders else None
        name = folders.pop(state, latest if accept_changes and latest else f"runs-{state}")
        if latest and name != latest:
            self.voice.say(f"The job has changed, so its runs go to {name}; {latest} is kept.")
        folders[state] = name
        self.ledger.save()
        return Campaign(
            self.plan.job,
            self.file(Path(name).name),
            workers=running.workers,
            executor=running.dask,
            timeout=running.timeout,
            progress=self.voice.progress,
            accept_changes=True,  # the folder is this job's, or the user has said that it may be
        )

    def run(self, campaign: Campaign, chosen: Chosen, retry: bool) -> None:
        design, out = self.file("design.csv"), self.file("outputs.csv")
        forcing = forcing_beside(design) if any(chosen[1:]) else None
        reading = {"time_unit": self.job.job.labels.time_unit or self.options.time_unit}

        def work() -> list[Path]:
            forcing_beside(out).unlink(missing_ok=True)
            files, self.ledger.record.failed = run_job(
                Path(self.plan.job),
                campaign,
                design,
                out,
                params_out=self.file("params.csv"),
                forcing=forcing,
                forcing_out=forcing_beside(out),
                retry=retry,
                reading=reading,
            )
            return files

        if retry and self.ledger.record.failed:
            self.ledger.forget("Runs")
        labels = self.job.job.labels
        units = labels.output_units, labels.forcing_units, reading
        self.ledger.step("Runs", (campaign.folder.name, design, forcing, units), work)

    def fit(self) -> None:
        files = {key: self.file(f"{key}.csv") for key in ("params", "outputs", "bounds")}
        forcing, model = forcing_beside(files["outputs"]), self.file("model.mde")
        report = self.file("validation.html")

        def fitted() -> list[Path]:
            fit_runs(files, self.plan.fit, model, self.voice)
            return [model]

        def validated() -> list[Path]:
            validate_emulator(load(model), model.name, report, self.voice)
            return [report]

        self.ledger.step("Fit", (files, forcing.is_file() and forcing, self.plan.fit), fitted)
        self.ledger.step("Validation", model, validated)

    def calibrate(self, path: Path, campaign: Campaign, chosen: Chosen, budget: int) -> None:
        plan, model, said = self.plan, self.file("model.mde"), []
        emulator, settings = load(model), plan.calibrate
        events = read_events(
            emulator,
            chosen.events,
            self.voice._replace(say=said.append),
            forcing=plan.forcing if chosen.forcings else None,
            measured=plan.measured,
            columns=plan.columns,
            measured_as=plan.measured_as,
            warmup=settings.warmup,
            options=self.options,
        )
        results = Results(
            self.file("calibration.html"),
            self.file("calibrated.csv"),
            self.file("calibrated"),
            refined=self.file("refined.mde") if budget else None,
            draws=self.file("draws.csv") if settings.posterior else None,
        )

        def work() -> list[Path]:
            self.voice.say("\n".join(said))
            return calibrate_events(
                emulator,
                events,
                settings,
                replace(plan.refine, budget=budget),
                results,
                self.voice,
                simulator=Simulator(Path(plan.job), campaign, runs_before=bool(budget)),
                bounds={},
                seed=plan.seed,
                title=f"Calibration of {_subject(plan, self.job.job)}",
                stated=_stated(plan, path, len(emulator.runs)),
            )

        job = campaign.folder.name, sorted(self.job.job.fingerprint().items())
        # The calibrated model keeps the comments and the map, of which runs take no notice.
        text = getattr(getattr(self.job.job, "model", None), "lines", None)
        inputs = model, events, settings, plan.refine, plan.seed, job, text
        self.ledger.step("Calibration", inputs, work)
        self.voice.say(f"The report is {results.report}")


def _subject(plan: Plan, job: Any) -> str:
    return (job.model.path if hasattr(job, "model") else Path(plan.job)).name


def _stated(plan: Plan, path: Path, runs: int) -> list[list[str]]:
    usual, shown = asdict(Calibrating()), ("objective", "power")
    files = {key: as_list(getattr(plan, key)) for key in ("job", "bounds", "forcing", "measured")}
    rows = {"study": path.name} | {
        k: ", ".join(Path(x).name for x in v) for k, v in files.items() if v
    }
    rows |= {"measured_as": plan.measured_as, "seed": plan.seed, "runs in the design": runs}
    rows |= {k: v for k, v in asdict(plan.calibrate).items() if k in shown or v != usual[k]}
    rows |= {k: v for k, v in asdict(plan.refine).items() if v is not None}
    return [[key, str(value)] for key, value in rows.items()]
