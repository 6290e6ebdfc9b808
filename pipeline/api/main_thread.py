"""Hand work to the main thread.

PyTorch gives every thread that computes a team of OpenMP threads, and two teams slow each other.
"""

from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, NoReturn, TypeVar

Result = TypeVar("Result")


class MainThread:
    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = SimpleQueue()

    def call(self, job: Callable[[], Result]) -> Result:
        """From another thread, which gets the job's result or its exception."""
        outcome: Future[Result] = Future()
        self._jobs.put((job, outcome))
        return outcome.result()

    def work(self) -> NoReturn:
        """Until Ctrl-C."""
        while True:
            job, outcome = self._jobs.get()
            try:
                outcome.set_result(job())
            except Exception as error:
                outcome.set_exception(error)
            finally:
                outcome.cancel()  # of an interrupted job, whose caller would wait for ever
