"""Schedules: cosine for the dVAE (appendix A.2), warm-up and halving for the prior (B.2)."""

import math
from dataclasses import dataclass

TRAPEZOID_HOLDS = 0.3  # the share of its steps before the straight fall


def anneal(step: int, start: float, end: float, steps: int, curve: str = "cosine") -> float:
    """From `start` to `end` over `steps` updates, then constant."""
    fraction = min(1.0, step / steps) if steps else 1.0
    if curve == "cosine":
        fraction = (1 - math.cos(math.pi * fraction)) / 2
    elif curve == "trapezoid":
        fraction = max(0.0, fraction - TRAPEZOID_HOLDS) / (1 - TRAPEZOID_HOLDS)
    return start + (end - start) * fraction


def warm_up(step: int, steps: int) -> float:
    """A factor that rises linearly, and reaches 1 at update number `steps`."""
    return min(1.0, (step + 1) / steps) if steps else 1.0


@dataclass
class Plateau:
    """Counts a halving when a window's mean loss is not `tolerance` below the best before it."""

    halvings: int = 0
    best: float | None = None
    total: float = 0.0
    count: int = 0

    def observe(self, loss: float, window: int, tolerance: float, max_halvings: int) -> None:
        self.total += loss
        self.count += 1
        if self.count < window:
            return
        mean, self.total, self.count = self.total / self.count, 0.0, 0
        if self.best is not None and mean > self.best * (1 - tolerance):
            self.halvings = min(self.halvings + 1, max_halvings)
        self.best = mean if self.best is None else min(self.best, mean)
