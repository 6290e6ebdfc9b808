"""Put the vendored copy of pipeline/ into the wheel. See tessera/library.py."""

import runpy
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Vendor(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version != "editable":  # there, a copy would not follow edits
            folder = runpy.run_path(f"{self.root}/tessera/library.py")["vendor"]()
            build_data["force_include"][folder] = "tessera"
