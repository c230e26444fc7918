"""Find the settings of `serve` that have no effect."""

import io
import re
import time
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from rootward.authoritative.update import Grant
from rootward.daemon.ignored_settings import Reason, Source, in_either_daemon
from rootward.findings.errors import Error
from rootward.findings.model import Finding
from rootward.keymgr import policy_file
from rootward.keys import keyfiles
from rootward.legacy.dialects import has_any_signing
from rootward.net import addresses, mixed_transports
from rootward.resolver.engine import Engine
from rootward.server.rules import Rules, ZoneRules
from rootward.server.settings import Config, Defaults, GrantConfig
from rootward.server.zones.zone_keys import key_directory
from rootward.settings.values import LOOPBACK
from rootward.wire import names, rtypes
from rootward.zone import reader
from rootward.zone.zone import Zone

_HEAD_SIZE = 16_384
_INCLUDE = re.compile(rb"^\$INCLUDE", re.IGNORECASE | re.MULTILINE)
_UP_TO_LAST_ENTRY = re.compile(rb".*\n(?=[^\s)])", re.DOTALL)
_SIGNERS_TYPES = {rtypes.RRSIG, rtypes.NSEC, rtypes.NSEC3}
_SIGNERS_APEX_TYPES = {rtypes.DNSKEY, rtypes.CDS, rtypes.CDNSKEY, rtypes.NSEC3PARAM, rtypes.ZONEMD}
_PRODUCED = Reason("a catalog that is produced here is neither signed nor verified", "move it to the member zones.")
_SIGNED_ELSEWHERE = Reason("a zone that is signed elsewhere takes no updates", "let the server sign the zone.")


class _Ignored(NamedTuple):
    """A setting that has no effect, and why."""

    setting: str
    reason: Reason


def ignored_settings(rules: Rules, source: Source) -> list[Finding]:
    """A warning for each setting and flag that has no effect, and for each list whose encryption can be bypassed.

    A setting that the zones inherit is reported only if it has no effect on any of them.
    """
    zones = [_Zone(zone, rules, index) for index, zone in enumerate(rules.zones)]
    ignored = [
        *_about_tls(rules),
        *_about_keys(rules, zones),
        *_about_defaults(rules, zones, source),
        *_about_rate_limit(rules.config),
    ]
    is_catalog_produced = any(zone.is_produced for zone in zones)
    for zone in zones:
        ignored += _about_zone(zone, is_catalog_produced)
        ignored += _about_grants(zone, zones)
    warnings = [source.warning(setting, reason) for setting, reason in ignored]
    if isinstance(rules.resolver, Engine):
        warnings += rules.resolver.anchor_warnings
    warnings += _mixed_lists(rules.config)
    return warnings


class _Zone:
    """One [[zone]] table, with what can be learnt about the zone without loading it."""

    def __init__(self, rules: ZoneRules, server: Rules, index: int) -> None:
        self.rules = rules
        self.server = server
        self.table = f"zone[{index}]"
        self.written = server.config.zone[index]
        """The table as it is written."""
        self.config = rules.config
        """The table with the defaults filled in."""
        self.is_produced = rules.config.catalog == "produce"
        self.is_consumed = rules.config.catalog == "consume"

    @cached_property
    def head(self) -> Zone | None:
        """The first records of the zone's file."""
        if not self.config.file:
            return None
        return _read_head(self.config.file, self.rules.apex)

    @property
    def apex(self) -> bytes | None:
        if self.rules.apex:
            return self.rules.apex
        if self.head:
            return self.head.apex.lower()
        return None

    @property
    def is_signed_elsewhere(self) -> bool:
        return not self.config.sign and self.head is not None and has_any_signing(self.head.apex_node())

    def may_hold(self, name: bytes) -> bool:
        """Whether the name can be in this zone, or in a member of this catalog."""
        return self.is_consumed or self.apex is None or names.is_within(name, self.apex)


def _read_head(path: Path, origin: bytes | None) -> Zone | None:
    """The first records of a zone file, which usually show its apex. Loading the zone reports a faulty file."""
    try:
        if not path.is_file():  # A pipe can be read only once.
            return None
        with path.open("rb") as stream:
            head = stream.read(_HEAD_SIZE)
        if len(head) == _HEAD_SIZE:  # The last entry may be cut short.
            whole_entries = _UP_TO_LAST_ENTRY.match(head)
            if whole_entries:
                head = whole_entries[0]
        head = _INCLUDE.split(head)[0]
        return reader.read_stream(io.BytesIO(head), str(path), origin, path=path, may_include=False)
    except (Error, OSError):
        return None


