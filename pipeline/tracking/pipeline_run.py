"""The one row of a pipeline run: all params, and the results of every stage that it asked for."""

import os
from pathlib import Path

from pipeline.core import files
from pipeline.tracking.graph import StageGraph, StageResult
from pipeline.tracking.journal import FINISHED, PIPELINE, RUNNING, Header, Journal, JournalRun
from pipeline.tracking.processes import find_dvc, identify, requested_stages
from pipeline.tracking.provenance import run_name, source_tags

LAST_STAGE = "record_run"
DATA_STAGE = "filter_pairs"
REPORT_STAGE = "report"


class PipelineRun:
    """Each stage's process joins the row that the stages before it opened."""

    def __init__(self, root: Path, journal: Journal, graph: StageGraph) -> None:
        self._root, self._journal, self._graph = root, journal, graph
        dvc = find_dvc()
        self._owner = dvc[0] if dvc else identify()
        self._sees_dvc = dvc is not None
        self._targets = requested_stages(dvc[1], graph.stages) if dvc else None
        self.record = self._join()

    def _join(self) -> JournalRun:
        code = self._graph.code(self._graph.stages)
        key = files.fingerprint([self._graph.params, code, os.environ.get("DVC_EXP_NAME")])
        for record in self._journal.records(PIPELINE):
            if self._sees_dvc and record.header.owner == self._owner:
                return self._reopen(record)
            # A stage that a cluster's launcher started cannot see whose row this is.
            if record.header.key == key and not (self._sees_dvc and record.status() == RUNNING):
                if record.header.complete:
                    break
                return self._reopen(record)
        name, tags = run_name(self._root, code), source_tags(self._root)
        header = Header(name, self._graph.params, tags, owner=self._owner, key=key)
        record = self._journal.create(PIPELINE, header)
        record.attach("params.yaml", (self._root / "params.yaml").read_bytes())
        return record

    def _reopen(self, record: JournalRun) -> JournalRun:
        keeps_owner = not self._sees_dvc and record.status() == RUNNING
        record.reopen(record.header.owner if keeps_owner else self._owner)
        record.header.complete = False
        record.save()
        return record

    def last_stage_follows(self, stage: str) -> bool:
        """Whether DVC is sure to come to the last stage, which sends everything to MLflow."""
        whole = self._targets == [] or LAST_STAGE in (self._targets or [])
        return whole and LAST_STAGE in self._graph.stages and stage != LAST_STAGE

    def another_stage_follows(self, stage: str) -> bool:
        """After `stage` has finished: whether DVC has more to run, which can do the sending."""
        if self._targets is None or self.record.header.complete:
            return False
        return bool(self._targets) or self.last_stage_follows(stage)

    def require_last_stage(self) -> None:
        """DVC would skip it if this stage's output came out the same as before."""
        (self._root / "outputs" / LAST_STAGE / "manifest.json").unlink(missing_ok=True)

    def stage_started(self, stage: str) -> None:
        self._note(self._graph.present_outcomes(self._graph.parents(stage)))
        self.record.save()

    def stage_finished(self, stage: str) -> None:
        known = self._graph.present_outcomes([stage])
        if self.last_stage_follows(stage):
            self._note(known)
            self.record.save()
            return
        for other in self._graph.lineage(self._targets or []):
            if other not in known and (outcome := self._graph.coming_outcome(other, known)):
                known[other] = outcome
        self._note(known)
        if REPORT_STAGE in known and known[REPORT_STAGE].output == self._graph.output(REPORT_STAGE):
            for page in (self._root / "outputs" / REPORT_STAGE).glob("*.html"):
                self.record.attach(page.name, page.read_bytes())
        self.record.header.complete = set(self._targets or [LAST_STAGE]) <= set(known)
        # This may be the last stage that runs. If it is not, the next one reopens the row.
        self.record.close(FINISHED)

    def _note(self, outcomes: dict[str, StageResult]) -> None:
        header = self.record.header
        for stage, outcome in outcomes.items():
            if stage != LAST_STAGE:
                header.results[stage], header.links[stage] = outcome.results, outcome.record
        if DATA_STAGE in outcomes:
            header.tags["data.fingerprint"] = outcomes[DATA_STAGE].output
