"""What every command does: float64, early checks of its outputs, and messages in one line."""

import gc
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .cache import is_cache_fault, prune, start_cache
from .heartbeat import heartbeat
from .paths import check_targets

if TYPE_CHECKING:
    from .._study import Logger

_EXPECTED = (ArithmeticError, ImportError, MemoryError, OSError, RuntimeError, ValueError)
_SOME_FAILED, _INTERRUPTED = 3, 130
_WARNINGS, _LINE = "mde_jax.warnings", "mde_jax.line"
# The library's advice that only makes sense in Python.
_PHRASES = {
    "`observed`": "`measured`",
    "the ErrorModel an `offset`": "an `offset`",
    ", or pass its `params` as `start`": "",
    "Pass it: load(": "Use it from Python: load(",
}


class Command(click.Command):
    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.params += [
            click.Option(["-q", "--quiet"], is_flag=True, help="Show no progress."),
            click.Option(["--debug"], is_flag=True, help="Show an error's traceback."),
        ]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Click stops at the first missing option."""
        given = list(args)
        ctx.meta[_LINE] = shlex.join(["mde-jax", str(self.name), *given])
        try:
            return super().parse_args(ctx, args)
        except click.MissingParameter:
            found = self.make_parser(ctx).parse_args(given)[0]
            absent = [
                param.get_error_hint(ctx)
                for param in self.params
                if param.required and not isinstance(found.get(str(param.name)), str | list)
            ]
            if len(absent) < 2:
                raise
            raise click.UsageError(f"Missing {', '.join(absent)}.", ctx) from None

    def invoke(self, ctx: click.Context) -> Any:
        debug, ctx.meta["quiet"] = ctx.params.pop("debug"), ctx.params.pop("quiet")
        given = ctx.meta[_WARNINGS] = []
        cache = None
        # A name that the terminal's code page lacks is no reason to fail.
        getattr(sys.stdout, "reconfigure", dict)(errors="backslashreplace")

        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            from tqdm import tqdm

            if is_cache_fault(str(message), cache):
                return
            if (text := with_flags(str(message))) not in given:
                given.append(text)
                tqdm.write(f"Warning: {text}", file=sys.stderr)
                sys.stderr.flush()

        try:
            check_targets(ctx)
            with heartbeat(not ctx.meta["quiet"]), warnings.catch_warnings(), ExitStack() as ends:
                _start_jax()
                if cache := start_cache():
                    ends.callback(prune, cache)
                warnings.simplefilter("always", UserWarning)
                warnings.showwarning = show
                return super().invoke(ctx)
        except KeyboardInterrupt:
            runs = ctx.params.get("job") or ctx.params.get("study")
            kept = runs and " Finished runs are kept; the same command resumes."
            click.echo(f"\nInterrupted.{kept or ''}", err=True)
            ctx.exit(_INTERRUPTED)
        except (click.exceptions.Exit, BrokenPipeError):
            raise
        except _EXPECTED as error:
            if debug:
                raise
            raise click.ClickException(with_flags(_worded(error))) from None


def _start_jax() -> None:
    if is_fresh := "jax" not in sys.modules:
        gc.disable()
    import jax

    if is_fresh:
        # Modules last to the end, so searching them for garbage only slows start and exit.
        gc.freeze()
        gc.enable()
    jax.config.update("jax_enable_x64", True)


@contextmanager
def compiling_quickly(wanted: bool = True) -> Iterator[None]:
    """For small jobs, where optimising the code takes longer than running it."""
    import jax

    option = "jax_disable_most_optimizations"
    before = jax.config.read(option)
    jax.config.update(option, wanted or before)
    try:
        yield
    finally:
        jax.config.update(option, before)


def with_flags(message: str) -> str:
    """The library names its arguments in backticks; here they are flags."""
    params = click.get_current_context().command.params
    flags = {x.name: max(x.opts, key=len) for x in params if isinstance(x, click.Option)}
    if "day_first" in flags:
        flags["day_first"] = "--day-first or --month-first"
    flags |= {flag[2:]: flag for flag in ("--fix", "--prior") if flag in flags.values()}
    for phrase, ours in _PHRASES.items():
        message = message.replace(phrase, ours)
    return re.sub(r"`(\w+)(?:=True)?`", lambda found: flags.get(found[1], found[0]), message)


def _worded(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer runs, steps or samples."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return str(error) or type(error).__name__


def logger() -> "Logger":
    from .._study import Logger

    meta = click.get_current_context().meta
    return Logger(click.echo, not meta["quiet"], lambda: list(meta[_WARNINGS]), meta[_LINE])


def some_failed(campaign: Path) -> None:
    click.echo(f"For every failure, see: mde-jax info {campaign}", err=True)
    click.get_current_context().exit(_SOME_FAILED)
