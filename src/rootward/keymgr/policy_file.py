"""The policy file beside the keys."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import msgspec

from rootward.keys.algorithms import ALGORITHMS, BEFORE_NSEC3
from rootward.keys.policy import CURRENT, AlgorithmPolicy
from rootward.rollover.policy import Policy
from rootward.settings import reader
from rootward.settings.reader import Address, Lifetime, Port, Section, Span
from rootward.signer.settings import DenialKind, Settings, Timing
from rootward.wire import algorithm_numbers, times

_USUAL = Policy()


def _seconds(span: int | None) -> int | None:
    """A `Span` cannot be stored."""
    return None if span is None else int(span)


class PolicyFile(Section, kw_only=True, frozen=True):
    algorithm: str | int | None = None
    keys: Literal["combined", "split"] | None = None
    ksk_lifetime: Lifetime | None = None
    zsk_lifetime: Lifetime | None = None
    denial: DenialKind | None = None
    validity: Span | None = None
    refresh: Span | None = None
    jitter: Span | None = None
    dnskey_ttl: Span | None = None
    propagation: Span = Span(_USUAL.propagation)
    parent_propagation: Span = Span(_USUAL.parent_propagation)
    ds_ttl: Span = Span(_USUAL.ds_ttl)
    margin: Span = Span(_USUAL.margin)
    cds: bool = True
    parent: bool = True
    trust_anchor: bool = False
    refuse_shrink: bool = False
    hsm: str | None = None
    check_parent: bool = False
    parent_servers: list[Address] = []
    anchors: list[Path] | None = None
    root_hints: Path | None = None
    upstream_port: Port = 53

    @property
    def policy(self) -> Policy:
        return Policy(
            algorithm_numbers.from_text(str(self.algorithm)) if self.algorithm is not None else None,
            self.keys == "split" if self.keys else None,
            _seconds(self.ksk_lifetime),
            _seconds(self.zsk_lifetime),
            _seconds(self.dnskey_ttl),
            int(self.propagation),
            int(self.parent_propagation),
            int(self.ds_ttl),
            int(self.margin),
            self.parent,
            self.cds,
            self.trust_anchor,
        )


@dataclass(frozen=True, slots=True)
class Choices:
    """What the command line or the server's configuration says. It overrides the file, except where it has None."""

    denial: DenialKind | None = None
    zonemd: bool = False
    validity: int | None = None
    refresh: int | None = None
    jitter: int | None = None
    inception: int | None = None
    expiration: int | None = None
    serial: str = "keep"
    allowed: AlgorithmPolicy = CURRENT
    first_algorithms: tuple[int, ...] = ()
    refuse_shrink: bool | None = None

    def refuses_shrink(self, file: PolicyFile) -> bool:
        return file.refuse_shrink if self.refuse_shrink is None else self.refuse_shrink

    def settings(self, now: int, file: PolicyFile | None = None) -> Settings:
        """A validity that is given here sets all three of the file's spans aside. Raises ValueError."""
        spans = file if file and self.validity is None and self.expiration is None else PolicyFile()
        timing = Timing.choose(
            now,
            validity=spans.validity if self.validity is None else self.validity,
            refresh=_seconds(spans.refresh if self.refresh is None else self.refresh),
            jitter=spans.jitter if self.jitter is None else self.jitter,
            inception=self.inception,
            expiration=self.expiration,
        )
        denial = self.denial or (file.denial if file else None)
        return Settings(
            timing, denial != "nsec" if denial else None, denial == "opt-out", self.zonemd, self.serial, self.allowed
        )


def check_beside(choices: Choices, file: PolicyFile, path: Path | None, now: int) -> None:
    """Raises Error if a server's own settings and the file's spans do not fit together."""
    try:
        choices.settings(now, file)
    except ValueError as error:
        raise reader.mistake(path, str(error), "make it fit the server's configuration.") from None


def for_history(file: PolicyFile) -> dict[str, Any]:
    """The settings that the file gives, to be stored. The token's URI is left out, since it can hold a PIN."""

    def plain(value: object) -> object:
        if isinstance(value, Path):
            return str(value.absolute())
        return int(value) if isinstance(value, int) else str(value)

    given, usual = (msgspec.to_builtins(one, enc_hook=plain) for one in (file, PolicyFile()))
    return {name: value for name, value in given.items() if value != usual[name] and name != "hsm"}


def from_history(stored: dict[str, Any]) -> PolicyFile:
    """Raises ValueError."""
    return reader.from_table(PolicyFile, stored)


def _without_unlimited(file: PolicyFile) -> PolicyFile:
    """An unlimited lifetime is the same as none."""
    return msgspec.structs.replace(file, ksk_lifetime=file.ksk_lifetime or None, zsk_lifetime=file.zsk_lifetime or None)


def read(path: Path | None, now: int) -> PolicyFile:
    """Raises Error for a policy that no zone could keep."""
    file = _without_unlimited(reader.load(PolicyFile, path, {}))
    if file.algorithm == "":
        raise reader.mistake(path, "algorithm: it is empty", "write an algorithm, or remove it to get the default.")
    try:
        policy, refresh = file.policy, Choices().settings(now, file).timing.refresh
    except ValueError as error:
        raise reader.mistake(path, str(error), "correct that key.") from None
    problems = {
        f"algorithm: Rootward cannot sign with {file.algorithm}": policy.algorithm not in (None, *ALGORITHMS),
        f"denial: {file.algorithm} predates NSEC3": policy.algorithm in BEFORE_NSEC3
        and file.denial not in (None, "nsec"),
        "zsk-lifetime: a combined key has only ksk-lifetime": file.zsk_lifetime is not None and file.keys == "combined",
        "dnskey-ttl: it is too long for a TTL": (file.dnskey_ttl or 0) > times.MAX_TTL,
        f"refresh: signatures are renewed with {refresh:,} s left, but new ones take the propagation of "
        f"{policy.propagation:,} s to reach every server": refresh <= policy.propagation,
    }
    for problem in filter(problems.get, problems):
        raise reader.mistake(path, problem, "correct that key.")
    return file
