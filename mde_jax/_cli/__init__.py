"""The `mde-jax` command. Each command imports the library only once it runs."""

import click

from .. import __version__
from .analyses import demo, sensitivity, validate
from .calibrate import calibrate
from .emulators import fit, info, predict
from .ensembles import design, run
from .history import history_match
from .study import init, study


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_InOrder,
    commands=[
        *(init, study, design, run, fit, validate, predict),
        *(calibrate, history_match, sensitivity, info, demo),
    ],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(__version__, prog_name="mde-jax")
def main() -> None:
    """Emulate a slow simulator, and calibrate it against measurements.

    \b
    Example:
      mde-jax init model.inp --measured measured.csv
      mde-jax study study.toml

    \b
    Or step by step:
      mde-jax design --bounds bounds.csv -n 32 -o params.csv
      mde-jax run job.toml --params params.csv -o outputs.csv
      mde-jax fit --params params.csv --outputs outputs.csv -o model.mde
      mde-jax calibrate model.mde --measured measured.csv

    Exit status: 0 done, 1 failed, 2 wrong usage, 3 done but some runs failed, 130 interrupted.
    """
