"""Files of earlier formats, and what is kept only so that they give the numbers that they gave.

Nothing here subclasses a class in use, and nothing outside knows what is here.
"""

from typing import Any

import numpy as np

from . import format_1, format_1_models, format_3, format_3_models

RETIRED_RECORDS: dict[str, tuple[type, str]] = {
    **format_1_models.RECORDS,
    **format_3_models.RECORDS,
}


def upgraded(content: Any, arrays: dict[str, np.ndarray], version: int) -> Any:
    """The records of a file of `version`, in today's format. New arrays are added to `arrays`."""
    if version not in (1, 3, 4):
        raise ValueError(f"no release wrote format {version}")
    if version == 1:
        content = format_1.upgraded(content, arrays)
    return format_3.upgraded(content, arrays) if version <= 3 else content
