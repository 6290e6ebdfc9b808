"""The `distributed` section: where the stages run."""

from pipeline.config.base import Count, Positive, Section


class DistributedParams(Section):
    machines: Count = 1  # groups of ranks; PowerSGD works between them
    processes_per_machine: Count = 1  # one for each GPU; the prior is sharded over them
    stage_machines: dict[str, Count] = {}  # fewer machines for some stages, as {train_dvae: 8}
    launcher: str | None = None  # starts a command once on each machine; null keeps all ranks here
    timeout_minutes: Positive = 30  # for a rank that is dead or hangs; never for one at work
    device_memory_gib: Positive | None = None  # of each GPU, for a login node; null asks this host

    @property
    def ranks(self) -> int:
        return self.machines * self.processes_per_machine

    def machines_for(self, stage: str) -> int:
        return min(self.stage_machines.get(stage, self.machines), self.machines)
