"""How a command ends: with one message and a status that says whose fault it was."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from sojourn.schemas.credentials import without_credentials
from sojourn.schemas.errors import ClusterError, InputError

FAILED, BAD_INPUT, NOT_PROMOTED = 1, 2, 3


def _fail(error: object, status: int) -> NoReturn:
    print(f"Error: {without_credentials(str(error))}", file=sys.stderr)
    sys.exit(status)


@contextmanager
def exiting_clearly() -> Iterator[None]:
    # Leave through the same clean-up as any other failure, so that no worker or JVM stays behind.
    signal.signal(signal.SIGTERM, lambda *_: _fail("stopped. Run the same command again to go on.", FAILED))
    try:
        yield
    except InputError as error:
        _fail(error, BAD_INPUT)
    except ClusterError as error:
        _fail(error, FAILED)
    except OSError as error:
        _fail(f"{error}. Mend that and run the same command again; finished work is kept.", FAILED)
