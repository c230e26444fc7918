"""Read the entries of one block of a master file: directives and records (RFC 1035 §5.1, RFC 2308 §4)."""

import re
from collections.abc import Callable

from msgspec import structs

from rootward import limits
from rootward.findings import content, secrecy
from rootward.findings import files as faults
from rootward.findings.model import Finding, FindingLog, Place
from rootward.wire import names, rdata, rtypes, times
from rootward.wire.errors import TextError
from rootward.wire.old_forms import complete_sig
from rootward.wire.records import Soa
from rootward.wire.rrset import subject
from rootward.zone import generate, respell, spellings
from rootward.zone.builder import Builder, RRsetTooLarge, Tables
from rootward.zone.decoding import Block
from rootward.zone.entry_warnings import EntryWarnings
from rootward.zone.lexer import EntryTooLong, Lexer, words_inside
from rootward.zone.origin import origin_from_text
from rootward.zone.parse_state import Context, ParsedBlock, StopReading
from rootward.zone.record_head import read_head, read_prefix, ttl_from_text
from rootward.zone.screening import RECORDS

_ASSUMED_TTL = 3600
_MAX_RESPELLINGS = 4
_DIG_COMMAND = re.compile(r"\$ (?:k?dig|drill)")
_OLD_TYPES = frozenset({rtypes.SIG, rtypes.NXT})
_MAX_PREFIX_WORDS = 13
_NEVER_LAST = frozenset({"\\#", "NSEC", "RRSIG"})
"""A record that ends in one of these words has no prefix worth caching."""
_MAX_QUOTED = 1000
"""How many characters of a line a finding keeps."""
_MAX_LINES_SEARCHED = 100
_MAX_UNPACKED_NODES = 20_000
_DIG_TSIG = ["ANY", "TSIG"]
"""The class and type of the lines that `dig` prints among the records of a signed transfer."""


Include = Callable[[str, Context, Place], None]
"""Reads the file that an $INCLUDE names, and advances the context past it."""


