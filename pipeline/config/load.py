"""Read params.yaml into typed sections, or say which key is wrong and how to mend it."""

import copy
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from types import UnionType
from typing import Any, get_args

from pydantic import ValidationError
from ruamel.yaml import YAML, YAMLError

from pipeline.config.base import Section, UnknownKey
from pipeline.config.schema import Params
from pipeline.core.errors import TesseraError

Key = tuple[str, ...]


@lru_cache(maxsize=16)
def _parse(text: str) -> Any:
    return YAML(typ="safe", pure=True).load(text)


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        return parse_yaml(path.read_bytes(), path)
    except FileNotFoundError:
        raise TesseraError(
            f"there is no {path.name} in {path.parent.resolve()}. "
            "Run this in a project's folder, or make one with `tessera init DIR`."
        ) from None


def parse_yaml(data: bytes, path: Path | str) -> dict[str, Any]:
    """YAML 1.2, as DVC reads it: `1e-6` is a number."""
    try:
        content = copy.deepcopy(_parse(data.decode("utf-8-sig")))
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


def leaves(tree: Mapping[str, Any], prefix: Key = ()) -> dict[Key, Any]:
    found: dict[Key, Any] = {}
    for name, value in tree.items():
        nested = value and isinstance(value, Mapping)
        found |= leaves(value, (*prefix, name)) if nested else {(*prefix, name): value}
    return found


def flatten(tree: Mapping[str, Any]) -> dict[str, Any]:
    return {".".join(map(str, key)): value for key, value in leaves(tree).items()}


def completed(content: Mapping[str, Any], model: type[Section] = Params) -> dict[str, Any]:
    """With every key that is left out at its default. Nothing is checked."""
    full = model.model_construct().model_dump(mode="json") | dict(content)
    for name, field in model.model_fields.items():
        kind: Any = field.annotation
        kind = get_args(kind)[0] if isinstance(kind, UnionType) else kind
        if isinstance(full.get(name), dict) and isinstance(kind, type(Section)):
            full[name] = completed(full[name], kind)
    return full


def parse_params(content: Mapping[str, Any], origin: str = "params.yaml") -> Params:
    try:
        return Params.model_validate(dict(content))
    except ValidationError as error:
        problems = dict.fromkeys(_describe(problem) for problem in error.errors())
        raise TesseraError("\n".join(f"{origin}: {problem}" for problem in problems)) from None


def load_params(path: Path = Path("params.yaml")) -> Params:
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
