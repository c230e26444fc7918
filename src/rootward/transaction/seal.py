"""What TSIG and SIG(0) have in common."""

from collections.abc import Callable
from typing import Protocol

from rootward.findings import transactions as faults
from rootward.findings.errors import BogusError
from rootward.findings.model import Finding
from rootward.wire.message import Message


class Seal(Protocol):
    """Signs the responses to one request, in their order."""

    @property
    def size(self) -> int:
        """Of the record that `sign` adds."""

    def sign(self, wire: bytes) -> bytes: ...


class Checker(Protocol):
    """Checks the responses to one request, in their order. Raises NotAuthentic and WireError."""

    def check_response(self, wire: bytes, message: Message, *, is_last: bool) -> None: ...


class NotAuthentic(BogusError):
    """A server's NOTAUTH response goes through `seal`."""

    def __init__(self, finding: Finding, seal: Callable[[bytes], bytes] = bytes) -> None:
        super().__init__(finding)
        self.seal = seal


def clock_skew(signer: str, seconds: int) -> Finding:
    return faults.CLOCK_SKEW(
        signer=signer, span=f"{abs(seconds):,} seconds", direction="ahead" if seconds > 0 else "behind"
    )
