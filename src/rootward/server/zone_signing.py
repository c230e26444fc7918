"""The keys and settings with which a server signs one zone."""

import hashlib
import logging
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import msgspec

from rootward.keys import keyfiles
from rootward.keys.key import Key
from rootward.server.serve_config import ZoneRules
from rootward.signer import keyring
from rootward.signer.rrsets import Plan
from rootward.signer.sign import choose_denial
from rootward.signer.sign_spans import Denial, own_data
from rootward.wire import rtypes
from rootward.wire.records import Zonemd
from rootward.wire.rrset import RRset
from rootward.zone.nodes import Node, NodeTable, pack, unpack
from rootward.zone.zone import Zone

REPLACED = (rtypes.DNSKEY, rtypes.NSEC3PARAM, rtypes.ZONEMD)
"""The apex RRsets that signing makes anew."""

_log = logging.getLogger(__name__)


class Signing(NamedTuple):
    plan: Plan
    denial: Denial
    digest: bytes
    """While it stays the same, a change needs only its own signatures."""


def signing_for(source: Zone, keys: list[Key], rules: ZoneRules, now: float) -> Signing:
    """Only the source's apex is read. Raises ZoneError."""
    settings = rules.signing(now)
    denial = choose_denial(source, settings)
    ring = keyring.choose(source, keys, int(now), settings.algorithm_policy, nsec3=bool(denial.parameters))
    signers = [[key.dnskey for key in part] for part in (ring.key_signers, ring.zone_signers)]
    facts = (
        ring.dnskeys,
        signers,
        denial.parameters,
        denial.opt_out,
        sorted({Zonemd.from_wire(data).hash_algorithm for data in source.apex_rdatas(rtypes.ZONEMD)})
        or settings.zonemd,
    )
    plan = Plan(ring, settings.timing, frozenset(key for part in signers for key in part), trusts_earlier=True)
    return Signing(plan, denial, hashlib.sha256(msgspec.msgpack.encode(facts)).digest())


class ZoneKeys:
    """They are read once, and again when the configuration is."""

    def __init__(self, apex: bytes, rules: ZoneRules, state: Path) -> None:
        self._apex, self._algorithms = apex, rules.algorithms
        self.folder = rules.chosen.keys or _usual_folder(apex, rules.chosen.file, state / "keys")
        self._keys: list[Key] = []

    def get(self, source: Zone, previous: Zone | None, now: float) -> list[Key]:
        """A zone that has never had a key gets one."""
        self._keys = self._keys or keyfiles.read_zone_keys(self.folder, self._apex)
        if not self._keys:
            made = keyring.first_keys(source, previous, self.folder, self._algorithms, int(now))
            for key in made:
                key.save(self.folder)
                _log.info(
                    "%s: made key %d in %s; keep that folder secret, and back it up",
                    source.origin,
                    key.tag,
                    self.folder,
                )
                _log.info("give this DS to the registrar: %s", key.ds())
            self._keys = made
        return self._keys


def _usual_folder(apex: bytes, file: Path | None, in_state: Path) -> Path:
    """Beside the file, as for `sign`, unless that cannot be written."""
    if file is None or keyfiles.key_paths(in_state, apex):
        return in_state
    beside = file.parent / "keys"
    return beside if beside.exists() or os.access(file.parent, os.W_OK) else in_state


def source_apex(published: Node, given: Iterable[RRset] = ()) -> Node:
    """The apex as it was before signing, if `given` has what signing replaced."""
    kept = {rtype: rrset for rtype, rrset in own_data(published).items() if rtype not in REPLACED}
    return kept | {rrset.rtype: rrset for rrset in given}


def without_signing(zone: Zone, given: Iterable[RRset]) -> Zone:
    nodes = NodeTable(zone.nodes.keys, [pack(own_data(unpack(packed))) for packed in zone.nodes.packed])
    return Zone(zone.apex, nodes, NodeTable([], [])).with_apex_node(source_apex(zone.apex_node(), given))
