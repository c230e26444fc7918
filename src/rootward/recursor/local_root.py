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
_POLL_INTERVAL = 1
"""The seconds between a worker's checks for a changed file."""
_FIRST_RETRY = 60
"""The seconds between transfers while there is no copy, and so no SOA whose timers could be used."""


class Copy(NamedTuple):
    """A verified copy of the root zone, and when its first signature expires."""

    zone: Zone
    signed_until: int

    @property
    def soa(self) -> Soa:
        return Soa.from_wire(self.zone.apex_rdatas(rtypes.SOA)[0])


def verified_copy(zone: Zone, engine: Engine) -> Copy:
    """Verify a root zone under the resolver's trust anchors. Raises Error.

    Signatures do not cover delegations and glue, so the zone must have a valid ZONEMD too.
    """
    anchors = engine.validation.chain.anchors.get(names.ROOT)
    if not anchors:
        raise Error(faults.ROOT_COPY(cause="there is no trust anchor for the root"))
    with Workers(1) as workers:
        options = VerifyOptions({names.ROOT: anchors}, algorithm_policy=engine.settings.policy)
        report = verify_zone(zone, int(engine.clock()), workers, options)
    errors = [finding for finding in report.findings if finding.is_error]
    if errors:
        raise Error(faults.ROOT_COPY(cause=f"it does not verify ({errors[0]})"))
    has_valid_digest = zonemd.check(zone)[0]
    if not has_valid_digest or report.first_expiration is None:
        raise Error(faults.ROOT_COPY(cause="it has no ZONEMD that can be checked"))
    return Copy(zone, report.first_expiration)


class LocalRoot:
    """The copy of the root zone in one file.

    The file's modification time is when the copy was last known to be current, and the SOA's EXPIRE runs from then.
    """

    def __init__(self, path: Path, clock: Clock) -> None:
        self.path = path
        self._clock = clock
        self._copy: Copy | None = None
        self._expires_at = 0.0
        self._last_seen = object()
        """The file's status and the anchors at the last read, or else the errno with which that read failed."""
        self._last_verified = object()
        """The digest of the file from which the copy came, and the anchors under which it verified."""
        self.answers = 0

    @property
    def current(self) -> Copy | None:
        """The copy, unless there is none or it has expired."""
        return self._copy if self._clock() < self._expires_at else None

    def answer(self, question: Question) -> Message | None:
        """The response that a root server would give, or None if there is no current copy."""
        copy = self.current
        if copy is None:
            return None
        self.answers += 1
        query = Message(0, 0, 0, [question], [], [], [], Edns(dnssec_ok=True))
        response = responder.answer(query, copy.zone, tcp=True)
        return message.parse(respond.render(query, response, tcp=True))

    def read(self, engine: Engine) -> None:
        """Load the file if it, or the anchors, have changed. This blocks.

        Raises Error and OSError, but only once for a fault that stays the same.
        """
        anchors = engine.validation.chain.anchors.get(names.ROOT)
        try:
            status = self.path.stat()
            stamp = (status.st_ino, status.st_size, status.st_ctime_ns, anchors)
            if stamp == self._last_seen:
                return
            content = self.path.read_bytes()
        except OSError as error:
            if self._last_seen == error.errno:
                return
            self._last_seen = error.errno
            raise
        self._last_seen = stamp
        identity = (hashlib.sha256(content).digest(), anchors)
        copy = self._copy
        if copy is None or identity != self._last_verified:
            zone = reader.read_stream(io.BytesIO(content), str(self.path), names.ROOT, may_include=False)
            copy = verified_copy(zone, engine)
        in_use = self.current
        if in_use and times.serial_lt(copy.zone.serial, in_use.zone.serial):
            raise Error(faults.ROOT_COPY(cause=f"its serial {copy.zone.serial} is below {in_use.zone.serial}"))
        confirmed_at = min(status.st_mtime, self._clock())
        expires_at = min(confirmed_at + copy.soa.expire, copy.signed_until)
        if expires_at <= self._clock():
            raise Error(faults.ROOT_COPY(cause="its file is older than its SOA's expiry time"))
        self._copy = copy
        self._expires_at = expires_at
        self._last_verified = identity

    async def follow(self, engine: Engine, *, is_renewed: bool) -> None:
        """In a worker, load each new version of the file, until cancelled.

        `is_renewed` says that another process transfers the zone, so that the file may rightly be missing at first.
        """
        last_serial = None
        while True:
            try:
                await asyncio.to_thread(self.read, engine)
            except Exception as error:
                if not (is_renewed and isinstance(error, FileNotFoundError)):
                    _log.warning("%s: %s", self.path, getattr(error, "strerror", None) or error)
            copy = self.current
            serial = copy.zone.serial if copy else None
            if serial != last_serial:
                _log_new_serial(serial)
            last_serial = serial
            await asyncio.sleep(_POLL_INTERVAL)

    async def keep_fresh(self, primaries: list[str], engine: Engine, trust: Tls) -> None:
        """Refresh the file from the primaries by the SOA's timers, until cancelled."""
        while True:
            if self._clock() >= engine.due:
                await engine.upkeep()
            is_confirmed = await self.renew(primaries, engine, trust)
            if self._copy is None:
                wait = _FIRST_RETRY
            elif is_confirmed:
                wait = self._copy.soa.refresh
            else:
                wait = self._copy.soa.retry
            await asyncio.sleep(min(max(wait, 1), times.DAY))

    async def renew(self, primaries: list[str], engine: Engine, trust: Tls) -> bool:
        """Ask the primaries for a newer version, and say whether the file is now known to be current."""
        with contextlib.suppress(Error, OSError):  # The workers report the fault, and a transfer fixes it.
            self.read(engine)
        is_confirmed = False
        for primary in addresses.primaries_in_order(primaries):
            in_use = self.current
            try:
                incoming = await self._receive(primary, in_use, trust)
                if incoming.zone:
                    self._store(verified_copy(incoming.zone, engine), engine)
                    return True
                if in_use and incoming.serial == in_use.zone.serial:
                    self._store(in_use, engine)
                    is_confirmed = True
            except (TransferFailed, Error, OSError) as error:
                _log.warning("no root zone from %s: %s", addresses.format_endpoint(*primary), error)
        return is_confirmed

    async def _receive(self, primary: tuple[str, int], in_use: Copy | None, trust: Tls) -> Incoming:
        """Transfer the whole zone if it has changed.

        The IXFR only asks whether there is a newer version, since each version of the root is signed anew.
        """
        soa = in_use.zone.apex_node()[rtypes.SOA] if in_use else None
        transfer = partial(requests.transfer, names.ROOT, primary, Credentials(), self._clock, soa, trust=trust)
        with contextlib.suppress(Inconsistent):
            incoming = await transfer(incremental=True)
            if not incoming.steps:
                return incoming
        return await transfer()

    def _store(self, copy: Copy, engine: Engine) -> None:
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        copy.zone.to_file(self.path)
        os.utime(self.path, (self._clock(), self._clock()))
        self.read(engine)


def _log_new_serial(serial: int | None) -> None:
    if serial is None:
        _log.warning("the local copy of the root zone has expired, so the root's servers are asked")
    else:
        _log.info("the root zone is answered from the local copy, serial %d", serial)
