"""Find the `pipeline` package without claiming its name, which may be one of the user's own.

A wheel carries it inside `tessera`, among the files that a new project starts from.
"""

import builtins
import importlib
import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

PACKAGE = Path(__file__).resolve().parent
PRIVATE_NAME = "tessera._pipeline"
# Where the Python API and the error class are: in this layout, and in projects of release 0.1.
LAYOUTS = (("api.model", "core.errors"), ("sampling.model", "errors"))


def template_root() -> Path:
    """The folder with this release's pipeline/, stages/, params.yaml and so on."""
    packaged = PACKAGE / "project_files"
    return packaged if packaged.is_dir() else PACKAGE.parent


def layout_of(folder: Path) -> tuple[str, str] | None:
    """None unless `folder` is a copy of Tessera's pipeline/."""
    for layout in LAYOUTS:
        if all((folder / f"{name.replace('.', '/')}.py").is_file() for name in layout):
            return layout
    return None


def public_name(name: str) -> Any:
    """From the project's own copy if `import pipeline` gives one, since it may have been edited."""
    package, layout = "pipeline", next(filter(None, map(layout_of, _pipeline_folders())), None)
    if layout is None:
        package, layout = PRIVATE_NAME, LAYOUTS[0]
        if _PrivateFinder not in sys.meta_path:
            sys.meta_path.insert(0, _PrivateFinder)
    return getattr(importlib.import_module(f"{package}.{layout[name == 'TesseraError']}"), name)


def _pipeline_folders() -> list[Path]:
    """Looked up without importing, which would run a user's script of that name."""
    if "pipeline" in sys.modules:
        return [Path(folder) for folder in getattr(sys.modules["pipeline"], "__path__", ())]
    spec = importlib.util.find_spec("pipeline")
    return [Path(folder) for folder in (spec and spec.submodule_search_locations) or ()]


def _import_privately(
    name: str, scope: Any = None, local: Any = None, fromlist: Any = (), level: int = 0
) -> ModuleType:
    if level or name.partition(".")[0] != "pipeline":
        return builtins.__import__(name, scope, local, fromlist, level)
    private = PRIVATE_NAME + name.removeprefix("pipeline")
    module = builtins.__import__(private, scope, local, fromlist)
    return module if fromlist else sys.modules[PRIVATE_NAME]


class _PrivateLoader(SourceFileLoader):
    """In the modules that it loads, and in no others, `pipeline` means PRIVATE_NAME."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": _import_privately}
        super().exec_module(module)


class _PrivateFinder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name == PRIVATE_NAME:
            file = template_root() / "pipeline" / "__init__.py"
            spec = importlib.util.spec_from_file_location(name, file)
        elif name.startswith(f"{PRIVATE_NAME}."):
            spec = PathFinder.find_spec(name, path)
        else:
            return None
        if spec and spec.origin:
            spec.loader = _PrivateLoader(name, spec.origin)
        return spec
