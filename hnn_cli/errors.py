"""Every error that hnn raises on purpose. A message is one line: what was found, then what to do."""


class HnnError(Exception):
    """A run failed for a reason that the message names, such as a full disk."""


class InputError(HnnError, ValueError):
    """A file, flag or setting cannot be used as given."""


class HnnWarning(UserWarning):
    """The result stands, but the caller should know something about it."""


class ConvergenceWarning(HnnWarning):
    """A solver reached its iteration limit before its tolerance."""
