"""Read nsupdate's script language. The whole script is read before anything is sent."""

import ipaddress
import re
from collections.abc import Iterator

from msgspec import Struct, structs

from rootward.findings import files as faults
from rootward.findings import secrecy
from rootward.findings.errors import Error
from rootward.findings.model import Finding, Place
from rootward.transaction import host_names, tsig_keys
from rootward.transaction.tsig import TsigKey
from rootward.wire import fields, names, rdata, rtypes, times
from rootward.wire.compose import ANSWER, AUTHORITY, Composer
from rootward.wire.errors import TextError, is_not
from rootward.wire.message import ANY_CLASS, NO_CLASS, UPDATE, Question, Record
from rootward.wire.rrset import IN, subject
from rootward.zone.decoding import Block
from rootward.zone.lexer import EntryTooLong, Lexer

_DNS_PORT = 53
_CLASS_NAMES = {IN: "IN", ANY_CLASS: "ANY", NO_CLASS: "NONE"}
_PREREQUISITES = {"nxdomain": NO_CLASS, "yxdomain": ANY_CLASS, "nxrrset": NO_CLASS, "yxrrset": ANY_CLASS}
"""The class that stands for each kind of prerequisite, when it has no data (RFC 2136 §2.4)."""
USAGE = {
    "server": "server HOST [PORT]",
    "local": "local ADDRESS [PORT]",
    "zone": "zone NAME",
    "class": "class IN",
    "ttl": "ttl SECONDS|none",
    "key": "key [ALGORITHM:]NAME SECRET",
    "check-names": "check-names on|off",
    "prereq": "prereq nxdomain|yxdomain NAME, prereq nxrrset NAME TYPE, or prereq yxrrset NAME TYPE [DATA]",
    "update": "update add NAME [TTL] TYPE DATA, or update delete NAME [TYPE [DATA]]",
    **{command: command for command in ("show", "send", "answer", "debug", "version", "help", "quit")},
}
_NO_KERBEROS = (
    "GSS-TSIG (Kerberos) is not supported",
    "sign with a TSIG or SIG(0) key, or use nsupdate for this server.",
)
_UNSUPPORTED = {
    "gsstsig": _NO_KERBEROS,
    "oldgsstsig": _NO_KERBEROS,
    "lease": ("update leases are not supported, so these records would never expire", "remove this line."),
}
"""The commands that are refused, each with the cause and the fix."""
_SWITCH = dict.fromkeys(("on", "yes", "true"), True) | dict.fromkeys(("off", "no", "false"), False)
_COMMANDS = [*USAGE, *_UNSUPPORTED, *_PREREQUISITES, "add", "del", "delete", "realm", "check-svcb"]
_SCRIPT = secrecy.Language(
    "update commands", re.compile(rf"^[^\S\n]*(?:{'|'.join(_COMMANDS)})(?!\S)", re.IGNORECASE | re.MULTILINE)
)


class Update(Struct):
    """One dynamic update: the settings and records that the script has given when a `show` or a `send` comes."""

    server: tuple[str, int] | None = None
    zone: bytes | None = None
    key: TsigKey | None = None
    sources: tuple[tuple[str, int], ...] = ()
    """The addresses and ports to send from: at most one of each address family."""
    is_traced: bool = False
    """Whether `debug` asked to see each update and its answer."""
    prerequisites: tuple[Record, ...] = ()
    changes: tuple[Record, ...] = ()

    @property
    def records(self) -> tuple[Record, ...]:
        return self.changes + self.prerequisites

    def to_wire(self, ident: int, zone: bytes) -> bytes:
        composer = Composer([Question(zone, rtypes.SOA)], None, keeps_case=True)
        for section, records in ((ANSWER, self.prerequisites), (AUTHORITY, self.changes)):
            for record in records:
                composer.add_record(section, record)
        return composer.finish(ident, UPDATE)

    def to_lines(self) -> Iterator[str]:
        """The lines that `show` prints."""
        if self.zone:
            yield f"; zone {names.to_text(self.zone)}"
        for title, records in (("; prerequisites", self.prerequisites), ("; changes", self.changes)):
            if records:
                yield title
            for record in records:
                rclass = _CLASS_NAMES[record.rclass]
                data = rdata.to_text(record.rtype, record.rdata) if record.rdata else ""
                owner, rtype = subject(record.owner, record.rtype)
                yield f"{owner}\t{record.ttl}\t{rclass}\t{rtype}\t{data}".rstrip()


