"""Read params.yaml into typed sections, or say which key is wrong and how to mend it."""

import copy
import importlib
from collections.abc import Mapping
from functools import cache, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from pydantic import ValidationError
from ruamel.yaml import YAML, YAMLError

from pipeline.config.base import UnknownKey
from pipeline.core.errors import TesseraError

if TYPE_CHECKING:
    from pipeline.config.schema import Params


@cache
def _schema() -> "type[Params]":
    # By name, so that a stage depends on the sections it reads and not on those it only checks.
    return cast("type[Params]", importlib.import_module(".schema", __package__).Params)


@lru_cache(maxsize=16)
def _parse(text: str) -> Any:
    return YAML(typ="safe", pure=True).load(text)


def read_yaml(path: Path) -> dict[str, Any]:
    """YAML 1.2, as DVC reads it: `1e-6` is a number."""
    try:
        content = copy.deepcopy(_parse(path.read_text(encoding="utf-8-sig")))
    except FileNotFoundError:
        raise TesseraError(
            f"there is no {path.name} in {path.parent.resolve()}. "
            "Run this in a project's folder, or make one with `tessera init DIR`."
        ) from None
    except UnicodeDecodeError:
        raise TesseraError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or error
        raise TesseraError(f"{path}{place}: not valid YAML: {problem}") from None
    if not isinstance(content, dict):
        raise TesseraError(f"{path} must hold `key: value` lines.")
    return content


def overlay(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Merge nested keys. An empty mapping, like any other value, replaces what was there."""
    merged = dict(base)
    for key, value in changes.items():
        nested = value and isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = overlay(base[key], value) if nested else value
    return merged


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        if value and isinstance(value, Mapping):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def parse_params(content: Mapping[str, Any], origin: str = "params.yaml") -> "Params":
    try:
        return _schema().model_validate(dict(content))
    except ValidationError as error:
        problems = dict.fromkeys(_describe(problem) for problem in error.errors())
        raise TesseraError("\n".join(f"{origin}: {problem}" for problem in problems)) from None


def load_params(path: Path = Path("params.yaml")) -> "Params":
    return parse_params(read_yaml(path), str(path))


def _describe(problem: Mapping[str, Any]) -> str:
    keys = [str(part) for part in problem["loc"]]
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, UnknownKey):
        keys.append(cause.key)
    if cause is not None:
        message = str(cause)
    elif problem["type"] == "missing":
        message = "this key is required. Add it."
    else:
        message = f"{problem['msg'].replace('Input should', 'must')}, not {problem['input']!r}"
    return f"{'.'.join(keys)}: {message}" if keys else message
