"""A study that fits an emulator over the whole of the bounds, and searches on that."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import final

from msgspec.structs import replace

from ..._emulator import Emulator
from ..._files import forcing_beside
from ..._runs import some_of
from ..._simulators import Campaign
from ..._storage import load
from ..concluding import write_best
from ..records.choosing import Chosen
from ..records.observations import Observations, as_event, observe
from ..records.picking import in_turn
from ..steps.calibrating import calibrate_events
from ..steps.designing import RUNS_A_PARAMETER, design_runs, write_bounds
from ..steps.running import run_job
from .base import Study

_FEWEST_RUNS, _RUNS_AN_EVENT = 16, 6
_FEWEST_FIRST, _FIRST_A_PARAMETER = 10, 4  # where more runs follow near the best fit
_FURTHER, _FURTHER_A_PARAMETER = 16, 2


@final
class EmulatedStudy(Study):
    titles = ("Events", "Design", "Runs", "Fit", "Validation", "Calibration")
    is_quick = False

    def steps(self, chosen: Chosen, retry: bool, accept_changes: bool) -> Campaign:
        budget = self.budget(len(chosen.surveys))
        self.design(chosen, bool(budget))
        # Refinement gives the simulator its forcing on the step of the results.
        weather = [x.weather for x in chosen.surveys if x.weather and not x.is_own]
        steps = [round(x.step * (x.unit.seconds or 1)) for x in weather]
        campaign = self.campaign(accept_changes, chosen.report_step, *steps)
        self.simulate(campaign, chosen, retry)
        self.fit(self.file("design.csv" if self.cache.record.failed else "params.csv"))
        emulator = load(self.file("model.mde"))
        if chosen.surveys:
            observed = [observe(x, emulator.runs, self.plan, self.options) for x in chosen.surveys]
            inputs = self.file("model.mde"), self.calibration_inputs(campaign, observed)
            work = partial(self.calibrate, emulator, campaign, observed, budget)
            self.cache.step("Calibration", inputs, work)
        else:
            self.cache.announce("Calibration", ": not done, for lack of measurements")
            self.logger.say(
                "The emulator is ready. To calibrate, write a table with a column of times and "
                f"one for any of {some_of(emulator.runs.output_names)}, and name it in "
                f'{self.path}: measured = "measured.csv". Then repeat this command.'
            )
        return campaign

    def budget(self, checks: int) -> int:
        """What the runs of the uncalibrated model leave of it."""
        budget = self.plan.refine.budget
        if budget is None:
            return checks and checks + _FURTHER + _FURTHER_A_PARAMETER * len(self.bounds)
        if 0 < budget < (least := 2 * max(checks, 1)):
            raise ValueError(
                f"`budget` is {budget}, but checking the model before and after takes {least} "
                "runs. Raise it, or set it to 0 to trust the emulator."
            )
        return checks and max(budget - checks, 0)

    def design(self, chosen: Chosen, is_refined: bool) -> None:
        plan, bounds, out = self.plan, self.bounds, self.file("design.csv")
        events = chosen.forcings if chosen.forcings and chosen.forcings.records[1:] else None
        usual = max(_FEWEST_RUNS, RUNS_A_PARAMETER * len(bounds))
        if is_refined and not events:
            usual = max(_FEWEST_FIRST, _FIRST_A_PARAMETER * len(bounds))
        count = plan.design.runs or max(
            usual, _RUNS_AN_EVENT * len(events.records if events else ())
        )
        settings, forcing = replace(plan.design, runs=count), forcing_beside(out)

        def work() -> list[Path]:
            write_bounds(self.file("bounds.csv"), bounds)
            forcing.unlink(missing_ok=True)
            pairing = chosen.forcings and partial(in_turn, chosen.forcings, plan.seed)
            how = {"seed": plan.seed, "prefix": None, "forcing_out": forcing}
            design_runs(bounds, settings, out, events_for=pairing, **how)
            return [self.file("bounds.csv"), out, *[forcing] * bool(pairing)]

        self.cache.step("Design", (bounds, settings, plan.seed, chosen.forcings), work)

    def simulate(self, campaign: Campaign, chosen: Chosen, retry: bool) -> None:
        design, out = self.file("design.csv"), self.file("outputs.csv")
        forcing = forcing_beside(design) if chosen.forcings else self.described(chosen)

        def work() -> list[Path]:
            forcing_beside(out).unlink(missing_ok=True)
            files, self.cache.record.failed = run_job(
                Path(self.plan.job),
                campaign,
                design,
                out,
                params_out=self.file("params.csv"),
                forcing=forcing,
                forcing_out=forcing_beside(out),
                retry=retry,
                reading=self.reading,
            )
            return files

        if retry and self.cache.record.failed:
            self.cache.forget("Runs")
        labels = self.job.job.labels
        units = labels.output_units, labels.forcing_units, self.reading
        self.cache.step("Runs", (campaign.folder.name, design, forcing, units), work)

    def calibrate(
        self, emulator: Emulator, campaign: Campaign, observed: Sequence[Observations], budget: int
    ) -> list[Path]:
        plan, names = self.plan, emulator.runs.output_names
        parts = [
            [x for x in (each.fitted(), each.held_back()) if len(x.times)] for each in observed
        ]
        results = self.results._replace(
            refined=self.file("refined.mde") if budget else None,
            draws=self.file("draws.csv") if plan.calibrate.posterior else None,
        )
        outcome, written = calibrate_events(
            emulator,
            [as_event(placed, names) for each in parts for placed in each],
            plan.calibrate,
            replace(plan.refine, budget=budget),
            results,
            self.logger,
            campaign=campaign,
            before=self.before,
            keep=lambda outcome: write_best(outcome, self.job, results),
            seed=plan.seed,
            is_study=True,
        )
        fits = {new.name: (old, new) for old, new in zip(*outcome.events, strict=True)}
        pairs = [fits[each[0].name] for each in parts]
        outputs = [(old.outputs, new.outputs) for old, new in pairs]
        simulated = pairs[0][0].simulated, pairs[0][1].simulated
        return [*written, *self.conclude(outcome, campaign, observed, outputs, simulated)]
