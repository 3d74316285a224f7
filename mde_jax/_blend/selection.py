"""Model selection: race the candidates by cross-validation over whole runs, and stack them."""

import numpy as np

from .._output_gp import Candidate, GPTarget, KernelOptions
from .._statistics import FEWEST_RUNS, output_sizes, stacking_weights
from .candidates import MECHANISTIC, Candidates, Entry, needs_mechanism

MOST_CANDIDATES = 12
_MOST_MEMBERS, _LEAST_WEIGHT = 6, 0.06
_PLAIN = KernelOptions(2)
_FLEXIBLE = KernelOptions(0, nonstationary=True, active_subspace=True)
_VARIANTS = (
    ("windows", _FLEXIBLE),
    ("windows", KernelOptions(1, nonstationary=True)),
    ("windows", KernelOptions(2, nonstationary=True)),
    ("components", KernelOptions(1)),
)
_FEWEST_STEPS_SHIFTED = 16
_DOUBT = 0.5
# Cross-validation cannot see an overshoot past the one run that levels off, so increments, which
# have none, are taken unless their error is this many times the best.
_INCREMENTS_LEEWAY = 1.5
_FEW_RUNS = 16  # say so little of the weights that nearly even ones do better


class _ModelSelection:
    """Candidates that fall far behind on the first folds drop out."""

    def __init__(self, candidates: Candidates) -> None:
        self.candidates = candidates
        self.finished: dict[Entry, np.ndarray] = {}
        self.sizes = output_sizes(candidates.outputs)

    def error(self, mean: np.ndarray, rows: np.ndarray | slice = slice(None)) -> float:
        outputs = self.candidates.outputs[rows]
        squares = np.where(np.isnan(outputs), 0, ((mean - outputs) / self.sizes) ** 2)
        return float(np.sqrt(np.nan_to_num(squares.sum(), nan=np.inf)))

    def handicapped(self, entry: Entry) -> float:
        """Roots lie between the other transforms, and are seldom far behind either.

        So those others must win by more than the noise in a score from this many runs.
        """
        doubt = _DOUBT / np.sqrt(len(self.candidates.outputs))
        is_extreme = isinstance(entry, Candidate) and entry.target.power != 0.5
        return self.error(self.finished[entry]) * (
            1 + doubt * (is_extreme and not needs_mechanism(entry))
        )

    def best_target(self, among: list[Candidate]) -> GPTarget:
        return min(among, key=self.handicapped).target

    def enter(self, *entries: Entry) -> None:
        self.candidates.prepare(list(entries))
        for entry in entries:
            # The networks' errors are unlike the others', so they help even from far behind.
            is_learnt = needs_mechanism(entry) and self.candidates.given is None
            self._race(entry, lenience=3.0 if is_learnt else 1.15)

    def prefer(self, entry: Candidate, leeway: float) -> None:
        """Take `entry` in place of the others on the outputs, unless it is that far behind."""
        self.candidates.prepare([entry])
        mean = self.candidates.all_held_out(entry)[0]
        if self.error(mean) <= leeway * min(map(self.error, self.finished.values())):
            kept = {each: x for each, x in self.finished.items() if needs_mechanism(each)}
            self.finished = kept | {entry: mean}

    def _race(self, entry: Entry, lenience: float) -> None:
        leader = self.finished[min(self.finished, key=self.handicapped)] if self.finished else None
        rows, means = np.zeros(0, int), []
        for fold, held in enumerate(self.candidates.folds):
            rows = np.append(rows, held)
            means.append(self.candidates.held_out(entry, fold)[0])
            slack = lenience + 8 / len(rows)
            if leader is not None and (
                self.error(np.concatenate(means), rows) > slack * self.error(leader[rows], rows)
            ):
                return
        self.finished[entry] = self.candidates.all_held_out(entry)[0]

    def _stacked(self, entries: list[Entry], evenness: float) -> dict[Entry, float]:
        """Drop the lightest until each is worth its cost."""
        while True:
            weights = stacking_weights(np.array([self._errors(each) for each in entries]), evenness)
            if weights.min() >= _LEAST_WEIGHT and len(entries) <= _MOST_MEMBERS:
                return dict(zip(entries, weights.tolist(), strict=True))
            del entries[int(np.argmin(weights))]

    def _errors(self, entry: Entry) -> np.ndarray:
        return (self.finished[entry] - self.candidates.outputs) / self.sizes

    def average(self) -> dict[Entry, float]:
        """Those on the outputs are much alike, so they count as one against a mechanism."""
        direct = [each for each in self.finished if not needs_mechanism(each)]
        blends: list[dict[Entry, float]] = [{x: 1.0} for x in self.finished if needs_mechanism(x)]
        if direct:
            evenness = min(_FEW_RUNS / len(self.candidates.outputs), 1) ** 3
            blends.append(self._stacked(direct, 0.01 + evenness))
        errors = [sum(w * self._errors(each) for each, w in blend.items()) for blend in blends]
        shares = stacking_weights(np.array(errors))
        shares *= shares >= _LEAST_WEIGHT
        pairs = zip(blends, shares / shares.sum(), strict=True)
        found = {each: float(x * w) for blend, x in pairs for each, w in blend.items() if x}
        return dict(sorted(found.items(), key=lambda pair: -pair[1]))


def select(candidates: Candidates, quick: bool) -> dict[Entry, float]:
    """The candidates to use, with their weights. Targets are tried first, then kernels."""
    has_prior = candidates.given is not None
    runs, steps, _ = candidates.outputs.shape
    if runs < FEWEST_RUNS:
        return {MECHANISTIC if has_prior else Candidate(options=KernelOptions(0)): 1.0}

    selection = _ModelSelection(candidates)
    residuals = GPTarget(on_residuals=True)
    if has_prior:
        selection.enter(MECHANISTIC, Candidate(residuals), Candidate(options=_PLAIN))
        if list(selection.finished) == [MECHANISTIC]:
            return {MECHANISTIC: 1.0}
    powers = (0.5, 1.0, 0.0)[: 1 if quick else 3] if candidates.fitter.curved.any() else (1.0,)
    direct = [Candidate(GPTarget(power), options=_PLAIN) for power in powers]
    selection.enter(*direct)
    if candidates.fitter.directions.any():
        direct.append(Candidate(GPTarget(0.5, increments=True), options=_PLAIN))
        selection.prefer(direct[-1], _INCREMENTS_LEEWAY)
    contenders = [each for each in direct if each in selection.finished]
    if contenders and steps >= _FEWEST_STEPS_SHIFTED and not quick:
        shifted = selection.best_target(contenders)._replace(shifted=True)
        selection.enter(Candidate(shifted, options=_PLAIN))

    scouts = [each for each in selection.finished if isinstance(each, Candidate)]
    target = selection.best_target(scouts)
    variants = [Candidate(target, *variant) for variant in _VARIANTS[: 1 if quick else None]]
    if others := [each for each in scouts if each.target != target and not quick]:
        variants.append(Candidate(selection.best_target(others), options=_FLEXIBLE))
    if not has_prior and candidates.response is not None:
        variants.append(Candidate(residuals, options=KernelOptions(0)))
    selection.enter(*variants)
    return selection.average()
