"""Every error that hnn raises on purpose. A message is one line: what was found, then what to do."""

import os
import re

# A URL that has been through `Path` has only one slash after its scheme.
_SCHEME = r"\b[a-z][a-z0-9+.-]+:/+"
# A password may hold a slash, a space or a question mark if it is not escaped. A port is no password.
_USER_AND_PASSWORD = re.compile(rf"(?i)({_SCHEME})(?:[^/\s:\[]*:(?!\d+\b(?![^/]*@))(?:(?!://).)*|[^/\s?]*)@")
_URL_BEFORE_QUERY = rf"({_SCHEME}[^?#]*|/vsi\w+)[?#]"
_QUERY_OF_A_NAME = re.compile(rf"(?is){_URL_BEFORE_QUERY}.*")
# A query goes on past a space if another of its parameters follows.
_QUERY_IN_A_SENTENCE = re.compile(
    rf"""(?i){_URL_BEFORE_QUERY}(?=\S)(?:(?:(?!://).)*&(?=\S))?\S*?(?=[.,:;)"']*(?:\s|$))"""
)


def public_name(name: str) -> str:
    """Returns a file's name or URL without the user, password, query and fragment, which may hold secrets."""
    return _QUERY_OF_A_NAME.sub(r"\1", _USER_AND_PASSWORD.sub(r"\1", name))


def without_secrets(text: str) -> str:
    """Returns a sentence with the user, password, query and fragment cut from every URL in it.

    It is not always clear where a URL in a sentence ends, so build messages from `public_name` where you can.
    """
    return _QUERY_IN_A_SENTENCE.sub(r"\1", _USER_AND_PASSWORD.sub(r"\1", text))


class HnnError(Exception):
    """A run failed for a reason that the message names, such as a full disk."""

    def __str__(self) -> str:
        return without_secrets(super().__str__())


class InputError(HnnError, ValueError):
    """A file, flag or setting cannot be used as given."""


def describe(error: Exception) -> str:
    """Returns one line for the user about any exception, also one that hnn did not raise on purpose."""
    if isinstance(error, HnnError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; set a lower --max-memory"
    if isinstance(error, OSError) and error.strerror:
        return f"{public_name(str(error.filename))}: {error.strerror}" if error.filename else error.strerror
    return without_secrets(f"unexpected {type(error).__name__}: {error} (set HNN_DEBUG=1 to see where)")


def blamed_on(name: str, error: Exception) -> HnnError:
    """Returns the failure of one file among several as an HnnError that names the file.

    With HNN_DEBUG set, an unexpected exception is raised instead, so that its traceback shows.
    """
    if os.environ.get("HNN_DEBUG") and not isinstance(error, HnnError):
        raise error
    text, kind = describe(error), InputError if isinstance(error, InputError) else HnnError
    return kind(text if (shown := public_name(name)) in text else f"{shown}: {text}")


class HnnWarning(UserWarning):
    """The result stands, but the caller should know something about it."""


class ConvergenceWarning(HnnWarning):
    """A solver reached its iteration limit before its tolerance."""
