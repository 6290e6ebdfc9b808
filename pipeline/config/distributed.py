"""The `distributed` section: where the stages run."""

from pipeline.config.base import Count, Positive, Section


class DistributedParams(Section):
    machines: Count = 1
    processes_per_machine: Count = 1
    stage_machines: dict[str, Count] = {}
    launcher: str | None = None
    timeout_minutes: Positive = 30

    def machines_for(self, stage: str) -> int:
        return min(self.stage_machines.get(stage, self.machines), self.machines)
