"""A differentiable emulator of slow dynamic simulators."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._design import design as design
    from ._files import read_runs as read_runs
    from ._runs import Runs as Runs
    from ._simulators._campaign import Campaign as Campaign

# Names load on first use: a prediction should not wait for pandas, Optax or SciPy.
_HOMES = {
    "Campaign": "_simulators._campaign",
    "Runs": "_runs",
    "design": "_design",
    "read_runs": "_files",
}

__all__ = sorted(_HOMES)  # pyright: ignore[reportUnsupportedDunderAll]
__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    if name == "models":
        return import_module(".models", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "models"]
