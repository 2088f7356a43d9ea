"""The one way in for a config file. `check` and the daemon both come through here."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pydantic import ValidationError

from trainrouterd.config.checks import check
from trainrouterd.config.document import Document
from trainrouterd.config.models import Config
from trainrouterd.config.wording import explain
from trainrouterd.errors import SettingError


@contextmanager
def loaded(path: Path) -> Iterator[Config]:
    """The checked settings. A `SettingError` raised while they are in use gains file and line."""
    document = Document(path)
    try:
        config = Config.model_validate(document.data, context=path.absolute().parent)
    except ValidationError as error:
        raise document.error(list(explain(error))) from None
    if faults := list(check(config)):
        raise document.error(faults)
    try:
        yield config
    except SettingError as fault:
        raise document.error([fault]) from None