# Each `_needs_` function says why a zone lacks what some settings need. It returns None if the zone has it.


def _needs_own_content(zone: _Zone) -> Reason | None:
    if zone.is_produced:
        return _PRODUCED
    return None


def _needs_signing(zone: _Zone) -> Reason | None:
    if zone.is_produced:
        return _PRODUCED
    if zone.config.sign is None:
        return Reason("the zone is not signed here, unless it was before", "add sign = true or --sign, or remove it.")
    if not zone.config.sign:
        return Reason("signing is turned off", "remove it, or turn signing on.")
    return None


def _needs_first_key(zone: _Zone) -> Reason | None:
    """Why `algorithm` has no effect. It is only for a zone's first key, but is not reported while the keys match it."""
    if reason := _needs_signing(zone):
        return reason
    apex = zone.apex
    if apex is None:
        return None
    configured = zone.rules.choices.first_algorithms[0]
    try:
        directory = key_directory(apex, zone.rules, zone.server.config.state_directory)
        policy_algorithm = policy_file.read(directory.policy_path, int(time.time())).policy.algorithm
        in_use = {keyfiles.read_public_key(path).algorithm for path in keyfiles.key_paths(directory.path, apex)}
    except (Error, OSError):  # Signing reports that.
        return None
    if policy_algorithm not in (None, configured):
        return Reason(f"{directory.policy_path} names another algorithm", "name the algorithm in the policy alone.")
    if in_use and configured not in in_use and policy_algorithm is None:
        cause = "it is for a zone's first key, and the zone has keys of another algorithm"
        return Reason(cause, "remove it, or change to it with `rootward roll --algorithm`.")
    return None


def _needs_primaries(zone: _Zone) -> Reason | None:
    if zone.config.primaries:
        return None
    return Reason("the zone has no primaries", "remove it; transfer-keys names the keys of secondaries.")


def _needs_verify(zone: _Zone) -> Reason | None:
    if zone.is_produced:
        return _PRODUCED
    if not zone.config.verify:
        return Reason("the zone is not verified", "add verify = true.")
    anchored = zone.rules.anchors.zones
    if zone.is_consumed and anchored <= {zone.apex}:
        return Reason("a catalog's members are verified, but not the catalog", "give the members' anchors.")
    if not zone.is_consumed and zone.apex is not None and zone.apex not in anchored:
        return Reason(f"no anchor there is for {names.to_text(zone.apex)}", "give the zone's own DS or DNSKEY.")
    return None


def _needs_transfers(zone: _Zone) -> Reason | None:
    if zone.rules.may_be_transferred:
        return None
    return Reason("a secondary that is notified may not transfer the zone", "add allow-transfer or transfer-keys.")


_CONDITIONS: dict[str, Callable[[_Zone], Reason | None]] = {
    "sign": _needs_own_content,
    "algorithm": _needs_first_key,
    "denial": _needs_signing,
    "zonemd": _needs_signing,
    "validity": _needs_signing,
    "refresh": _needs_signing,
    "jitter": _needs_signing,
    "notify": _needs_transfers,
    "primary_key": _needs_primaries,
    "primary_sig0_key": _needs_primaries,
    "primary_host_key": _needs_primaries,
    "verify": _needs_own_content,
    "anchors": _needs_verify,
}
"""For an inherited setting, the function that says why it has no effect on a zone. Other settings always act."""


def _why_ignored(field: str, zone: _Zone) -> Reason | None:
    """Why a setting has no effect on a zone. A setting that is false or empty asks for nothing, so is never ignored."""
    value = getattr(zone.config, field)
    if field not in _CONDITIONS or value is False or value == []:
        return None
    return _CONDITIONS[field](zone)


def _about_rate_limit(config: Config) -> Iterator[_Ignored]:
    if not config.rate_limit and config.rate_limit_exempt not in (LOOPBACK, []):
        yield _Ignored("rate-limit-exempt", Reason("rate-limit is 0, so nobody is limited", "remove one of the two."))


