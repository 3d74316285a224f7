"""Saving and loading: one ZIP file of named .npy arrays and versioned JSON, with no pickle."""

import dataclasses
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import __version__
from .._base import MAX_WORKING_BYTES, atomic_write, require_at_most
from .._emulator import (
    Emulator,
    cast,
    for_program,
    in_float64,
    own_error,
    probe,
    require_small_rounding,
)
from .._interface import part_of, with_part
from .._mechanistic import Noise, PriorMean, with_code
from .._priors import (
    AbstractPrior,
    Coupling,
    Matern,
    ODEPrior,
    constants_of,
    with_constants,
    with_substeps,
)
from .migrations import upgraded
from .schema import NotBuiltInError, decode, encode

_FORMAT = "mde-jax emulator"
_VERSION = 4
_HEADER = "emulator.json"


def _built_in(part: Any) -> bool:
    try:
        encode(part, "", {})
    except NotBuiltInError:
        return False
    return True


def _changed(emulator: Emulator, kind: type, change: Callable[[Any], Any]) -> Emulator:
    method = with_part(emulator._predictor.method, kind, change)
    predictor = dataclasses.replace(emulator._predictor, method=method)
    return dataclasses.replace(emulator, _predictor=predictor)


def _with_prior(emulator: Emulator, prior: AbstractPrior | None) -> Emulator:
    return _changed(emulator, PriorMean, lambda system: dataclasses.replace(system, prior=prior))


def _with_coupling(emulator: Emulator, kind: Coupling) -> Emulator:
    """`kind` in place of each coupling, at that coupling's length scales."""
    if emulator.coupling is None:
        raise ValueError("The emulator has no coupling.")

    def like(old: Coupling | None) -> Coupling | None:
        return old and eqx.tree_at(lambda each: each.length_scales, kind, old.length_scales)

    def change(noise: Noise) -> Noise:
        couplings = {name: like(getattr(noise, name)) for name in ("coupling", "output_coupling")}
        return dataclasses.replace(noise, **couplings)

    return _changed(emulator, Noise, change)


