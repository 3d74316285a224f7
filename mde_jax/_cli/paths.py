"""Paths to read and to write. Those to write are checked before any work is done."""

import tempfile
from pathlib import Path

import click

_ARRAYS = (".nc", ".parquet")

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
SOURCES = click.Path()  # a file, a folder or a pattern, which the readers explain


class Target(click.Path):
    """A file to write, whose suffix is one of `only` and none of `never`."""

    def __init__(self, *, only: tuple[str, ...] = (), never: tuple[str, ...] = ()) -> None:
        super().__init__(dir_okay=False, readable=False, path_type=Path)
        self.only, self.never = only, never

    def check(self, path: Path) -> None:
        suffix, place = path.suffix.lower(), path.resolve()
        if self.only and suffix not in self.only:
            raise ValueError(f"Cannot write {path}: end its name with {' or '.join(self.only)}.")
        if suffix in self.never:
            ends = ".csv" if _ARRAYS[0] in self.never else ".csv, .nc or .parquet"
            raise ValueError(f"Cannot write {path}: tables are written as CSV. Name it {ends}.")
        if suffix in _ARRAYS:
            from .._files import require_writer

            require_writer(path)
        if not place.parent.is_dir():
            raise OSError(f"Cannot write {path}: create the folder {path.parent} first.")
        if place.exists() and not place.is_file():
            raise OSError(f"Cannot write {path}: it is not a regular file. Give a file name.")
        try:
            tempfile.TemporaryFile(dir=place.parent).close()
        except OSError as error:
            raise OSError(f"Cannot write {path}: {error.strerror}.") from None


OUTPUTS = Target(never=(".xlsx", ".xls", ".ods", ".npz", ".html"))
TABLE = Target(never=(*OUTPUTS.never, *_ARRAYS))
OUTPUTS_HELP = "The outputs, as .csv, .nc or .parquet."
REPORT = Target(only=(".html", ".htm"))
PICTURE = Target(only=(".png", ".svg", ".pdf"))
MODEL = Target()


def check_targets(ctx: click.Context) -> None:
    named = [
        (parameter, Path(path))
        for parameter in ctx.command.params
        if isinstance(parameter.type, click.Path) and (value := ctx.params[str(parameter.name)])
        for path in (value if isinstance(value, list | tuple) else [value])
    ]
    for parameter, path in named:
        if not isinstance(parameter.type, Target):
            continue
        parameter.type.check(path)
        for other, other_path in named:
            if other is not parameter and other_path.resolve() == path.resolve():
                raise ValueError(
                    f"Writing {path} would overwrite {other.get_error_hint(ctx)}. Rename one."
                )
