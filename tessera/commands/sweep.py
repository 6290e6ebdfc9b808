"""`tessera sweep KEY=A,B`: run each value under several seeds, and compare them with intervals."""

import argparse
import json
import signal
import sys
from contextlib import redirect_stdout
from pathlib import Path

from pipeline.core.errors import TesseraError
from tessera.sweep.plan import plan_sweep


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "keys",
        nargs="+",
        metavar="KEY=A,B",
        help="values of a key; several keys give their product",
    )
    add("--seeds", type=int, default=3, metavar="N", help="for each value (default: %(default)s)")
    add("--stage", metavar="STAGE", help="run up to this stage (default: all of them)")
    add("--json", action="store_true", help="print only a list of each value's metrics")


def run(arguments: argparse.Namespace) -> None:
    with redirect_stdout(sys.stderr):
        sweep = plan_sweep(Path.cwd(), arguments.keys, arguments.seeds, arguments.stage)

        # Only now: a mistake in the arguments should not wait for pandas.
        from tessera.sweep.runs import run_sweep
        from tessera.sweep.summary import json_rows, printed_table

        # A scheduler's signal ends a sweep as Ctrl-C does: after its stage has saved.
        before = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            summary, failed = run_sweep(sweep)
        finally:
            signal.signal(signal.SIGTERM, before)
    if arguments.json:
        print(json.dumps(json_rows(summary, sweep.variants), indent=2, allow_nan=False))
    elif len(summary):
        print(printed_table(summary))
    if failed:
        raise TesseraError(
            f"{len(failed)} of {len(sweep.runs)} runs failed. Mend the cause, and the same command "
            "tries them again.\n" + "\n".join(failed)
        )
