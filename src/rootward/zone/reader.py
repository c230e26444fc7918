"""Read a whole master file, its blocks in parallel, and make a zone of it."""

import io
import re
import shlex
from collections import deque
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from msgspec import structs

from rootward import limits
from rootward.findings import content
from rootward.findings import files as faults
from rootward.findings.errors import ZoneError
from rootward.findings.model import Finding, FindingLog, Place
from rootward.parallel import Workers
from rootward.wire import names, rdata, rtypes
from rootward.wire.errors import TextError
from rootward.wire.layouts import INTERPRETED_AT_APEX
from rootward.wire.rrset import RRset
from rootward.zone import decoding
from rootward.zone.budget import Budget, OverBudget
from rootward.zone.builder import RRsetTooLarge, Tables
from rootward.zone.decoding import Block
from rootward.zone.nodes import Node, NodeTable, owner_of, rrsets_of, unpack
from rootward.zone.origin import is_stated
from rootward.zone.parser import BlockParser, Context, Parsed, StopReading, first_origin
from rootward.zone.screening import Screen
from rootward.zone.zone import Zone

_FILE_NAME = re.compile(
    r"(?:db\.|zone\.|named\.)?(.+?)(?:\.(?:zone|db|hosts|txt|axfr|signed|unsigned))*", re.IGNORECASE
)
_WINDOWS_FILE_NAME = re.compile(r"(.+\..+?)\.dns(?:\.signed)?", re.IGNORECASE)
_INCLUDE = re.compile(r"\$INCLUDE", re.IGNORECASE)

_Job = tuple[str, Block, Context]


def read_file(
    path: Path, origin: bytes | None = None, workers: Workers | None = None, included: list[Path] | None = None
) -> Zone:
    """The files that it includes are added to `included`."""
    with path.open("rb") as stream:
        return read_stream(stream, str(path), origin, workers, path=path, included=included)


def read_text(text: str, origin: bytes | None = None) -> Zone:
    return read_stream(io.BytesIO(text.encode("utf-8", "surrogateescape")), "<text>", origin, may_include=False)


def read_stream(
    stream: BinaryIO,
    file: str,
    origin: bytes | None = None,
    workers: Workers | None = None,
    *,
    path: Path | None = None,
    may_include: bool = True,
    included: list[Path] | None = None,
) -> Zone:
    """Raises ZoneError with all the errors that were found."""
    reading = _Reading(workers or Workers(), may_include=may_include)
    blocks = _blocks_of(stream)
    first = next(blocks)
    start = origin or first_origin(first) or (_origin_from_name(path.name) if path else None)
    reading.run(file, chain([first], blocks), Context(start), path)
    if included is not None:
        included += reading.included
    zone = reading.to_zone(origin or reading.soa_owner or start)
    if not origin and zone.apex == start and not is_stated(first):
        is_from_name = first_origin(first) is None
        zone.origin_guessed_from = f"the name of {file}" if is_from_name else f"a line of {file} that may not mean it"
    return zone


def read_rrsets(stream: BinaryIO, file: str, default_ttl: int = 0) -> list[RRset]:
    """Loose records, as in a key file or a list of trust anchors. Raises ZoneError."""
    reading = _Reading(Workers(), may_include=False)
    reading.run(file, _blocks_of(stream), Context(names.ROOT, default_ttl, is_zone=False), None)
    return list(rrsets_of(reading.tables.nodes.values()))


def _blocks_of(stream: BinaryIO) -> Iterator[Block]:
    return decoding.blocks(decoding.decode(stream), limits.ENTRY_SIZE.value)


def _origin_from_name(file_name: str) -> bytes | None:
    match = _WINDOWS_FILE_NAME.fullmatch(file_name) or _FILE_NAME.fullmatch(file_name)
    if not match or match[1].lower() in ("zone", "db", "stdin"):
        return None
    try:
        return names.ROOT if match[1] == "root" else names.from_text(match[1])
    except TextError:
        return None


