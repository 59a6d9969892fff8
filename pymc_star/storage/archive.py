"""Writing and reading a tree of plain values and arrays."""

import io
import json
import math
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from pymc_star._version import __version__

FORMAT = "pymc_star"
VERSION = 1
_MANIFEST = "manifest.json"


def _split(value: Any, arrays: list[Any]) -> Any:
    """JSON for the tree. Each object has one key, which says what it stands for."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufUMm":
        arrays.append(value)
        return {"array": len(arrays) - 1}
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [_split(item, arrays) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"map": {key: _split(item, arrays) for key, item in value.items()}}
    raise ValueError(
        f"Cannot save {value!r:.80}: a file holds only numbers, text and arrays of them. Convert "
        "it, or use pickle for a copy that only you will open."
    )


def _join(node: Any, archive: zipfile.ZipFile) -> Any:
    match node:
        case {"array": int(number)}:
            return np.load(io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False)
        case {"float": str(text)}:
            return float(text)
        case {"map": dict(items)}:
            return {key: _join(item, archive) for key, item in items.items()}
        case list():
            return [_join(item, archive) for item in node]
    return node


def write_archive(path: str | os.PathLike[str], tree: dict[str, Any]) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    arrays: list[Any] = []
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "content": _split(tree, arrays),
    }
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {os.fspath(path)!r}: its folder does not exist.")
    draft = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with draft.open("xb") as file:
            if target.exists():  # it holds respondents' rows, so keep it as private as it was
                draft.chmod(target.stat().st_mode)
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_MANIFEST, json.dumps(manifest))
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read_archive(path: str | os.PathLike[str]) -> dict[str, Any]:
    name = repr(os.fspath(path))
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = json.loads(archive.read(_MANIFEST))
                if manifest["format"] != FORMAT:
                    raise KeyError("format")
                if manifest["version"] <= VERSION:
                    return dict(_join(manifest["content"], archive))
        except (zipfile.BadZipFile, zlib.error, *DAMAGE) as error:
            raise damaged(path) from error
    raise ValueError(
        f"{name} has format version {manifest['version']}, from a newer pymc_star "
        f"({manifest.get('written_by')}). This one reads up to version {VERSION}: upgrade it."
    )


DAMAGE = (LookupError, TypeError, ValueError, AttributeError, EOFError, OSError, RuntimeError)


def damaged(path: str | os.PathLike[str]) -> ValueError:
    return ValueError(
        f"{os.fspath(path)!r} is truncated, damaged or not a file saved by pymc_star. Copy it "
        "again, or save the result anew."
    )