def _about_defaults(rules: Rules, zones: list[_Zone], source: Source) -> Iterator[_Ignored]:
    """The settings in [defaults], and the flags, that have no effect on any zone which inherits them."""
    for field in Defaults.__struct_fields__:
        value = getattr(rules.config.defaults, field)
        if value is None:
            continue
        setting = f"defaults.{field.replace('_', '-')}"
        inheritors = [zone for zone in zones if getattr(zone.config, field) == value]
        is_overridden = len(inheritors) < len(zones)
        if is_overridden and value is False:  # A produced catalog has nothing to turn off.
            inheritors = [zone for zone in inheritors if not zone.is_produced]
        inheritors.sort(key=lambda zone: zone.is_produced)  # A catalog's reason is the least telling.
        if not all(_why_ignored(field, zone) for zone in inheritors):
            continue
        if is_overridden and all(zone.is_produced for zone in inheritors):
            overridden = "a flag" if source.is_flag(setting) else "[defaults]"
            cause = f"each zone's own table has another value, which overrides {overridden}"
            yield _Ignored(setting, Reason(cause, "remove it, or change the [[zone]] tables."))
        elif reason := _why_ignored(field, inheritors[0]):
            yield _Ignored(setting, reason)


def _about_zone(zone: _Zone, is_catalog_produced: bool) -> Iterator[_Ignored]:
    for field in _CONDITIONS:
        if getattr(zone.written, field) is None:
            continue
        if reason := _why_ignored(field, zone):
            yield _Ignored(f"{zone.table}.{field.replace('_', '-')}", reason)
    if zone.written.in_catalog:
        return
    if zone.is_produced:
        yield _Ignored(f"{zone.table}.in-catalog", Reason("a catalog is never listed in a catalog", "remove it."))
    elif not is_catalog_produced:
        fix = 'remove it, or add a zone with catalog = "produce".'
        yield _Ignored(f"{zone.table}.in-catalog", Reason("no catalog is produced here", fix))


def _about_grants(zone: _Zone, zones: list[_Zone]) -> Iterator[_Ignored]:
    for index, grant in enumerate(zone.written.grant):
        table = f"{zone.table}.grant[{index}]"
        if zone.is_signed_elsewhere:
            yield _Ignored(table, _SIGNED_ELSEWHERE)
            continue
        reason = _unknown_signer(grant.signer, zones) if grant.signer else None
        if reason:
            yield _Ignored(table, reason)
        elif _is_superseded(grant, zone):
            cause = "update-keys or another grant lets the same key change anything"
            yield _Ignored(
                table, Reason(cause, "list the key's file in tsig-keys or sig0-keys, and keep only this grant.")
            )
        else:
            yield from _about_scope(grant, zone, table)


def _is_superseded(grant: GrantConfig, zone: _Zone) -> bool:
    """Whether a grant restricts a key that may change anything all the same."""
    holder = grant.key or grant.signer
    if holder is None or not (grant.names or grant.subtrees or grant.types):
        return False
    return Grant() in zone.rules.grants[names.from_text(holder).lower()]


def _about_scope(grant: GrantConfig, zone: _Zone, table: str) -> Iterator[_Ignored]:
    """The names and types in a grant that no update could change."""
    owners = {text: names.from_text(text).lower() for text in grant.names + grant.subtrees}
    for text, owner in owners.items():
        if not zone.may_hold(owner):
            yield _Ignored(f"{text} of {table}", Reason("the name is outside the zone", "write names in full."))
    is_for_apex = not grant.own_name and (not owners or zone.apex in owners.values())
    for mnemonic in grant.types:
        rtype = rtypes.from_text(mnemonic)
        if rtype in _SIGNERS_TYPES:
            yield _Ignored(
                f"{mnemonic} of {table}", Reason("only the signer changes such records", "remove that type.")
            )
        elif rtype in _SIGNERS_APEX_TYPES and is_for_apex:
            cause = "at the apex, only the signer changes such records"
            yield _Ignored(
                f"{mnemonic} of {table}", Reason(cause, "remove that type, or grant it for names below the apex.")
            )


