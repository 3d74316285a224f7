"""Weigh structures by cross-validation over whole runs."""

import numpy as np

from .candidates import MECHANISM, Candidates, Frame, Recipe
from .intervals import FEWEST_RUNS, output_sizes
from .kernels import Freedom
from .weighing import simplex_weights

_MOST_TERMS, _LEAST_WEIGHT = 6, 0.06
_PLAIN, _GUIDED = Freedom(2), Freedom(0, tilted=True, guided=True)
_VARIANTS = (
    ("windows", _GUIDED),
    ("clusters", Freedom(1, tilted=True)),
    ("windows", Freedom(2, tilted=True)),
    ("modes", Freedom(1)),
)
MOST_RECIPES = 12
_FEWEST_STEPS_SHIFTED = 16
_DOUBT = 0.5
_FEW_RUNS = 16  # say so little of the weights that nearly even ones do better


class _Race:
    """Recipes that fall far behind on the first folds drop out."""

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

    def enter(self, *recipes: Recipe) -> None:
        self.candidates.prepare(list(recipes))
        for recipe in recipes:
            # The networks' errors are unlike the others', so they help even from far behind.
            is_learnt = recipe.frame.on_prior and self.candidates.noise is None
            self._run(recipe, lenience=3.0 if is_learnt else 1.15)

    def _run(self, recipe: Recipe, lenience: float) -> None:
        leader = self.finished[self.best()] if self.finished else None
        rows, means = np.zeros(0, int), []
        for fold, held in enumerate(self.candidates.folds):
            rows = np.append(rows, held)
            means.append(self.candidates.held_out(recipe, fold)[0])
            slack = lenience + 8 / len(rows)
            if leader is not None and (
                self.error(np.concatenate(means), rows) > slack * self.error(leader[rows], rows)
            ):
                return
        self.finished[recipe] = self.candidates.all_held_out(recipe)[0]

    def _weighed(self, recipes: list[Recipe], evenness: float) -> dict[Recipe, float]:
        """Drop the lightest until each is worth its cost."""
        while True:
            weights = simplex_weights(np.array([self._errors(each) for each in recipes]), evenness)
            if weights.min() >= _LEAST_WEIGHT and len(recipes) <= _MOST_TERMS:
                return dict(zip(recipes, weights.tolist(), strict=True))
            del recipes[int(np.argmin(weights))]

    def _errors(self, recipe: Recipe) -> np.ndarray:
        return (self.finished[recipe] - self.candidates.outputs) / self.sizes

    def average(self) -> dict[Recipe, float]:
        """Those on the outputs are much alike, so they count as one against a mechanism."""
        direct = [each for each in self.finished if not each.frame.on_prior]
        blends = [{each: 1.0} for each in self.finished if each.frame.on_prior]
        if direct:
            evenness = min(_FEW_RUNS / len(self.candidates.outputs), 1) ** 3
            blends.append(self._weighed(direct, 0.01 + evenness))
        errors = [sum(w * self._errors(each) for each, w in blend.items()) for blend in blends]
        shares = simplex_weights(np.array(errors))
        shares *= shares >= _LEAST_WEIGHT
        pairs = zip(blends, shares / shares.sum(), strict=True)
        found = {each: float(x * w) for blend, x in pairs for each, w in blend.items() if x}
        return dict(sorted(found.items(), key=lambda pair: -pair[1]))


def choose(candidates: Candidates, quick: bool) -> dict[Recipe, float]:
    """The recipes to use, with their weights."""
    given = candidates.noise is not None
    runs, steps, _ = candidates.outputs.shape
    if runs < FEWEST_RUNS:
        return {MECHANISM if given else Recipe(freedom=Freedom(0)): 1.0}

    race, plain, on_prior = _Race(candidates), Recipe(freedom=_PLAIN), Recipe(Frame(on_prior=True))
    if given:
        race.enter(MECHANISM, on_prior, plain)
        if list(race.finished) == [MECHANISM]:
            return {MECHANISM: 1.0}
    powers = (0.5, 1.0, 0.0)[: 1 if quick else 3] if candidates.curved.any() else (1.0,)
    direct = [Recipe(Frame(power), freedom=_PLAIN) for power in powers]
    race.enter(*direct)
    contenders = [recipe for recipe in direct if recipe in race.finished]
    if contenders and steps >= _FEWEST_STEPS_SHIFTED and not quick:
        race.enter(Recipe(race.best(contenders).frame._replace(shifted=True), freedom=_PLAIN))

    scouts = [recipe for recipe in race.finished if recipe != MECHANISM]
    frame = race.best(scouts).frame
    variants = [Recipe(frame, *variant) for variant in _VARIANTS[: 1 if quick else None]]
    if others := [recipe for recipe in scouts if recipe.frame != frame and not quick]:
        variants.append(Recipe(race.best(others).frame, freedom=_GUIDED))
    if not given and candidates.response is not None:
        variants.append(on_prior._replace(freedom=Freedom(0)))
    race.enter(*variants)
    return race.average()
