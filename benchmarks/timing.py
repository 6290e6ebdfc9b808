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
