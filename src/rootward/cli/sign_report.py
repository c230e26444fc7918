"""Print the result of `rootward sign`."""

import sys
from pathlib import Path

from rootward.cli import output
from rootward.keymgr.tasks.sign_request import ParentAdvice, SignRequest, SignResult
from rootward.wire import algorithm_numbers, times

_FIXED_ADVICE = {
    ParentAdvice.SUBMIT_FIRST_DS: "Once the zone is served, give this DS to the registrar:",
    ParentAdvice.ALREADY_AT_PARENT: "This DS has been seen at the parent, and stays as it is:",
    ParentAdvice.KEYS_UNCHANGED: "The keys are as they were.",
    ParentAdvice.SUPERZONE_SIGNS_KEYS: "The superzone should have, and sign:",
    ParentAdvice.TRUST_ANCHOR_ONLY: "No DS may name a private algorithm, so resolvers need this as their anchor:",
}


def print_json(request: SignRequest, result: SignResult) -> None:
    outcome = result.outcome
    output.print_json(
        {
            "zone": outcome.zone.origin,
            "serial": outcome.zone.serial,
            "ok": True,
            "output": str(request.target),
            "ds": result.parent_records,
            "signatures_made": outcome.made,
            "signatures_kept": outcome.kept,
            "sign_again": output.iso_time(result.sign_again_by),
            "first_expiration": output.iso_time(outcome.first_expiration),
            "findings": output.findings_as_json(outcome.warnings),
        }
    )


def print_text(request: SignRequest, result: SignResult) -> None:
    """The records for the parent go to standard output, unless the zone does. The rest goes to standard error."""
    output.print_findings(result.outcome.warnings, sys.stderr)
    for key in result.new_keys:
        algorithm = algorithm_numbers.to_text(key.algorithm)
        output.say(
            f"Made key {key.tag} ({algorithm}) in {request.key_directory}. Keep that directory secret, and back it up."
        )
    for change in result.key_changes:
        output.say(f"This run's step: {change}.")

    if result.is_signed:
        _say_what_was_signed(result, request.target)
        _advise_on_parent(result)
    else:
        zone = result.outcome.zone
        output.say(f"DNSSEC is off: wrote {zone.origin} serial {zone.serial} to {request.target}, unsigned.")

    stream = sys.stdout if request.stream is None else sys.stderr
    for record in result.parent_records:
        print(record, file=stream)


def _say_what_was_signed(result: SignResult, target: Path) -> None:
    outcome = result.outcome
    counts = f"{output.plural(outcome.made, 'signature')} made"
    if outcome.kept:
        counts += f", {outcome.kept:,} kept"
    output.say(f"Signed {outcome.zone.origin} serial {outcome.zone.serial} to {target}: {counts}.")
    due = times.describe_moment(result.sign_again_by)
    expiry = times.describe_moment(outcome.first_expiration)
    output.say(f"Sign again by {due}; the first signature expires {expiry}.")
    if result.next_step_at:
        next_step = times.describe_moment(result.next_step_at)
        output.say(f"A rollover is under way, and goes on with a run after {next_step}.")


def _advise_on_parent(result: SignResult) -> None:
    """Say what the records that follow are for."""
    if result.unsigned_cached_until and result.parent_records:
        until = times.describe_moment(result.unsigned_cached_until)
        output.say(f"If the zone was served unsigned, caches may hold such answers until {until}: add no DS before.")
    if result.parent_advice in _FIXED_ADVICE:
        output.say(_FIXED_ADVICE[result.parent_advice])
        return
    advice = "The parent's DS should be:" if result.parent_records else "The parent should have no DS."
    if result.parent_advice is ParentAdvice.ROLLOVER_WAITS:
        advice = f"The keys wait for the parent; `rootward status {result.outcome.zone.origin}` says more. {advice}"
    output.say(advice)
