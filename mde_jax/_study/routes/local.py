"""A study that searches from the user's own values, and spends its runs near the best fit."""

from collections.abc import Sequence
from pathlib import Path
from typing import final

import numpy as np

from ..._base import warn
from ..._calibration import Compared, NormalPrior, Outcome, first_points
from ..._files import forcing_beside, write_params
from ..._runs import Runs, design
from ..._simulators import Campaign
from ..concluding import write_best
from ..plan import as_parameters
from ..records.choosing import Chosen
from ..records.observations import Observations, observe
from ..steps.designing import write_bounds
from ..steps.running import write_runs
from .base import Study
from .sequential import LocalSearch


@final
class LocalStudy(Study):
    titles = ("Events", "Design", "Runs", "Calibration", "Fit", "Validation")
    is_quick = True

    def steps(self, chosen: Chosen, retry: bool, accept_changes: bool) -> Campaign:
        plan, space = self.plan, self.space
        if plan.refine.budget == 1:
            raise ValueError(
                "`budget` is 1, but checking the model before and after takes 2 runs. Raise it, "
                "or set it to 0 to trust the emulator."
            )
        fixed, stated = (
            as_parameters(getattr(plan.calibrate, key), space.names, f"`{key}`")
            for key in ("fix", "prior")
        )
        prior = NormalPrior.about(space, self.before, fixed, stated)
        sets = self.design(prior)
        campaign = self.campaign(accept_changes, chosen.report_step)
        self.cache.announce("Runs")
        observed = [
            observe(
                survey,
                self.runs(campaign, prior.start[None], survey.forcing(), retry),
                plan,
                self.options,
            )
            for survey in chosen.surveys
        ]
        search = LocalSearch(plan, campaign, prior, observed)
        if plan.events.windows:
            search.shorten(self.logger)
        failures = search.run_design(sets, retry=retry)
        if failures:
            warn(f"{len(failures)} of the design's runs failed; they are left out.\n{failures[0]}")
        self.cache.record.failed = len(failures)
        self.cache.save()
        inputs = self.calibration_inputs(campaign, observed), self.bounds, sets, len(failures)
        self.cache.step(
            "Calibration", inputs, lambda: self.calibrate(search, sets, observed, chosen)
        )
        self.fit(self.file("refined.mde"))
        return campaign

    def design(self, prior: NormalPrior) -> np.ndarray:
        """A step in each parameter alone, unless the user has asked for a number of runs."""
        settings, space = self.plan.design, self.space
        sets = prior.params(first_points(prior.points(prior.start), prior.box))
        if settings.runs:
            filling = design(
                self.bounds, settings.runs, method=settings.method, seed=self.plan.seed
            )
            filling = np.where(prior.free, filling, prior.start)
            sets = filling if len(filling) > len(sets) else np.vstack([sets, filling])

        def work() -> list[Path]:
            write_bounds(self.file("bounds.csv"), self.bounds)
            write_params(self.file("design.csv"), None, space.names, sets)
            forcing_beside(self.file("design.csv")).unlink(missing_ok=True)
            return [self.file("bounds.csv"), self.file("design.csv")]

        self.cache.step("Design", (self.bounds, sets), work)
        return sets

    def runs(
        self, campaign: Campaign, params: np.ndarray, forcing: object, retry: bool = False
    ) -> Runs:
        sets = dict(zip(self.space.names, params.T, strict=True))
        return campaign.run(sets, forcing=forcing, retry=retry, **self.reading)

    def calibrate(
        self,
        search: LocalSearch,
        sets: np.ndarray,
        observed: Sequence[Observations],
        chosen: Chosen,
    ) -> list[Path]:
        start = search.prior.start
        # The bounds may leave out the user's values, and the report still begins from those.
        params = np.array(
            [self.before.get(x, y) for x, y in zip(self.space.names, start, strict=True)]
        )
        found, before = search.search(sets, params, self.logger), search.continuous(params)
        outcome = Outcome(observed[0].runs, found.estimate, found.method, Compared((), ()))
        written = write_best(outcome, self.job, self.results)
        outputs = [
            (old.outputs[0], new.outputs[0]) for old, new in zip(before, found.after, strict=True)
        ]
        written += self.conclude(outcome, search.campaign, observed, outputs)
        return [*written, *self.write_tried(search, found.tried, chosen)]

    def write_tried(self, search: LocalSearch, tried: np.ndarray, chosen: Chosen) -> list[Path]:
        """As tables for the emulator."""
        tried = tried[np.sort(np.unique(tried, axis=0, return_index=True)[1])]
        params = np.vstack([np.repeat(tried, len(x.spans), axis=0) for x in search.windows])
        cuts = [each for x in search.windows if (each := x.forcing(len(tried)))]
        forcing = (
            cuts[0]._replace(records=[x for cut in cuts for x in cut.records]) if cuts else None
        )
        out = self.file("outputs.csv")
        forcing_beside(out).unlink(missing_ok=True)
        runs = self.runs(search.campaign, params, forcing or self.described(chosen))
        return write_runs(
            runs, Path(self.plan.job), out, self.file("params.csv"), forcing_beside(out)
        )
