"""Names and values cut to MLflow's limits, so that an odd one never aborts logging."""

import json
import re
from collections.abc import Mapping
from typing import Any

from pipeline.core.files import fingerprint

LONGEST_KEY = 250
LONGEST_VALUE = 6000
LONGEST_FILE_NAME = 60


def _made_safe(name: str, safe: str, longest: int) -> str:
    """A changed name ends in a digest of the original, so that two never become one."""
    if safe == name and len(name) <= longest:
        return name
    return f"{safe[: longest - 7]}-{fingerprint(name)[:6]}"


def safe_key(key: str) -> str:
    parts = [re.sub(r"[^\w.\- ]|^\.+|^$", "_", part) for part in key.split("/")]
    return _made_safe(key, "/".join(parts), LONGEST_KEY)


def safe_file_name(name: str) -> str:
    return _made_safe(name, re.sub(r"[^\w.\- ]|^\.+|^$", "_", name), LONGEST_FILE_NAME)


def safe_text(value: Any, longest: int = LONGEST_VALUE) -> str:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    text = text.encode(errors="backslashreplace").decode().replace("\0", "")
    return text if len(text) <= longest else text[: longest - 1] + "…"


def numbers(results: Any, prefix: str = "") -> dict[str, float]:
    """The numbers in nested results, named by their path: {"a": {"b": 1}} gives `a/b`."""
    if isinstance(results, int | float):
        return {prefix: float(results)}
    if isinstance(results, list):
        results = dict(enumerate(results))
    if not isinstance(results, Mapping):
        return {}
    return {
        name: number
        for key, value in results.items()
        for name, number in numbers(value, f"{prefix}/{key}" if prefix else str(key)).items()
    }
