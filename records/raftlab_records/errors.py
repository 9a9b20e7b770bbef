"""Errors that a user can act on. The command prints them without a traceback."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class RaftlabError(Exception):
    """The base of raftlab's errors: something failed that the user can act on.

    Takes a message that names the cause and, if known, the remedy. The command prints the message
    and exits with `exit_code`, which is 1.
    """

    exit_code = 1


class InputError(RaftlabError, ValueError):
    """A file, flag or argument is wrong.

    Takes a message that says which, and why. It is also a ValueError, and its `exit_code` is 2.
    """

    exit_code = 2


class StorageError(RaftlabError):
    """A result could not be written."""

    def __init__(self, path: object, error: OSError) -> None:
        super().__init__(f"{path}: cannot write it: {error.strerror}.")


@contextmanager
def prefixed(prefix: str) -> Iterator[None]:
    """Start the message of any InputError with `prefix`, which says where the bad input is."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def choices(given: str, allowed: Iterable[str]) -> str:
    """The end of an error message: the closest match to `given`, if any, and the allowed names."""
    names = list(allowed)
    close = difflib.get_close_matches(given.lower(), names, n=1)
    hint = f"Did you mean '{close[0]}'? " if close else ""
    return f"{hint}Allowed: {', '.join(names)}."
