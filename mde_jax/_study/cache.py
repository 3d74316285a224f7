"""A study's folder, and its record of which steps are finished for which inputs."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from .. import __version__
from .._base import atomic_write, warn
from .logger import Logger

_FILE, _LOCK = "steps.json", "study.lock"


class _Step(msgspec.Struct):
    key: str
    files: list[str]
    warnings: list[str]


class _Record(msgspec.Struct):
    steps: dict[str, _Step] = {}
    campaigns: dict[str, str] = {}  # the folder of runs for each state of the job, the latest last
    failed: int = 0


def digest(*parts: Any) -> str:
    """Of values, arrays and settings; a `Path` stands for its file's content."""

    def plain(part: Any) -> Any:
        if isinstance(part, Path):
            with part.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        if isinstance(part, np.ndarray):
            return part.shape, hashlib.sha256(part.astype(float).tobytes()).hexdigest()
        if isinstance(part, msgspec.Struct):
            return plain(msgspec.structs.asdict(part))
        if isinstance(part, Mapping):
            return plain(list(part.items()))
        if dataclasses.is_dataclass(part):
            return plain(vars(part))
        return [plain(each) for each in part] if isinstance(part, list | tuple) else str(part)

    return hashlib.sha256(repr(plain(parts)).encode()).hexdigest()


@functools.cache
def _package() -> str:
    """Another version may do a step differently, whatever its number says."""
    return digest(__version__, sorted(Path(__file__).parents[1].rglob("*.py")))


class StepCache:
    def __init__(self, folder: Path, logger: Logger, titles: Sequence[str]) -> None:
        self.folder, self._voice, self._titles = folder, logger, titles
        try:
            self.record = msgspec.json.decode((folder / _FILE).read_bytes(), type=_Record)
        except FileNotFoundError:
            self.record = _Record()
        except (msgspec.DecodeError, UnicodeDecodeError):
            warn(f"{folder / _FILE} is damaged, so each step is repeated. Finished runs are kept.")
            self.record = _Record()

    def announce(self, title: str, remark: str = "") -> None:
        number = self._titles.index(title) + 1
        self._voice.say(f"[{number}/{len(self._titles)}] {title}{remark}")

    def step(self, title: str, inputs: Any, work: Callable[[], Sequence[Path]]) -> None:
        """Call `work`, which returns its files, unless it has made them from the same `inputs`."""
        key, old = digest(inputs, _package()), self.record.steps.get(title)
        if old and old.key == key and all((self.folder / name).exists() for name in old.files):
            self.announce(title, ": up to date")
            for message in old.warnings:  # they still hold, and belong in later reports
                warn(message)
            return
        self.announce(title)
        self.forget(title)  # a kill must not leave new files under the old key
        known = len(self._voice.warnings())
        files = work()
        names = [path.relative_to(self.folder).as_posix() for path in files]
        self.record.steps[title] = _Step(key, names, self._voice.warnings()[known:])
        self.save()
        self._voice.wrote(*files)

    def forget(self, title: str) -> None:
        self.record.steps.pop(title, None)
        self.save()

    def save(self) -> None:
        write_text(
            self.folder / _FILE, msgspec.json.format(msgspec.json.encode(self.record)).decode()
        )


def write_text(path: Path, text: str) -> None:
    """A file that has this text already is left alone."""
    if not path.is_file() or path.read_bytes() != text.encode():
        with atomic_write(path) as file:
            file.write(text.encode())


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """The folder, for this process alone. The system drops the lock of a killed one."""
    import filelock

    is_ours = (folder / _LOCK).exists() or (folder / _FILE).exists()
    if (
        folder.exists()
        and not is_ours
        and any(not x.name.startswith(".") for x in folder.iterdir())
    ):
        raise ValueError(f"{folder} holds other files. Set `folder` to a new or empty one.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(folder / _LOCK).acquire(timeout=0)
    except filelock.Timeout:
        raise RuntimeError(
            f"Another study is at work in {folder}. Wait for it, or stop it."
        ) from None
    with held:
        if not (folder / _FILE).exists():
            write_text(folder / _FILE, "{}")
        yield
