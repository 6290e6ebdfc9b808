"""`python -m pipeline.declarations` makes each stage in dvc.yaml depend on its code's fingerprint.

That is of use only after adding a stage: `dvc repro` follows changed imports by itself.
"""

from pathlib import Path

from pipeline.core.errors import user_errors
from pipeline.runner.declarations import with_fingerprints

if __name__ == "__main__":
    with user_errors():
        path = Path("dvc.yaml")
        text = path.read_text(encoding="utf-8")
        if (declared := with_fingerprints(Path(), text)) != text:
            path.write_text(declared, encoding="utf-8")
