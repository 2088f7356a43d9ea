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
