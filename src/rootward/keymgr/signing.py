"""Sign a zone as its history allows, and put the result to the pre-publication check. `sign` and `serve` come here."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

from rootward.findings import rollover as faults
from rootward.findings import signing
from rootward.findings.errors import ZoneError
from rootward.findings.model import Finding
from rootward.keymgr import ignored_policy, key_storage, last_served, policy_file, prepublication
from rootward.keymgr.history import ServedVersion
from rootward.keymgr.last_served import Signer
from rootward.keymgr.manager import KeyManager
from rootward.keymgr.policy_file import Choices
from rootward.keys.algorithms import BEFORE_NSEC3
from rootward.keys.key import Key
from rootward.parallel import Workers
from rootward.rollover import offline, status_text, version_check
from rootward.rollover.schedule import Decision
from rootward.rollover.state import Keys, Layout, State, entry_points, in_order, tags
from rootward.signer import keyring
from rootward.signer.keyring import Keyring
from rootward.signer.settings import DenialKind, Settings
from rootward.signer.sign import Outcome, Previous, choose_denial, denial_of, sign_with, unsigned
from rootward.wire import rtypes, times
from rootward.wire.records import Rrsig
from rootward.zone.zone import Zone


class Signing:
    """Making one decides what the keys do next, from the apexes alone. It and its methods raise Error and OSError.

    `served_ttl` is the longest TTL that `previous` has had, if the caller knows better than the state does.
    """

    def __init__(
        self,
        custodian: KeyManager,
        source: Zone,
        previous: Zone | None,
        choices: Choices,
        *,
        publisher: Signer = Signer.SIGN,
        served_ttl: int = 0,
        force: bool = False,
    ) -> None:
        self._custodian, self._now, self._publisher = custodian, custodian.now, publisher
        self.settings = self._settings_for(choices, previous)
        if force:
            custodian.record.served = None
            state = self._afresh(custodian.state)
        else:
            state = last_served.reconcile(custodian, source, previous, served_ttl, publisher)
        self._course = replace(
            custodian.course(source), allowed=choices.allowed, first_algorithms=choices.first_algorithms
        )
        self._course.nsec3 = bool(choose_denial(source, self.settings).parameters)
        if not force:
            self._refuse_lost_keys(state, source, previous)
        if custodian.file.check_parent or custodian.file.parent_servers:
            custodian.save(state := custodian.after_asking_parent(state))
        self._decision, presigned = self._with_offline_signatures(self._course.decide(state, self._now))
        if self._course.lacks_offline_ksk(self._decision.state, self._now) and not state.is_off:
            custodian.warnings.append(faults.OFFLINE_KSK_DUE(custodian.name, "DNSKEY"))
        if publisher is Signer.SIGN:
            custodian.warnings += server_behind(custodian)
        self.ring = self._ring(presigned)
        if self.ring:
            custodian.warnings += ignored_policy.of(custodian, self._course.keys, choices)
        if self._course.nsec3 and any(key.algorithm in BEFORE_NSEC3 for key in self._decision.state.in_caches):
            # RFC 5155 §10.4: the algorithm goes first.
            self.settings = replace(self.settings, nsec3=False, opt_out=False)

    def _settings_for(self, choices: Choices, previous: Zone | None) -> Settings:
        """The history gives the serial to exceed, and NSEC3 is kept until something says otherwise."""
        custodian = self._custodian
        if not (choices.denial or custodian.file.denial) and (last := self._last_denial(previous)) != "nsec":
            choices = replace(choices, denial=last)
        return replace(choices.settings(self._now, custodian.file), last_serial=custodian.record.serial)

    def _last_denial(self, previous: Zone | None) -> DenialKind | None:
        recorded = self._custodian.record.denial
        if previous is None or not previous.apex_node()[rtypes.SOA].signatures:
            return recorded
        is_newer = recorded is None or last_served.is_ahead_of_history(self._custodian, previous)
        return denial_of(previous) if is_newer else recorded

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
        return list(status_text.changes(state, self._decision, None)) if state.layout.published else []

    @property
    def is_news_for_parent(self) -> bool:
        """Whether there is a DS to submit that the parent has not been seen to have."""
        state, asked = self._decision.state, self._decision.step.asked
        is_new = not state.layout.published or (asked != state.asked and state.asked is not None)
        return is_new and not self.is_at_parent

    @property
    def is_at_parent(self) -> bool:
        """Whether the parent has been seen to have just the DS that it should."""
        return self._custodian.state.is_at_parent(frozenset(key.dnskey for key in self.for_the_parent))

    @property
    def next_moment(self) -> int | None:
        return self._course.next_moment(self._custodian.state, self._now)

    @property
    def unsigned_until(self) -> int | None:
        return self._custodian.record.unsigned_until(self._custodian.policy)

    @property
    def for_the_parent(self) -> list[Key]:
        """The keys whose DS it should have now."""
        return [Key(self._custodian.directory.apex, key, None) for key in in_order(self._custodian.state.wanted_ds)]

    def sign(
        self,
        source: Zone,
        previous: Previous | None,
        workers: Workers,
        publish: Callable[[Outcome], None],
        *,
        verify: bool = True,
    ) -> Outcome:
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
            self._custodian.record.name_count = len(outcome.zone.nodes)
        outcome.warnings += self._custodian.warnings
        return outcome

    def confirm(self, served: Zone, longest_ttl: int, first_expiration: int) -> None:
        """For a version that is served already, and that has the keys which were decided on."""
        with self._publishing(served, longest_ttl, first_expiration):
            pass

    @contextlib.contextmanager
    def _publishing(self, zone: Zone, longest_ttl: int, first_expiration: int) -> Iterator[None]:
        """Keys and serial are saved before anything that has them is out, and the waits start only once it is."""
        custodian, (state, step, rrsets) = self._custodian, self._decision
        dnskey_ttl, record = rrsets[0].ttl if rrsets else 0, custodian.record
        self._check(zone, dnskey_ttl, longest_ttl)
        if custodian.is_writable:
            custodian.directory.save(self.made)
        else:
            custodian.warnings.append(faults.KEY_STATE_UNWRITABLE(zone.origin, path=custodian.directory.state_path))
        layout = version_check.layout_of(zone)
        pending = state.about_to_publish(layout, step.asked, dnskey_ttl, longest_ttl)
        if step.asked and step.asked != state.asked:
            record.no_ds_since = None
        if pending != state or self.made or zone.serial != record.serial:
            record.raise_serial(zone.serial)
            self._note_served(*(record.served.layouts if record.served else ()), layout)
            custodian.save(pending)
        yield
        self._note_served(layout)
        self._note_published(zone, first_expiration if rrsets else None)
        state = pending.published(custodian.current_time(), custodian.policy, self._still_served())
        custodian.save(state)
        if custodian.is_writable:
            custodian.directory.archive(
                (state.retiring & {key.dnskey for key in self._course.keys}) - _still_needed(state)
            )

    def _check(self, zone: Zone, dnskey_ttl: int, longest_ttl: int) -> None:
        findings = prepublication.check_own_chain(zone, self._decision.state, self._now)
        findings += self._custodian.policy.check(zone.origin, dnskey_ttl, longest_ttl)
        judged = [finding.as_warning() if self._is_outweighed(finding) else finding for finding in findings]
        self._custodian.warnings += prepublication.enforce(judged)

    def _note_served(self, *layouts: Layout) -> None:
        if self._publisher is not Signer.SIGN:
            is_secondary = self._publisher is Signer.SECONDARY
            distinct = tuple(dict.fromkeys(layouts))
            self._custodian.record.served = ServedVersion(distinct, self.settings.timing.expiration, is_secondary)

    def _note_published(self, zone: Zone, first_expiration: int | None) -> None:
        custodian, record = self._custodian, self._custodian.record
        record.signed_at = self._now
        record.refusal = ""
        record.refresh = self.settings.timing.refresh
        record.first_expiration = first_expiration
        if self.ring:
            record.denial = denial_of(zone)
            record.tokens |= key_storage.of(self.ring.key_signers + self.ring.zone_signers)
        is_safe = all(finding.code != faults.POLICY_UNSAFE.code for finding in custodian.warnings)
        if custodian.has_valid_policy_file and is_safe:
            record.policy = policy_file.for_history(custodian.file)

    def _still_served(self) -> tuple[Layout, ...]:
        """What `sign` writes does not reach a stopped server's secondaries."""
        served = self._custodian.record.served
        if served is None or self._publisher is not Signer.SIGN:
            return ()
        return served.layouts if self._now <= served.until else ()

    def _is_outweighed(self, finding: Finding) -> bool:
        """Once signatures are due, a fault that holding back does not spare anyone must not let them expire.

        The DS that was seen may be a mistake or a forgery. If it is real, the version that is out fails it as well.
        """
        record, (state, step, _) = self._custodian.record, self._decision
        if record.first_expiration is None or record.first_expiration - self._now > record.refresh:
            return False
        if finding.code == faults.DS_MISMATCH.code and step.layout.published:
            return any(version_check.check_ds(self._custodian.directory.apex, finding.name, state.layout, state))
        return finding.code == faults.POLICY_UNSAFE.code and step.layout == state.layout

    def _afresh(self, state: State) -> State:
        """If it is the successors that are lost, the old keys stay: the parent may well have their DS still."""
        held, serving = {key.dnskey for key in self._custodian.keys}, state.layout.published - state.carried
        lost = {key.is_entry_point for key in serving - state.retiring - held if not key.is_revoked}
        kept = {key for key in serving & held if key.is_entry_point in lost and not state.is_emergency}
        algorithm = None if kept else state.algorithm
        return State(retiring=state.retiring - kept, reserve=state.reserve, algorithm=algorithm, is_off=state.is_off)

    def _refuse_lost_keys(self, state: State, source: Zone, previous: Zone | None) -> None:
        directory = self._custodian.directory
        missing = list(
            keyring.missing_private_keys(source, previous, self._course.as_signing(state), str(directory.path))
        )
        if not missing and not self._course.keys and (lost := entry_points(state.layout)):
            values = {
                "source": "The key state",
                "tags": tags(lost),
                "directory": directory.path,
                "afresh": "give --force",
            }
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


def server_behind(custodian: KeyManager) -> list[Finding]:
    """A warning, if the keys wait for a version that a server last served and that `sign` has since left behind."""
    state, served = custodian.state, custodian.record.served
    is_waiting = any(one.until is None for one in (*state.key_sets[:-1], *state.signatures[:-1]))
    if served and is_waiting and state.layout not in served.layouts and custodian.now <= served.until:
        return [faults.SERVER_BEHIND(custodian.name, "DNSKEY", until=times.describe_moment(served.until))]
    return []


def _still_needed(state: State) -> Keys:
    material = {key.public_key for key in state.in_caches}
    return frozenset(key for key in state.retiring if key.public_key in material)
