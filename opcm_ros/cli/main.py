"""Dense optical flow from an event camera and its velocity."""

from __future__ import annotations

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from opcm_ros.cli.options import say
from opcm_ros.cli.signals import Interrupted, interruptible
from opcm_ros.core.devices import keep_blas_to_one_thread
from opcm_ros.core.errors import InputError
from opcm_ros.stream.memory import keep_freed_memory

COMMANDS = ("demo", "flow", "info", "eval", "bench", "play", "convert", "doctor")
BAD_INPUT = 2


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="opcm", description=__doc__)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"opcm_ros.cli.{name}")
        about = module.__doc__ or ""
        summary = about.splitlines()[0].replace("%", "%%")
        command = commands.add_parser(name, help=summary, description=about)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    # Imports make a million objects that are never garbage. Searching them, as the collector
    # does again and again at the start and once more at the exit, is a sixth of a short run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    keep_blas_to_one_thread()
    keep_freed_memory()
    args = build_parser().parse_args(argv)
    try:
        with interruptible():
            status = args.run(args)
        sys.stdout.flush()
    except InputError as error:
        say(f"opcm {args.command}: {error}")
        return BAD_INPUT
    except KeyboardInterrupt as stop:
        return 128 + (stop.signal if isinstance(stop, Interrupted) else 2)
    except BrokenPipeError:  # As after `| head`. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:  # A full disk, or a folder that may not be read.
        say(f"opcm {args.command}: {error}")
        return 1
    return status


if __name__ == "__main__":
    sys.exit(main())
