"""A zone's key and signing policy (KASP): the file beside the keys, and the flags that override it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import msgspec

from rootward.keys.algorithms import ALGORITHMS, BEFORE_NSEC3
from rootward.keys.policy import CURRENT, AlgorithmPolicy
from rootward.rollover.policy import Policy
from rootward.settings import reader
from rootward.settings.values import Address, Lifetime, Port, Section, Span
from rootward.signer.settings import DenialKind, Settings, Timing
from rootward.wire import algorithm_numbers, times

_DEFAULTS = Policy()


def _seconds(span: int | None) -> int | None:
    """The span as a plain int, because a `Span` cannot be stored."""
    return None if span is None else int(span)


class PolicyFile(Section, kw_only=True, frozen=True):
    """The settings of a zone's policy: ZONE.policy.toml in the key directory, or else policy.toml there."""

    algorithm: str | int | None = None
    """The signing algorithm, by name or number. Changing it starts an algorithm rollover.

    If it is left out, the zone keeps its algorithm, and a new zone gets ECDSAP256SHA256.
    """
    keys: Literal["combined", "split"] | None = None
    """`"combined"` signs with one CSK, and `"split"` with a KSK and a ZSK. Changing it starts a rollover.

    If it is left out, the zone keeps the kind of keys that it has, and a new zone gets a CSK.
    """
    ksk_lifetime: Lifetime | None = None
    """How long a KSK or a CSK is used before it is rolled, counted from when it was first published from here.

    So a lifetime that is added later can start a rollover at once. A lifetime that is shorter than one rollover is
    refused. If it is left out or `"unlimited"`, the key stays until you run `rootward roll`.
    """
    zsk_lifetime: Lifetime | None = None
    """How long a ZSK is used before it is rolled, counted like `ksk-lifetime`. A zone with a CSK has no ZSK.

    If it is left out or `"unlimited"`, the key stays until you run `rootward roll`.
    """
    denial: DenialKind | None = None
    """How the zone proves that a name or a type does not exist: NSEC, NSEC3, or NSEC3 with opt-out.

    Flags and the server's configuration override it. If it is left out, a zone that uses NSEC3 keeps it, and any other
    zone gets NSEC unless its zone file has an NSEC3PARAM record.
    """
    validity: Span | None = None
    """How long a new signature is valid. If it is left out, 14 days.

    A validity or an expiration from a flag or the server's configuration overrides it, and `refresh` and `jitter` too.
    """
    refresh: Span | None = None
    """A signature is renewed once it has only this long left. It must be longer than `propagation`.

    If it is left out, 5 days, or less in proportion if the validity is under 14 days.
    """
    jitter: Span | None = None
    """Each signature expires up to this much earlier, so that not all are due for renewal at once.

    If it is left out, 12 hours, or less in proportion if the validity is under 14 days.
    """
    dnskey_ttl: Span | None = None
    """The TTL of the DNSKEY RRset.

    If it is left out, the TTL of the zone file's DNSKEY records or of the `.key` files is used, or else 1 hour.
    """
    propagation: Span = Span(_DEFAULTS.propagation)
    """The longest time from signing until every server of the zone has that version. Your reload counts too."""
    parent_propagation: Span = Span(_DEFAULTS.parent_propagation)
    """The longest time from a DS change being seen until every server of the parent zone has it."""
    ds_ttl: Span = Span(_DEFAULTS.ds_ttl)
    """The TTL of the DS RRset at the parent. No shorter TTL is assumed, unless the parent's own servers were asked."""
    margin: Span = Span(_DEFAULTS.margin)
    """A safety margin that is added to each wait of a rollover."""
    cds: bool = True
    """Publish CDS and CDNSKEY records, from which the parent can update the DS by itself (RFC 7344)."""
    parent: bool = True
    """Whether the zone has a DS at a parent, or will have.

    With `false`, no rollover waits for a DS to be confirmed, unless a DS has been seen.
    """
    trust_anchor: bool = False
    """Set it if resolvers track the zone's KSK as a trust anchor (RFC 5011).

    A new KSK then waits out their hold-down time, and the old KSK stays published as revoked for 30 days.
    """
    refuse_shrink: bool = False
    """Reject a version that has lost a third of its names, and at least five, rather than only warn of it."""
    hsm: str | None = None
    """The PKCS#11 URI of the token in which to make new keys, or `""` to make them in files.

    If it is left out, a new key is made where its predecessor is, and a zone's first key in files.
    """
    check_parent: bool = False
    """At each signing, look up the parent's name servers and ask them all for the DS.

    A KSK rollover then goes on without `rootward roll --ds-seen`. The servers must agree with a validated answer.
    """
    parent_servers: list[Address] = []
    """The parent's name servers, to ask for the DS at each signing. They must all agree, and are not validated."""
    anchors: list[Path] | None = None
    """Files of trust anchors with which `check-parent` validates. If it is left out, the root's built-in anchors."""
    root_hints: Path | None = None
    """A root hints file from which `check-parent` starts. If it is left out, the built-in root servers."""
    upstream_port: Port = 53
    """The port of the name servers that `check-parent` asks."""

    @property
    def policy(self) -> Policy:
        """The settings that govern rollovers. Raises ValueError if the algorithm is unknown."""
        algorithm = None
        if self.algorithm is not None:
            algorithm = algorithm_numbers.from_text(str(self.algorithm))
        is_split = None
        if self.keys:
            is_split = self.keys == "split"
        return Policy(
            algorithm=algorithm,
            is_split=is_split,
            ksk_lifetime=_seconds(self.ksk_lifetime),
            zsk_lifetime=_seconds(self.zsk_lifetime),
            dnskey_ttl=_seconds(self.dnskey_ttl),
            propagation=int(self.propagation),
            parent_propagation=int(self.parent_propagation),
            ds_ttl=int(self.ds_ttl),
            margin=int(self.margin),
            has_parent=self.parent,
            publishes_cds=self.cds,
            is_trust_anchor=self.trust_anchor,
        )


