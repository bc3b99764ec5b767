"""How a command ends: with one message and a status that says whose fault it was."""

import signal
import sys
import tempfile
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from sojourn.schemas.credentials import without_credentials
from sojourn.schemas.errors import ClusterError, InputError, UnavailableError

FAILED, BAD_INPUT, NOT_PROMOTED = 1, 2, 3
FINAL = (BAD_INPUT, NOT_PROMOTED)  # the same command would end alike; any other failure may pass


def _fail(error: object, status: int) -> NoReturn:
    print(f"Error: {without_credentials(str(error))}", file=sys.stderr)
    sys.exit(status)


@contextmanager
def exiting_clearly() -> Iterator[None]:
    """Turn whatever the block raises into one message and an exit status."""
    # Leave through the same clean-up as any other failure, so that no worker or JVM stays behind.
    signal.signal(signal.SIGTERM, lambda *_: _fail("stopped. Run the same command again to go on.", FAILED))
    try:
        yield
    except UnavailableError as error:
        _fail(error, FAILED)
    except InputError as error:
        _fail(error, BAD_INPUT)
    except ClusterError as error:
        _fail(error, FAILED)
    except OSError as error:
        _fail(f"{error}. Mend that and run the same command again; finished work is kept.", FAILED)
    except MemoryError:
        _fail("there is not enough memory. Use fewer workers or a larger machine; finished work is kept.", FAILED)
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:300]}"
        _fail(f"Sojourn met a fault that it did not foresee ({cause}). {_kept(error)}", FAILED)


def _kept(error: Exception) -> str:
    """Write the traceback to a file, and say where."""
    details = without_credentials("".join(traceback.format_exception(error)))
    try:
        with tempfile.NamedTemporaryFile("w", prefix="sojourn-fault-", suffix=".txt", delete=False) as file:
            file.write(details)
    except OSError:
        return f"Please report it, with these details:\n{details}"
    return f"Please report it, with the details in {file.name}."
