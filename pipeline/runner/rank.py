"""What torchrun starts for each rank: a stage's module, and then a prompt exit.

A gloo thread may still be freeing its last message's tensors when Python shuts down. That aborts
the process, which fails a stage whose work is done. So a rank that succeeds skips the shutdown.
"""

import atexit
import os
import runpy
import sys

from pipeline.runner.heartbeat import report_position

if __name__ == "__main__":
    report_position()
    runpy.run_module(sys.argv[1], run_name="__main__", alter_sys=True)
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(0)
