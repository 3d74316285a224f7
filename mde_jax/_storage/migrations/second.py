"""Format 2: no added runs, output terms of one amplitude, and plainer error bars."""

from typing import Any

_NEW_FIELDS = {
    **dict.fromkeys(("model", "first_model"), ("added",)),
    **dict.fromkeys(("output_term", "first_term"), ("tilt", "freedom")),
    "design_bars": ("disputed", "crest"),
}


def upgraded(node: Any) -> Any:
    """A tree of records of format 2, in format 3."""
    if isinstance(node, list):
        return [upgraded(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: upgraded(item) for key, item in node.items()}
    if isinstance(tag := node.get("module"), str) and tag in _NEW_FIELDS:
        node["fields"] |= dict.fromkeys(_NEW_FIELDS[tag])
    return node
