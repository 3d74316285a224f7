"""The campaign folder, a format that every later release must open. See docs/running.md."""

import shutil
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import filelock
import msgspec

from .._base import atomic_write
from .jobs.job import Labels
from .jobs.series import SERIES, Forcing, Series

FORMAT, VERSION = "mde-jax campaign", 3
_MANIFEST, _RECORD, _LOCK = "campaign.json", "record.json", "campaign.lock"

_Stored = TypeVar("_Stored")
_ForcingKey = Annotated[str, msgspec.Meta(pattern="^[0-9a-f]+$")]


class _Header(msgspec.Struct):
    format: Literal["mde-jax campaign"]
    version: int


class Manifest(msgspec.Struct):
    """`run_names`, `params`, `seeds` and `forcings` have an entry for each run."""

    job: dict[str, str] = {}
    param_names: list[str] = []
    run_names: list[str] = []
    params: list[list[float]] = []  # a category is the index of its level
    times: list[float] | None = None
    # Since version 2.
    seeds: list[int | None] = []
    forcings: list[_ForcingKey | None] = []
    own_forcing: _ForcingKey | None = None  # the model's, for runs with no other
    levels: dict[str, list[str]] = {}
    labels: Labels = msgspec.field(default_factory=Labels)
    is_probed: bool = False


class Record(msgspec.Struct, frozen=True):
    failure: str | None
    attempt: str
    seconds: float


def _from_version_1(manifest: Manifest) -> None:
    manifest.seeds = [None] * len(manifest.run_names)
    manifest.forcings = [None] * len(manifest.run_names)
    if any(label.startswith("model ") for label in manifest.job):  # SWMM counts from its start
        manifest.labels = replace(manifest.labels, start=0.0)


class Folder:
    """Runs go by their position in the manifest: their names need not suit a file system."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()

    def run(self, index: int) -> Path:
        return self.path / "runs" / f"{index + 1:05d}"

    def manifest(self) -> Manifest:
        file = self.path / _MANIFEST
        if not file.exists():
            self._require_unused()
            return Manifest()
        try:
            content = file.read_bytes()
            version = msgspec.json.decode(content, type=_Header).version
            manifest = msgspec.json.decode(content, type=Manifest) if version <= VERSION else None
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise ValueError(
                f"{file} is damaged ({error}). Restore it, or use a new folder."
            ) from None
        if manifest is None:
            raise ValueError(
                f"{self.path} is a campaign of format version {version}, and this release reads "
                f"up to version {VERSION}. Upgrade mde-jax."
            )
        if version == 1:
            _from_version_1(manifest)
        lists = manifest.run_names, manifest.params, manifest.seeds, manifest.forcings
        widths = {*map(len, manifest.params), len(manifest.param_names)}
        if len(set(map(len, lists))) > 1 or len(widths) > 1:
            raise ValueError(f"{file} is damaged: its parts do not fit together. Restore it.")
        return manifest

    def _require_unused(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file. Give a folder for the campaign.")
        if (self.path / "runs").exists():
            raise ValueError(
                f"{self.path} has `runs` in it but no {_MANIFEST}. Give a new folder for the "
                "campaign, or restore that file."
            )

    def save_manifest(self, manifest: Manifest) -> None:
        header = {"format": FORMAT, "version": VERSION}
        _write_json(self.path / _MANIFEST, header | msgspec.structs.asdict(manifest))

    def record(self, index: int) -> Record | None:
        file = self.run(index) / _RECORD
        try:
            return msgspec.json.decode(file.read_bytes(), type=Record)
        except FileNotFoundError:
            return None
        except (msgspec.DecodeError, UnicodeDecodeError):
            raise ValueError(f"{file} is damaged. {_repeat(file)}") from None

    def series(self, index: int) -> Series:
        file = self.run(index) / SERIES
        return _load(Series.load, file, _repeat(file))

    def save_run(self, index: int, record: Record, series: Series | None) -> None:
        if series is not None:
            series.save(self.run(index) / SERIES)
        _write_json(self.run(index) / _RECORD, record)  # last: it marks the run as done

    def forcing(self, key: str) -> Forcing:
        mend = "Delete it, and give that forcing again."
        return _load(Forcing.load, self.path / "forcing" / f"{key}.npz", mend)

    def save_forcing(self, key: str, forcing: Forcing) -> None:
        file = self.path / "forcing" / f"{key}.npz"
        file.parent.mkdir(exist_ok=True)
        if not file.exists():
            forcing.save(file)

    def forget(self, index: int) -> None:
        # The record goes first, so that a kill leaves a run to do and never a damaged one.
        (self.run(index) / _RECORD).unlink(missing_ok=True)
        # Moved before it is emptied: a killed runner's supervisor may yet note an ending there,
        # which without its files would pass for a failed run.
        with suppress(OSError):
            self.run(index).rename(self.path / f".forgotten-{uuid.uuid4().hex}")
        for rest in (self.run(index), *self.path.glob(".forgotten-*")):
            shutil.rmtree(rest, ignore_errors=True)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system drops the lock of a killed runner."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            held = filelock.FileLock(self.path / _LOCK).acquire(timeout=0)
        except filelock.Timeout:
            raise RuntimeError(
                f"Another runner is at work in {self.path}. Wait for it or stop it, "
                "or use another folder."
            ) from None
        with held:
            yield

    @contextmanager
    def lease(self) -> Iterator[Path]:
        """A file whose removal stops this runner's runs, on any machine and on a full disk."""
        for stale in self.path.glob(".lease-*"):
            stale.unlink()
        lease = self.path / f".lease-{uuid.uuid4().hex}"
        lease.touch()
        try:
            yield lease
        finally:
            lease.unlink(missing_ok=True)


def _write_json(path: Path, content: Any) -> None:
    with atomic_write(path) as file:
        file.write(msgspec.json.format(msgspec.json.encode(content), indent=1) + b"\n")


def _load(load: Callable[[Path], _Stored], file: Path, mend: str) -> _Stored:
    try:
        return load(file)
    except (ValueError, TypeError, KeyError, EOFError, FileNotFoundError, zipfile.BadZipFile):
        raise ValueError(f"{file} is damaged. {mend}") from None


def _repeat(file: Path) -> str:
    return f"Delete the folder {file.parent} to repeat that run."
