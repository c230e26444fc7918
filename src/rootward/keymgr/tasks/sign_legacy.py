"""Sign a zone file in a dialect: with KEY, SIG and NXT, as RFC 2065 or RFC 2535 did."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from rootward.files import write_atomically
from rootward.findings import files, legacy, publishing, rollover, signing
from rootward.findings.errors import Error, ZoneError
from rootward.findings.model import Finding
from rootward.keymgr import first_key, prepublication
from rootward.keymgr.history import History
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.tasks.invalid_request import blaming_the_request
from rootward.keymgr.tasks.sign_request import ParentAdvice, SignRequest, SignResult, write_to_stream
from rootward.keys import ds, legacy_keys, private_algorithms
from rootward.keys.key import Key
from rootward.legacy import boot, keyring, sign
from rootward.legacy.dialects import Dialect
from rootward.legacy.signatures import as_records
from rootward.parallel import Workers
from rootward.signer.settings import Timing
from rootward.signer.sign import SigningResult
from rootward.wire import names, rdata, rtypes
from rootward.wire.records import ZONE_KEY
from rootward.wire.rrset import RRset, distinct
from rootward.zone import writer
from rootward.zone.zone import Zone


@dataclass(frozen=True, slots=True)
class LegacyOptions:
    """What signing in a dialect needs beyond the `SignRequest`."""

    dialect: Dialect
    algorithms: Sequence[int | str] = ()
    """Of the keys to make for a zone that has none. A text identifies a private algorithm."""
    hides_names: bool = False
    superzone_key: Path | None = None
    """A file with the parent's KEY, which RFC 2065 has the zone sign. The result goes to TARGET.keyfile."""


def sign_zone_file(request: SignRequest, options: LegacyOptions, workers: Workers) -> SignResult:
    """Sign the zone and write it. A zone that has no key gets one. Raises Error, OSError and InvalidRequest."""
    with blaming_the_request():
        settings = request.choices.settings(request.now)
    zone = request.read_input()
    previous_output = request.previous_output(zone, workers)
    previous = previous_output.zone if previous_output else None
    superzone_keys = _read_superzone_keys(options.superzone_key, zone)
    if previous and previous.apex_rdatas(rtypes.DNSKEY):
        cause = f"would replace the modern signing in {request.target}"
        fix = "choose another --output."
        raise ZoneError(legacy.NOT_IN_DIALECT(zone.origin, dialect=options.dialect, cause=cause, fix=fix))

    directory = KeyDirectory(request.key_directory, zone.apex)
    history = directory.read()
    warnings = prepublication.enforce(_check_before_signing(request, history, zone, previous))
    warnings += first_key.cautions(zone, directory.path)
    settings = replace(settings, last_serial=history.serial)
    with blaming_the_request():
        keys = _read_keys(directory.path, zone)
        new_keys = _first_keys(request, options, zone, keys)
        outcome = sign.sign_zone(
            zone,
            keys + new_keys,
            options.dialect,
            settings,
            previous,
            hides_names=options.hides_names,
            key_source=str(directory.path),
        )

    for key in new_keys:
        key.save(directory.path)
    outcome.warnings += warnings + _record_serial(directory, outcome.zone)
    if request.stream is None:
        write_atomically(request.target, writer.chunks(outcome.zone, workers))
    else:
        write_to_stream(outcome.zone, request.stream, workers)
    if superzone_keys:
        _write_keyfile(Path(f"{request.target}.keyfile"), superzone_keys, outcome, settings.timing)
    return _result(outcome, options.dialect, settings.timing, new_keys)


def _check_before_signing(
    request: SignRequest, history: History, zone: Zone, previous: Zone | None
) -> Iterator[Finding]:
    """The pre-publication check. To today's validators a zone in a dialect is unsigned, so it must have no DS."""
    if history.has_seen_ds and history.state.layout.published:
        yield publishing.DS_STILL_PUBLISHED(zone.origin, "DNSKEY", reason=prepublication.describe_ds(history))
    if previous:
        refuses = bool(request.choices.refuse_shrink)
        yield from prepublication.check_size(zone.origin, len(previous.nodes), len(zone.nodes), refuses=refuses)


