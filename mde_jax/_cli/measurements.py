"""The options that say what was measured when, for `calibrate` and `history-match`."""

from typing import Any

import click

from . import options
from .command import logger
from .paths import FILE

_KINDS = ("instant", "mean", "total")


def _kinds(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> Any:
    found = options.by_output(given)
    if not all(kind in _KINDS for kind in (found.values() if isinstance(found, dict) else given)):
        raise click.BadParameter(f"give one of {', '.join(_KINDS)}, or OUTPUT=one of them")
    return found or "instant"


def _periods(flag: str, text: str) -> options.Decorator:
    return click.option(flag, nargs=2, multiple=True, metavar="START END", help=text)


measurements = options.together(
    click.option(
        "--measured", type=FILE, multiple=True, help="A table: time, and outputs. Repeatable."
    ),
    options.names("--columns", "Its column for each output, if the names differ."),
    click.option(
        "--measured-as",
        multiple=True,
        metavar="[OUTPUT=]KIND",
        callback=_kinds,
        help="instant, or the mean or total over the interval that ends at each time.",
    ),
    options.other_forcing,
    _periods("--event", "A part of the record to fit to. Repeatable."),
    _periods("--hold-back", "A part that is only scored. Repeatable."),
    click.option("--events", type=FILE, help="A TOML file that lists each [[event]]."),
    click.option("--warmup", default=0.0, help="Ignore measurements this long after each start."),
)


def check_measurements(given: dict[str, Any]) -> None:
    if not (given["measured"] or given["events"]):
        raise click.UsageError("Missing option '--measured'.")
    if given["hold_back"] and not (given["event"] or given["events"]):
        raise click.UsageError("--hold-back needs --event, to say what is fitted.")


def events_of(emulator: Any, given: dict[str, Any], reading: options.Reading) -> list[Any]:
    from .._files import Options
    from .._study import Listed, read_events, read_listed

    listed = read_listed(given["events"]) if given["events"] else []
    for key in ("event", "hold_back"):
        listed += [Listed(None, *ends, held_back=key == "hold_back") for ends in given[key]]
    same = ("forcing", "columns", "measured_as", "warmup", "start")
    return read_events(
        emulator,
        listed,
        logger(),
        measured=options.texts(given["measured"]),
        options=Options(**reading),
        **{name: given[name] for name in same},
    )