@dataclass(frozen=True, slots=True)
class Overrides:
    """The signing options of the command line or the server. Each that is not None overrides the policy file."""

    denial: DenialKind | None = None
    zonemd: bool = False
    validity: int | None = None
    refresh: int | None = None
    jitter: int | None = None
    inception: int | None = None
    expiration: int | None = None
    serial: str = "keep"
    allowed: AlgorithmPolicy = CURRENT
    """The algorithms that may sign."""
    first_algorithms: tuple[int, ...] = ()
    """The algorithms of the keys to make for a zone that has none."""
    refuse_shrink: bool | None = None

    def refuses_shrink(self, file: PolicyFile) -> bool:
        if self.refuse_shrink is None:
            return file.refuse_shrink
        return self.refuse_shrink

    def settings(self, now: int, file: PolicyFile | None = None) -> Settings:
        """The signer's settings, from these choices and the policy file. Raises ValueError.

        A validity or an expiration that is given here sets the file's validity, refresh and jitter all aside.
        """
        validity = self.validity
        refresh = self.refresh
        jitter = self.jitter
        if file and validity is None and self.expiration is None:
            validity = file.validity
            if refresh is None:
                refresh = file.refresh
            if jitter is None:
                jitter = file.jitter
        timing = Timing.choose(
            now,
            validity=validity,
            refresh=_seconds(refresh),
            jitter=jitter,
            inception=self.inception,
            expiration=self.expiration,
        )

        denial = self.denial
        if denial is None and file:
            denial = file.denial
        nsec3 = None
        if denial:
            nsec3 = denial != "nsec"
        return Settings(timing, nsec3, denial == "opt-out", self.zonemd, self.serial, self.allowed)


def check_overrides_fit(choices: Overrides, file: PolicyFile, path: Path | None, now: int) -> None:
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
        if isinstance(value, int):
            return int(value)
        return str(value)

    settings = msgspec.to_builtins(file, enc_hook=plain)
    defaults = msgspec.to_builtins(PolicyFile(), enc_hook=plain)
    return {name: value for name, value in settings.items() if value != defaults[name] and name != "hsm"}


def from_history(stored: dict[str, Any]) -> PolicyFile:
    """The policy that `for_history` stored. Raises ValueError."""
    return reader.from_table(PolicyFile, stored)


def _without_unlimited(file: PolicyFile) -> PolicyFile:
    """The policy with None for each unlimited lifetime, which is the same as no lifetime."""
    return msgspec.structs.replace(file, ksk_lifetime=file.ksk_lifetime or None, zsk_lifetime=file.zsk_lifetime or None)


def read(path: Path | None, now: int) -> PolicyFile:
    """Read a policy file, or give the defaults for None. Raises Error for a policy that no zone could keep."""
    file = _without_unlimited(reader.load(PolicyFile, path, {}))
    if file.algorithm == "":
        raise reader.mistake(path, "algorithm: it is empty", "write an algorithm, or remove it to get the default.")
    try:
        policy = file.policy
        refresh = Overrides().settings(now, file).timing.refresh
    except ValueError as error:
        raise reader.mistake(path, str(error), "correct that setting.") from None
    for problem in _problems(file, policy, refresh):
        raise reader.mistake(path, problem, "correct that setting.")
    return file


def _problems(file: PolicyFile, policy: Policy, refresh: int) -> Iterator[str]:
    """Describe each setting that is out of range or contradicts another."""
    if policy.algorithm not in (None, *ALGORITHMS):
        yield f"algorithm: Rootward cannot sign with {file.algorithm}"
    if policy.algorithm in BEFORE_NSEC3 and file.denial not in (None, "nsec"):
        yield f"denial: {file.algorithm} predates NSEC3"
    if file.zsk_lifetime is not None and file.keys == "combined":
        yield "zsk-lifetime: a CSK has only ksk-lifetime"
    if file.dnskey_ttl is not None and file.dnskey_ttl > times.MAX_TTL:
        yield "dnskey-ttl: it is too long for a TTL"
    if refresh <= policy.propagation:
        yield (
            f"refresh: signatures are renewed with {refresh:,} s left, but new ones take the propagation of "
            f"{policy.propagation:,} s to reach every server"
        )
