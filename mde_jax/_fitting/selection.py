"""Choose and average structures by cross-validation over whole runs."""

import numpy as np

from .candidates import MECHANISM, Candidates, Frame, Recipe
from .intervals import FEWEST_RUNS, output_sizes

_MOST_TERMS = 3
_WORTHWHILE = 0.985  # a further term slows emulation, so it must cut the error to this share
_FEWEST_STEPS_SHIFTED = 16
_DOUBT = 0.5


class _Race:
    """Recipes that fall far behind on the first folds are not fitted to the rest."""

    def __init__(self, candidates: Candidates) -> None:
        self.candidates, self.finished = candidates, {}
        self.sizes = output_sizes(candidates.outputs)

    def error(self, mean: np.ndarray, rows: np.ndarray | slice = slice(None)) -> float:
        outputs = self.candidates.outputs[rows]
        squares = np.where(np.isnan(outputs), 0, ((mean - outputs) / self.sizes) ** 2)
        return float(np.sqrt(np.nan_to_num(squares.sum(), nan=np.inf)))

    def best(self, among: list[Recipe] | None = None) -> Recipe:
        recipes = [each for each in self.finished if among is None or each in among]
        # Roots lie between the other transforms, and are seldom far behind either. So those
        # must win by more than the noise in a score from this many runs.
        doubt = _DOUBT / np.sqrt(len(self.candidates.outputs))

        def handicapped(recipe: Recipe) -> float:
            extreme = recipe.frame.power != 0.5 and not recipe.frame.on_prior
            return self.error(self.finished[recipe]) * (1 + doubt * extreme)

        return min(recipes, key=handicapped)

    def enter(self, recipe: Recipe, costly: bool = False) -> None:
        leader = self.finished[self.best()] if self.finished else None
        rows, means = np.zeros(0, int), []
        for fold, held in enumerate(self.candidates.folds):
            rows = np.append(rows, held)
            means.append(self.candidates.held_out(recipe, fold)[0])
            slack = 1 + 1 / len(rows) if costly else 1.15 + 8 / len(rows)
            if leader is not None and (
                self.error(np.concatenate(means), rows) > slack * self.error(leader[rows], rows)
            ):
                return
        self.finished[recipe] = self.candidates.all_held_out(recipe)[0]

    def average(self) -> dict[Recipe, float]:
        """Add whichever recipe helps most, at a coarse weight, while it is worth its cost."""
        first = self.best()
        weights, mean = {first: 1.0}, self.finished[first]
        while len(weights) < _MOST_TERMS:
            frames = {recipe.frame for recipe in weights}
            trials = [
                (
                    self.error((1 - share) * mean + share * other)
                    / _WORTHWHILE ** (1 if recipe.frame in frames else 2),
                    recipe,
                    share,
                )
                for recipe, other in self.finished.items()
                for share in (0.25, 1 / 3, 0.5)
                if recipe not in weights
            ]
            if not trials or min(trials)[0] >= self.error(mean):
                break
            _, recipe, share = min(trials)
            weights = {each: (1 - share) * weight for each, weight in weights.items()}
            weights[recipe], mean = share, (1 - share) * mean + share * self.finished[recipe]
        return weights


def choose(candidates: Candidates) -> dict[Recipe, float]:
    """The recipes to use, with their weights."""
    given = candidates.noise is not None
    runs, steps, _ = candidates.outputs.shape
    if runs < FEWEST_RUNS:
        return {MECHANISM if given else Recipe(rank=0): 1.0}

    race, plain, on_prior = _Race(candidates), Recipe(), Recipe(Frame(on_prior=True))
    if given:
        for recipe in (MECHANISM, on_prior, plain):
            race.enter(recipe)
        if list(race.finished) == [MECHANISM]:
            return {MECHANISM: 1.0}
    direct = (
        [Recipe(Frame(power)) for power in (0.5, 1.0, 0.0)] if candidates.curved.any() else [plain]
    )
    for recipe in direct:
        race.enter(recipe)
    contenders = [recipe for recipe in direct if recipe in race.finished]
    if contenders and steps >= _FEWEST_STEPS_SHIFTED and not candidates.inputs.by_run:
        race.enter(Recipe(race.best(contenders).frame._replace(shifted=True)))
    if candidates.learns_stores:
        race.enter(on_prior, costly=True)

    output_terms = [recipe for recipe in race.finished if recipe != MECHANISM]
    frame = race.best(output_terms).frame
    variants = [("windows", 0), ("windows", 2), ("modes", 1), ("modes", 0)]
    for layout, rank in variants[: 2 if candidates.inputs.by_run else 4]:
        race.enter(Recipe(frame, layout, rank))
    return race.average()
