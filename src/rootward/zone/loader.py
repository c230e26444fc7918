"""Load a whole master file with its includes, parsing its blocks in parallel.

A block's meaning depends on the $ORIGIN, $TTL and owner before it. A worker therefore parses its block on a guess at
that context, and the block is parsed again here if the guess turns out wrong.
"""

import re
import shlex
from collections import deque
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import BinaryIO, NamedTuple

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
from rootward.zone import decoding
from rootward.zone.budget import Budget, OverBudget
from rootward.zone.builder import RRsetTooLarge, Tables
from rootward.zone.decoding import Block
from rootward.zone.nodes import Node, NodeTable, has_sig_over_soa, owner_of, unpack
from rootward.zone.origin import first_origin, is_stated, origin_from_file_name
from rootward.zone.parse_state import Context, ParsedBlock, StopReading
from rootward.zone.parser import BlockParser
from rootward.zone.screening import SecretScreen

_INCLUDE = re.compile(r"\$INCLUDE", re.IGNORECASE)


class ZoneParts(NamedTuple):
    """What a zone file holds. Each field becomes the `Zone` attribute of the same name."""

    apex: bytes
    nodes: NodeTable
    hashed: NodeTable
    findings: tuple[Finding, ...]
    open_end: tuple[Place, bytes] | None
    names_old_types: bool
    origin_guessed_from: str | None = None


class _Job(NamedTuple):
    """A block for a worker to parse."""

    file: str
    block: Block
    guessed_context: Context


def load_zone(
    stream: BinaryIO,
    file: str,
    origin: bytes | None = None,
    workers: Workers | None = None,
    *,
    path: Path | None = None,
    may_include: bool = True,
    included: list[Path] | None = None,
) -> ZoneParts:
    """Load a zone from a stream, which findings call `file`. Raises ZoneError with all the errors in it."""
    loader = _Loader(workers or Workers(), may_include=may_include)
    blocks = _blocks_of(stream)
    first_block = next(blocks)
    initial_origin = origin or first_origin(first_block)
    if initial_origin is None and path:
        initial_origin = origin_from_file_name(path.name)
    loader.run(file, chain([first_block], blocks), Context(initial_origin), path)
    if included is not None:
        included += loader.included
    parts = loader.zone_parts(origin or loader.soa_owner or initial_origin)
    if origin or parts.apex != initial_origin or is_stated(first_block):
        return parts
    if first_origin(first_block) is None:
        return parts._replace(origin_guessed_from=f"the name of {file}")
    return parts._replace(origin_guessed_from=f"a line of {file} that may not mean it")


def load_records(stream: BinaryIO, file: str, default_ttl: int) -> Tables:
    """Load records that need not make up a zone. Raises ZoneError."""
    loader = _Loader(Workers(), may_include=False)
    loader.run(file, _blocks_of(stream), Context(names.ROOT, default_ttl, is_zone=False), None)
    return loader.tables


def _blocks_of(stream: BinaryIO) -> Iterator[Block]:
    return decoding.blocks(decoding.decode(stream), limits.ENTRY_SIZE.value)


def _parse_ahead(job: _Job) -> ParsedBlock | None:
    """Parse a block in a worker. None if it may have an $INCLUDE, since only the main process opens files."""
    if "$" in job.block.text and _INCLUDE.search(job.block.text):
        return None
    return BlockParser(job.file, job.block, job.guessed_context).parse()


