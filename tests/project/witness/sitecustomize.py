"""On PYTHONPATH, this notes which of the project's files each stage really imports or opens."""

import atexit
import json
import os
import sys
import traceback
from pathlib import Path

opened = set()


def note_open(event, arguments):
    if event == "open" and isinstance(arguments[0], str | os.PathLike):
        # Fingerprinting reads code without running it.
        callers = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe()))
        path = os.fspath(arguments[0])
        if not any(caller.endswith("runner/fingerprints.py") for caller in callers):
            opened.add(path)


def testify(stage):
    modules = [vars(module).get("__file__") for module in list(sys.modules.values()) if module]
    paths = {os.path.relpath(path) for path in [*opened, *modules] if isinstance(path, str)}
    code = [path for path in paths if path.startswith(("pipeline/", "stages/"))]
    note = {"code": sorted(code), "modules": sorted(sys.modules)}
    (Path(os.environ["WITNESS_FOLDER"]) / f"{stage}.json").write_text(json.dumps(note))


if sys.orig_argv[-1].startswith("stages."):
    sys.addaudithook(note_open)
    atexit.register(testify, sys.orig_argv[-1].removeprefix("stages."))
