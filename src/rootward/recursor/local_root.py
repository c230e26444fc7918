"""A recursor's own copy of the root zone (RFC 8806): a file that each worker checks, and a process that renews it."""

import asyncio
import contextlib
import hashlib
import io
import logging
import os
from functools import partial
from pathlib import Path
from typing import NamedTuple

from rootward.authoritative import responder
from rootward.authoritative.transfer_in import Incoming, Inconsistent, TransferFailed
from rootward.dnssec import zonemd
from rootward.findings import serving as faults
from rootward.findings.errors import Error
from rootward.net import addresses, requests
from rootward.net.tls import Tls
from rootward.parallel import Workers
from rootward.resolver.engine import Engine
from rootward.transaction.credentials import Credentials
from rootward.validator.chain import Clock
from rootward.wire import message, names, respond, rtypes, times
from rootward.wire.message import Edns, Message, Question
from rootward.wire.records import Soa
from rootward.zone import reader
from rootward.zone.zone import Zone
from rootward.zonecheck.verify import VerifyOptions, verify_zone

_log = logging.getLogger(__name__)
_LOOK_EVERY = 1
_FIRST_RETRY = 60


class Copy(NamedTuple):
    zone: Zone
    signed_until: int

    @property
    def soa(self) -> Soa:
        return Soa.from_wire(self.zone.apex_rdatas(rtypes.SOA)[0])


def checked(zone: Zone, engine: Engine) -> Copy:
    """Signatures do not cover delegations and glue, so it takes the digest too. Raises Error."""
    if not (anchors := engine.validated.chain.anchors.get(names.ROOT)):
        raise Error(faults.ROOT_COPY(cause="there is no trust anchor for the root"))
    with Workers(1) as workers:
        demands = VerifyOptions({names.ROOT: anchors}, algorithm_policy=engine.settings.policy)
        report = verify_zone(zone, int(engine.clock()), workers, demands)
    if errors := [finding for finding in report.findings if finding.is_error]:
        raise Error(faults.ROOT_COPY(cause=f"it does not verify ({errors[0]})"))
    if not zonemd.check(zone)[0] or report.first_expiration is None:
        raise Error(faults.ROOT_COPY(cause="it has no ZONEMD that can be checked"))
    return Copy(zone, report.first_expiration)


class LocalRoot:
    """The time of its file is when it was last known to be current, from which the SOA's expiry runs."""

    def __init__(self, path: Path, clock: Clock) -> None:
        self.path, self._clock = path, clock
        self._copy: Copy | None = None
        self._ends, self._seen, self._checked = 0.0, object(), object()
        self.answers = 0

    @property
    def current(self) -> Copy | None:
        return self._copy if self._clock() < self._ends else None

    def answer(self, question: Question) -> Message | None:
        if (copy := self.current) is None:
            return None
        self.answers += 1
        query = Message(0, 0, 0, [question], [], [], [], Edns(dnssec_ok=True))
        return message.parse(respond.render(query, responder.answer(query, copy.zone, tcp=True), tcp=True))

    def read(self, engine: Engine) -> None:
        """Take up the file if it, or the anchors, have changed. It blocks. Raises Error and OSError."""
        anchors = engine.validated.chain.anchors.get(names.ROOT)
        try:
            status = self.path.stat()
            if (stamp := (status.st_ino, status.st_size, status.st_ctime_ns, anchors)) == self._seen:
                return
            data = self.path.read_bytes()
        except OSError as error:
            seen, self._seen = self._seen, error.errno
            if seen != error.errno:
                raise
            return
        self._seen = stamp
        identity, copy = (hashlib.sha256(data).digest(), anchors), self._copy
        if copy is None or identity != self._checked:
            copy = checked(reader.read_stream(io.BytesIO(data), str(self.path), names.ROOT, may_include=False), engine)
        if (held := self.current) and times.serial_lt(copy.zone.serial, held.zone.serial):
            raise Error(faults.ROOT_COPY(cause=f"its serial {copy.zone.serial} is below {held.zone.serial}"))
        if (ends := min(min(status.st_mtime, self._clock()) + copy.soa.expire, copy.signed_until)) <= self._clock():
            raise Error(faults.ROOT_COPY(cause="its file is older than its SOA's expiry time"))
        self._copy, self._ends, self._checked = copy, ends, identity

    async def follow(self, engine: Engine, *, is_renewed: bool) -> None:
        """In a worker, until it is cancelled."""
        serial = None
        while True:
            try:
                await asyncio.to_thread(self.read, engine)
            except Exception as error:
                if not (is_renewed and isinstance(error, FileNotFoundError)):
                    _log.warning("%s: %s", self.path, getattr(error, "strerror", None) or error)
            before, serial = serial, copy.zone.serial if (copy := self.current) else None
            if serial is not None and serial != before:
                _log.info("the root zone is answered from the local copy, serial %d", serial)
            elif serial != before:
                _log.warning("the local copy of the root zone has expired, so the root's servers are asked")
            await asyncio.sleep(_LOOK_EVERY)

    async def keep_fresh(self, primaries: list[str], engine: Engine, trust: Tls) -> None:
        """By the SOA's timers, until it is cancelled."""
        while True:
            if self._clock() >= engine.due:
                await engine.upkeep()
            is_confirmed = await self.renew(primaries, engine, trust)
            soa = self._copy.soa if self._copy else None
            wait = (soa.refresh if is_confirmed else soa.retry) if soa else _FIRST_RETRY
            await asyncio.sleep(min(max(wait, 1), times.DAY))

    async def renew(self, primaries: list[str], engine: Engine, trust: Tls) -> bool:
        """Whether the file is now known to be current."""
        with contextlib.suppress(Error, OSError):  # The workers report it, and a transfer fixes it.
            self.read(engine)
        is_confirmed = False
        for primary in addresses.primaries_in_order(primaries):
            held = self.current
            try:
                incoming = await self._receive(primary, held, trust)
                if incoming.zone:
                    self._store(checked(incoming.zone, engine), engine)
                    return True
                if held and incoming.serial == held.zone.serial:
                    self._store(held, engine)
                    is_confirmed = True
            except (TransferFailed, Error, OSError) as error:
                _log.warning("no root zone from %s: %s", addresses.format_endpoint(*primary), error)
        return is_confirmed

    async def _receive(self, primary: tuple[str, int], held: Copy | None, trust: Tls) -> Incoming:
        """An IXFR only asks whether there is news, since each version of the root is signed anew."""
        soa = held.zone.apex_node()[rtypes.SOA] if held else None
        ask = partial(requests.transfer, names.ROOT, primary, Credentials(), self._clock, soa, trust=trust)
        with contextlib.suppress(Inconsistent):
            if not (incoming := await ask(incremental=True)).steps:
                return incoming
        return await ask()

    def _store(self, copy: Copy, engine: Engine) -> None:
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        copy.zone.to_file(self.path)
        os.utime(self.path, (self._clock(), self._clock()))
        self.read(engine)
