"""TOML files, however an editor saved them."""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._base import require_at_most
from .table import MAX_TABLE_BYTES
from .text import decode_text


def read_toml(path: Path) -> dict[str, Any]:
    require_at_most(path.stat().st_size, MAX_TABLE_BYTES, f"bytes in {path}", "Check the path.")
    try:
        text = decode_text(path, None)[0].lstrip("\ufeff").rstrip("\x1a")
    except ValueError:
        raise ValueError(f"{path} is damaged or not text. Save it again as UTF-8.") from None
    try:
        return tomllib.loads(re.sub(r"\r\n?", "\n", text))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, numbers a decimal "
            "point, paths forward slashes, and spaces must not be no-break spaces."
        ) from None


def toml_value(value: Any) -> str:
    """Text, numbers, lists of those, and tables."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(toml_line(*item) for item in value.items())} }}"
    return json.dumps(value, ensure_ascii=False)


def toml_line(key: str, value: Any) -> str:
    is_bare = re.fullmatch(r"[A-Za-z0-9_-]+", key)
    return f"{key if is_bare else toml_value(key)} = {toml_value(value)}"
