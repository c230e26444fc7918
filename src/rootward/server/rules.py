"""The settings of `serve`, checked and ready for use: the rules for the server, and for each of its zones."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from msgspec import structs

from rootward.authoritative.update import Grant
from rootward.daemon.host_key import HostKey
from rootward.keymgr.policy_file import Overrides
from rootward.keys.algorithms import ALGORITHMS
from rootward.keys.key import Key
from rootward.keys.policy import POLICIES
from rootward.legacy import boot
from rootward.legacy.serving import Certificates
from rootward.legacy.zone_anchors import ZoneAnchors
from rootward.net import addresses
from rootward.net.tls import Session, Tls
from rootward.server import key_lookup_resolver
from rootward.server.settings import Config, Defaults, GrantConfig, ZoneConfig
from rootward.settings import reader
from rootward.store.version import ZoneMetadata
from rootward.transaction import credentials, tsig_keys
from rootward.transaction.credentials import Credentials
from rootward.transaction.tsig import TsigKey
from rootward.validator.chain import Clock
from rootward.wire import algorithm_numbers, names, rtypes

_DEFAULT_ALGORITHM = "ECDSAP256SHA256"


@dataclass(frozen=True, slots=True)
class ZoneRules:
    """The settings of one zone, checked, with its keys and trust anchors read."""

    config: ZoneConfig
    """The zone's table, with the defaults filled in."""
    apex: bytes | None
    """None where only the zone file can tell."""
    path: bytes
    """The zone file's absolute path. It is empty if there is no file."""
    grants: Mapping[bytes, list[Grant]]
    """By the key's name."""
    own_name_grants: list[Grant]
    credentials: Credentials
    """What signs requests to the zone's primaries, and checks their responses."""
    tls: Tls
    transfer_keys: list[TsigKey]
    transferrers: frozenset[bytes]
    """The names of the TSIG and SIG(0) keys that may transfer the zone."""
    is_transfer_address: Callable[[str], bool]
    anchors: ZoneAnchors
    choices: Overrides
    """The settings for signing, which override the zone's policy."""

    @property
    def takes_updates(self) -> bool:
        return bool(self.grants or self.own_name_grants)

    @property
    def must_suit_secondaries(self) -> bool:
        """Whether content that some secondary would refuse is rejected.

        Unless the operator says, a zone that may be transferred is taken to have secondaries of any implementation.
        """
        if self.config.suit_secondaries is None:
            return self.may_be_transferred
        return self.config.suit_secondaries

    @property
    def may_be_transferred(self) -> bool:
        return bool(self.config.allow_transfer or self.transferrers or self.config.transfer_certificates)

    def anchors_of(self, apex: bytes) -> ZoneAnchors:
        """The trust anchors for one zone. A catalog's members share their anchor files."""
        return self.anchors.of(apex)

    def grants_of(self, key: bytes, apex: bytes) -> list[Grant]:
        """All that the key with this name may change in the zone."""
        grants = list(self.grants.get(key, ()))
        if names.is_within(key, apex):
            for grant in self.own_name_grants:
                if narrowed := grant.for_own_name(key):
                    grants.append(narrowed)
        return grants

    def may_transfer(self, address: str, key: bytes | None, session: Session | None) -> bool:
        """Whether a client passes each kind of check that is set: network, key and certificate."""
        if not self.may_be_transferred:
            return False
        if self.config.allow_transfer and not self.is_transfer_address(address):
            return False
        if self.transferrers and key not in self.transferrers:
            return False
        if not self.config.transfer_certificates:
            return True
        if session is None:
            return False
        return any(name.lower().removesuffix(".") in session.names for name in self.config.transfer_certificates)

    def may_notify(self, address: str, key: bytes | None) -> bool:
        """Whether a NOTIFY comes from a primary's address, or is signed with the TSIG key for the primaries."""
        primaries = [addresses.Prefix.from_text(addresses.address_of(primary)) for primary in self.config.primaries]
        if not primaries:
            return False
        if address and any(primary.holds(address) for primary in primaries):
            return True
        primary_key = self.credentials.key
        return isinstance(primary_key, TsigKey) and key == primary_key.name


class _ZoneGrants(NamedTuple):
    """A zone's grants, sorted by whom they are for."""

    by_key: dict[bytes, list[Grant]]
    own_name: list[Grant]