def _parse_ahead(job: _Job) -> Parsed | None:
    """Parse on a guess at the context. Only the main process opens included files."""
    file, block, context = job
    return None if "$" in block.text and _INCLUDE.search(block.text) else BlockParser(file, block, context).parse()


class _Reading:
    def __init__(self, workers: Workers, *, may_include: bool) -> None:
        self.tables = Tables()
        self.soa_owner: bytes | None = None
        """Of the first SOA in the outermost file that has one."""
        self._soa_depth = 0
        self._log = FindingLog()
        self._screen = Screen()
        self._workers = workers
        self._may_include = may_include
        self._errors = 0
        self._budget = Budget()
        self._names_old_types = False
        self._not_portable: dict[str, Finding] = {}
        self._open_end: tuple[Place, bytes] | None = None
        self._open_files: list[Path | None] = []
        self.included: list[Path] = []

    def run(self, file: str, blocks: Iterator[Block], context: Context, path: Path | None) -> None:
        try:
            self._read(file, blocks, context, path)
        except (RRsetTooLarge, OverBudget) as error:
            self._fail(error.finding)
        except StopReading:
            pass
        if self._errors:
            findings = self._screen.applied_to(self._log.folded())
            raise ZoneError(*sorted(findings, key=lambda f: (f.place.file, f.place.line) if f.place else ("\uffff", 0)))

    def _read(self, file: str, blocks: Iterator[Block], context: Context, path: Path | None) -> None:
        """Leaves `context` as the file does."""
        self._budget.check_size(file, path.stat().st_size if path else 0)
        blocks = self._budget.charged(file, self._screen.watching(file, blocks))
        first = next(blocks)
        if kind := decoding.other_format(first.text):
            self._fail(faults.NOT_A_ZONE_FILE(kind=kind).at(Place(file, 1)))
            raise StopReading
        if decoding.is_bind_raw(first.text):
            self._fail(faults.RAW_ZONE_FILE(path=shlex.quote(file)).at(Place(file, 1)))
            raise StopReading
        self._open_files.append(path)
        unfinished = self._accept(self._parse_here(file, first, context), context)
        sent: deque[_Job] = deque()

        def jobs() -> Iterator[_Job]:
            for block in blocks:
                sent.append((file, block, structs.replace(context)))
                yield sent[-1]

        block = first
        for parsed in self._workers.map(_parse_ahead, jobs(), "Reading"):
            _, block, guess = sent.popleft()
            if unfinished:
                block = Block(unfinished.text + block.text, unfinished.first_line, block.is_last)
            if unfinished or parsed is None or not _guess_held(guess, context, parsed):
                parsed = self._parse_here(file, block, context)
            unfinished = self._accept(parsed, context)
        self._open_files.pop()
        if block.text and not block.text.endswith("\n"):
            last_line = block.first_line + block.text.count("\n")
            self._open_end = Place(file, last_line), context.owner or names.ROOT

    def _parse_here(self, file: str, block: Block, context: Context) -> Parsed:
        return BlockParser(file, block, context, self._include if self._may_include else None).parse()

    def _accept(self, parsed: Parsed, context: Context) -> Block | None:
        for finding in parsed.findings:
            if finding.is_error:
                self._fail(finding)
            else:
                self._log.add(finding)
        if parsed.is_fatal:
            raise StopReading
        self.tables.absorb(parsed.tables, self._log)
        if parsed.soa_owners and (self.soa_owner is None or len(self._open_files) < self._soa_depth):
            self.soa_owner, self._soa_depth = parsed.soa_owners[0], len(self._open_files)
        self._not_portable = parsed.not_portable | self._not_portable
        after = parsed.context
        self._names_old_types |= after.names_old_types
        context.origin, context.default_ttl = after.origin, after.default_ttl
        context.owner = after.owner or context.owner
        context.last_ttl = context.last_ttl if after.last_ttl is None else after.last_ttl
        return parsed.unfinished

    def _fail(self, finding: Finding) -> None:
        self._errors += 1
        if self._errors <= limits.FILE_ERRORS.value:
            self._log.add(finding)
            return
        fix = "correct these, and run it again for the rest."
        self._log.add(faults.FILE_LIMIT(what="The number of errors", limit=limits.FILE_ERRORS, fix=fix))
        raise StopReading

    def _include(self, name: str, context: Context, place: Place) -> None:
        including = self._open_files[-1]
        beside = including.parent / name if including else Path(name)
        try:
            path = Path(name) if not beside.exists() and Path(name).exists() else beside
            self.included.append(path)
            self._check_include(path, place)
            with path.open("rb") as stream:
                self._read(str(path), _blocks_of(stream), context, path)
        except OSError as error:
            self._fail(faults.INCLUDE_FAILED(path=name, cause=error.strerror).at(place))

    def _check_include(self, path: Path, place: Place) -> None:
        if any(other and other.samefile(path) for other in self._open_files):
            what, limit, fix = "this $INCLUDE is a loop, and so", limits.INCLUDE_DEPTH, "remove it."
        elif len(self._open_files) > limits.INCLUDE_DEPTH.value:
            what, limit, fix = "this $INCLUDE", limits.INCLUDE_DEPTH, "include the file from nearer the top."
        elif len(self.included) > limits.INCLUDE_COUNT.value:
            what, limit, fix = "this $INCLUDE", limits.INCLUDE_COUNT, "join some of the files."
        else:
            return
        self._fail(faults.FILE_LIMIT(what=what, limit=limit, fix=fix).at(place))
        raise StopReading

    def to_zone(self, apex: bytes | None) -> Zone:
        node = unpack(packed) if apex and (packed := self.tables.nodes.get(names.sort_key(apex))) else {}
        if apex is None or rtypes.SOA not in node or not node[rtypes.SOA].rdatas:
            elsewhere = f"; there is one at {names.to_text(self.soa_owner)[:-1] or '.'}" if self.soa_owner else ""
            raise ZoneError(faults.SOA_MISSING(names.to_text(apex) if apex else "", "SOA", elsewhere=elsewhere))
        if errors := list(_unusable_at_apex(node)):
            raise ZoneError(*errors)
        apex_key = names.sort_key(apex)
        for table in (self.tables.nodes, self.tables.hashed):
            for key in [key for key in table if not key.startswith(apex_key)]:
                owner = names.to_text(owner_of(unpack(table.pop(key))))
                self._log.add(faults.OUT_OF_ZONE(owner, apex=names.to_text(apex)))
        nodes, hashed = NodeTable.of(self.tables.nodes), NodeTable.of(self.tables.hashed)
        zone = Zone(node[rtypes.SOA].owner, nodes, hashed, self._log.folded())
        if not zone.is_signed_with_sig:  # Such a zone is for the servers of its time.
            zone.findings += tuple(dict.fromkeys(self._not_portable.values()))
        zone.open_end = self._open_end
        zone.names_old_types = self._names_old_types
        return zone


def _unusable_at_apex(apex: Node) -> Iterator[Finding]:
    """The parser keeps malformed data of these types, since it does not know which name is the apex."""
    for rtype in sorted(INTERPRETED_AT_APEX.intersection(apex)):
        for data in apex[rtype].rdatas:
            try:
                rdata.check_usable(rtype, data, is_at_apex=True)
            except TextError as error:
                yield content.UNUSABLE_AT_APEX(*apex[rtype].subject, cause=error)


def _guess_held(guess: Context, actual: Context, parsed: Parsed) -> bool:
    if parsed.inherited:
        return guess == actual
    return (guess.origin, guess.default_ttl) == (actual.origin, actual.default_ttl)
