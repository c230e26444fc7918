"""What an operator can order: a rollover, DNSSEC off or on, or a request to an offline key. Each raises Error."""

from dataclasses import replace

from rootward.findings import rollover as faults
from rootward.findings import signing
from rootward.findings.errors import Error
from rootward.keymgr.manager import KeyManager
from rootward.keymgr.policy_file import Choices
from rootward.keys.key import Key
from rootward.rollover import offline
from rootward.rollover.state import State, tags
from rootward.zone.nodes import rrsets_of
from rootward.zone.zone import Zone


def _refusal(custodian: KeyManager, cause: str, fix: str) -> Error:
    return Error(faults.ROLL_REFUSED(custodian.name, cause=cause, fix=fix))


def _check_signed(custodian: KeyManager, state: State) -> None:
    if not state.key_sets:
        raise Error(faults.NEVER_SIGNED(custodian.name, directory=custodian.directory.path))


def check_known(custodian: KeyManager) -> None:
    """So that evidence for a mistyped name is not taken."""
    if not custodian.keys:
        _check_signed(custodian, custodian.state)


def turn(custodian: KeyManager, state: State, *, off: bool) -> State:
    _check_signed(custodian, state)
    return state.but(is_off=off)


def roll(custodian: KeyManager, state: State, role: str | None, algorithm: int | None, *, is_emergency: bool) -> State:
    """With no role it is the combined key, or the ZSK; in an emergency, every key."""
    _check_signed(custodian, state)
    if state.is_off:
        raise _refusal(custodian, "DNSSEC has been turned off", "turn it on with --on.")
    serving = [key for key in custodian.keys if key.dnskey in state.layout.published and key.is_active(custodian.now)]
    state = state.but(is_emergency=state.is_emergency or is_emergency)
    if algorithm:
        state = state.but(algorithm=(algorithm, custodian.policy.algorithm))
        if {key.algorithm for key in custodian.keys if key.dnskey not in state.retiring} != {algorithm}:
            _check_successor(custodian, state, algorithm)
            return state
    going = _in_role(custodian, serving, role, is_emergency)
    if not is_emergency and (leaving := {key.dnskey for key in going} & state.retiring):
        raise _refusal(custodian, f"key {tags(leaving)} is already being replaced", "see `rootward status`.")
    if custodian.is_offline and not is_emergency:
        going = _without_newcomers(going, state)
    state = state.but(retiring=state.retiring | {key.dnskey for key in going})
    if any(key.dnskey.is_entry_point for key in going):
        _check_successor(custodian, state, None)
    return state


def _without_newcomers(keys: list[Key], state: State) -> list[Key]:
    """An offline KSK's successor is put in by hand, so it may be out before the order comes."""
    since = dict(state.published_at)
    first = min((since.get(key.dnskey, state.latest) for key in keys), default=0)
    return [key for key in keys if not key.dnskey.is_entry_point or since.get(key.dnskey, state.latest) == first]


def with_successors(custodian: KeyManager, state: State, *, is_rehearsal: bool) -> State:
    """The order is stored first. If that is all that a kill leaves, the next signing makes the keys."""
    course = custodian.course(is_rehearsal=is_rehearsal)
    decided = course.decide(state, custodian.now).state
    if not is_rehearsal:
        custodian.must_save(state)
        custodian.directory.save(course.made)
        custodian.keys = course.keys
        return decided
    return state


def _in_role(custodian: KeyManager, keys: list[Key], role: str | None, is_emergency: bool) -> list[Key]:
    ksks, zsks = ([key for key in keys if key.dnskey.is_entry_point == flag] for flag in (True, False))
    if not keys:
        raise _refusal(custodian, "none of the zone's keys is in the directory", "give the right --keys.")
    if ksks and zsks:
        if role == "csk":
            raise _refusal(custodian, "the zone has a KSK and a ZSK", 'roll one of those, or set keys = "combined".')
        return ksks if role == "ksk" else keys if role is None and is_emergency else zsks
    if role == "zsk" and ksks:
        raise _refusal(custodian, "the zone has a combined key and no ZSK", 'leave out --role, or set keys = "split".')
    return keys


def _check_successor(custodian: KeyManager, state: State, algorithm: int | None) -> None:
    waiting = [key for key in custodian.keys if key.dnskey.is_entry_point and key.dnskey not in state.retiring]
    if custodian.is_offline and not any(algorithm in (None, key.algorithm) for key in waiting):
        raise _refusal(custodian, "the KSK is offline", "make the new one there, and copy its .key file here first.")


def offline_request(custodian: KeyManager, zone: Zone, end: int) -> offline.Bundle:
    """The ZSKs that it names are made now, and wait in reserve."""
    course, state = custodian.course(zone), custodian.state
    if not any(key.dnskey.is_entry_point and key.secret is None for key in custodian.keys):
        cause = f"{custodian.directory.path} has no KSK whose private half is elsewhere"
        raise Error(signing.NO_SIGNING_KEY(custodian.name, cause=cause, fix="copy only the KSK's .key file there."))
    course.is_offline = True
    longest_ttl = custodian.longest_ttl or max(rrset.ttl for rrset in rrsets_of(zone.nodes.packed))
    bundle = offline.request(course, state, Choices().settings(custodian.now, custodian.file).timing, end, longest_ttl)
    custodian.must_save(state.but(reserve=(*state.reserve, *(key.dnskey for key in course.made))))
    custodian.directory.save(replace(key, timing=dict.fromkeys(key.timing, custodian.now)) for key in course.made)
    return bundle
