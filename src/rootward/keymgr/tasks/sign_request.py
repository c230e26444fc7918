"""The request to sign a zone file and its result, which all generations of DNSSEC share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import BinaryIO

from rootward.files import check_replaceable
from rootward.findings import files
from rootward.findings.errors import ZoneError
from rootward.keymgr.policy_file import Overrides
from rootward.keys.key import Key
from rootward.parallel import Workers
from rootward.signer.receipt import Receipt
from rootward.signer.sign import PreviousVersion, SigningResult
from rootward.zone import writer
from rootward.zone.zone import Zone


@dataclass(frozen=True, slots=True, kw_only=True)
class SignRequest:
    """What to sign, with which keys, and where the signed zone goes."""

    read_input: Callable[[], Zone]
    """Reads the zone. The task calls it, because due signatures are renewed even if the input is unreadable."""
    key_directory: Path
    target: Path
    stream: BinaryIO | None = None
    """If it is given, the zone is written here instead of to `target`, and there is no previous output."""
    choices: Overrides
    now: int
    is_real_time: bool
    """Whether `now` is the machine's clock."""
    verify: bool = True
    force: bool = False
    """Forget the DS and what caches hold."""
    take_over: bool = False
    """Whether this output replaces the version that a server last served from these keys."""

    def previous_output(self, zone: Zone, workers: Workers) -> PreviousVersion | None:
        """The signed zone that is at `target` now, if any. Raises ZoneError if something else is there."""
        if self.stream is not None:
            return None
        check_replaceable(self.target)
        if not self.target.exists() or not self.target.stat().st_size:
            return None
        try:
            return Receipt(self.key_directory, zone.apex).read_output(self.target, workers)
        except ZoneError as error:
            cause = f"is not a readable version of {zone.origin} ({error.findings[0]})"
            raise ZoneError(files.PREVIOUS_UNUSABLE(zone.origin, path=self.target, cause=cause)) from None


def write_to_stream(zone: Zone, stream: BinaryIO, workers: Workers) -> None:
    stream.writelines(writer.chunks(zone, workers))
    stream.flush()


class ParentAdvice(Enum):
    """What the operator should know about the parent zone after a signing."""

    SHOULD_MATCH = auto()
    """The parent should have exactly the result's DS records, which may be none."""
    SUBMIT_FIRST_DS = auto()
    """The zone has just got its first key."""
    ALREADY_AT_PARENT = auto()
    ROLLOVER_WAITS = auto()
    """As SHOULD_MATCH, and the keys cannot go on until the parent does."""
    KEYS_UNCHANGED = auto()
    """The key directory was at fault, so the signatures were only renewed."""
    SUPERZONE_SIGNS_KEYS = auto()
    """RFC 2065 has no DS: the parent holds and signs the zone's KEY records."""
    TRUST_ANCHOR_ONLY = auto()
    """No DS may name a private algorithm, so resolvers need the KEY records as their trust anchor."""


@dataclass(frozen=True, slots=True, kw_only=True)
class SignResult:
    """A zone that was signed and written, and what its operator must do next."""

    outcome: SigningResult
    refresh: int
    parent_advice: ParentAdvice
    parent_records: Sequence[str] = ()
    """The DS records for the parent, or KEY records in an older generation."""
    new_keys: Sequence[Key] = ()
    key_changes: Sequence[str] = ()
    """The rollover steps that this signing took, in words."""
    next_step_at: int | None = None
    """When a rollover that is under way can go on, unless it waits for the parent."""
    unsigned_cached_until: int | None = None
    """Until when caches may hold the zone as it was before it was signed. No DS may be added before."""

    @property
    def sign_again_by(self) -> int:
        return self.outcome.first_expiration - self.refresh

    @property
    def is_signed(self) -> bool:
        """False once DNSSEC has been turned off."""
        return self.outcome.made + self.outcome.kept > 0
