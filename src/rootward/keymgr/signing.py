"""Sign a zone as its history allows, and put the result to the pre-publication check. `sign` and `serve` come here."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from rootward.findings import rollover as faults
from rootward.findings import signing
from rootward.findings.errors import ZoneError
from rootward.findings.model import Finding
from rootward.keymgr import ignored_policy, key_storage, last_served, policy_file, prepublication, renewal
from rootward.keymgr.history import ServedVersion
from rootward.keymgr.last_served import Signer
from rootward.keymgr.manager import KeyManager
from rootward.keymgr.policy_file import Overrides
from rootward.keys.algorithms import BEFORE_NSEC3
from rootward.keys.key import Key
from rootward.parallel import Workers
from rootward.rollover import offline, status_text, version_check
from rootward.rollover.schedule import Decision
from rootward.rollover.state import Keys, Layout, State, entry_points, in_order, tags
from rootward.signer import keyring
from rootward.signer.keyring import Keyring
from rootward.signer.settings import DenialKind, Settings
from rootward.signer.sign import PreviousVersion, SigningResult, choose_denial, denial_of, sign_with, unsigned
from rootward.wire import rtypes, times
from rootward.wire.records import Rrsig
from rootward.zone.zone import Zone


class _SignedDecision(NamedTuple):
    """What the keys do next, with the offline KSK's RRSIGs for that by the type that they cover."""

    decision: Decision
    presigned: dict[int, tuple[bytes, ...]]


