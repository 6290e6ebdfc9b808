"""The `distributed` section: where the stages run."""

from pipeline.config.base import Count, Positive, Section


class DistributedParams(Section):
    machines: Count = 1
    processes_per_machine: Count = 1
    stage_machines: dict[str, Count] = {}
    launcher: str | None = None
    timeout_minutes: Positive = 30  # for a rank that is dead or hangs; never for one at work
    device_memory_gib: Positive | None = None  # of each GPU, in place of what this host's has

    @property
    def ranks(self) -> int:
        return self.machines * self.processes_per_machine

    def machines_for(self, stage: str) -> int:
        return min(self.stage_machines.get(stage, self.machines), self.machines)
