"""The entry point, and exit statuses: 0 done, 2 bad input, 1 any other failure."""

import signal
import sys
from typing import Any, NoReturn

from qmcmd.cli.commands import app
from qmcmd.cli.options import spread_lists
from qmcmd.core.mpi import launched_ranks
from qmcmd.errors import CalculationError, ExtrapolationError, InputError

RESUME = "What was saved is intact, and the same command continues from there."


class Stopped(BaseException):
    """A signal asked for an orderly end. No handler of ordinary errors retries it."""


def _stop(*_: Any) -> NoReturn:
    raise Stopped


def _fail(status: int, message: str) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(status)


def main() -> None:
    signal.signal(signal.SIGTERM, _stop)
    signal.signal(signal.SIGINT, _stop)
    try:
        if launched_ranks() > 1:
            raise InputError("qmcmd starts its own ranks. Run it once, with --ranks N.")
        app(spread_lists(sys.argv[1:]), prog_name="qmcmd")
    except InputError as error:
        _fail(2, f"Error: {error}")
    except ExtrapolationError as error:
        _fail(1, f"Error: {error}")
    except (CalculationError, OSError) as error:
        _fail(1, f"Error: {error}\n{RESUME}")
    except BaseException as error:
        # Inside a flow, Prefect turns SIGTERM into an exception of its own.
        if isinstance(error, Stopped) or type(error).__name__ == "TerminationSignal":
            _fail(1, f"Stopped. {RESUME}")
        raise
