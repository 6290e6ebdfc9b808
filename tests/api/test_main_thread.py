import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import pytest

from pipeline.api.main_thread import MainThread


def interrupt():
    raise KeyboardInterrupt


def test_callers_get_results_and_errors_and_are_released_by_ctrl_c():
    main = MainThread()
    with ThreadPoolExecutor(1) as pool:
        jobs = (threading.current_thread, lambda: 1 / 0, interrupt)
        thread, failed, interrupted = (pool.submit(main.call, job) for job in jobs)
        with pytest.raises(KeyboardInterrupt):
            main.work()
    assert thread.result() is threading.current_thread()
    assert isinstance(failed.exception(), ZeroDivisionError)
    assert isinstance(interrupted.exception(), CancelledError)