def _unknown_signer(text: str, zones: list[_Zone]) -> Reason | None:
    """Why the server could never find the KEY of a SIG(0) signer with this name."""
    name = names.from_text(text).lower()
    rules = zones[0].server
    if rules.config.key_lookup or name in rules.public_keys or name in rules.keys:
        return None
    if any(zone.may_hold(name) for zone in zones):
        return None
    cause = f"the KEY of {text} is in no zone here, and is not looked up"
    return Reason(cause, "add a [key-lookup] table, or list the key's file in sig0-keys.")


def _about_tls(rules: Rules) -> Iterator[_Ignored]:
    config = rules.config
    transfers_over_tls = any(addresses.is_url(primary) for zone in config.zone for primary in zone.primaries)
    for setting, reason in in_either_daemon(config, transfers_over_tls=transfers_over_tls):
        yield _Ignored(setting, reason)
    looks_up_over_tls = config.key_lookup and any(map(addresses.is_url, config.key_lookup.forward))
    checks_clients = any(zone.config.transfer_certificates for zone in rules.zones)
    if config.tls_ca and not (transfers_over_tls or looks_up_over_tls or checks_clients):
        cause = "no server is asked over TLS, and no zone asks for a client's certificate"
        yield _Ignored("tls-ca", Reason(cause, "add transfer-certificates or a tls:// primary, or remove it."))


def _about_keys(rules: Rules, zones: list[_Zone]) -> Iterator[_Ignored]:
    config = rules.config
    if config.update_keys:
        files = [zone for zone in zones if zone.config.file]
        if not files:
            yield _Ignored("update-keys", Reason("only a zone that comes from a file takes updates", "remove it."))
        elif all(zone.is_signed_elsewhere for zone in files):
            yield _Ignored("update-keys", _SIGNED_ELSEWHERE)
    if config.sig0_keys and not any(_admits_a_listed_key(zone) for zone in zones):
        cause = "no grant and no transfer-keys names any of these keys"
        yield _Ignored("sig0-keys", Reason(cause, "add a [[zone.grant]] or transfer-keys, or remove it."))
    yield from _about_signers(rules, zones)


def _admits_a_listed_key(zone: _Zone) -> bool:
    """Whether any SIG(0) key from a file may update or transfer the zone."""
    admitted = zone.rules.transferrers.union(zone.rules.grants)
    return bool(zone.rules.own_name_grants) or not admitted.isdisjoint(zone.server.public_keys)


def _about_signers(rules: Rules, zones: list[_Zone]) -> Iterator[_Ignored]:
    """The settings for clients whose KEY is in the DNS."""
    config = rules.config
    tables: dict[str, Defaults] = {"defaults": config.defaults} | {zone.table: zone.written for zone in zones}
    for table, written in tables.items():
        for signer in written.transfer_signers or ():
            if reason := _unknown_signer(signer, zones):
                yield _Ignored(f"{signer} of {table}.transfer-signers", reason)
    has_signers = any(map(_admits_signers, zones))
    lookup = config.key_lookup
    if lookup and not has_signers:
        cause = "no grant has signer or own-name, and no zone has transfer-signers"
        yield _Ignored("key-lookup", Reason(cause, "name a signer, or remove the table."))
    elif lookup and lookup.forward:
        forwarded = "every look-up is forwarded"
        if lookup.root_hints:
            yield _Ignored("key-lookup.root-hints", Reason(forwarded, "remove it, or remove forward."))
        if lookup.upstream_port != addresses.DNS_PORT:
            yield _Ignored("key-lookup.upstream-port", Reason(forwarded, "write a forwarder's port after its address."))
    if config.algorithm_policy != "current" and not has_signers and all(map(_needs_signing, zones)):
        cause = "no signer's KEY is checked, and no zone is signed here, unless it was before"
        yield _Ignored("algorithm-policy", Reason(cause, "remove it; a zone is served whatever its algorithm."))


def _admits_signers(zone: _Zone) -> bool:
    """Whether any client whose KEY is in the DNS may update or transfer the zone."""
    return bool(zone.config.transfer_signers) or any(grant.signer or grant.own_name for grant in zone.config.grant)


def _mixed_lists(config: Config) -> Iterator[Finding]:
    """A warning for each list of servers that has both encrypted and unencrypted ones."""
    for index, zone in enumerate(config.zone):
        yield from mixed_transports.check(f"zone[{index}].primaries", zone.primaries)
    if config.key_lookup:
        yield from mixed_transports.check("key-lookup.forward", config.key_lookup.forward)
