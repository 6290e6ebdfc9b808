"""The other implementations that Tessera is timed against."""

import importlib
import sys
from typing import Any
from unittest.mock import MagicMock

# DALLE-pytorch imports these for features that the benchmarks do not use.
UNUSED = ("taming", "taming.models", "taming.models.vqgan", "pkg_resources", "youtokentome")


def import_dalle_pytorch() -> Any:
    for name in UNUSED:
        sys.modules.setdefault(name, MagicMock())
    return importlib.import_module("dalle_pytorch")
