"""What TSIG and SIG(0) have in common: the interfaces that sign and check responses, and the error that they raise."""

from collections.abc import Callable
from typing import Protocol

from rootward.findings import transactions as faults
from rootward.findings.errors import BogusError
from rootward.findings.model import Finding
from rootward.wire.message import Message


class ResponseSigner(Protocol):
    """Signs the responses to one request, in their order."""

    @property
    def size(self) -> int:
        """The size of the record that `sign` adds."""

    def sign(self, wire: bytes) -> bytes: ...


class ResponseChecker(Protocol):
    """Checks the responses to one request, in their order. Raises NotAuthentic and WireError."""

    def check_response(self, wire: bytes, message: Message, *, is_last: bool) -> None: ...


class NotAuthentic(BogusError):
    """A message's TSIG or SIG(0) is missing or does not verify.

    A server passes its NOTAUTH response through `sign_response`, which adds the TSIG record that says why.
    """

    def __init__(self, finding: Finding, sign_response: Callable[[bytes], bytes] = bytes) -> None:
        super().__init__(finding)
        self.sign_response = sign_response


def clock_skew(signer: str, seconds: int) -> Finding:
    """The finding for a signer whose clock is that many seconds ahead, or behind if the number is negative."""
    direction = "ahead" if seconds > 0 else "behind"
    return faults.CLOCK_SKEW(signer=signer, span=f"{abs(seconds):,} seconds", direction=direction)