class Signing:
    """One signing of a zone: the next step of its keys, the signatures, and the record of that in the history.

    The constructor decides the step, from the apexes alone. `sign` or `confirm` then takes it. All three raise Error
    and OSError. `served_ttl` is the longest TTL that `previous` has had, if the caller knows better than the state
    does. `force` forgets the DS and what caches hold.
    """

    def __init__(
        self,
        manager: KeyManager,
        source: Zone,
        previous: Zone | None,
        choices: Overrides,
        *,
        signer: Signer = Signer.SIGN,
        served_ttl: int = 0,
        force: bool = False,
    ) -> None:
        self._manager = manager
        self._now = manager.now
        self._signer = signer
        self.settings = self._settings_for(choices, previous)
        if force:
            manager.history.served = None
            state = self._forced_state(manager.state)
        else:
            state = last_served.reconcile(manager, source, previous, served_ttl, signer)

        self._schedule = replace(
            manager.schedule(source), allowed=choices.allowed, first_algorithms=choices.first_algorithms
        )
        self._schedule.nsec3 = bool(choose_denial(source, self.settings).parameters)
        if not force:
            self._refuse_lost_keys(state, source, previous)
        if manager.file.check_parent or manager.file.parent_servers:
            state = manager.after_asking_parent(state)
            manager.save(state)

        self._decision, presigned = self._with_offline_signatures(self._schedule.decide(state, self._now))
        if self._schedule.lacks_offline_ksk(self._decision.state, self._now) and not state.is_off:
            manager.warnings.append(faults.OFFLINE_KSK_DUE(manager.name, "DNSKEY"))
        if signer is Signer.SIGN:
            manager.warnings += server_behind(manager)

        self.ring = self._ring(presigned)
        if self.ring:
            manager.warnings += ignored_policy.of(manager, self._schedule.keys, choices)
        if self._schedule.nsec3 and any(key.algorithm in BEFORE_NSEC3 for key in self._decision.state.in_caches):
            # RFC 5155 §10.4: the zone keeps NSEC until that algorithm has been rolled away.
            self.settings = replace(self.settings, nsec3=False, opt_out=False)

    def _settings_for(self, choices: Overrides, previous: Zone | None) -> Settings:
        """The signer's settings. The history gives the serial to exceed, and NSEC3 stays unless a setting differs."""
        manager = self._manager
        if not choices.denial and not manager.file.denial:
            last_denial = self._last_denial(previous)
            if last_denial != "nsec":
                choices = replace(choices, denial=last_denial)
        return replace(choices.settings(self._now, manager.file), last_serial=manager.history.serial)

    def _last_denial(self, previous: Zone | None) -> DenialKind | None:
        """The last version's kind of denial, from the history or the previous output, whichever is newer."""
        recorded = self._manager.history.denial
        if previous is None or not previous.apex_node()[rtypes.SOA].signatures:
            return recorded
        if recorded is None or last_served.is_ahead_of_history(self._manager, previous):
            return denial_of(previous)
        return recorded

    @property
    def made(self) -> list[Key]:
        """The keys that were made for this signing."""
        return self._schedule.made

    @property
    def warnings(self) -> list[Finding]:
        return self._manager.warnings

    @property
    def changes(self) -> list[str]:
        """What this step changes about the keys, in words. A zone's first signing lists nothing."""
        state = self._decision.state
        if not state.layout.published:
            return []
        return list(status_text.changes(state, self._decision, None))

    @property
    def is_news_for_parent(self) -> bool:
        """Whether there is a DS to submit that the parent has not been seen to have."""
        state = self._decision.state
        asked = self._decision.step.asked
        is_new = not state.layout.published or (asked != state.asked and state.asked is not None)
        return is_new and not self.is_at_parent

    @property
    def is_at_parent(self) -> bool:
        """Whether the parent has been seen to have just the DS that it should."""
        return self._manager.state.is_at_parent(frozenset(key.dnskey for key in self.keys_for_ds))

    @property
    def next_moment(self) -> int | None:
        """When the keys can next take a step."""
        return self._schedule.next_moment(self._manager.state, self._now)

    @property
    def unsigned_until(self) -> int | None:
        """Until when caches may hold the zone as it was before it was signed."""
        return self._manager.history.unsigned_until(self._manager.policy)

    @property
    def keys_for_ds(self) -> list[Key]:
        """The keys whose DS the parent should have now."""
        return [Key(self._manager.directory.apex, key, None) for key in in_order(self._manager.state.wanted_ds)]

    def sign(
        self,
        source: Zone,
        previous: PreviousVersion | None,
        workers: Workers,
        publish: Callable[[SigningResult], None],
        *,
        verify: bool = True,
    ) -> SigningResult:
        """Sign the zone, check the result, and hand it to `publish`. With DNSSEC off, the result is unsigned."""
        if self.ring:
            outcome = sign_with(source, self.ring, self.settings, workers, previous, verify=verify)
            for signatures in self.ring.presigned.values():
                for rrsig in map(Rrsig.from_wire, signatures):
                    expiration = times.unwrap(rrsig.expiration, self._now)
                    outcome.first_expiration = min(outcome.first_expiration, expiration)
        else:
            outcome = unsigned(source, self.settings, workers, previous)
        with self._publishing(outcome.zone, outcome.longest_ttl, outcome.first_expiration):
            publish(outcome)
            self._manager.history.name_count = len(outcome.zone.nodes)
        outcome.warnings += self._manager.warnings
        return outcome

    def confirm(self, served: Zone, longest_ttl: int, first_expiration: int) -> None:
        """Record a version that is served already, and that has the keys which were decided on."""
        with self._publishing(served, longest_ttl, first_expiration):
            pass

    @contextlib.contextmanager
    def _publishing(self, zone: Zone, longest_ttl: int, first_expiration: int) -> Iterator[None]:
        """Check a version and record it in the history, around the block that publishes it.

        Keys and serial are saved before anything that has them is out. The waits start only once the version is out.
        """
        manager = self._manager
        history = manager.history
        state = self._decision.state
        step = self._decision.step
        rrsets = self._decision.rrsets
        dnskey_ttl = rrsets[0].ttl if rrsets else 0
        self._check(zone, dnskey_ttl, longest_ttl)
        if manager.is_writable:
            manager.directory.save(self.made)
        else:
            manager.warnings.append(faults.KEY_STATE_UNWRITABLE(zone.origin, path=manager.directory.state_path))
        layout = version_check.layout_of(zone)
        pending = state.about_to_publish(layout, step.asked, dnskey_ttl, longest_ttl)
        if step.asked and step.asked != state.asked:
            history.no_ds_since = None
        if pending != state or self.made or zone.serial != history.serial:
            history.raise_serial(zone.serial)
            earlier_layouts = history.served.layouts if history.served else ()
            self._note_served(*earlier_layouts, layout)
            manager.save(pending)

        yield

        self._note_served(layout)
        self._note_published(zone, first_expiration if rrsets else None)
        state = pending.published(manager.current_time(), manager.policy, self._still_served())
        manager.save(state)
        if manager.is_writable:
            retiring = state.retiring & {key.dnskey for key in self._schedule.keys}
            manager.directory.archive(retiring - _still_needed(state))

    def _check(self, zone: Zone, dnskey_ttl: int, longest_ttl: int) -> None:
        """The pre-publication check of the chain of trust and of the policy. Raises ZoneError."""
        findings = prepublication.check_own_chain(zone, self._decision.state, self._now)
        findings += self._manager.policy.check(zone.origin, dnskey_ttl, longest_ttl)
        judged = [finding.as_warning() if self._is_outweighed(finding) else finding for finding in findings]
        self._manager.warnings += prepublication.enforce(judged)

    def _note_served(self, *layouts: Layout) -> None:
        """Record the layouts that a server may be serving."""
        if self._signer is not Signer.SIGN:
            is_secondary = self._signer is Signer.SECONDARY
            distinct = tuple(dict.fromkeys(layouts))
            self._manager.history.served = ServedVersion(distinct, self.settings.timing.expiration, is_secondary)

    def _note_published(self, zone: Zone, first_expiration: int | None) -> None:
        """Record the signing, and the policy too if that is fit to fall back on."""
        manager = self._manager
        history = manager.history
        history.signed_at = self._now
        history.refusal = ""
        history.refresh = self.settings.timing.refresh
        history.first_expiration = first_expiration
        if self.ring:
            history.denial = denial_of(zone)
            history.tokens |= key_storage.of(self.ring.key_signers + self.ring.zone_signers)
        is_safe = all(finding.code != faults.POLICY_UNSAFE.code for finding in manager.warnings)
        if manager.has_valid_policy_file and is_safe:
            history.policy = policy_file.for_history(manager.file)

    def _still_served(self) -> tuple[Layout, ...]:
        """The layouts that a stopped server's secondaries may still serve. They do not get what `sign` writes."""
        served = self._manager.history.served
        if served is None or self._signer is not Signer.SIGN or self._now > served.until:
            return ()
        return served.layouts

    def _is_outweighed(self, finding: Finding) -> bool:
        """Whether an error is only a warning, because signatures are due and rejecting the version would help nobody.

        The DS that was seen may be a mistake or a forgery. If it is real, the version that is out fails it as well.
        """
        history = self._manager.history
        state = self._decision.state
        step = self._decision.step
        if history.first_expiration is None or history.first_expiration - self._now > history.refresh:
            return False
        if finding.code == faults.DS_MISMATCH.code and step.layout.published:
            return any(version_check.check_ds(self._manager.directory.apex, finding.name, state.layout, state))
        return finding.code == faults.POLICY_UNSAFE.code and step.layout == state.layout

    def _forced_state(self, state: State) -> State:
        """The state after --force, which forgets the DS and what caches hold.

        If it is the successors that are lost, the old keys stay: the parent may well have their DS still.
        """
        in_directory = {key.dnskey for key in self._manager.keys}
        published = state.layout.published - state.carried
        lost = published - state.retiring - in_directory
        lost_sep_flags = {key.is_entry_point for key in lost if not key.is_revoked}
        kept = set()
        if not state.is_emergency:
            kept = {key for key in published & in_directory if key.is_entry_point in lost_sep_flags}
        algorithm = None if kept else state.algorithm
        return State(retiring=state.retiring - kept, reserve=state.reserve, algorithm=algorithm, is_off=state.is_off)

    def _refuse_lost_keys(self, state: State, source: Zone, previous: Zone | None) -> None:
        """Raises ZoneError if the zone was signed with keys whose private halves are no longer here."""
        path = self._manager.directory.path
        missing = list(keyring.missing_private_keys(source, previous, self._schedule.as_signing(state), str(path)))
        if missing:
            raise ZoneError(*missing)
        published_ksks = entry_points(state.layout)
        if published_ksks and not self._schedule.keys:
            finding = signing.PRIVATE_KEY_MISSING(
                source.origin,
                "DNSKEY",
                source="The key state",
                tags=tags(published_ksks),
                directory=path,
                afresh="give --force",
            )
            raise ZoneError(finding)

    def _with_offline_signatures(self, decision: Decision) -> _SignedDecision:
        """Find the offline KSK's signatures for a step. If it has not signed the step's key set, the step waits."""
        manager = self._manager
        presigned = offline.Presigned(manager.bundles)
        signatures = presigned.find(offline.needed(decision, self._schedule), self._now)
        if signatures is None and decision.state.layout.published:
            what = "the next key set, so the keys stay as they are"
            manager.warnings.append(faults.OFFLINE_UNSIGNED(manager.name, "DNSKEY", what=what).as_warning())
            decision = self._schedule.stand_still(decision.state)
            signatures = presigned.find(offline.needed(decision, self._schedule), self._now)
        if signatures is None:
            raise ZoneError(faults.OFFLINE_UNSIGNED(manager.name, "DNSKEY", what="the zone's key set for this date"))
        expiration = presigned.last_expiration(offline.needed(decision, self._schedule), self._now)
        if expiration is not None and expiration < self._now + offline.WARN_WITHIN:
            when = times.describe_moment(expiration)
            manager.warnings.append(faults.OFFLINE_RUNS_OUT(manager.name, "DNSKEY", when=when))
        return _SignedDecision(decision, signatures)

    def _ring(self, presigned: dict[int, tuple[bytes, ...]]) -> Keyring | None:
        """The keys and key RRsets that the signer needs for this step. None if the zone is to be unsigned."""
        if not self._decision.rrsets:
            return None
        dnskey_rrset, *cds_rrsets = self._decision.rrsets
        layout = self._decision.step.layout
        private_keys = {key.dnskey.public_key: key for key in self._schedule.keys if key.secret is not None}
        key_signers = renewal.with_private_keys(layout.key_signers, private_keys)
        zone_signers = renewal.with_private_keys(layout.zone_signers, private_keys)
        return Keyring(dnskey_rrset, key_signers, zone_signers, tuple(cds_rrsets), presigned)


def server_behind(manager: KeyManager) -> list[Finding]:
    """A warning, if the keys wait for a version that a server last served and that `sign` has since left behind."""
    state = manager.state
    served = manager.history.served
    earlier_versions = (*state.key_sets[:-1], *state.signatures[:-1])
    is_waiting = any(cached.until is None for cached in earlier_versions)
    if served and is_waiting and state.layout not in served.layouts and manager.now <= served.until:
        return [faults.SERVER_BEHIND(manager.name, "DNSKEY", until=times.describe_moment(served.until))]
    return []


def _still_needed(state: State) -> Keys:
    """The retiring keys that a cache may still hold, revoked or not."""
    cached_public_keys = {key.public_key for key in state.in_caches}
    return frozenset(key for key in state.retiring if key.public_key in cached_public_keys)
