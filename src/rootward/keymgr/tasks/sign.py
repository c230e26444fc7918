"""Sign a zone file from its key directory, taking the next step of any rollover."""

from collections.abc import Callable

from rootward.files import check_replaceable
from rootward.findings import signing
from rootward.findings.errors import ZoneError
from rootward.keymgr import first_key, prepublication, renewal
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.manager import KeyManager, opened
from rootward.keymgr.signing import Signing
from rootward.keymgr.tasks import sign_fallback
from rootward.keymgr.tasks.invalid_request import blaming_the_request
from rootward.keymgr.tasks.sign_request import ParentAdvice, SignRequest, SignResult, write_to_stream
from rootward.legacy.modernise import modernised
from rootward.parallel import Workers
from rootward.signer.receipt import Receipt
from rootward.signer.sign import PreviousVersion, SigningResult
from rootward.wire import algorithm_numbers, names
from rootward.zone.truncation import check_ending
from rootward.zone.zone import Zone


def sign_zone_file(
    request: SignRequest, workers: Workers, *, on_partial_renewal: Callable[[], None] = lambda: None
) -> SignResult:
    """Sign the zone and write it. A zone that has never had a key gets one.

    If that fails while signatures in the previous output are due, they are renewed with the keys unchanged. When even
    that leaves something undone, `on_partial_renewal` is called and the failure is raised.
    Raises Error, OSError and InvalidRequest.
    """
    with blaming_the_request():
        request.choices.settings(request.now)  # Options that contradict each other are refused before any work.
    zone = None
    try:
        source = request.read_input()
        zone = modernised(source)
        cautions = first_key.cautions(source, request.key_directory)
        result = _sign(request, zone, workers)
        result.outcome.warnings += cautions
        return result
    except renewal.FAULTS as fault:
        renewed = _renew_after_failure(request, fault, zone, workers)
        if renewed and renewed.is_complete:
            refresh = renewed.settings.timing.refresh
            return SignResult(outcome=renewed.outcome, refresh=refresh, parent_advice=ParentAdvice.KEYS_UNCHANGED)
        if renewed:
            on_partial_renewal()
        with blaming_the_request():
            raise


def _sign(request: SignRequest, zone: Zone, workers: Workers) -> SignResult:
    receipt = Receipt(request.key_directory, zone.apex)
    if request.stream is None:
        check_replaceable(request.target)

    def write(outcome: SigningResult) -> None:
        if request.stream is None:
            receipt.write_output(outcome.zone, request.target, workers)
        else:
            write_to_stream(outcome.zone, request.stream, workers)

    is_lenient = _must_tolerate_faults(request, zone)
    with opened(
        request.key_directory, zone.apex, request.now, is_real_time=request.is_real_time, is_lenient=is_lenient
    ) as manager:
        previous = request.previous_output(zone, workers)
        is_first_signing = not manager.keys
        _check_algorithms(request, zone, manager)
        _check_size(request, zone, previous, manager)
        if request.take_over:
            manager.history.served = None
        previous_zone = previous.zone if previous else None
        run = Signing(manager, zone, previous_zone, request.choices, force=request.force)
        try:
            outcome = run.sign(zone, previous, workers, write, verify=request.verify)
        except ZoneError as error:
            if any(finding.code == signing.SIGNATURE_INVALID.code for finding in error.findings):
                receipt.discard()  # If a kept signature is the cause, the next run finds and replaces it.
            raise
    return _result(manager, run, outcome, is_first_signing)


def _result(manager: KeyManager, run: Signing, outcome: SigningResult, is_first_signing: bool) -> SignResult:
    outcome.warnings = [finding.as_warning() for finding in outcome.warnings]
    outcome.entry_points = run.keys_for_ds
    state = manager.state
    is_rolling = bool(state.retiring & state.layout.published)
    awaits_parent = state.needs_ds_change(manager.policy) and (is_rolling or state.is_off)

    if outcome.entry_points and run.is_at_parent:
        advice = ParentAdvice.ALREADY_AT_PARENT
    elif outcome.entry_points and is_first_signing:
        advice = ParentAdvice.SUBMIT_FIRST_DS
    elif awaits_parent:
        advice = ParentAdvice.ROLLOVER_WAITS
    else:
        advice = ParentAdvice.SHOULD_MATCH

    next_step_at = None
    if is_rolling and not awaits_parent:
        next_step_at = run.next_moment
    return SignResult(
        outcome=outcome,
        refresh=run.settings.timing.refresh,
        parent_advice=advice,
        parent_records=[key.ds() for key in outcome.entry_points],
        new_keys=run.made,
        key_changes=run.changes,
        next_step_at=next_step_at,
        unsigned_cached_until=run.unsigned_until,
    )


def _has_output_file(request: SignRequest) -> bool:
    return request.stream is None and request.target.is_file()


def _must_tolerate_faults(request: SignRequest, zone: Zone) -> bool:
    """Whether to sign despite a faulty policy or key file: signatures are due, and there is no output to renew.

    The last good policy in the history is then used.
    """
    if _has_output_file(request):
        return False
    history = KeyDirectory(request.key_directory, zone.apex).read()
    expiration = history.first_expiration
    return expiration is not None and expiration - history.refresh <= request.now


def _check_algorithms(request: SignRequest, zone: Zone, manager: KeyManager) -> None:
    """Refuse a first key's algorithm that the zone's existing keys do not have.

    An algorithm that the zone has rolled away from is allowed, since it may still be in the crontab.
    """
    if not manager.keys:
        return
    known = {key.algorithm for key in manager.keys} | {key.algorithm for key in manager.state.retiring}
    for algorithm in set(request.choices.first_algorithms) - known:
        cause = f"The zone already has keys, and none is of {algorithm_numbers.to_text(algorithm)}"
        fix = "leave out --algorithm, and change to it with `rootward roll --algorithm`."
        raise ZoneError(signing.NO_SIGNING_KEY(zone.origin, cause=cause, fix=fix))


def _check_size(request: SignRequest, zone: Zone, previous: PreviousVersion | None, manager: KeyManager) -> None:
    """Notice an input that has shrunk or was cut short.

    A zone that is signed in place is its own previous output, so only the history knows its earlier size.
    """
    names_before = manager.history.name_count
    if previous and previous.zone.nodes.packed != zone.nodes.packed:
        names_before = len(previous.zone.nodes)
        manager.warnings += check_ending(zone, previous.zone)
    if names_before is not None:
        refuses = request.choices.refuses_shrink(manager.file)
        findings = prepublication.check_size(zone.origin, names_before, len(zone.nodes), refuses=refuses)
        manager.warnings += prepublication.enforce(findings)


def _renew_after_failure(
    request: SignRequest, fault: Exception, zone: Zone | None, workers: Workers
) -> sign_fallback.Renewed | None:
    """Record the failure, and renew the previous output's signatures if they are due. None if nothing was written."""
    apex = zone.apex if zone else sign_fallback.zone_of_output(request.target)
    if apex is None or not request.key_directory.is_dir():
        return None
    directory = KeyDirectory(request.key_directory, apex)
    sign_fallback.note_refusal(directory, fault)
    causes = renewal.as_findings(names.to_text(apex), fault)
    if request.force or not _has_output_file(request) or not renewal.can_outlast(causes):
        return None
    renewed = sign_fallback.renew_if_due(directory, zone, request.target, request.choices, request.now, workers)
    if renewed:
        outcome = renewed.outcome
        outcome.warnings = [finding.as_warning() for finding in causes] + outcome.warnings
    return renewed
