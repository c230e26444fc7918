import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.rollover.offline import Bundle

offline = typer.Typer(
    no_args_is_help=True,
    help="Keep the KSK on a machine that has no network.\n\nExample: rootward offline request example.com.zone",
)
_File = Annotated[Path, typer.Argument(metavar="FILE", help="What the step before wrote.", readable=False)]


@offline.command()
def request(
    file: options.ZoneFile,
    origin: options.Origin = None,
    keys: Annotated[
        Path | None,
        typer.Option("--keys", "-K", metavar="DIR", help="The directory for keys. [default: keys beside FILE]"),
    ] = None,
    span: Annotated[str, typer.Option("--for", metavar="SPAN", help="How far ahead.")] = "180d",
    output: options.ZoneOutput = None,
    now: options.Now = None,
) -> None:
    """Write the key sets that the zone will need, and make their ZSKs.

    Example: rootward offline request example.com.zone --for 180d --output request.json
    """
    from rootward.cli import output as words
    from rootward.cli import status, zones
    from rootward.keymgr import first_key, manager, operations
    from rootward.wire import times

    moment, seconds = options.moment(now), options.parsed(times.parse_span, span, "--for") or 0
    with words.workers(None) as workers:
        zone = zones.read_zone(file, origin, workers)
    directory = keys or file.parent / "keys"
    status.refuse_old_keys(directory, zone.apex)
    words.print_findings(first_key.cautions(zone, directory), sys.stderr)
    with (
        manager.opened(directory, zone.apex, moment, is_real_time=now is None) as keeper,
        options.usage_errors(),
    ):
        _write(operations.offline_request(keeper, zone, moment + seconds), output)


@offline.command()
def sign(file: _File, keys: options.KeyDirectory = Path("keys"), output: options.ZoneOutput = None) -> None:
    """Sign a request with the KSK. It lists what it has signed: read that before the result leaves the machine.

    Example: rootward offline sign request.json --output signed.json
    """
    from rootward.keys import keyfiles
    from rootward.rollover import offline
    from rootward.wire import names

    with _reading(file) as bundle:
        _write(offline.sign(bundle, keyfiles.read_zone_keys(keys, names.from_text(bundle.zone))), output)


@offline.command("import")
def import_(file: _File, keys: options.KeyDirectory = Path("keys"), now: options.Now = None) -> None:
    """Check the KSK's signatures, and store them beside the keys.

    Example: rootward offline import signed.json
    """
    from rootward.cli import output, status
    from rootward.keymgr import manager
    from rootward.rollover import offline
    from rootward.wire import times

    with _reading(file) as bundle:
        apex = status.apex_of(bundle.zone, keys)
        with manager.opened(keys, apex, options.moment(now), is_real_time=now is None) as keeper:
            offline.check(bundle, (key.dnskey for key in keeper.keys))
            keeper.directory.add_bundle(bundle, keeper.now)
        output.say(f"{keeper.name} can be signed until {times.describe_moment(bundle.end)}.")


@contextlib.contextmanager
def _reading(path: Path) -> "Iterator[Bundle]":
    from rootward.findings import rollover as faults
    from rootward.findings.errors import Error
    from rootward.keymgr.key_directory import decode
    from rootward.rollover.offline import Bundle

    try:
        yield decode(path, Bundle)
    except (ValueError, OverflowError) as error:
        raise Error(faults.OFFLINE_FILE(path=path, cause=error)) from None


def _write(bundle: "Bundle", path: Path | None) -> None:
    from rootward.cli import output
    from rootward.files import write_atomically
    from rootward.keymgr.key_directory import encode
    from rootward.wire import names, rtypes, times
    from rootward.wire.records import Dnskey, Ds

    for entry, rrset, _ in bundle.rrsets():
        tags = [Ds.from_wire(d).key_tag if rrset.rtype == rtypes.CDS else Dnskey.from_wire(d).tag for d in rrset.rdatas]
        span = f"from {times.describe_moment(entry.start)} to {times.describe_moment(bundle.end)}"
        output.say(f"{names.to_text(rrset.owner)} {rrset.subject[1]} of keys {', '.join(map(str, tags))}, {span}")
    output.say(f"Each signature lasts {times.describe_duration(bundle.validity)}, and the last can start at that end.")
    if path is None or str(path) == "-":
        sys.stdout.buffer.write(encode(bundle))
    else:
        write_atomically(path, [encode(bundle)])
