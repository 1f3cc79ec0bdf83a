"""Errors that a user can act on. The command prints them as one line."""


class XMatchError(Exception):
    """Base of every error that stream-xmatch raises on purpose."""


class InputError(XMatchError):
    """An input cannot be read, or is ambiguous."""


class SettingsError(XMatchError):
    """A setting is invalid, or differs from the store's."""


class StoreError(XMatchError):
    """The store cannot be opened, read or written."""
