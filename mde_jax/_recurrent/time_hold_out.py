"""Hold out time: networks learn from the runs' first halves, and are scored on the second ones.

Held-out runs show neither of the things that this does. Within a run, a slow leak is as good as a
stock, and no error has time to drift.
"""

import numpy as np
from jaxtyping import Float

from .._statistics import RunSeries
from .network import Stocks
from .scaled_runs import ScaledRuns

_TRIALS, _SHARE_OF_TRAINING = 2, 1 / 3
_WORTH_A_STOCK = 0.85  # of the error; a stock that is not needed drifts
_LESS_LEARNT = 1.2  # the factor on a trial's error that comes only from having learnt less


class TimeHoldOut:
    def __init__(self, runs: ScaledRuns) -> None:
        outputs, lengths = runs.settings.outputs, runs.settings.lengths
        self._runs, self._errors = runs, {}
        self._early = np.arange(outputs.shape[1])[None] < (lengths[:, None] + 1) // 2
        self._late = np.where(self._early[..., None], np.nan, outputs)

    def _try(self, variants: list[Stocks]) -> None:
        runs = self._runs
        halved = runs.statistics._replace(steps=(runs.statistics.steps + 1) // 2)
        trials = [
            runs.kind.make(halved._replace(stocks=stocks), np.random.default_rng(seed))
            for stocks in variants
            for seed in range(_TRIALS)
        ]
        seen, schedule = runs.only(self._early), runs.schedule.scaled(_SHARE_OF_TRAINING)
        found = runs.outputs(runs.trained("Trying", trials, [seen] * len(trials), schedule))
        logs = np.log([runs.mean_rmse(each - self._late) for each in found])
        means = np.exp(logs.reshape(len(variants), _TRIALS, -1).mean(axis=1))
        self._errors |= dict(zip(variants, means, strict=True))

    def best_stocks(self) -> Stocks:
        self._try(list(Stocks))
        return min(Stocks, key=lambda x: np.log(self._errors[x] / _WORTH_A_STOCK**x).mean())

    def growth(self, stocks: Stocks, usual: RunSeries) -> Float[np.ndarray, " p"]:
        """The factor by which the error grows when a record is twice as long as the runs.

        `usual` has each run from a network that learnt from the whole of the others.
        """
        if stocks not in self._errors:
            self._try([stocks])
        return self._errors[stocks] / self._runs.mean_rmse(usual - self._late) / _LESS_LEARNT
