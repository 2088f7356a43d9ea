"""Errors that are the operator's to mend. They are printed as they are, with no traceback."""

Key = tuple[str | int, ...]
"""The path to a setting, such as ("media", "wlan", "interface")."""


class UserError(Exception):
    """Says what is wrong, where, and what to do."""


class SettingError(UserError):
    """One setting is at fault. The config loader adds the file and the line."""

    def __init__(self, key: Key, message: str) -> None:
        super().__init__(message)
        self.key = key


class NotFoundError(UserError):
    """There is no such message or item."""


class FullError(UserError):
    """The disk or the quota has no room for it."""


class NotYetError(UserError):
    """It has not come in the time given, and may come later."""


STATUSES = {NotFoundError: 404, FullError: 507, NotYetError: 504}
"""In HTTP. Any other `UserError` is 422."""
