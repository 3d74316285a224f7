"""A table of a job file, read key by key with errors that say where."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

_WORDS = {
    str: "text in quotes",
    float: "a number",
    int: "a whole number",
    dict: "a table",
    bool: "true or false",
}
TIME_UNITS = ("s", "min", "h", "d")
_REQUIRED: Any = object()


class Settings:
    def __init__(self, content: dict[str, Any], file: Path, prefix: str = "") -> None:
        self.content, self.file, self.prefix = content, file, prefix

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.file}{f', [{self.prefix}]' if self.prefix else ''}: {message}")

    def allow(self, *keys: str) -> None:
        for key in self.content:
            if key not in keys:
                from ..._files import unknown_setting  # workers have no need of pandas

                raise self.error(unknown_setting(key, keys))

    def one_of(self, *keys: str) -> str:
        present = [key for key in keys if key in self.content]
        if len(present) != 1:
            raise self.error(f"give exactly one of {', '.join(f'`{key}`' for key in keys)}.")
        return present[0]

    def get(self, key: str, kind: type, default: Any = _REQUIRED) -> Any:
        if key in self.content:
            return self._checked(key, self.content[key], kind)
        if default is _REQUIRED:
            raise self.error(f"`{key}` is missing; give {_WORDS[kind]}.")
        return default

    def get_list(self, key: str, kind: type = str) -> list[Any]:
        """A lone value counts as a list of one."""
        values = self.content.get(key, [])
        values = values if isinstance(values, list) else [values]
        return [self._checked(key, value, kind) for value in values]

    def choice(self, key: str, choices: Sequence[str], default: Any = _REQUIRED) -> str:
        value = self.get(key, str, default).strip().lower().replace(" ", "_")
        if value not in choices:
            raise self.error(f"`{key}` is {value!r}; use one of {', '.join(choices)}.")
        return value

    def table(self, key: str) -> "Settings":
        return Settings(self.get(key, dict), self.file, f"{self.prefix}.{key}".lstrip("."))

    def tables(self, key: str) -> Iterator[tuple[str, "Settings"]]:
        outer = self.table(key)
        if not outer.content:
            raise self.error(f"`{key}` is empty; add a [{key}.NAME] table.")
        return ((name, outer.table(name)) for name in outer.content)

    def locate(self, name: str) -> Path:
        """Not resolved: a virtual environment's Python is a link that must stay one."""
        return self.file.absolute().parent / Path(name.replace("\\", "/")).expanduser()

    def existing(self, key: str, name: str) -> Path:
        if not self.locate(name).is_file():
            raise self.error(
                f"`{key}` names {name!r}, but there is no file {self.locate(name)}. "
                "Paths count from the job file's folder."
            )
        return self.locate(name)

    def inside(self, key: str, name: str) -> str:
        """A path within a run's folder."""
        if not is_inner(name):
            raise self.error(f"`{key}` names {name!r}; give a relative path, without '..'.")
        return PureWindowsPath(name).as_posix()

    def _checked(self, key: str, value: Any, kind: type) -> Any:
        if kind is float and type(value) is int:
            value = float(value)
        if type(value) is not kind or (kind is float and math.isnan(value)):
            raise self.error(f"`{key}` holds {value!r}; give {_WORDS[kind]}.")
        return value


def is_inner(name: str) -> bool:
    path = PureWindowsPath(name)  # which takes either slash
    return bool(path.parts) and not path.anchor and ".." not in path.parts
