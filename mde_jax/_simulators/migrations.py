"""What keeps campaigns of earlier format versions working. See docs/running.md."""

from collections.abc import Sequence

from .._base import warn
from .._runs import listed
from .folder import Folder, Manifest
from .forcing import key_of


def keep_undated_runs(
    folder: Folder, manifest: Manifest, names: Sequence[str], keys: list[str | None]
) -> list[str | None]:
    """Up to version 2 a dated forcing was run at the model's start. Such a run keeps its name."""
    known, kept, old = dict(zip(manifest.run_names, manifest.forcings, strict=True)), [], []
    for name, key in zip(names, keys, strict=True):
        stored = known.get(name)
        if key and stored and stored != key:
            undated = folder.forcing(key)._replace(is_moved=False)
            if key_of(undated) == stored and folder.forcing(stored).origin:
                key = stored
                old.append(name)
        kept.append(key)
    if old:
        warn(
            f"The runs {listed(old)} are from an earlier release, which simulated a forcing from "
            "the model's own start. To run it at its dates, use a new folder."
        )
    return kept
