"""A table of a job file or a study, checked key by key with errors that say where."""

import difflib
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

_Struct = TypeVar("_Struct", bound=msgspec.Struct)

_WORDS = {
    inspect.StrType: "text in quotes",
    inspect.FloatType: "a number",
    inspect.IntType: "a whole number",
    inspect.BoolType: "true or false",
    inspect.DictType: "a table",
    inspect.StructType: "a table",
}
_LIMITS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
_REQUIRED: Any = object()


class Settings:
    def __init__(self, content: dict[str, Any], file: Path) -> None:
        self.content, self.file, self.prefix = content, file, ""
        self._top: Sequence[str] = ()  # the keys that belong above the file's first table

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.file}{f', [{self.prefix}]' if self.prefix else ''}: {message}")

    def allow(self, *keys: str) -> None:
        self._top = self._top if self.prefix else keys
        for key in self.content:
            if key in keys:
                continue
            mend = f"Use {', '.join(keys)}."
            if close := difflib.get_close_matches(key.lower(), keys, n=1):
                mend = f"Did you mean `{close[0]}`?"
            elif key in self._top:
                mend = "Move it above the first [table]."
            raise self.error(f"`{key}` is no setting here. {mend}")

    def as_struct(self, kind: type[_Struct]) -> _Struct:
        """The whole table at once, with the fields of `kind` as its keys."""
        self.allow(*kind.__struct_fields__)
        fields = msgspec.structs.fields(kind)
        given = [each for each in fields if each.required or each.name in self.content]
        values = {each.name: self._field(each.name, each.type) for each in given}
        try:
            return kind(**values)
        except ValueError as error:
            raise self.error(str(error)) from None

    def one_of(self, *keys: str) -> str:
        present = [key for key in keys if key in self.content]
        if len(present) != 1:
            raise self.error(f"give exactly one of {', '.join(f'`{key}`' for key in keys)}.")
        return present[0]

    def get(self, key: str, kind: Any, default: Any = _REQUIRED) -> Any:
        if key in self.content:
            return self._checked(key, self.content[key], kind)
        if default is _REQUIRED:
            raise self.error(f"`{key}` is missing; give {_in_words(inspect.type_info(kind))}.")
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
        return self._inner(key, self.get(key, dict))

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

    def _inner(self, label: str, content: dict[str, Any]) -> "Settings":
        inner = Settings(content, self.file)
        inner.prefix, inner._top = f"{self.prefix}.{label}".lstrip("."), self._top
        return inner

    def _field(self, key: str, kind: Any) -> Any:
        about = inspect.type_info(kind)
        if isinstance(about, inspect.StructType):
            return self.table(key).as_struct(about.cls)
        if isinstance(about, inspect.ListType) and isinstance(about.item_type, inspect.StructType):
            tables = enumerate(self.get(key, list[dict]), 1)
            return [self._inner(f"{key} {i}", x).as_struct(about.item_type.cls) for i, x in tables]
        return self.get(key, kind)

    def _checked(self, key: str, value: Any, kind: Any) -> Any:
        if not (isinstance(value, float) and math.isnan(value)):
            with suppress(msgspec.ValidationError):
                return msgspec.convert(value, kind)
        raise self.error(f"`{key}` holds {value!r}; give {_in_words(inspect.type_info(kind))}.")


def _in_words(kind: inspect.Type) -> str:
    if isinstance(kind, inspect.UnionType):
        options = [_in_words(x) for x in kind.types if not isinstance(x, inspect.NoneType)]
        return ", or ".join(options)
    if isinstance(kind, inspect.LiteralType):
        return " or ".join(f'"{value}"' for value in kind.values)
    if isinstance(kind, inspect.TupleType):
        return f"a list of {len(kind.item_types)}, each {_in_words(kind.item_types[0])}"
    if isinstance(kind, inspect.ListType):
        return f"a list, each {_in_words(kind.item_type)}"
    if isinstance(kind, inspect.DictType) and not isinstance(kind.value_type, inspect.AnyType):
        return f"a table, each {_in_words(kind.value_type)}"
    ends = {word: getattr(kind, name, None) for name, word in _LIMITS.items()}
    limits = " and ".join(f"{word} {end:g}" for word, end in ends.items() if end is not None)
    return _WORDS.get(type(kind), "a value") + f" that is {limits}" * bool(limits)


def is_inner(name: str) -> bool:
    path = PureWindowsPath(name)  # which takes either slash
    return bool(path.parts) and not path.anchor and ".." not in path.parts