Action = tuple[str, Update]
"""A command to carry out, and its update.

`send` and `show` act on the update, and `unsent` warns that it was never sent.
`answer`, `help` and `version` only print.
"""


def read(text: str, source: str) -> list[Action]:
    """Parse a script into the actions to carry out. Raises Error with every faulty line."""
    text = _without_prompts(text)
    reader = _Reader()
    findings: list[Finding] = []
    for number, line in enumerate(text.removesuffix("\n").split("\n"), 1):
        try:
            words = _words(line)
            if words and words[0].lower() in ("quit", "exit"):
                break
            if words or not line.strip():  # An empty line sends, as in nsupdate.
                reader.take(words or ["send"])
        except TextError as error:
            place = Place(source, number, line[:1000], error.culprit)
            findings.append(faults.SYNTAX(cause=error, fix=error.fix or "correct this line.").at(place))
    if findings:
        raise Error(*secrecy.screened(findings, text, _SCRIPT))
    if reader.update.records:
        reader.actions.append(("unsent", reader.update))
    return reader.actions


def _without_prompts(text: str) -> str:
    """Strip the prompts from a script that was copied from a terminal.

    A prompt at the end was still waiting, so it does not send. Nor does a blank line without a prompt.
    """
    lines = text.rstrip().split("\n")
    if not all(line.startswith(">") for line in lines if line.strip()) or not text.strip():
        return text
    if lines[-1] == ">":
        lines.pop()
    typed = (line[1:] if line.strip() else "#" for line in lines)
    return "".join(f"{line}\n" for line in typed)


def _words(line: str) -> list[str]:
    def fail(_: int, error: TextError) -> None:
        raise error

    if line.lstrip().startswith("#"):
        return []
    try:
        return [word for _, _, words in Lexer(Block(line, 1, True), fail) for word in words]
    except EntryTooLong:
        raise TextError("this line is too long") from None


