"""Redis as the back end of a shared cache. All the reads and writes that are waiting go in one round trip."""

import asyncio
import contextlib
import logging
import re
import ssl
from urllib.parse import urlsplit

import redis.asyncio as redis
from redis.exceptions import AuthenticationError, NoPermissionError

from rootward import limits
from rootward.net.redis_tls import TrustingConnection
from rootward.net.redis_writes import WriteMonitor
from rootward.net.tls import Tls
from rootward.resolver.cache.shared import LARGEST

_log = logging.getLogger(__name__)
_ROUND_TRIP_TIMEOUT = 2
_PAUSE = 2
"""The seconds before the next try after a failure, and between the probes of an idle worker."""
_MAX_QUEUED_BYTES = 4_000_000
_PROBE_KEY = b"rootward:"
"""An idle worker reads it to learn whether Redis is up, and writes it to learn whether a refusal has ended."""


class RedisBackend:
    """A cache back end that never keeps a query waiting for long. A bad URL raises ValueError.

    Every read is a miss until `run` has reached Redis, and while Redis is too slow.
    """

    def __init__(self, url: str, trust: Tls | None = None) -> None:
        if "@" in re.sub(r"^[^/]*//[^/?#]*", "", url):  # The start of the password would be taken for the host.
            raise ValueError("in a password or a path, write / as %2F, ? as %3F, # as %23 and @ as %40")
        try:
            self._client = redis.Redis.from_url(url, protocol=2, retry=None)
            pool = self._client.connection_pool
            if pool.connection_class is redis.SSLConnection:
                pool.connection_class = TrustingConnection
                pool.connection_kwargs["trust"] = trust or Tls()
            pool.make_connection()  # type: ignore[no-untyped-call]
            parts = urlsplit(url)
        except Exception:  # Any option is passed on unchecked, and the text could quote a password.
            raise ValueError("it is not a URL such as redis://192.0.2.1:6379/0, rediss:// or unix://") from None
        self._where = parts.netloc.rpartition("@")[2] or parts.path
        self._queued_reads: list[tuple[bytes, asyncio.Future[bytes | None]]] = []
        self._queued_writes: list[tuple[bytes, bytes, int]] = []
        self._queued_bytes = 0
        self._has_work = asyncio.Event()
        self._is_behind = False
        """Whether Redis was last too slow to wait for."""
        self.is_up: bool | None = None
        """None until the first round trip has ended."""
        self.writes = WriteMonitor(self._where)

    async def get(self, key: bytes) -> bytes | None:
        if not self.is_up or self._is_behind:
            return None
        future: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()
        self._queued_reads.append((key, future))
        self._has_work.set()
        try:
            async with asyncio.timeout(limits.SHARED_CACHE_WAIT.value / 1000):
                return await future
        except TimeoutError:
            self._is_behind = True
            return None

    def put(self, key: bytes, value: bytes, ttl: int) -> None:
        if self.is_up and self._queued_bytes < _MAX_QUEUED_BYTES:
            self._queued_writes.append((key, value, ttl))
            self._queued_bytes += len(key) + len(value)
            self._has_work.set()

    async def run(self) -> None:
        """Send the queued reads and writes, and reconnect after failures, until the task is cancelled."""
        while True:
            try:
                async with asyncio.timeout(_ROUND_TRIP_TIMEOUT):
                    await self._round_trip()
            except Exception as error:  # Whatever Redis does costs only hits.
                if self.is_up is not False:
                    _log.warning("the shared cache at %s is left out until it answers: %s", self._where, _cause(error))
                self.is_up = False
                with contextlib.suppress(Exception):
                    await self._client.connection_pool.disconnect()
                await asyncio.sleep(_PAUSE)
                continue
            if not self.is_up:
                _log.info("the shared cache at %s is in use", self._where)
            self.is_up = True
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_PAUSE):
                    await self._has_work.wait()

    async def _round_trip(self) -> None:
        loop = asyncio.get_running_loop()
        started = loop.time()
        reads = self._queued_reads
        writes = self._queued_writes
        self._queued_reads = []
        self._queued_writes = []
        self._queued_bytes = 0
        self._has_work.clear()
        is_idle = not (reads or writes)
        if is_idle and self.writes.is_refused:
            writes = [(_PROBE_KEY, b"", 1)]
        keys = [_PROBE_KEY] if is_idle else [key for key, _ in reads]

        pipeline = self._client.pipeline(transaction=False)
        for key in keys:
            pipeline.getrange(key, 0, LARGEST)
        for key, value, ttl in writes:
            pipeline.set(key, value, ex=ttl)
        results = await pipeline.execute(raise_on_error=False)
        self._is_behind = loop.time() - started > limits.SHARED_CACHE_WAIT.value / 1000

        read_results = results[: len(keys)]
        for (_, future), result in zip(reads, read_results, strict=False):
            if not future.done():
                future.set_result(result if isinstance(result, bytes) else None)
        for result in read_results:
            # One entry's error is only a miss. A busy worker is never idle, so it must notice an ACL here.
            if isinstance(result, NoPermissionError) or (is_idle and isinstance(result, Exception)):
                raise result
        self.writes.observe(results[len(keys) :], loop.time())


def _cause(error: Exception) -> str:
    """Describe a failure for the log.

    The server's own words are never used: it may quote a command that it does not know, with a password.
    """
    if isinstance(error, AuthenticationError):
        return "it did not accept the user and password"
    if isinstance(error, NoPermissionError):
        return "its ACL does not let this user read; grant the user +getrange, +set, +select and ~rootward:*"
    underlying = error.__context__
    if isinstance(underlying, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {underlying.verify_message.rstrip('.')}; see tls-ca"
    if isinstance(underlying, OSError) and underlying.strerror:
        return underlying.strerror
    if isinstance(error, TimeoutError):
        return "it did not answer"
    return f"it failed with {type(error).__name__}"
