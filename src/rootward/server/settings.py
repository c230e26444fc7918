"""What `serve` is told to do, and the rules for each zone that follow from it."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import structs

from rootward.authoritative.update import Grant
from rootward.daemon.host_key import HostKey
from rootward.keymgr.policy_file import Choices
from rootward.keys.algorithms import ALGORITHMS
from rootward.keys.key import Key
from rootward.keys.policy import POLICIES
from rootward.legacy import boot
from rootward.legacy.zone_anchors import ZoneAnchors
from rootward.net import addresses
from rootward.net.tls import Session, Tls
from rootward.server.query import sig0_key_lookup
from rootward.settings import reader
from rootward.settings.reader import LOOPBACK, Address, Name, Network, Primary, Section, Size, Span
from rootward.store.version import ZoneMetadata
from rootward.transaction import credentials, tsig_keys
from rootward.transaction.credentials import Credentials
from rootward.transaction.tsig import TsigKey
from rootward.validator.chain import Clock
from rootward.wire import algorithm_numbers, names, rtypes


class GrantConfig(Section, kw_only=True, frozen=True):
    key: Name | None = None
    signer: Name | None = None
    own_name: bool = False
    names: list[Name] = []
    subtrees: list[Name] = []
    types: list[str] = []


class Defaults(Section, kw_only=True, frozen=True):
    """What every zone takes. None is for what was not said."""

    sign: bool | None = None
    keys: Path | None = None
    algorithm: str | int | None = None
    denial: Literal["nsec", "nsec3", "opt-out"] | None = None
    zonemd: bool | None = None
    validity: Span | None = None
    refresh: Span | None = None
    jitter: Span | None = None
    allow_transfer: list[Network] | None = None
    transfer_keys: list[Name] | None = None
    transfer_signers: list[Name] | None = None
    transfer_certificates: list[Name] | None = None
    transfer_tls_only: bool | None = None
    notify: list[Address] | None = None
    primary_key: Name | None = None
    primary_sig0_key: Path | None = None
    primary_host_key: Path | None = None
    verify: bool | None = None
    anchors: list[Path] | None = None
    refuse_shrink: bool | None = None
    suit_secondaries: bool | None = None


class ZoneConfig(Defaults, kw_only=True, frozen=True):
    name: Name | None = None
    file: Path | None = None
    primaries: list[Primary] = []
    catalog: Literal["produce", "consume"] | None = None
    in_catalog: bool = True
    grant: list[GrantConfig] = []


class Config(reader.Daemon, kw_only=True, frozen=True):
    defaults: Defaults = Defaults()
    zone: list[ZoneConfig] = []
    tsig_keys: list[Path] = []
    sig0_keys: list[Path] = []
    key_lookup: reader.Resolving | None = None
    update_keys: list[Path] = []
    keyfiles: list[Path] = []
    cache_size: Size = Size(64_000_000)
    rate_limit: Annotated[int, msgspec.Meta(ge=0, le=1_000_000)] = 200
    rate_limit_exempt: list[Network] = msgspec.field(default_factory=LOOPBACK.copy)
    cookie_secret: Annotated[str, msgspec.Meta(pattern="^[0-9a-fA-F]{32}$")] | None = None


@dataclass(frozen=True, slots=True)
class ZoneRules:
    config: ZoneConfig
    """With the defaults filled in."""
    apex: bytes | None
    """None where only the file can tell."""
    path: bytes
    grants: Mapping[bytes, list[Grant]]
    """By the key's name."""
    own_name_grants: list[Grant]
    credentials: Credentials
    """Towards its primaries."""
    tls: Tls
    transfer_keys: list[TsigKey]
    transferrers: frozenset[bytes]
    """The names of the keys, of either kind, that may transfer it."""
    is_transfer_address: Callable[[str], bool]
    anchors: ZoneAnchors
    choices: Choices

    @property
    def takes_updates(self) -> bool:
        return bool(self.grants or self.own_name_grants)

    @property
    def must_suit_secondaries(self) -> bool:
        """Unless the operator says, a zone that may be transferred is taken to have secondaries of any make."""
        return self.may_be_transferred if self.config.suit_secondaries is None else self.config.suit_secondaries

    @property
    def may_be_transferred(self) -> bool:
        return bool(self.config.allow_transfer or self.transferrers or self.config.transfer_certificates)

    def anchors_of(self, apex: bytes) -> ZoneAnchors:
        """A catalog's members share their anchor files."""
        return self.anchors.of(apex)

    def grants_of(self, key: bytes, apex: bytes) -> list[Grant]:
        own = [grant.for_own_name(key) for grant in self.own_name_grants if names.is_within(key, apex)]
        return [*self.grants.get(key, ()), *filter(None, own)]

    def may_transfer(self, address: str, key: bytes | None, session: Session | None) -> bool:
        """It takes all that is listed, of networks, keys and certificates."""
        networks, keys, holders = self.config.allow_transfer, self.transferrers, self.config.transfer_certificates
        certified = session.names if session else frozenset()
        return (
            bool(networks or keys or holders)
            and (not networks or self.is_transfer_address(address))
            and (not keys or key in keys)
            and (not holders or any(name.lower().removesuffix(".") in certified for name in holders))
        )

    def may_notify(self, address: str, key: bytes | None) -> bool:
        listed = [addresses.Prefix.from_text(addresses.address_of(primary)) for primary in self.config.primaries]
        if address and any(primary.holds(address) for primary in listed):
            return True
        ours = self.credentials.key
        return bool(listed) and isinstance(ours, TsigKey) and key == ours.name


