"""Train the networks of one kind: each first without one fold, to score it, then on all runs."""

from itertools import compress

import numpy as np
from jaxtyping import Float

from .._base import progress_bar
from .._statistics import held_out, output_sizes
from .gauss_newton import GaussNewton, affordable_iterations, descend
from .kinds import STATE_SPACE, Kind, TrainingSettings
from .network import Network, Stocks
from .recurrent import Family
from .runaways import after_a_calm, are_steady
from .scaled_runs import ScaledRuns
from .time_hold_out import TimeHoldOut

FEW_VALUES = 2500
_ROUND, _MOST_ROUNDS = 10, 6  # of Gauss-Newton
_LAST, _LAST_A_ROUND = 8, 3  # its steps on all runs: more where it has gained for longer
_WORTH_A_ROUND = 0.99  # of the held-out error
_FLOOR = 0.1  # of that error; else the easiest output would take all the weights


class Training:
    """`members` are each network's outputs for all runs; network i never saw fold i."""

    def __init__(self, kind: Kind, settings: TrainingSettings) -> None:
        self.kind, self.settings = kind, settings
        self.runs = runs = ScaledRuns(kind, settings)
        self._time, self._descents, self._rounds = TimeHoldOut(runs), [], 0
        self.stocks = self._time.best_stocks() if kind is STATE_SPACE else Stocks.NONE
        statistics, folds = (
            runs.statistics._replace(stocks=self.stocks),
            range(settings.folds.max() + 1),
        )
        self._first = [kind.make(statistics, np.random.default_rng(fold)) for fold in folds]
        self._seen = [runs.only(settings.folds[:, None] != fold) for fold in folds]
        self.networks = runs.trained("Training", self._first, self._seen, runs.schedule)
        self.members = runs.outputs(self.networks)
        self._steady = np.ones(len(self.networks), bool)
        self._first_held_out = held_out(self.members, settings.folds)

    def errors(self, members: np.ndarray | None = None) -> Float[np.ndarray, " p"]:
        """Of single networks, on the runs that they have not seen."""
        found = held_out(self.members if members is None else members, self.settings.folds)
        return self.runs.mean_rmse(found - self.settings.outputs)

    def growth(self) -> Float[np.ndarray, " p"]:
        return self._time.growth(self.stocks, self._first_held_out)

    def memory(self) -> Float[np.ndarray, " p"]:
        """How far the runs' last outputs move, in spreads, if their first halves are swapped."""
        drive, lengths = self.runs.data.drive, self.settings.lengths
        is_early = np.arange(drive.shape[1])[None, :, None] < lengths[:, None, None] // 2
        swapped = np.where(is_early, np.roll(drive, 1, axis=0), drive)
        moves = self.runs.outputs(self.networks, drive=swapped) - self.runs.outputs(self.networks)
        last = moves.mean(axis=0)[np.arange(len(lengths)), lengths - 1]
        return np.sqrt(np.mean(last**2, axis=0)) / self.runs.spread

    def _take_if_better(self, networks: list[Network]) -> float:
        """Their held-out error, over that of the present ones."""
        members = self.runs.outputs(networks)
        ratio = float(np.exp(np.mean(np.log(self.errors(members) / self.errors()))))
        if ratio < 1:
            self.networks, self.members = networks, members
        return ratio

    def train_on(self) -> None:
        """Go on as before, for twice as long."""
        schedule = self.runs.schedule.scaled(2)
        self._take_if_better(self.runs.trained("Improving", self.networks, self._seen, schedule))

    def condition(self) -> None:
        """Go on by Gauss-Newton, for as long as the held-out runs gain by it."""
        rounds = min(affordable_iterations(self.networks[0], self._seen[0]) // _ROUND, _MOST_ROUNDS)
        descents = [GaussNewton(first, seed) for seed, first in enumerate(self._first)]
        what, total = f"Improving {self.kind.words} networks", rounds * _ROUND * len(descents)
        with progress_bar(what, total, self.settings.progress, " steps") as bar:
            for _ in range(rounds):
                given = self.networks, self._seen, _FLOOR * self.errors()
                ratio = self._take_if_better(descend(descents, *given, _ROUND, bar.update))
                self._descents, self._rounds = descents, self._rounds + (ratio < 1)
                if not ratio < _WORTH_A_ROUND:
                    break
            bar.total = bar.done

    def keep(self, count: int) -> None:
        self.networks = self.networks[:count]

    def finish(self) -> None:
        """Train on with all runs. `members` stay those that were scored."""
        seen = [self.runs.only(np.ones((1, 1), bool))] * len(self.networks)
        if not self._rounds:
            schedule = self.runs.schedule.scaled(0.5, rates=0.5)
            self.networks = self.runs.trained("Finishing", self.networks, seen, schedule)
            return
        steps = _LAST + _LAST_A_ROUND * self._rounds
        what, total = f"Finishing {self.kind.words} networks", steps * len(seen)
        with progress_bar(what, total, self.settings.progress, " steps") as bar:
            given = self.networks, seen, _FLOOR * self.errors()
            self.networks = descend(self._descents, *given, steps, bar.update)

    def _squares(self, members: np.ndarray) -> Float[np.ndarray, " p"]:
        """Of single networks' errors on the runs that they have not seen."""
        return np.nanmean(
            (held_out(members, self.settings.folds) - self.settings.outputs) ** 2, axis=(0, 1)
        )

    def needs_window(self) -> bool:
        """Whether the first row alone spins the stores up worse. If not, no output sees ahead."""
        causal = self.runs.outputs(self.networks, rest=self.runs.data.drive[:, 0])
        size = self.runs.scales[-1]
        worse, usual = (np.sum(self._squares(each) / size**2) for each in (causal, self.members))
        return bool(worse > 1.02 * usual)

    def suffices(self) -> bool:
        """Other kinds have many more weights. With few values they only help where this fails."""
        outputs = self.settings.outputs
        spread = np.nanvar(outputs, axis=(0, 1)) + 1e-9 * output_sizes(outputs) ** 2
        is_small = outputs[..., 0].size * self.settings.effort < FEW_VALUES
        return is_small and bool((self._squares(self.members) <= 0.05 * spread).all())

    def exclude_runaways(self, others: list["Training"]) -> None:
        """From long records only. Stocks drift apart by design, so nothing tells of theirs."""
        if self.kind is STATE_SPACE and not self.stocks and self.settings.width is None:
            own, *rest = (after_a_calm(each.runs, each.networks) for each in (self, *others))
            self._steady = are_steady(own, rest)

    def families(self, share: np.ndarray, lasting_share: np.ndarray) -> list[Family]:
        """One, and another for the networks that run away."""
        steady, found = self._steady[: len(self.networks)], []
        for chosen, later in ((steady, lasting_share), (~steady, 0 * lasting_share)):
            if networks := list(compress(self.networks, chosen)):
                found.append(self.runs.family(networks, chosen.mean() * share, later))
        return found
