"""What holds under one forcing alone: a weighted sum of corrections that are tied to time."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from .._algebra import safe_sqrt, weighted_sum
from .correction import Correction
from .table import Layered, Tabulated


class Tied(NamedTuple):
    """`response` is the learnt mechanism's, and `shortcut` stands for the whole sum."""

    corrections: tuple[Correction, ...]
    shares: list[Any]
    response: Tabulated | None
    shortcut: Tabulated | Layered | None

    def share(self, on_prior: bool) -> Any:
        """Of the corrections that add to the mechanism, or that stand alone. None if none does."""
        pairs = zip(self.shares, self.corrections, strict=True)
        shares = [share for share, each in pairs if each.on_prior == on_prior]
        return sum(shares) if shares else None

    def mean(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        if self.shortcut is not None:
            return self.shortcut(unit)
        total = weighted_sum(self.shares, [each.mean(unit) for each in self.corrections])
        if self.response is None or (share := self.share(on_prior=True)) is None:
            return total
        return total + share * self.response(unit)

    def std(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        return weighted_sum(self.shares, [each.std(unit) for each in self.corrections])

    def spread(self, unit: Float[Array, " d"]) -> Float[Array, "N p"]:
        """The standard deviation between all terms, where no prior was given."""
        weights, members = [], []
        for share, each in zip(self.shares, self.corrections, strict=True):
            base = self.response(unit) if each.on_prior and self.response is not None else 0.0
            weights.extend(share * each.weights)
            members += [base + member for member in each.members(unit)]
        mean = weighted_sum(weights, members)
        return safe_sqrt(weighted_sum(weights, [(member - mean) ** 2 for member in members]))