class Rules:
    """A configuration that has been checked, with its keys read. Making one raises Error and OSError."""

    def __init__(self, config: Config, source: Path | None, now: float, clock: Clock = time.time) -> None:
        self.config, self._source = config, source
        self.keys: dict[bytes, TsigKey] = {}
        self.public_keys: dict[bytes, list[Key]] = {}
        """A name that has a key of either kind here is never looked for in the DNS."""
        self._updaters = self._take_keys(credentials.read_checking, config.update_keys)
        self._take_keys(tsig_keys.read, config.tsig_keys)
        self._take_keys(credentials.read_public, config.sig0_keys)
        self.host_key = HostKey(config)
        self.certificates = boot.read_keyfiles(config.keyfiles)
        self._tls, lookup = config.read_tls(), config.key_lookup
        if "https" in config.encrypted_by:
            raise reader.mistake(source, "listen: only the recursor answers over HTTPS", "write tls://.")
        self.resolver = (
            sig0_key_lookup.engine_for(lookup, config.algorithm_policy, self._tls, clock) if lookup else None
        )
        if not config.zone:
            raise reader.mistake(source, "there is no zone", "add a [[zone]] table.")
        self.zones = [self._rules_for(zone, f"zone[{index}]", now) for index, zone in enumerate(config.zone)]
        self._known: dict[bytes, ZoneRules] = {}
        for index, rules in enumerate(self.zones):
            if self._known.setdefault(rules.apex or rules.path, rules) is not rules:
                raise reader.mistake(source, f"zone[{index}]: this zone is listed twice", "remove one.")

    def _take_keys(self, read: Callable[[Path], Sequence[TsigKey | Key]], paths: list[Path]) -> list[bytes]:
        """Gives their names."""
        taken = []
        for key in (key for path in paths for key in read(path)):
            taken.append(name := key.name if isinstance(key, TsigKey) else key.owner)
            if isinstance(key, Key):
                self.public_keys.setdefault(name, []).append(key)
            if (isinstance(key, TsigKey) and self.keys.setdefault(name, key) != key) or (
                name in self.keys and name in self.public_keys
            ):
                raise reader.mistake(
                    self._source, f"two different keys are called {names.to_text(name)}", "rename one."
                )
        return taken

    def of(self, metadata: ZoneMetadata) -> ZoneRules | None:
        """A catalog's members follow its rules."""
        return self._known.get(metadata.apex) or self._known.get(metadata.path) or self._known.get(metadata.catalog)

    @property
    def only_serves_files(self) -> bool:
        return all(rules.path and not rules.takes_updates and not rules.config.sign for rules in self.zones)

    def _rules_for(self, zone: ZoneConfig, where: str, now: float) -> ZoneRules:
        unsaid = {
            key: getattr(self.config.defaults, key) for key in Defaults.__struct_fields__ if getattr(zone, key) is None
        }
        zone = structs.replace(zone, **unsaid)
        apex = names.from_text(zone.name).lower() if zone.name else None
        self._check_source(zone, where)
        with self._blaming(f"{where}.algorithm"):
            algorithm = algorithm_numbers.from_text(str(zone.algorithm or "ECDSAP256SHA256"))
            if algorithm not in ALGORITHMS.keys() & POLICIES[self.config.algorithm_policy].algorithms:
                raise ValueError(f"{zone.algorithm} is outside the algorithm policy")
        transferrers = [self._key(name, f"{where}.transfer-keys") for name in zone.transfer_keys or ()]
        rules = ZoneRules(
            zone,
            apex,
            os.fsencode(zone.file.absolute()) if zone.file else b"",
            *self._grants(zone, apex, where),
            self._credentials(zone, where),
            self._tls,
            [self.keys[name] for name in transferrers if name in self.keys],
            frozenset([*transferrers, *(names.from_text(name).lower() for name in zone.transfer_signers or ())]),
            addresses.matcher(zone.allow_transfer or ()),
            ZoneAnchors.read(zone.anchors or (), int(now), None if zone.catalog else apex),
            Choices(
                zone.denial,
                bool(zone.zonemd),
                zone.validity,
                zone.refresh,
                zone.jitter,
                allowed=POLICIES[self.config.algorithm_policy],
                first_algorithms=(algorithm,),
                refuse_shrink=zone.refuse_shrink,
            ),
        )
        with self._blaming(f"{where}.validity"):
            rules.choices.settings(int(now))
        return rules

    def _check_source(self, zone: ZoneConfig, where: str) -> None:
        is_signed_from_known = zone.allow_transfer and (zone.transfer_keys or zone.transfer_signers)
        problems = {
            'a zone has one source: file, primaries, or catalog = "produce"': (
                bool(zone.file) + bool(zone.primaries) + (zone.catalog == "produce") != 1
            ),
            "name is missing": not (zone.name or zone.file),
            "a catalog to consume needs primaries": zone.catalog == "consume" and not zone.primaries,
            "only a zone that comes from a file takes updates, and so grants": bool(zone.grant and not zone.file),
            "transfers over TLS need a tls:// address in listen": bool(
                (zone.transfer_certificates or zone.transfer_tls_only) and not self.config.encrypted_by
            ),
            "transfer-certificates needs tls-ca, the authority that issues them": bool(
                zone.transfer_certificates and not self.config.tls_ca
            ),
            "transfer-tls-only needs transfer-certificates, or both allow-transfer and a key (RFC 9103 §7.5)": bool(
                zone.transfer_tls_only and not (zone.transfer_certificates or is_signed_from_known)
            ),
        }
        for problem in filter(problems.get, problems):
            raise reader.mistake(self._source, f"{where}: {problem}", "correct that table.")

    def _key(self, text: str, where: str) -> bytes:
        if (name := names.from_text(text).lower()) in self.keys or name in self.public_keys:
            return name
        fix = "list its file in tsig-keys or sig0-keys, or call it a signer if its KEY is in the DNS."
        raise reader.mistake(self._source, f"{where}: there is no key called {text}", fix)

    def _credentials(self, zone: ZoneConfig, where: str) -> Credentials:
        with self._blaming(where):
            shared = self.keys.get(self._key(zone.primary_key, f"{where}.primary-key")) if zone.primary_key else None
            if zone.primary_key and (zone.primary_sig0_key or not shared):
                raise ValueError("give either primary-key, which is a TSIG key, or primary-sig0-key")
            own = credentials.read_private(zone.primary_sig0_key) if zone.primary_sig0_key else None
            return credentials.choose(shared or own, zone.primary_host_key)

    def _grants(self, zone: ZoneConfig, apex: bytes | None, where: str) -> tuple[dict[bytes, list[Grant]], list[Grant]]:
        grants, own_name = {name: [Grant()] for name in self._updaters if zone.file}, []
        for index, given in enumerate(zone.grant):
            with self._blaming(place := f"{where}.grant[{index}]"):
                owners, subtrees = (
                    frozenset(names.from_text(n).lower() for n in part) for part in (given.names, given.subtrees)
                )
                if outside := [name for name in owners | subtrees if apex and not names.is_within(name, apex)]:
                    raise ValueError(f"{names.to_text(outside[0])} is outside the zone; write names in full")
                grant = Grant(owners, subtrees, frozenset(map(rtypes.from_text, given.types)))
                if not all(map(rtypes.is_data, grant.types)):
                    raise ValueError("a type is not one of data; leave types out to grant them all")
                if bool(given.key) + bool(given.signer) + given.own_name != 1:
                    raise ValueError("a grant is to one of key, signer and own-name")
            if name := given.key or given.signer:
                holder = self._key(name, f"{place}.key") if given.key else names.from_text(name).lower()
                grants.setdefault(holder, []).append(grant)
            else:
                own_name.append(grant)
        return grants, own_name

    @contextlib.contextmanager
    def _blaming(self, where: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise reader.mistake(self._source, f"{where}: {error}", "correct that key.") from None
