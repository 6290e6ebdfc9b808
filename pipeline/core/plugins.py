"""Folders in which each file is one choice of a param, so that a new idea is one new file.

Call `plugin` from the folder's `__init__.py`: all of its files then count as the callers' code.
"""

import importlib
from pathlib import Path
from types import ModuleType

from pipeline.core.errors import TesseraError


def check_plugin(package: str, name: str) -> str:
    """Imports nothing, so that a param's validator can call it. Raises ValueError."""
    folder = package.rpartition("pipeline.")[2].replace(".", "/")
    known = sorted(path.stem for path in Path(__file__).parents[1].glob(f"{folder}/[!_.]*.py"))
    if name not in known:
        raise ValueError(
            f"there is no file `{name}.py` in pipeline/{folder}/. "
            f"Write it, or choose one of {', '.join(known)}."
        )
    return name


def plugin(package: str, name: str, key: str) -> ModuleType:
    """The module `name` of `package`, as chosen by the param `key`."""
    try:
        check_plugin(package, name)
    except ValueError as error:
        raise TesseraError(f"{key}: {error}") from None
    return importlib.import_module(f"{package}.{name}")
