"""The stages of dvc.yaml, and which of their results hold for the present params and code."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError

from pipeline.config.load import flatten, load_params, read_yaml
from pipeline.core import files
from pipeline.core.errors import TesseraError
from pipeline.tracking.journal import FINISHED, Journal

CODE_STAGE = "fingerprint_code"
CODE_VERSION = 1


def code_file(stage: str) -> str:
    """The file, written by CODE_STAGE, that changes whenever the stage's code does."""
    return f"outputs/{CODE_STAGE}/{stage}.json"


@dataclass(frozen=True)
class StageResult:
    output: str
    results: dict[str, Any]
    record: str | None


def read_stages(path: Path) -> dict[str, Any]:
    """With the C parser: these files are long, and every stage reads them."""
    try:
        return dict(YAML(typ="safe").load(path)["stages"])
    except (YAMLError, KeyError, TypeError):  # DVC reports a damaged file, and better
        return {}


class StageGraph:
    def __init__(self, root: Path) -> None:
        self.root, self._journal = root, Journal(root)
        self.stages: dict[str, Any] = read_stages(root / "dvc.yaml")
        self.params = flatten(load_params(root / "params.yaml").model_dump(mode="json"))

    def parents(self, stage: str) -> list[str]:
        paths = self.stages[stage].get("deps", [])
        names = [path.split("/")[1] for path in paths if path.startswith("outputs/")]
        return [name for name in dict.fromkeys(names) if name in self.stages and name != CODE_STAGE]

    def lineage(self, stages: Iterable[str]) -> list[str]:
        """These stages and all that they need, parents first."""
        order: dict[str, None] = {}

        def visit(stage: str) -> None:
            if stage not in order:
                for parent in self.parents(stage):
                    visit(parent)
                order[stage] = None

        for stage in stages:
            visit(stage)
        return list(order)

    def code(self, stages: Iterable[str]) -> dict[str, str]:
        """The stages' code files, each with its digest, as DVC last had them fingerprinted."""
        paths = [self.root / code_file(stage) for stage in stages]
        found = [files.read_versioned(p, "code", CODE_VERSION) for p in paths if p.is_file()]
        return {path: digest for content in found for path, digest in content["files"].items()}

    def _declared(self, stage: str, values: Mapping[str, Any]) -> dict[str, Any]:
        declared = self.stages[stage].get("params", [])
        return {
            name: value
            for name, value in values.items()
            if any(isinstance(key, dict) or f"{name}.".startswith(f"{key}.") for key in declared)
        }

    def key(self, stage: str, inputs: Mapping[str, str | None]) -> str:
        values = self._declared(stage, self.params)
        return files.fingerprint([stage, values, self.code([stage]), dict(inputs)])

    def output(self, stage: str) -> str | None:
        """The fingerprint of the stage's output, if a finished one is in the workspace."""
        try:
            return files.read_json(self.root / "outputs" / stage / "manifest.json")["fingerprint"]
        except TesseraError:
            return None

    def present_key(self, stage: str) -> str:
        return self.key(stage, {parent: self.output(parent) for parent in self.parents(stage)})

    def _present_outcome(self, stage: str) -> StageResult | None:
        """What the workspace holds, and the run that made it, if the journal knows of one."""
        output = self.output(stage)
        if output is None:
            return None
        path = self.root / "metrics" / f"{stage}.json"
        results = files.read_json(path) if path.exists() else {}
        key = self.present_key(stage)
        makers = [run for run in self._journal.records(stage) if run.header.output == output]
        # One of another key made the same bytes, as when `tessera upgrade` has adopted them.
        makers.sort(key=lambda record: record.header.key != key)
        return StageResult(output, results, makers[0].id if makers else None)

    def present_outcomes(self, stages: Iterable[str]) -> dict[str, StageResult]:
        """Of these stages and all that they need."""
        return {s: outcome for s in self.lineage(stages) if (outcome := self._present_outcome(s))}

    def coming_outcome(self, stage: str, known: Mapping[str, StageResult]) -> StageResult | None:
        """What DVC will keep, or restore from its cache, for a stage it has not reached yet.

        No code of ours runs when it does either, so after `dvc repro STAGE` it is too late to look.
        """
        if not all(parent in known for parent in self.parents(stage)):
            return None
        key = self.key(stage, {parent: known[parent].output for parent in self.parents(stage)})
        if key == self.present_key(stage) and self._is_locked_as_it_stands(stage):
            return self._present_outcome(stage)
        for record in self._journal.records(stage):
            header = record.header
            if header.key == key and header.status == FINISHED and header.output:
                return StageResult(header.output, header.results, record.id)
        return None

    @cached_property
    def _lock(self) -> dict[str, Any]:
        path = self.root / "dvc.lock"
        return read_stages(path) if path.exists() else {}

    def _is_locked_as_it_stands(self, stage: str) -> bool:
        if stage not in self._lock:
            return False
        written = self._declared(stage, flatten(read_yaml(self.root / "params.yaml")))
        locked = flatten(self._lock[stage].get("params", {}).get("params.yaml", {}))
        code = self.root / code_file(stage)
        md5 = hashlib.md5(code.read_bytes() if code.is_file() else b"", usedforsecurity=False)
        current = {code_file(stage): md5.hexdigest()} | {
            out["path"]: out.get("md5")
            for parent in self.parents(stage)
            for out in self._lock.get(parent, {}).get("outs", [])
        }
        return written == locked and all(
            current.get(dependency["path"], dependency.get("md5")) == dependency.get("md5")
            for dependency in self._lock[stage].get("deps", [])
        )