class _Reader:
    """Collects the actions of a script, one line at a time."""

    def __init__(self) -> None:
        self.update = Update()
        self.actions: list[Action] = []
        self._ttl: int | None = None
        self._checks_names = False

    def take(self, words: list[str]) -> None:
        """Take the words of one line. Raises TextError."""
        command, arguments = words[0].lower(), words[1:]
        if command in _UNSUPPORTED:
            cause, fix = _UNSUPPORTED[command]
            raise TextError(cause, words[0], fix)
        usage = USAGE.get(command)
        if command in ("update", "prereq") and arguments:
            command = arguments.pop(0).lower()
        if self._take_setting(command, arguments) or self._take_step(command, arguments):
            return
        if usage:
            raise TextError("this command has the wrong arguments", fix=f"write {usage}.")
        raise TextError("this command is unknown, or has the wrong arguments", words[0], f"use {', '.join(USAGE)}.")

    def _take_setting(self, command: str, arguments: list[str]) -> bool:
        """Apply a command that changes a setting. Gives False for any other command, or for wrong arguments."""
        update = self.update
        match command, arguments:
            case "server", [host, *port] if len(port) < 2:
                update.server = (host, _port(port, _DNS_PORT))
            case "local", [address, *port] if len(port) < 2:
                is_ipv6 = ":" in address
                other_family = [source for source in update.sources if (":" in source[0]) != is_ipv6]
                update.sources = (*other_family, (_address(address), _port(port, 0)))
            case "zone", [name]:
                update.zone = names.from_text(name)
            case "class", [name]:
                if name.upper() not in ("IN", "CLASS1"):
                    raise TextError("only zones of class IN can be updated", name, "remove this line.")
            case "ttl", [span]:
                self._ttl = None if span.lower() == "none" else _ttl(span)
            case "key", [name, *secret] if secret:
                algorithm, _, name = name.strip('"').rpartition(":")
                key_fields = {"algorithm": algorithm or "hmac-md5", "secret": "".join(secret).strip('"')}
                update.key = tsig_keys.make(name, key_fields)
            case "check-names", [word] if word.lower() in _SWITCH:
                self._checks_names = _SWITCH[word.lower()]
            case "debug", []:
                update.is_traced = True
            case "realm", [] | [_]:
                pass  # It acts only with `gsstsig`, which is refused.
            case "check-svcb", [word] if word.lower() in _SWITCH:
                pass  # SVCB data is always checked as it is read.
            case _:
                return False
        return True

    def _take_step(self, command: str, arguments: list[str]) -> bool:
        """Apply a command that adds a record or an action. Gives False for any other, or for wrong arguments."""
        update = self.update
        match command, arguments:
            case kind, [name, *rest] if kind in _PREREQUISITES:
                update.prerequisites += (_prerequisite(kind, names.from_text(name), _without_class(rest)),)
            case "add" | "del" | "delete", [name, *rest]:
                change = self._change(command == "add", names.from_text(name), rest)
                if command == "add" and self._checks_names:
                    host_names.check(change)
                update.changes += (change,)
            case "show" | "send", []:
                if update.records:
                    self.actions.append((command, structs.replace(update)))
                if command == "send":
                    update.prerequisites = update.changes = ()
            case "answer" | "help" | "version", []:
                self.actions.append((command, Update()))
            case _:
                return False
        return True

    def _change(self, is_adding: bool, owner: bytes, words: list[str]) -> Record:
        """Parse `[TTL] [IN] [TYPE [DATA]]` into a record of the update section (RFC 2136 §2.5)."""
        ttl = self._ttl
        if words and words[0][0].isdigit():
            ttl = _ttl(words[0])
            words = words[1:]
        words = _without_class(words)
        rtype = rtypes.from_text(words[0]) if words else rtypes.ANY
        data_words = words[1:]
        if not is_adding:
            rclass = NO_CLASS if data_words else ANY_CLASS
            return Record(owner, rtype, rclass, 0, _data(rtype, data_words))
        if ttl is None or not data_words:
            raise TextError("a record to add needs a TTL, a type and data", fix="write update add NAME TTL TYPE DATA.")
        return Record(owner, rtype, IN, ttl, _data(rtype, data_words))


def _prerequisite(kind: str, owner: bytes, words: list[str]) -> Record:
    """Parse `[TYPE [DATA]]` into a record of the prerequisite section (RFC 2136 §2.4)."""
    needs_type = kind.endswith("rrset")
    data_words = words[1:]
    if bool(words) != needs_type or (data_words and kind != "yxrrset"):
        raise TextError(
            f"{kind} has the wrong arguments",
            kind,
            "write nxdomain|yxdomain NAME, nxrrset NAME TYPE, or yxrrset NAME TYPE [DATA].",
        )
    rtype = rtypes.from_text(words[0]) if words else rtypes.ANY
    rclass = IN if data_words else _PREREQUISITES[kind]
    return Record(owner, rtype, rclass, 0, _data(rtype, data_words))


def _port(words: list[str], default: int) -> int:
    if not words:
        return default
    return fields.number(words[0], 0xFFFF)


def _address(text: str) -> str:
    try:
        return str(ipaddress.ip_address(text))
    except ValueError:
        raise is_not(text, "an IP address", "give one of this machine's addresses.") from None


def _without_class(words: list[str]) -> list[str]:
    if words and words[0].upper() == "IN":
        return words[1:]
    return words


def _data(rtype: int, words: list[str]) -> bytes:
    if not words:
        return b""
    return rdata.from_words(rtype, words, names.ROOT)


def _ttl(text: str) -> int:
    ttl = times.parse_duration(text)
    if ttl > times.MAX_TTL:
        raise is_not(text, f"a TTL from 0 to {times.MAX_TTL:,}")
    return ttl
