"""Sign a zone as its key state allows, and let the result through the gate. `sign` and `serve` both come here."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

from rootward.custody.custodian import Custodian
from rootward.custody.policy_file import Choices
from rootward.findings import rollover as faults
from rootward.findings import serving, signing
from rootward.findings.errors import Error, ZoneError
from rootward.findings.model import Finding
from rootward.keys.algorithms import BEFORE_NSEC3
from rootward.keys.key import Key
from rootward.parallel import Workers
from rootward.rollover import gate, offline, story
from rootward.rollover.course import Decision
from rootward.rollover.state import Cached, Keys, Layout, State, entry_points, in_order, tags
from rootward.signer import keyring
from rootward.signer.keyring import Keyring
from rootward.signer.sign import Outcome, Previous, choose_denial, sign_with, unsigned
from rootward.wire import rtypes, times
from rootward.wire.records import Rrsig
from rootward.zone.nodes import rrsets_of
from rootward.zone.zone import Zone

_RAISE_SERIAL = "sign again with --serial unixtime, or secondaries miss this step of the keys."


class Signing:
    """Making one decides what the keys do next, from the apexes alone. It and its methods raise Error and OSError.

    `served_ttl` is the longest TTL that `previous` has had, if the caller knows better than the state does.
    """

    def __init__(
        self,
        custodian: Custodian,
        source: Zone,
        previous: Zone | None,
        choices: Choices,
        *,
        served_ttl: int = 0,
        force: bool = False,
    ) -> None:
        self._custodian, self._now, self._is_blind = custodian, custodian.now, previous is None
        self.settings = choices.settings(self._now, custodian.file)
        self._course = replace(
            custodian.course(source), allowed=choices.allowed, first_algorithms=choices.first_algorithms
        )
        self._course.nsec3 = bool(choose_denial(source, self.settings).parameters)
        with self._noting_refusal():
            state = custodian.state
            if force:
                state = self._afresh(state)
            else:
                state = self._with_what_was_served(state, source, previous, served_ttl)
                self._refuse_lost_keys(state, source, previous)
            if custodian.file.check_parent or custodian.file.parent_servers:
                custodian.save(state := custodian.after_asking_parent(state))
            self._decision, presigned = self._with_offline_signatures(self._course.decide(state, self._now))
        if self._course.lacks_offline_ksk(self._decision.state, self._now) and not state.is_off:
            custodian.warnings.append(faults.OFFLINE_KSK_DUE(custodian.name, "DNSKEY"))
        self.ring = self._ring(presigned)
        if self._course.nsec3 and any(key.algorithm in BEFORE_NSEC3 for key in self._decision.state.in_caches):
            # RFC 5155 §10.4: the algorithm goes first.
            self.settings = replace(self.settings, nsec3=False, opt_out=False)

    @property
    def made(self) -> list[Key]:
        return self._course.made

    @property
    def warnings(self) -> list[Finding]:
        return self._custodian.warnings

    @property
    def changes(self) -> list[str]:
        """In words. There are none for a zone's first signing."""
        state = self._decision.state
        return list(story.changes(state, self._decision, None)) if state.layout.published else []

    @property
    def is_news_for_parent(self) -> bool:
        state, asked = self._decision.state, self._decision.step.asked
        return not state.layout.published or (asked != state.asked and state.asked is not None)

    @property
    def next_moment(self) -> int | None:
        return self._course.next_moment(self._custodian.state, self._now)

    @property
    def unsigned_until(self) -> int | None:
        """Until then a cache may hold the zone as it was before it was signed, which a DS would make bogus."""
        state = self._custodian.state
        ends = [one.until for one in state.key_sets if one.until is not None and not one.keys]
        return max(ends) + state.margin(self._custodian.policy) if ends else None

    @property
    def for_the_parent(self) -> list[Key]:
        """The keys whose DS it should have now."""
        state = self._custodian.state
        assumed = entry_points(state.layout).intersection(key for one in state.ds_sets for key in one.keys)
        return [
            Key(self._custodian.folder.apex, key, None)
            for key in in_order(assumed if state.asked is None else state.asked)
        ]

    def sign(
        self,
        source: Zone,
        previous: Previous | None,
        workers: Workers,
        publish: Callable[[Outcome], None],
        *,
        verify: bool = True,
    ) -> Outcome:
        with self._noting_refusal():
            if self.ring:
                outcome = sign_with(source, self.ring, self.settings, workers, previous, verify=verify)
                presigned = (Rrsig.from_wire(data) for listed in self.ring.presigned.values() for data in listed)
                outcome.first_expiration = min(
                    [outcome.first_expiration, *(times.unwrap(r.expiration, self._now) for r in presigned)]
                )
            else:
                outcome = unsigned(source, self.settings, workers, previous)
            with self._publishing(outcome.zone, outcome.longest_ttl, outcome.first_expiration):
                publish(outcome)
        outcome.warnings += self._custodian.warnings
        return outcome

    def confirm(self, served: Zone, longest_ttl: int, first_expiration: int) -> None:
        """For a version that is served already, and that has the keys which were decided on."""
        with self._noting_refusal(), self._publishing(served, longest_ttl, first_expiration):
            pass

    @contextlib.contextmanager
    def _publishing(self, zone: Zone, longest_ttl: int, first_expiration: int) -> Iterator[None]:
        """Keys are saved before anything that they signed is out, and the waits start only once it is."""
        custodian, (state, step, rrsets) = self._custodian, self._decision
        dnskey_ttl, record = rrsets[0].ttl if rrsets else 0, custodian.record
        findings = [*gate.check(zone, state), *custodian.policy.check(zone.origin, dnskey_ttl, longest_ttl)]
        if not all(map(self._is_outweighed, findings)):
            raise ZoneError(*findings)
        custodian.warnings += [finding.as_warning() for finding in findings]
        if custodian.is_writable:
            custodian.folder.save(self.made)
        else:
            custodian.warnings.append(faults.KEY_STATE_UNWRITABLE(zone.origin, path=custodian.folder.state_path))
        if (
            self._is_blind
            and self.changes
            and record.serial is not None
            and not times.serial_lt(record.serial, zone.serial)
        ):
            fault = serving.SERIAL_NOT_RAISED(zone.origin, "SOA", serial=zone.serial, before=record.serial)
            custodian.warnings.append(replace(fault, fix=_RAISE_SERIAL))
        pending = state.about_to_publish(gate.layout_of(zone), step.asked, dnskey_ttl, longest_ttl)
        if pending != state or self.made:
            custodian.save(pending)
        yield
        record.signed_at, record.refusal, record.refresh = self._now, "", self.settings.timing.refresh
        record.serial, record.first_expiration = zone.serial, first_expiration if rrsets else None
        custodian.save(state := pending.published(custodian.current_time(), custodian.policy))
        if custodian.is_writable:
            custodian.folder.archive(
                (state.retiring & {key.dnskey for key in self._course.keys}) - _still_needed(state)
            )

    def _is_outweighed(self, finding: Finding) -> bool:
        """Once signatures are due, a fault that holding back does not spare anyone must not let them expire.

        The DS that was seen may be a mistake or a forgery. If it is real, the version that is out fails it as well.
        """
        record, (state, step, _) = self._custodian.record, self._decision
        if record.first_expiration is None or record.first_expiration - self._now > record.refresh:
            return False
        if finding.code == faults.DS_MISMATCH.code and step.layout.published:
            return any(gate.check_ds(self._custodian.folder.apex, finding.name, state.layout, state))
        return finding.code == faults.POLICY_UNSAFE.code

    @contextlib.contextmanager
    def _noting_refusal(self) -> Iterator[None]:
        try:
            yield
        except Error as error:
            if self._custodian.record.signed_at is not None:
                self._custodian.record.refusal = str(error).partition("\n")[0]
                with contextlib.suppress(OSError):
                    self._custodian.save(self._custodian.state)
            raise

    def _afresh(self, state: State) -> State:
        """If it is the successors that are lost, the old keys stay: the parent may well have their DS still."""
        held, serving = {key.dnskey for key in self._course.keys}, state.layout.published - state.carried
        lost = {key.is_entry_point for key in serving - state.retiring - held if not key.is_revoked}
        kept = {key for key in serving & held if key.is_entry_point in lost and not state.is_emergency}
        algorithm = None if kept else state.algorithm
        return State(retiring=state.retiring - kept, reserve=state.reserve, algorithm=algorithm, is_off=state.is_off)

    def _with_what_was_served(self, state: State, source: Zone, previous: Zone | None, ttl: int) -> State:
        """A signed version that the state does not have as the latest is taken to be in the caches too.

        It may be BIND's, or one of ours that stayed in service while a run wrote somewhere else.
        """
        shown = previous if previous and previous.apex_rdatas(rtypes.DNSKEY) else None if state.key_sets else source
        if shown is None or not (layout := gate.layout_of(shown)).published:
            return state
        if layout == state.layout:
            ttl = max(ttl, state.signatures[-1].ttl)
        elif _may_be_served(layout, state) or self._has_archived_keys(layout, state):
            return state
        ttl = ttl or max(rrset.ttl for rrset in rrsets_of(shown.nodes.packed) if rrset.signatures)
        dnskey_ttl = shown.apex_node()[rtypes.DNSKEY].ttl
        if state.key_sets:
            asked = None if state.asked and not state.asked <= layout.key_signers else state.asked
            strangers = (Cached(frozenset({key})) for key in in_order(entry_points(layout) - state.in_caches))
            return state.but(ds_sets=(*strangers, *state.ds_sets)).about_to_publish(layout, asked, dnskey_ttl, ttl)
        return state.adopting(layout, dnskey_ttl, ttl)

    def _has_archived_keys(self, layout: Layout, state: State) -> bool:
        """Then it is long out of use, as when the output went elsewhere for a whole rollover."""
        return bool(layout.published & state.retiring - state.in_caches - {key.dnskey for key in self._course.keys})

    def _refuse_lost_keys(self, state: State, source: Zone, previous: Zone | None) -> None:
        folder = self._custodian.folder
        missing = list(keyring.missing_private_keys(source, previous, self._course.as_signing(state), str(folder.path)))
        if not missing and not self._course.keys and (lost := entry_points(state.layout)):
            values = {"source": "The key state", "tags": tags(lost), "folder": folder.path, "afresh": "give --force"}
            missing = [signing.PRIVATE_KEY_MISSING(source.origin, "DNSKEY", **values)]
        if missing:
            raise ZoneError(*missing)

    def _with_offline_signatures(self, decision: Decision) -> tuple[Decision, dict[int, tuple[bytes, ...]]]:
        """A step whose key set has not been signed waits."""
        custodian, presigned = self._custodian, offline.Presigned(self._custodian.bundles)
        found = presigned.find(offline.needed(decision, self._course), self._now)
        if found is None and decision.state.layout.published:
            what = "the next key set, so the keys stay as they are"
            custodian.warnings.append(faults.OFFLINE_UNSIGNED(custodian.name, "DNSKEY", what=what).as_warning())
            decision = self._course.stand_still(decision.state)
            found = presigned.find(offline.needed(decision, self._course), self._now)
        if found is None:
            raise ZoneError(faults.OFFLINE_UNSIGNED(custodian.name, "DNSKEY", what="the zone's key set for this date"))
        end = presigned.last_expiration(offline.needed(decision, self._course), self._now)
        if end is not None and end < self._now + offline.WARN_WITHIN:
            custodian.warnings.append(
                faults.OFFLINE_RUNS_OUT(custodian.name, "DNSKEY", when=times.describe_moment(end))
            )
        return decision, found

    def _ring(self, presigned: dict[int, tuple[bytes, ...]]) -> Keyring | None:
        online = {key.dnskey.public_key: key for key in self._course.keys if key.secret is not None}

        def at_hand(keys: Keys) -> list[Key]:
            return [replace(online[key.public_key], dnskey=key) for key in in_order(keys) if key.public_key in online]

        layout, rrsets = self._decision.step.layout, self._decision.rrsets
        if not rrsets:
            return None
        return Keyring(
            rrsets[0], at_hand(layout.key_signers), at_hand(layout.zone_signers), tuple(rrsets[1:]), presigned
        )


def _may_be_served(layout: Layout, state: State) -> bool:
    """As after a kill between writing the state and the version."""
    return any(one.until is None and one.keys == layout.published for one in state.key_sets) and any(
        one.until is None and one.keys == layout.zone_signers for one in state.signatures
    )


def _still_needed(state: State) -> Keys:
    material = {key.public_key for key in state.in_caches}
    return frozenset(key for key in state.retiring if key.public_key in material)