@in_float64
def save(emulator: Emulator, path: str | os.PathLike[str]) -> None:
    """Write an emulator, with its runs, to one file.

    Args:
        emulator: from `fit`, `condition` or `load`.
        path: the file, by custom ending in `.mde`. It is replaced whole or not at all.

    Returns:
        None.

    Example:
        >>> untuned = mde.condition(runs, mde.LinearPrior(-0.3, 0.0, 0.3, 1.0))
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "model.mde")
        ...     mde.save(untuned, path)
        ...     path.exists()
        True
    """
    if not isinstance(emulator, Emulator):
        raise TypeError(f"Call save(emulator, path); the first argument was {emulator!r}.")
    emulator = eqx.tree_at(lambda e: e.runs, emulator, jax.device_get(emulator.runs))
    content: dict[str, Any] = {
        "probes": probe(emulator.runs, emulator._predictor),
        "error": own_error(emulator.runs, emulator._predictor),
    }
    prior, own = emulator.prior, {}
    if not _built_in(emulator.coupling):
        own["coupling"] = type(emulator.coupling).__name__
    if not _built_in(prior):
        own["prior"] = type(prior).__name__
        content["constants"] = tuple(each.value for each in constants_of(prior))
        content["substeps"] = prior.substeps if isinstance(prior, ODEPrior) else None
    if own:
        content["forced_probes"] = probe(emulator.runs, emulator._predictor, other_forcing=True)
    emulator = _with_coupling(emulator, Matern()) if "coupling" in own else emulator
    content["emulator"] = _with_prior(emulator, None) if "prior" in own else emulator

    arrays: dict[str, np.ndarray] = {}
    header = {"format": _FORMAT, "version": _VERSION, "written_by": __version__, "own": own}
    header["content"] = {name: encode(part, name, arrays) for name, part in content.items()}
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, str], dict[str, Any]]:
    """The names of the user's own parts, and the content."""
    with open(path, "rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            size = sum(member.file_size for member in archive.infolist())
            require_at_most(size, MAX_WORKING_BYTES, "bytes", "")
            header = json.loads(archive.read(_HEADER))
            if header["format"] != _FORMAT:
                raise KeyError(_FORMAT)
            if header["version"] <= _VERSION:
                names = [name for name in archive.namelist() if name != _HEADER]
                arrays = {name.removesuffix(".npy"): _array(archive, name) for name in names}
                records = upgraded(header["content"], arrays, header["version"])
                content = {
                    name: decode(part, arrays, on_host=name != "constants")
                    for name, part in records.items()
                }
                if not isinstance(content["emulator"], Emulator):
                    raise KeyError("emulator")
                content["emulator"] = dataclasses.replace(content["emulator"])  # finds its support
                return dict(header["own"]), content
        except (
            zipfile.BadZipFile,
            zlib.error,
            AttributeError,
            EOFError,
            KeyError,
            MemoryError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise ValueError(
                f"{path} is cut off, damaged or not an emulator ({type(error).__name__}: {error}). "
                "Copy or save it again."
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, from a newer mde-jax; this one reads up "
        f"to version {_VERSION}. Upgrade mde-jax."
    )


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # reading to the end also checks the CRC
            raise ValueError(f"{name} is longer than its shape")
    return array


def load(
    path: str | os.PathLike[str],
    prior: AbstractPrior | None = None,
    *,
    coupling: Coupling | None = None,
) -> Emulator:
    """Read an emulator that this release or an earlier one has saved.

    A file holds no code, so a prior or coupling of your own must be passed again, as you first
    passed it. Its tuned constants come from the file, and a different one is refused.

    Args:
        path: the file.
        prior: your own prior, if the emulator was made with one.
        coupling: your own coupling, if the emulator was made with one.

    Returns:
        The emulator. With float64 off it comes in float32, if that is exact enough.

    Example:
        >>> untuned = mde.condition(runs, mde.LinearPrior(-0.3, 0.0, 0.3, 1.0))
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "model.mde")
        ...     mde.save(untuned, path)
        ...     mde.load(path)
        Emulator(12 runs, 2 parameters, 30 steps)
    """
    with jax.enable_x64(True):
        exact, content = _load(path, prior, coupling)
    emulator = for_program(exact)
    if emulator is not exact:
        require_small_rounding(
            emulator.runs, emulator._predictor, content["probes"], content["error"]
        )
    return emulator


def _load(
    path: str | os.PathLike[str], prior: AbstractPrior | None, coupling: Coupling | None
) -> tuple[Emulator, dict[str, Any]]:
    own, content = _read(path)
    emulator: Emulator = content["emulator"]
    given = {"prior": prior, "coupling": coupling}
    for name, kind in own.items():
        if given.get(name) is None:
            raise ValueError(
                f"{path} was made with a {name} of your own ({kind}), and a file holds no code. "
                f"Pass it: load(path, {name}=...)."
            )
    dtype = emulator._predictor.inputs.steps.dtype
    # A prior that was built in a float32 program is the same but for rounding.
    is_rounded = any(getattr(x, "dtype", None) == np.float32 for x in jax.tree.leaves(given))
    if names := " or ".join(f"`{name}`" for name, part in given.items() if part is not None):
        different = ValueError(
            f"{names} is not the one that {path} was made with: the emulator gives other results "
            "with it. Pass the original, or fit again."
        )
        try:
            expected = (
                content["forced_probes"]
                if own
                else probe(emulator.runs, emulator._predictor, other_forcing=True)
            )
            emulator = _with_own(emulator, content, *cast((prior, coupling), dtype))
            gap = np.sqrt(
                (
                    (probe(emulator.runs, emulator._predictor, other_forcing=True) - expected) ** 2
                ).mean(axis=(0, 1))
            )
        except (AssertionError, FloatingPointError, IndexError, TypeError, ValueError) as error:
            raise different from error
        exact = dtype == np.float64 and not is_rounded
        slack = content["error"] * (1e-3 if exact else 1) + 1e-12 * abs(expected).max(axis=(0, 1))
        if not (gap <= slack).all():
            raise different
    return emulator, content


def _with_own(
    emulator: Emulator,
    content: dict[str, Any],
    prior: AbstractPrior | None,
    coupling: Coupling | None,
) -> Emulator:
    if prior is not None:
        if part_of(emulator._predictor.method, PriorMean) is None:
            raise ValueError("The emulator has no prior.")
        stored = content.get("constants", [each.value for each in constants_of(emulator.prior)])
        pairs = zip(stored, constants_of(prior), strict=True)
        prior = with_constants(prior, [jnp.reshape(value, old.value.shape) for value, old in pairs])
        if isinstance(prior, ODEPrior):
            substeps = content.get("substeps") or getattr(emulator.prior, "substeps", 1)
            prior = with_substeps(prior, substeps)
        emulator = _with_prior(emulator, prior)
    emulator = emulator if coupling is None else _with_coupling(emulator, coupling)
    assert emulator.prior is not None
    inputs = with_code(emulator._predictor.inputs, emulator.prior, emulator.coupling)
    return eqx.tree_at(lambda each: each._predictor.inputs, emulator, inputs)
