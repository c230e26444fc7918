"""What passes between the loader and the parser of one block, which may run in another process."""

from msgspec import Struct

from rootward.findings.model import Finding
from rootward.zone.builder import Tables
from rootward.zone.decoding import Block


class Context(Struct):
    """What an entry inherits from those before it."""

    origin: bytes | None
    default_ttl: int | None = None
    """From $TTL, or else from the SOA's minimum."""
    last_ttl: int | None = None
    """The last TTL that a record stated."""
    owner: bytes | None = None
    is_zone: bool = True
    """False for loose records, such as keys and trust anchors, which must be faultless."""
    names_old_types: bool = False
    """Whether a SIG or an NXT was given by its mnemonic."""


class ParsedBlock(Struct):
    """The outcome of parsing one block."""

    tables: Tables
    findings: tuple[Finding, ...]
    context: Context
    """The context as the block leaves it. The owner and the last TTL are None unless the block set them."""
    inherited: bool
    """Whether the block used the owner or the last TTL of the blocks before it."""
    soa_owners: list[bytes]
    unfinished: Block | None
    """The lines of a last entry that goes on in the next block."""
    is_fatal: bool
    """Whether a limit stopped the parser."""
    not_portable: dict[str, Finding]
    """For each server, its first reason to refuse the block."""


class StopReading(Exception):
    """Ends the reading of a file. The reason, such as a limit, has already been reported."""
