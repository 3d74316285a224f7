"""Putting a model in another folder, so that it still finds the files that it names."""

import filecmp
import os
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path, PureWindowsPath

from ..._base import atomic_write
from ..template import decode
from .model import Cell, Model, replace_cells


def engine_encoding(model: Model) -> str:
    """The engine compares bytes, and reads neither UTF-16 nor a byte-order mark."""
    return "cp1252" if model.encoding == "cp1252" else "utf-8"


def place_for_run(model: Model, work: Path) -> list[str]:
    """Puts the linked files in `work`, and returns the lines that name them there.

    They get plain names: the engine cuts a path at a semicolon, limits its length, and takes it
    as bytes of the system's code page.
    """
    changes, names = {}, {}
    stations = [row[6].text for row in model.rows("RAINGAGES") if len(row) > 6]
    binary = {row[0].line for row in model.rows("FILES")}  # hot starts and the like
    for cell, is_read in model.files():
        if not is_read:  # so that runs write only to their own folder
            changes[cell] = f'"{PureWindowsPath(cell.text).name}"'
            continue
        path = model.linked(cell)
        if path not in names:
            names[path] = f"linked{len(names) + 1}.dat"
            text = None if cell.line in binary else _recoded(path, model, stations)
            if text is None:
                _link(path, work / names[path])
            else:
                (work / names[path]).write_bytes(text)
        changes[cell] = names[path]
    return replace_cells(model.lines, changes)


def write_for_run(model: Model, lines: Iterable[str], work: Path) -> None:
    text = "".join(line.strip("\ufeff\x1a\r\n") + "\n" for line in lines if line != "\ufeff")
    (work / "model.inp").write_bytes(text.encode(engine_encoding(model), "surrogateescape"))


def _recoded(path: Path, model: Model, stations: list[str]) -> bytes | None:
    """A text file's content, if the engine would misread it as it is."""
    with path.open("rb") as file:
        head = file.read(4_096)
    is_marked = head.startswith((b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")) or b"\0" in head[:2]
    if not is_marked and all(map(str.isascii, stations)) and (b"\n" in head or b"\r" not in head):
        return None
    text = decode(path.read_bytes(), str(path), "cp1252")[0].lstrip("\ufeff")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    with suppress(UnicodeEncodeError):
        return text.encode(engine_encoding(model), "surrogateescape")
    return text.encode(engine_encoding(model), "replace")


def _link(path: Path, link: Path) -> None:
    """Windows grants symbolic links only to some users, and hard links only within a drive."""
    for make in (os.symlink, os.link):
        with suppress(OSError):
            return make(path.absolute(), link)
    shutil.copyfile(path, link)


def write_copy(model: Model, changes: Mapping[Cell, str], target: Path) -> None:
    """The model with `changes`, and otherwise only its relative paths led back from `target`."""
    is_moved = target.parent.resolve() != model.path.parent.resolve()
    paths = {
        cell: f'"{_path_from(target.parent, model.linked(cell), model.encoding)}"'
        for cell, is_read in model.files()
        if is_read and is_moved and not PureWindowsPath(cell.text).anchor
    }
    text = "".join(replace_cells(model.lines, {**changes, **paths}))
    with atomic_write(target) as file:
        file.write(text.encode(model.encoding, "surrogateescape"))


def _path_from(folder: Path, path: Path, encoding: str) -> str:
    """A file whose path the engine could not follow is copied to `folder`."""
    try:
        text = Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        text = path.resolve().as_posix()
    way = text.removesuffix(path.name)
    if ";" not in way and len(text) < 200 and (way.isascii() or encoding == "utf-8"):
        return text
    copy = folder / path.name
    if copy.exists() and not filecmp.cmp(path, copy, shallow=False):
        raise ValueError(f"{path} must be copied to {copy}, which exists. Use another folder.")
    with atomic_write(copy) as file, path.open("rb") as source:
        shutil.copyfileobj(source, file)
    return path.name
