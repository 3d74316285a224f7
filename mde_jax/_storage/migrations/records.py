"""Building and rewriting the JSON tree of a stored emulator."""

from collections.abc import Callable
from typing import Any

import numpy as np

Fields = dict[str, Any]
Arrays = dict[str, np.ndarray]


def record(tag: str, /, **fields: Any) -> Fields:
    return {"module": tag, "fields": fields}


def stored(array: np.ndarray, arrays: Arrays) -> Fields:
    name = f"migrated.{len(arrays)}"
    arrays[name] = array
    return {"array": name}


def rewritten(node: Any, change: Callable[[str, Fields], Fields | None]) -> Any:
    """From the leaves up, each record as `change(tag, fields)` has it, unless that is None."""
    if isinstance(node, list):
        return [rewritten(item, change) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: rewritten(item, change) for key, item in node.items()}
    if isinstance(node.get("module"), str):
        return change(node["module"], node["fields"]) or node
    return node
