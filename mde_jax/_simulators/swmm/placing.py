"""Putting a model in another folder, so that it still finds the files that it names."""

import filecmp
import os
import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path, PureWindowsPath

from ..._base import atomic_write, marked_encoding, path_from
from ..jobs.template import decode
from .model import Cell, Edits, Model, replace_cells


def engine_encoding(model: Model) -> str:
    """The engine compares bytes, and reads neither UTF-16 nor a byte-order mark."""
    return "cp1252" if model.encoding == "cp1252" else "utf-8"


def moved_paths(
    model: Model, for_input: Callable[[Cell], str | None], prefix: str = ""
) -> dict[Cell, str]:
    """New texts for the cells that name files. `for_input` gives None to leave one as it is.

    What the model writes goes beside it, so that a copy never overwrites the original's files.
    """
    changes, outputs = {}, set()
    for cell, is_read in model.files():
        if not is_read:
            name = PureWindowsPath(cell.text).name
            name = f"{cell.line}-{name}" if name.lower() in outputs else name
            outputs.add(name.lower())
            changes[cell] = f'"{prefix}{name}"'
        elif (text := for_input(cell)) is not None:
            changes[cell] = text
    return changes


def place_for_run(model: Model, work: Path) -> dict[Cell, str]:
    """Puts the linked files in `work`, and returns the cells that name them there.

    They get plain names: the engine cuts a path at a semicolon, limits its length, and takes it
    as bytes of the system's code page.
    """
    names: dict[Path, str] = {}
    stations = [row[6].text for row in model.rows("RAINGAGES") if len(row) > 6]
    binary = {row[0].line for row in model.rows("FILES")}  # hot starts and the like

    def placed(cell: Cell) -> str:
        path = model.linked(cell)
        if path not in names:
            names[path] = f"linked{len(names) + 1}.dat"
            text = None if cell.line in binary else _recoded(path, model, stations)
            if text is None:
                _link(path, work / names[path])
            else:
                (work / names[path]).write_bytes(text)
        return names[path]

    return moved_paths(model, placed)


def linked_text(model: Model, cell: Cell) -> str:
    return _text_of(model.linked(cell))


def _text_of(path: Path) -> str:
    text = decode(path.read_bytes(), str(path), "cp1252")[0].lstrip("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def write_for_run(model: Model, lines: Iterable[str], work: Path) -> None:
    text = "".join(line.strip("\ufeff\x1a\r\n") + "\n" for line in lines if line != "\ufeff")
    (work / "model.inp").write_bytes(text.encode(engine_encoding(model), "surrogateescape"))


def _recoded(path: Path, model: Model, stations: list[str]) -> bytes | None:
    """A text file's content, if the engine would misread it as it is."""
    with path.open("rb") as file:
        head = file.read(4_096)
    if (
        not marked_encoding(head)
        and all(map(str.isascii, stations))
        and (b"\n" in head or b"\r" not in head)
    ):
        return None
    text = _text_of(path)
    with suppress(UnicodeEncodeError):
        return text.encode(engine_encoding(model), "surrogateescape")
    return text.encode(engine_encoding(model), "replace")


def _link(path: Path, link: Path) -> None:
    """Windows grants symbolic links only to some users, and hard links only within a drive."""
    for make in (os.symlink, os.link):
        with suppress(OSError):
            return make(path.absolute(), link)
    shutil.copyfile(path, link)


def write_copy(model: Model, edits: Edits, target: Path) -> None:
    """The model with `edits`, and otherwise only its paths changed to suit `target`."""
    is_moved = target.parent.resolve() != model.path.parent.resolve()

    def led_back(cell: Cell) -> str | None:
        if not is_moved or PureWindowsPath(cell.text).anchor:
            return None
        return f'"{_path_from(target.parent, model.linked(cell), model.encoding)}"'

    paths = moved_paths(model, led_back, f"{target.stem}-")
    text = "".join(replace_cells(model.lines, paths | edits.cells))
    if edits.lines:
        end = "\r\n" if "\r\n" in text else "\n"
        text = end.join([text.rstrip("\x1a"), *edits.lines, ""])
    with atomic_write(target) as file:
        file.write(text.encode(model.encoding, "surrogateescape"))


def _path_from(folder: Path, path: Path, encoding: str) -> str:
    """A file whose path the engine could not follow is copied to `folder`."""
    text = path_from(folder, path)
    way = text.removesuffix(path.name)
    if ";" not in way and len(text) < 200 and (way.isascii() or encoding == "utf-8"):
        return text
    copy = folder / path.name
    if copy.exists() and not filecmp.cmp(path, copy, shallow=False):
        raise ValueError(f"{path} must be copied to {copy}, which exists. Use another folder.")
    with atomic_write(copy) as file, path.open("rb") as source:
        shutil.copyfileobj(source, file)
    return path.name
