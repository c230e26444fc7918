"""Tell a request that can never work from a fault in the zone or in the program."""

import contextlib
from collections.abc import Iterator


class InvalidRequest(ValueError):
    """The caller asked for something impossible, such as a key of an unknown algorithm. A command calls it usage."""


@contextlib.contextmanager
def blaming_the_request() -> Iterator[None]:
    """Turn a ValueError into InvalidRequest, around a step that only the caller's values can make fail so."""
    try:
        yield
    except ValueError as error:
        raise InvalidRequest(str(error)) from error
