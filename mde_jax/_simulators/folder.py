"""The campaign folder, a format that every later release must open. See docs/running.md."""

import json
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import filelock

from .._base import atomic_write
from .series import SERIES, Series

FORMAT, VERSION = "mde-jax campaign", 1
_MANIFEST, _RECORD, _LOCK = "campaign.json", "record.json", "campaign.lock"


@dataclass
class Manifest:
    job: dict[str, str] = field(default_factory=dict)
    param_names: list[str] = field(default_factory=list)
    run_names: list[str] = field(default_factory=list)
    params: list[list[float]] = field(default_factory=list)
    times: list[float] | None = None


@dataclass(frozen=True)
class Record:
    failure: str | None
    attempt: str
    seconds: float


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
            content = json.loads(file.read_bytes())
            kind, version = content.pop("format"), content.pop("version")
            newer = kind == FORMAT and version > VERSION
            if not newer:
                manifest = Manifest(**content)
                widths = [len(list(map(float, row))) for row in manifest.params]
                if kind != FORMAT or widths != [len(manifest.param_names)] * len(
                    manifest.run_names
                ):
                    raise ValueError("its parts do not fit together")
                return manifest
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise ValueError(
                f"{file} is damaged ({error}). Restore it, or use a new folder."
            ) from None
        raise ValueError(
            f"{self.path} is a campaign of format version {version}, and this release reads up "
            f"to version {VERSION}. Upgrade mde-jax."
        )

    def _require_unused(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file. Give a folder for the campaign.")
        if (self.path / "runs").exists():
            raise ValueError(
                f"{self.path} has `runs` in it but no {_MANIFEST}. Give a new folder for the "
                "campaign, or restore that file."
            )

    def save_manifest(self, manifest: Manifest) -> None:
        _write_json(self.path / _MANIFEST, {"format": FORMAT, "version": VERSION, **vars(manifest)})

    def record(self, index: int) -> Record | None:
        file = self.run(index) / _RECORD
        try:
            return Record(**json.loads(file.read_bytes()))
        except FileNotFoundError:
            return None
        except (ValueError, TypeError):
            raise _damaged(file) from None

    def series(self, index: int) -> Series:
        file = self.run(index) / SERIES
        try:
            return Series.load(file)
        except (ValueError, KeyError, EOFError, FileNotFoundError, zipfile.BadZipFile):
            raise _damaged(file) from None

    def save_run(self, index: int, record: Record, series: Series | None) -> None:
        if series is not None:
            series.save(self.run(index) / SERIES)
        _write_json(self.run(index) / _RECORD, asdict(record))  # last: it marks the run as done

    def forget(self, index: int) -> None:
        # The record goes first, so that a kill leaves a run to do and never a damaged one.
        (self.run(index) / _RECORD).unlink(missing_ok=True)
        shutil.rmtree(self.run(index), ignore_errors=True)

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


def _write_json(path: Path, content: dict[str, Any]) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps(content, indent=1).encode() + b"\n")


def _damaged(file: Path) -> ValueError:
    return ValueError(f"{file} is damaged. Delete the folder {file.parent} to repeat that run.")
