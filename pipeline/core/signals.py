"""The signals that ask a stage to stop: Ctrl-C, a scheduler's SIGTERM, and its early warning."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


@dataclass
class StopRequest:
    made: bool = False  # not an Event, whose lock would deadlock when two signals come at once


@contextmanager
def stop_requests(on_request: Callable[[], None] = lambda: None) -> Iterator[StopRequest]:
    """Within the block these signals are noted, and do not end the process."""
    request = StopRequest()
    if threading.current_thread() is not threading.main_thread():
        yield request
        return

    def handle(*_: object) -> None:
        request.made = True
        on_request()

    previous = {number: signal.signal(number, handle) for number in STOP_SIGNALS}
    try:
        yield request
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
