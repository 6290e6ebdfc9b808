"""Timing the two sides of a comparison."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Work = Callable[[], object]


class Stopwatch:
    def __init__(self) -> None:
        self.seconds = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - start


def seconds(work: Work) -> float:
    clock = Stopwatch()
    with clock.running():
        work()
    return clock.seconds


def best_in_turn(*works: Work, rounds: int) -> list[float]:
    """Each one's fastest time, after a first round that is not counted."""
    times = [[seconds(work) for work in works] for _ in range(rounds + 1)]
    return [min(column) for column in zip(*times[1:], strict=True)]