class Rules:
    """The server's settings, checked, with the files that they name read. Making one raises Error and OSError.

    `source` is the configuration file, for error messages.
    """

    def __init__(self, config: Config, source: Path | None, now: float, clock: Clock = time.time) -> None:
        self.config = config
        self._source = source
        self.keys: dict[bytes, TsigKey] = {}
        """The TSIG keys, by name."""
        self.public_keys: dict[bytes, list[Key]] = {}
        """The SIG(0) keys from files. A name that is here or in `keys` is never looked for in the DNS."""
        self._update_key_names = self._read_keys(credentials.read_checking, config.update_keys)
        self._read_keys(tsig_keys.read, config.tsig_keys)
        self._read_keys(credentials.read_public, config.sig0_keys)
        self.host_key = HostKey(config)
        self.certificates = Certificates(boot.read_keyfiles(config.keyfiles))
        self._tls = config.read_tls()
        if "https" in config.encrypted_by:
            raise reader.mistake(source, "listen: only the recursor answers over HTTPS", "write tls://.")
        self.resolver = None
        """The resolver that looks up the keys of SIG(0) clients."""
        if config.key_lookup:
            self.resolver = key_lookup_resolver.build(config.key_lookup, config.algorithm_policy, self._tls, clock)
        if not config.zone:
            raise reader.mistake(source, "there is no zone", "add a [[zone]] table.")
        self.zones = [self._rules_for(zone, f"zone[{index}]", now) for index, zone in enumerate(config.zone)]
        self._by_apex_or_path: dict[bytes, ZoneRules] = {}
        for index, rules in enumerate(self.zones):
            apex_or_path = rules.apex or rules.path
            if apex_or_path in self._by_apex_or_path:
                raise reader.mistake(source, f"zone[{index}]: this zone is listed twice", "remove one.")
            self._by_apex_or_path[apex_or_path] = rules

    def of(self, metadata: ZoneMetadata) -> ZoneRules | None:
        """The settings of a stored zone. A member of a catalog has the catalog's."""
        zones = self._by_apex_or_path
        return zones.get(metadata.apex) or zones.get(metadata.path) or zones.get(metadata.catalog)

    @property
    def only_serves_files(self) -> bool:
        """Whether every zone comes from a file, and is neither updated nor signed here."""
        return all(rules.path and not rules.takes_updates and not rules.config.sign for rules in self.zones)

    def _read_keys(self, read: Callable[[Path], Sequence[TsigKey | Key]], paths: list[Path]) -> list[bytes]:
        """Add the keys in these files to `keys` and `public_keys`. Returns their names."""
        return [self._add_key(key) for path in paths for key in read(path)]

    def _add_key(self, key: TsigKey | Key) -> bytes:
        """Add a key, and return its name. A name may have one TSIG key or several SIG(0) keys, but not both."""
        if isinstance(key, TsigKey):
            name = key.name
            first_of_name = self.keys.setdefault(name, key)
            is_conflict = first_of_name != key or name in self.public_keys
        else:
            name = key.owner
            self.public_keys.setdefault(name, []).append(key)
            is_conflict = name in self.keys
        if is_conflict:
            raise reader.mistake(self._source, f"two different keys are called {names.to_text(name)}", "rename one.")
        return name

    def _rules_for(self, zone: ZoneConfig, where: str, now: float) -> ZoneRules:
        """Check one `[[zone]]` table. `where` names the table in error messages."""
        zone = self._with_defaults(zone)
        apex = _parse_name(zone.name) if zone.name else None
        if problem := self._problem_in(zone):
            raise reader.mistake(self._source, f"{where}: {problem}", "correct those settings.")
        choices = self._signing_choices(zone, where)
        transfer_keys = [self._known_key(name, f"{where}.transfer-keys") for name in zone.transfer_keys or ()]
        transfer_signers = [_parse_name(name) for name in zone.transfer_signers or ()]
        grants = self._grants(zone, apex, where)
        anchored_zone = None if zone.catalog else apex  # A catalog's anchors are for its members.
        rules = ZoneRules(
            config=zone,
            apex=apex,
            path=os.fsencode(zone.file.absolute()) if zone.file else b"",
            grants=grants.by_key,
            own_name_grants=grants.own_name,
            credentials=self._credentials(zone, where),
            tls=self._tls,
            transfer_keys=[self.keys[name] for name in transfer_keys if name in self.keys],
            transferrers=frozenset(transfer_keys + transfer_signers),
            is_transfer_address=addresses.matcher(zone.allow_transfer or ()),
            anchors=ZoneAnchors.read(zone.anchors or (), int(now), anchored_zone),
            choices=choices,
        )
        with self._blaming(f"{where}.validity"):
            choices.settings(int(now))
        return rules

    def _with_defaults(self, zone: ZoneConfig) -> ZoneConfig:
        left_out = [field for field in Defaults.__struct_fields__ if getattr(zone, field) is None]
        inherited = {field: getattr(self.config.defaults, field) for field in left_out}
        return structs.replace(zone, **inherited)

    def _problem_in(self, zone: ZoneConfig) -> str | None:
        """The first of a zone's settings that is missing, or that does not fit the others."""
        sources = [bool(zone.file), bool(zone.primaries), zone.catalog == "produce"]
        if sources.count(True) != 1:
            return 'a zone has one source: file, primaries, or catalog = "produce"'
        if not zone.name and not zone.file:
            return "name is missing"
        if zone.catalog == "consume" and not zone.primaries:
            return "a catalog to consume needs primaries"
        if zone.grant and not zone.file:
            return "only a zone that comes from a file takes updates, and so grants"
        if (zone.transfer_certificates or zone.transfer_tls_only) and not self.config.encrypted_by:
            return "transfers over TLS need a tls:// address in listen"
        if zone.transfer_certificates and not self.config.tls_ca:
            return "transfer-certificates needs tls-ca, the authority that issues them"
        needs_address_and_key = zone.allow_transfer and (zone.transfer_keys or zone.transfer_signers)
        if zone.transfer_tls_only and not zone.transfer_certificates and not needs_address_and_key:
            return "transfer-tls-only needs transfer-certificates, or both allow-transfer and a key (RFC 9103 §7.5)"
        return None

    def _signing_choices(self, zone: ZoneConfig, where: str) -> Overrides:
        policy = POLICIES[self.config.algorithm_policy]
        with self._blaming(f"{where}.algorithm"):
            algorithm = algorithm_numbers.from_text(str(zone.algorithm or _DEFAULT_ALGORITHM))
            if algorithm not in ALGORITHMS or algorithm not in policy.algorithms:
                raise ValueError(f"{zone.algorithm} is outside the algorithm policy")
        return Overrides(
            denial=zone.denial,
            zonemd=bool(zone.zonemd),
            validity=zone.validity,
            refresh=zone.refresh,
            jitter=zone.jitter,
            allowed=policy,
            first_algorithms=(algorithm,),
            refuse_shrink=zone.refuse_shrink,
        )

    def _known_key(self, text: str, where: str) -> bytes:
        """The name of a key from a file, in wire form. Raises Error if there is no such setting."""
        name = _parse_name(text)
        if name in self.keys or name in self.public_keys:
            return name
        fix = "list its file in tsig-keys or sig0-keys, or call it a signer if its KEY is in the DNS."
        raise reader.mistake(self._source, f"{where}: there is no key called {text}", fix)

    def _credentials(self, zone: ZoneConfig, where: str) -> Credentials:
        """The keys for requests to a zone's primaries."""
        with self._blaming(where):
            key: TsigKey | Key | None = None
            if zone.primary_key:
                key = self.keys.get(self._known_key(zone.primary_key, f"{where}.primary-key"))
                if zone.primary_sig0_key or not key:
                    raise ValueError("give either primary-key, which is a TSIG key, or primary-sig0-key")
            elif zone.primary_sig0_key:
                key = credentials.read_private(zone.primary_sig0_key)
            return credentials.choose(key, zone.primary_host_key)

    def _grants(self, zone: ZoneConfig, apex: bytes | None, where: str) -> _ZoneGrants:
        grants = _ZoneGrants({}, [])
        if zone.file:
            for name in self._update_key_names:
                grants.by_key[name] = [Grant()]
        for index, table in enumerate(zone.grant):
            place = f"{where}.grant[{index}]"
            with self._blaming(place):
                grant = _parse_grant(table, apex)
            if table.key:
                grants.by_key.setdefault(self._known_key(table.key, f"{place}.key"), []).append(grant)
            elif table.signer:
                grants.by_key.setdefault(_parse_name(table.signer), []).append(grant)
            else:
                grants.own_name.append(grant)
        return grants

    @contextlib.contextmanager
    def _blaming(self, where: str) -> Iterator[None]:
        """Turn a ValueError into an Error that names the setting."""
        try:
            yield
        except ValueError as error:
            raise reader.mistake(self._source, f"{where}: {error}", "correct that setting.") from None


def _parse_name(text: str) -> bytes:
    return names.from_text(text).lower()


def _parse_grant(table: GrantConfig, apex: bytes | None) -> Grant:
    """The names and types that a `[[zone.grant]]` table covers. Raises ValueError."""
    owners = frozenset(map(_parse_name, table.names))
    subtrees = frozenset(map(_parse_name, table.subtrees))
    for name in owners | subtrees:
        if apex and not names.is_within(name, apex):
            raise ValueError(f"{names.to_text(name)} is outside the zone; write names in full")
    types = frozenset(map(rtypes.from_text, table.types))
    if not all(map(rtypes.is_data, types)):
        raise ValueError("a type is not one of data; leave types out to grant them all")
    grantees = [bool(table.key), bool(table.signer), table.own_name]
    if grantees.count(True) != 1:
        raise ValueError("a grant is to one of key, signer and own-name")
    return Grant(owners, subtrees, types)
