"""Options that several commands share, and reading the files that they name."""

import csv
from collections.abc import Callable, Sequence
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .paths import FILE, SOURCES

if TYPE_CHECKING:
    from .._runs import Runs

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
Reading = dict[str, Any]

SHARE = click.FloatRange(0, 1, min_open=True, max_open=True)
COUNT = click.IntRange(min=1)


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _one_or_list(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> Any:
    return list(given) if len(given) > 1 else given[0] if given else None


def sources(flag: str, text: str, required: bool = False) -> Decorator:
    return click.option(
        flag, type=SOURCES, multiple=True, required=required, callback=_one_or_list, help=text
    )


def names(flag: str, text: str) -> Decorator:
    def split(_: click.Context, __: click.Parameter, given: str | None) -> list[str] | None:
        return next(csv.reader([given], skipinitialspace=True)) if given else None

    return click.option(flag, metavar="A,B", callback=split, help=text)


def texts(paths: Sequence[Path]) -> list[str]:
    return [str(path) for path in paths]


def by_output(given: Sequence[str]) -> Any:
    """One text for all outputs, or a dict from several NAME=TEXT; None if there is none."""
    if all("=" in each for each in given):
        return {name.strip(): text for name, text in (x.rsplit("=", 1) for x in given)} or None
    if len(given) > 1:
        raise click.BadParameter("give it once for all outputs, or as OUTPUT=... for each")
    return given[0]


def values(flag: str, name: str, text: str) -> Decorator:
    """NAME=VALUE for some parameters. What is no number is a category's level."""

    def value(given: str) -> float | str:
        try:
            return float(given)
        except ValueError:
            return given.strip()

    def parse(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, Any]:
        if not all("=" in each for each in given):
            raise click.BadParameter("give NAME=VALUE, such as width=1.2 or soil=clay")
        return {key: value(each) for key, each in (by_output(given) or {}).items()}

    return click.option(flag, name, multiple=True, metavar="NAME=VALUE", callback=parse, help=text)


model = click.argument("model", type=FILE)
seed = click.option("--seed", type=click.IntRange(min=0), default=0, help="Of the random numbers.")
level = click.option("--level", type=SHARE, default=0.9, help="Of the intervals.")
start = click.option("--start", metavar="TIME", help="The number or date at which the runs begin.")
fix = values("--fix", "fixed", "Hold a parameter at a value. Repeatable.")
accept_changes = click.option(
    "--accept-changes", is_flag=True, help="Keep the runs although the job changed."
)
narrower = click.option("--bounds", type=FILE, help="Other ranges for some or all parameters.")
other_forcing = together(
    sources("--forcing", "Forcing of any length, in place of the design's."), start
)
running = together(
    click.option(
        "--folder",
        type=click.Path(file_okay=False, path_type=Path),
        default="campaign",
        help="Where the simulator's runs are kept.",
    ),
    click.option("--workers", type=COUNT, help="Runs at a time.  [default: one per core]"),
    click.option("--dask", "executor", metavar="ADDRESS", help="Run on this Dask scheduler."),
    click.option("--timeout", type=float, metavar="SECONDS", help="In place of the job file's."),
    accept_changes,
)

_READING = {
    "decimal": {"type": click.Choice([".", ","]), "help": "The decimal mark, if it is unclear."},
    "missing": {"multiple": True, "help": "A further mark of a gap, such as -9999."},
    "encoding": {"help": "The code page of files that are not Unicode."},
    "sheet": {"multiple": True, "metavar": "[ROLE=]NAME", "help": "The sheet of a workbook."},
    "day_first": {"default": None, "help": "How to read 01/02/2024."},
    "time_zone": {"metavar": "ZONE", "help": "Of dates without an offset: Europe/Zurich."},
    "time_unit": {"type": click.Choice(["s", "min", "h", "d"]), "help": "Of plain times."},
    "forcing_stamp": {
        "type": click.Choice(["start", "end"]),
        "default": "start",
        "help": "Which end of its interval a forcing row's time marks.",
    },
    "absent_rows": {
        "type": click.Choice(["hold", "zero"]),
        "help": "Where forcing has no row: the last one holds, or it is zero.",
    },
}
_ROLES = ("params", "outputs", "forcing", "bounds", "measured")


def reading(*, times: bool) -> Decorator:
    """The options that settle an ambiguous file. The command gets them as one dict."""
    used = list(_READING)[: None if times else 4]

    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def gathered(**arguments: Any) -> Any:
            given = {name: arguments.pop(name) for name in used}
            given |= {"missing": list(given["missing"]) or None, "sheet": _sheets(given["sheet"])}
            return function(**arguments, reading=given)

        flags = {name: f"--{name.replace('_', '-')}" for name in used}
        flags["day_first"] = "--day-first/--month-first"
        return together(*(click.option(flags[name], **_READING[name]) for name in used))(gathered)

    return apply


def _sheets(given: Sequence[str]) -> str | dict[str, str] | None:
    pairs = [each.partition("=")[::2] for each in given]
    if all(role in _ROLES and name for role, name in pairs):
        return {role: name for role, name in pairs} or None
    if len(given) > 1:
        raise click.UsageError(f"Give each --sheet as ROLE=NAME; roles are {', '.join(_ROLES)}.")
    return given[0]


def read_ranges(bounds: Path | None, runs: "Runs", reading: Reading) -> dict[str, Any]:
    from .._files import Options, read_bounds
    from .._runs import are_defaults
    from .._study import as_parameters

    if bounds is None:
        return {}
    names, values = read_bounds(bounds, options=Options(**reading))
    if are_defaults(names, "param") or are_defaults(runs.param_names, "param"):
        names, values = read_bounds(bounds, runs.param_names, options=Options(**reading))
    return as_parameters(dict(zip(names, values, strict=True)), runs.param_names, bounds)
