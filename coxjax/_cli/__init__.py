"""The `coxjax` command. Each subcommand is a module with `register` and `EXAMPLES`."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from coxjax import __version__
from coxjax._cli import curves, fit, flags, predict
from coxjax._engine import executables
from coxjax._errors import MissingExtraError

_SUBCOMMANDS = (fit, predict, curves)

_BAD_INPUT = 2
_INTERRUPTED = 130  # the shell's codes for SIGINT and SIGPIPE
_PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="coxjax",
        description="Survival analysis on JAX. `coxjax COMMAND --help` lists a command's options.",
        epilog=flags.epilog(*(subcommand.EXAMPLES[0] for subcommand in _SUBCOMMANDS)),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"coxjax {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for subcommand in _SUBCOMMANDS:
        subcommand.register(commands)
    args = parser.parse_args(argv)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            with executables.unless(off=args.no_cache):
                args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes again at exit, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except KeyboardInterrupt:
        return _INTERRUPTED
    except (ValueError, OSError, MissingExtraError) as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("The data do not fit in memory. Use fewer rows or columns.")
    return 0


def _fail(message: str) -> int:
    print(f"coxjax: error: {message}", file=sys.stderr)
    return _BAD_INPUT


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"coxjax: warning: {message}", file=sys.stderr)
