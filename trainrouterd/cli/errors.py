"""How both commands end on an error that the operator can mend."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from trainrouterd.errors import UserError


@contextmanager
def reported() -> Iterator[None]:
    try:
        yield
    except UserError as error:
        sys.exit(str(error))