class BlockParser:
    """Parses one block into nodes and findings. Without `include`, it refuses $INCLUDE."""

    def __init__(self, file: str, block: Block, context: Context, include: Include | None = None) -> None:
        self._file = file
        self._block = block
        self._include = include
        self._context = structs.replace(context, owner=None, last_ttl=None)
        self._outer = context
        """The context that the blocks before this one left."""
        self._inherited = False
        self._log = FindingLog()
        self._error_count = 0
        self._builder = Builder(self._log)
        self._tables = Tables()
        self._lexer = Lexer(block, self._report, is_zone=context.is_zone)
        self._warnings = EntryWarnings(self._log, self._place)
        self._has_plain_names = spellings.has_only_plain_names(block.text)
        self._soa_owners: list[bytes] = []
        self._owner_text = ""
        self._index = 0
        """The line of the block on which the current entry starts."""

    def parse(self) -> ParsedBlock:
        is_fatal = True
        try:
            self._read_entries()
            self._tables.absorb(self._builder.take(), self._log)
            is_fatal = False
        except EntryTooLong as error:
            self._index = error.index
            self._log.add(self._limit_passed("this entry", limits.ENTRY_SIZE, "look for an unclosed parenthesis."))
        except RRsetTooLarge as error:
            self._log.add(error.finding)
        except StopReading:
            pass
        findings = secrecy.without_secret_lines(self._log.folded(), self._block.text, RECORDS)
        not_portable = {}
        for server, finding in self._warnings.not_portable.items():
            not_portable[server] = secrecy.without_secret_lines([finding], self._block.text, RECORDS)[0]
        return ParsedBlock(
            tables=self._tables,
            findings=findings,
            context=self._context,
            inherited=self._inherited,
            soa_owners=self._soa_owners,
            unfinished=self._unfinished_entry(),
            is_fatal=is_fatal,
            not_portable=not_portable,
        )

    def _unfinished_entry(self) -> Block | None:
        start = self._lexer.unfinished
        if start is None:
            return None
        return Block("\n".join(self._lexer.lines[start:]), self._block.first_line + start, is_last=False)

    def _read_entries(self) -> None:
        remarks = self._lexer.remarks
        for index, has_owner, words in self._lexer:
            self._index = index
            try:
                if words[0][0] == "$":
                    self._read_directive(words)
                else:
                    self._read_record(words, has_owner)
            except TextError as error:
                if not _is_from_dig(words) and not self._read_respelt(words, has_owner, error, _MAX_RESPELLINGS):
                    self._report(self._index, error)
            if remarks:
                self._warnings.check_remarks(remarks)

    def _read_respelt(self, words: list[str], has_owner: bool, error: TextError, tries: int) -> bool:
        """Try to read a faulty entry as one of the servers reads it. Returns whether that worked."""
        if not tries or not self._context.is_zone:
            return False
        for respelling in respell.alternatives(words, has_owner, error):
            try:
                if words[0][0] == "$":
                    self._read_directive(respelling.words)
                else:
                    self._read_record(respelling.words, has_owner)
            except TextError as next_error:
                if not self._read_respelt(respelling.words, has_owner, next_error, tries - 1):
                    continue
            finding = faults.UNUSUAL_SPELLING(
                word=respelling.culprit[:60], reading=respelling.reading[:60], fix=respelling.fix[:260]
            )
            self._log.add(finding.at(self._place(respelling.culprit)))
            return True
        return False

    def _read_record(self, words: list[str], has_owner: bool) -> None:
        """Add a record, from its cached prefix if possible. This runs for every line, so it avoids calls."""
        context = self._context
        if has_owner and words[0] != self._owner_text:
            # If the owner is faulty, the root stands in for it, so that its other records still get read.
            self._owner_text = ""
            context.owner = names.ROOT
            context.owner = names.from_text(words[0], context.origin)
            self._owner_text = words[0]
            if not (self._has_plain_names or spellings.is_plain_name(words[0])):
                self._warnings.check_owner(words[0], context.origin, context.owner)
        last_word = words[-1]
        if len(words) <= _MAX_PREFIX_WORDS and last_word not in _NEVER_LAST:
            prefix = read_prefix(context.origin, *words[has_owner:-1])
            if prefix and context.owner:
                ttl, rtype, data, parse_last_word, servers_refusing = prefix
                if ttl is None:
                    ttl = context.default_ttl
                else:
                    context.last_ttl = ttl
                needs_warning = servers_refusing is not None and servers_refusing(last_word)
                if ttl is not None and not needs_warning:
                    self._builder.add(context.owner, rtype, ttl, data + parse_last_word(last_word, context.origin))
                    return
        self._read_whole_record(words, has_owner)

    def _read_whole_record(self, words: list[str], has_owner: bool) -> None:
        """Add a record, reading and checking every word after its owner."""
        context = self._context
        head_start = int(has_owner)
        ttl, rtype, data_start = read_head(words, head_start)
        type_word = words[data_start - 1]
        data_words = words[data_start:]
        if rtype == rtypes.SOA and has_owner:
            self._fix_soa_owner(words[0])
        owner = context.owner or self._inherit_owner()
        if not rtypes.is_data(rtype):
            self._skip_meta_type(owner, rtype, type_word, data_words)
            return
        if rtype in _OLD_TYPES and type_word.isalpha():
            context.names_old_types = True
        if rtype == rtypes.SIG:
            data_words = complete_sig(data_words, owner, self._ttl_of_sig(ttl))
        data = rdata.from_zone_file(rtype, data_words, context.origin)
        if rdata.needs_check(rtype, data_words):
            self._check_data(owner, rtype, data)
        if ttl is not None:
            context.last_ttl = ttl
        elif context.default_ttl is not None:
            ttl = context.default_ttl
        else:
            ttl = self._implied_ttl(rtype, data)
        if rtype in _OLD_TYPES:
            as_written = words[data_start:]
            self._warnings.check_old_record(type_word, as_written, is_abridged=data_words != as_written)
        else:
            self._warnings.check_record(owner, rtype, words[head_start:data_start], data_words, data)
        if not self._lexer.is_plain:
            self._warnings.check_unicode_names(data_words, context.origin, data)
        if rtype == rtypes.SOA:
            self._soa_owners.append(owner)
        self._builder.add(owner, rtype, ttl, data)

    def _ttl_of_sig(self, stated_ttl: int | None) -> int:
        """A SIG's TTL. It is needed before the data is read, since the data may leave out its original TTL."""
        if stated_ttl is not None:
            return stated_ttl
        if self._context.default_ttl is not None:
            return self._context.default_ttl
        return self._implied_ttl(rtypes.SIG, b"")

    def _skip_meta_type(self, owner: bytes, rtype: int, word: str, data_words: list[str]) -> None:
        """Leave out a record of a meta type, with a warning or an error.

        Knot and NSD load a meta type in the generic form, but a query for it means something else.
        """
        if not (self._context.is_zone and rdata.is_generic(rtype, data_words)):
            raise TextError(f"{word} exists only in messages, and cannot stand in a zone", word, "remove the record.")
        self._log.add(faults.META_TYPE(*subject(owner, rtype)).at(self._place(word)))

    def _check_data(self, owner: bytes, rtype: int, data: bytes) -> None:
        """Warn of malformed data in a zone, and refuse it in loose records.

        Knot and NSD load most malformed data, so a zone keeps it.
        """
        try:
            rdata.check(rtype, data)
        except TextError as error:
            if not self._context.is_zone:
                raise
            self._log.add(content.malformed_data(*subject(owner, rtype), error).at(self._place()))

    def _fix_soa_owner(self, text: str) -> None:
        """Take an SOA's relative owner for the apex, if it spells the origin.

        Some hosting providers export the apex without its final dot.
        """
        origin = self._context.origin
        if origin and text != "@" and not text.endswith(".") and origin != names.ROOT:
            owner = names.from_text(text)
            if owner.lower() == origin.lower():
                self._context.owner = owner
                self._owner_text = ""
                self._log.add(faults.SOA_OWNER_DOT(names.to_text(owner), "SOA").at(self._place(text)))

    def _inherit_owner(self) -> bytes:
        """The last owner of the blocks before this one."""
        self._inherited = True
        if self._outer.owner is None:
            raise TextError("this record has no owner", fix="start the line with a name, or with @ for the apex.")
        return self._outer.owner

    def _implied_ttl(self, rtype: int, data: bytes) -> int:
        """The TTL without $TTL: the last one stated (RFC 1035 §5.1), or else the SOA's minimum, as in BIND."""
        if self._context.last_ttl is not None:
            return self._context.last_ttl
        self._inherited = True
        if self._outer.last_ttl is not None:
            return self._outer.last_ttl
        if rtype != rtypes.SOA:
            self._log.add(faults.TTL_ASSUMED(ttl=_ASSUMED_TTL).at(self._place()))
            self._context.last_ttl = _ASSUMED_TTL
            return _ASSUMED_TTL
        self._context.default_ttl = min(Soa.from_wire(data).minimum, times.MAX_TTL)
        return self._context.default_ttl

    def _read_directive(self, words: list[str]) -> None:
        context = self._context
        name = words[0].upper()
        arguments = words[1:]
        self._owner_text = ""
        if name == "$ORIGIN" and len(arguments) == 1:
            origin = origin_from_text(arguments[0], context.origin)
            self._warnings.check_unicode_names(arguments, context.origin or names.ROOT, origin)
            context.origin = origin
        elif name == "$TTL" and len(arguments) == 1:
            context.default_ttl = ttl_from_text(arguments[0])
        elif name == "$INCLUDE" and len(arguments) in (1, 2):
            self._include_file(*arguments)
        elif name == "$GENERATE" and len(arguments) > 3:
            self._generate(arguments[0], arguments[1:])
        elif name != "$DATE":
            forms = "$ORIGIN NAME, $TTL TIME, $INCLUDE FILE [ORIGIN] or $GENERATE RANGE OWNER TYPE DATA"
            raise TextError("this directive is unknown, or has the wrong arguments", words[0], f"write {forms}.")
        self._warnings.check_words(spellings.in_directive(words))

    def _include_file(self, path: str, origin: str | None = None) -> None:
        if self._include is None:
            raise TextError("$INCLUDE is allowed only in a zone file", "$INCLUDE", "put the records here instead.")
        context = self._context
        inner = Context(context.origin, context.default_ttl, context.last_ttl, context.owner or self._outer.owner)
        if origin:
            inner.origin = origin_from_text(origin, context.origin)
        if inner.last_ttl is None:
            inner.last_ttl = self._outer.last_ttl
        self._include(path.strip('"'), inner, self._place(path))
        context.default_ttl = inner.default_ttl
        context.last_ttl = inner.last_ttl

    def _generate(self, range_text: str, words: list[str]) -> None:
        """Add the records of a $GENERATE. The lines after it inherit neither their owner nor their TTL."""
        values = generate.parse_range(range_text)
        if len(values) > limits.GENERATE_RECORDS.value:
            what = f"a range of {len(values):,}"
            self._log.add(self._limit_passed(what, limits.GENERATE_RECORDS, "use a shorter range."))
            raise StopReading
        _, _, data_start = read_head(words, 1)
        if len(words) == data_start + 1 and words[data_start][0] == '"':
            # BIND wants data of several words in quotes.
            words = words[:data_start] + words_inside(words[data_start])
        templates = [generate.template(word, values) for word in words]
        owner_before = self._context.owner
        last_ttl_before = self._context.last_ttl
        for value in values:
            self._read_record([template(value) for template in templates], has_owner=True)
            if len(self._builder) > _MAX_UNPACKED_NODES:
                self._tables.absorb(self._builder.take(), self._log)
        self._context.owner = owner_before
        self._context.last_ttl = last_ttl_before
        self._owner_text = ""

    def _place(self, culprit: str = "") -> Place:
        """Where the culprit stands in the current entry."""
        index = self._line_of(culprit)
        line = self._lexer.lines[index]
        return Place(self._file, self._block.first_line + index, line[:_MAX_QUOTED], culprit[:_MAX_QUOTED])

    def _line_of(self, culprit: str) -> int:
        lines = self._lexer.lines
        if "(" in lines[self._index]:
            for index in range(self._index, min(self._index + _MAX_LINES_SEARCHED, len(lines))):
                before_comment, _, _ = lines[index].partition(";")
                if culprit in before_comment:
                    return index
        return self._index

    def _limit_passed(self, what: str, limit: limits.Limit, fix: str) -> Finding:
        return faults.FILE_LIMIT(what=what, limit=limit, fix=fix).at(self._place())

    def _report(self, index: int, error: TextError) -> None:
        """Log a syntax error on a line of the block, and stop once there are too many."""
        self._index = index
        self._log.add(faults.SYNTAX(cause=error, fix=error.fix or "correct this line.").at(self._place(error.culprit)))
        self._error_count += 1
        if self._error_count > limits.FILE_ERRORS.value:
            raise StopReading


def _is_from_dig(words: list[str]) -> bool:
    """Whether an entry of a saved transfer is no record, but a message's TSIG or the command line."""
    return words[2:4] == _DIG_TSIG or bool(_DIG_COMMAND.fullmatch(" ".join(words[:2])))