class _Loader:
    """Gathers the nodes and findings of one file and of all that it includes."""

    def __init__(self, workers: Workers, *, may_include: bool) -> None:
        self.tables = Tables()
        self.soa_owner: bytes | None = None
        """The owner of the first SOA in the outermost file that has one."""
        self._soa_depth = 0
        self._log = FindingLog()
        self._screen = SecretScreen()
        self._workers = workers
        self._may_include = may_include
        self._error_count = 0
        self._budget = Budget()
        self._names_old_types = False
        self._not_portable: dict[str, Finding] = {}
        self._open_end: tuple[Place, bytes] | None = None
        self._open_files: list[Path | None] = []
        self.included: list[Path] = []

    def run(self, file: str, blocks: Iterator[Block], context: Context, path: Path | None) -> None:
        """Read the outermost file. Raises ZoneError if there is any error."""
        try:
            self._read(file, blocks, context, path)
        except (RRsetTooLarge, OverBudget) as error:
            self._fail(error.finding)
        except StopReading:
            pass
        if self._error_count:
            findings = self._screen.applied_to(self._log.folded())
            raise ZoneError(*sorted(findings, key=_file_order))

    def _read(self, file: str, blocks: Iterator[Block], context: Context, path: Path | None) -> None:
        """Read one file, and leave `context` as the file's last line does."""
        file_size = path.stat().st_size if path else 0
        self._budget.check_size(file, file_size)
        blocks = self._budget.charged(file, self._screen.watching(file, blocks))
        block = next(blocks)
        self._check_format(file, block)
        self._open_files.append(path)
        unfinished = self._accept(self._parse_here(file, block, context), context)
        pending: deque[_Job] = deque()

        def jobs() -> Iterator[_Job]:
            for later_block in blocks:
                job = _Job(file, later_block, structs.replace(context))
                pending.append(job)
                yield job

        for parsed in self._workers.map(_parse_ahead, jobs(), "Reading"):
            _, block, guessed_context = pending.popleft()
            if unfinished:
                block = Block(unfinished.text + block.text, unfinished.first_line, block.is_last)
            if unfinished or parsed is None or not _was_guess_right(guessed_context, context, parsed):
                parsed = self._parse_here(file, block, context)
            unfinished = self._accept(parsed, context)
        self._open_files.pop()
        if block.text and not block.text.endswith("\n"):
            last_line = block.first_line + block.text.count("\n")
            self._open_end = Place(file, last_line), context.owner or names.ROOT

    def _check_format(self, file: str, first_block: Block) -> None:
        """Stop at a file that is plainly not a master file."""
        if kind := decoding.other_format(first_block.text):
            self._fail(faults.NOT_A_ZONE_FILE(kind=kind).at(Place(file, 1)))
            raise StopReading
        if decoding.is_bind_raw(first_block.text):
            self._fail(faults.RAW_ZONE_FILE(path=shlex.quote(file)).at(Place(file, 1)))
            raise StopReading

    def _parse_here(self, file: str, block: Block, context: Context) -> ParsedBlock:
        """Parse a block in this process, where its true context is known."""
        include = self._include if self._may_include else None
        return BlockParser(file, block, context, include).parse()

    def _accept(self, parsed: ParsedBlock, context: Context) -> Block | None:
        """Take in a parsed block, advance `context` past it, and return its unfinished last entry, if any."""
        for finding in parsed.findings:
            if finding.is_error:
                self._fail(finding)
            else:
                self._log.add(finding)
        if parsed.is_fatal:
            raise StopReading
        self.tables.absorb(parsed.tables, self._log)
        depth = len(self._open_files)
        if parsed.soa_owners and (self.soa_owner is None or depth < self._soa_depth):
            self.soa_owner = parsed.soa_owners[0]
            self._soa_depth = depth
        self._not_portable = parsed.not_portable | self._not_portable
        after = parsed.context
        self._names_old_types |= after.names_old_types
        context.origin = after.origin
        context.default_ttl = after.default_ttl
        context.owner = after.owner or context.owner
        if after.last_ttl is not None:
            context.last_ttl = after.last_ttl
        return parsed.unfinished

    def _fail(self, finding: Finding) -> None:
        """Log an error, and stop reading once there are too many."""
        self._error_count += 1
        if self._error_count <= limits.FILE_ERRORS.value:
            self._log.add(finding)
            return
        fix = "correct these, and run it again for the rest."
        self._log.add(faults.FILE_LIMIT(what="The number of errors", limit=limits.FILE_ERRORS, fix=fix))
        raise StopReading

    def _include(self, name: str, context: Context, place: Place) -> None:
        """Read an included file. It is looked for beside the including file, and then in the working directory."""
        including_file = self._open_files[-1]
        path = including_file.parent / name if including_file else Path(name)
        try:
            if not path.exists() and Path(name).exists():
                path = Path(name)
            self.included.append(path)
            self._check_include(path, place)
            with path.open("rb") as stream:
                self._read(str(path), _blocks_of(stream), context, path)
        except OSError as error:
            self._fail(faults.INCLUDE_FAILED(path=name, cause=error.strerror).at(place))

    def _check_include(self, path: Path, place: Place) -> None:
        """Stop at an $INCLUDE that is a loop, is nested too deeply, or is one too many."""
        if any(other and other.samefile(path) for other in self._open_files):
            what = "this $INCLUDE is a loop, and so"
            limit = limits.INCLUDE_DEPTH
            fix = "remove it."
        elif len(self._open_files) > limits.INCLUDE_DEPTH.value:
            what = "this $INCLUDE"
            limit = limits.INCLUDE_DEPTH
            fix = "include the file from nearer the top."
        elif len(self.included) > limits.INCLUDE_COUNT.value:
            what = "this $INCLUDE"
            limit = limits.INCLUDE_COUNT
            fix = "join some of the files."
        else:
            return
        self._fail(faults.FILE_LIMIT(what=what, limit=limit, fix=fix).at(place))
        raise StopReading

    def zone_parts(self, apex: bytes | None) -> ZoneParts:
        """The loaded nodes as the zone at `apex`. Raises ZoneError if that name has no SOA, or has unusable data."""
        apex_node = self._node_at(apex) if apex else {}
        if apex is None or rtypes.SOA not in apex_node or not apex_node[rtypes.SOA].rdatas:
            raise ZoneError(self._soa_missing(apex))
        if errors := list(_unusable_at_apex(apex_node)):
            raise ZoneError(*errors)
        self._drop_out_of_zone(apex)
        findings = self._log.folded()
        if not has_sig_over_soa(apex_node):  # A zone that is signed with SIG is for the servers of its time.
            findings += tuple(dict.fromkeys(self._not_portable.values()))
        return ZoneParts(
            apex=apex_node[rtypes.SOA].owner,
            nodes=NodeTable.of(self.tables.nodes),
            hashed=NodeTable.of(self.tables.hashed),
            findings=findings,
            open_end=self._open_end,
            names_old_types=self._names_old_types,
        )

    def _node_at(self, name: bytes) -> Node:
        packed = self.tables.nodes.get(names.sort_key(name))
        return unpack(packed) if packed else {}

    def _soa_missing(self, apex: bytes | None) -> Finding:
        elsewhere = ""
        if self.soa_owner:
            soa_owner = names.to_text(self.soa_owner).removesuffix(".") or "."
            elsewhere = f"; there is one at {soa_owner}"
        apex_text = names.to_text(apex) if apex else ""
        return faults.SOA_MISSING(apex_text, "SOA", elsewhere=elsewhere)

    def _drop_out_of_zone(self, apex: bytes) -> None:
        apex_key = names.sort_key(apex)
        for table in (self.tables.nodes, self.tables.hashed):
            outside = [key for key in table if not key.startswith(apex_key)]
            for key in outside:
                owner = owner_of(unpack(table.pop(key)))
                self._log.add(faults.OUT_OF_ZONE(names.to_text(owner), apex=names.to_text(apex)))


def _unusable_at_apex(apex: Node) -> Iterator[Finding]:
    """An error for each malformed record of a type that is interpreted only at the apex.

    The parser keeps such data, since it does not know which name is the apex.
    """
    for rtype in sorted(INTERPRETED_AT_APEX.intersection(apex)):
        for data in apex[rtype].rdatas:
            try:
                rdata.check_usable(rtype, data, is_at_apex=True)
            except TextError as error:
                yield content.UNUSABLE_AT_APEX(*apex[rtype].subject, cause=error)


def _was_guess_right(guess: Context, actual: Context, parsed: ParsedBlock) -> bool:
    """Whether the guessed context agrees with the actual one in all that the block made use of."""
    if parsed.inherited:
        return guess == actual
    return guess.origin == actual.origin and guess.default_ttl == actual.default_ttl


def _file_order(finding: Finding) -> tuple[str, int]:
    """A sort key: by file and line, with the findings that have no place last."""
    if finding.place:
        return finding.place.file, finding.place.line
    return "\uffff", 0