def _record_serial(directory: KeyDirectory, zone: Zone) -> list[Finding]:
    """Note the serial in the history. Returns a warning if that cannot be written."""
    try:
        with directory.amending() as history:
            history.raise_serial(zone.serial)
    except OSError:
        return [rollover.KEY_STATE_UNWRITABLE(zone.origin, path=directory.state_path)]
    return []


def _read_keys(directory: Path, zone: Zone) -> list[Key]:
    """The keys that may sign in the zone. Raises ZoneError if any is also a DNSKEY of today's DNSSEC."""
    keys = keyring.read_keys(directory, zone)
    shared_key_faults = list(keyring.modern_keys(keys, keyring.read_dnskeys(directory, zone.apex)))
    if shared_key_faults:
        raise ZoneError(*shared_key_faults)
    return keys


def _first_keys(request: SignRequest, options: LegacyOptions, zone: Zone, keys: list[Key]) -> list[Key]:
    """Make a key of each algorithm, if the zone has no zone key. Raises ZoneError if it has only other algorithms."""
    algorithms = list(dict.fromkeys(options.algorithms))
    zone_keys = [key.dnskey for key in keys if key.owner == zone.apex.lower() and key.dnskey.flags & ZONE_KEY]
    if not zone_keys:
        algorithms = algorithms or [legacy_keys.DEFAULT_ALGORITHMS[options.dialect]]
        create_key = partial(keyring.create_key, request.key_directory, zone.apex)
        return [create_key(algorithm, "zsk", request.now, options.dialect) for algorithm in algorithms]
    for algorithm in algorithms:
        if not any(private_algorithms.is_of(key, algorithm) for key in zone_keys):
            fix = "leave out --algorithm, or use `rootward keygen --dialect`."
            raise ZoneError(signing.NO_SIGNING_KEY(zone.origin, cause="The zone already has other keys", fix=fix))
    return []


def _read_superzone_keys(path: Path | None, zone: Zone) -> RRset | None:
    """The KEY RRset of the closest name above the zone that the file has. Raises Error if it has none."""
    if path is None:
        return None
    keys_by_owner = boot.read_files([path]).keys
    ancestors = [owner for owner in keys_by_owner if names.is_below(zone.apex, owner)]
    if not ancestors:
        raise Error(files.ANCHOR_FILE(source=path, cause=f"it has no KEY from above {zone.origin}"))
    superzone = max(ancestors, key=len)
    return RRset(superzone, rtypes.KEY, 0, distinct(rtypes.KEY, (key.to_wire() for key in keys_by_owner[superzone])))


def _write_keyfile(path: Path, superzone_keys: RRset, outcome: SigningResult, timing: Timing) -> None:
    """Sign the superzone's KEY RRset with the zone's keys, and write it."""
    signed = as_records([sign.certify(superzone_keys, outcome.entry_points, timing)])
    write_atomically(path, (f"{line}\n".encode() for rrset in signed for line in rrset.to_lines()))


def _result(outcome: SigningResult, dialect: Dialect, timing: Timing, new_keys: list[Key]) -> SignResult:
    key_rdatas = outcome.zone.apex_rdatas(rtypes.KEY)
    records = [f"{outcome.zone.origin} IN KEY {rdata.to_text(rtypes.KEY, data)}" for data in key_rdatas]
    keys_with_ds = [key for key in outcome.entry_points if key.algorithm not in private_algorithms.NUMBERS]
    if dialect is Dialect.RFC2065:
        advice = ParentAdvice.SUPERZONE_SIGNS_KEYS
    elif not keys_with_ds:  # Draft §5.1.2
        advice = ParentAdvice.TRUST_ANCHOR_ONLY
    else:
        advice = ParentAdvice.SHOULD_MATCH
        records = [key.ds(ds.SHA1) for key in keys_with_ds]
    return SignResult(
        outcome=outcome, refresh=timing.refresh, parent_advice=advice, parent_records=records, new_keys=new_keys
    )
