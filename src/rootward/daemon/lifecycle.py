"""What both daemons do: bind, give up privileges, and run their workers until SIGTERM or SIGINT."""

import contextlib
import errno
import logging
import os
import pwd
import signal
import socket
import ssl
import sys
from collections.abc import AsyncIterator, Callable, Mapping, Sequence

from rootward import limits, parallel
from rootward.daemon import logs, preload
from rootward.daemon.metrics import Ailments, Exporter, Samples
from rootward.daemon.supervisor import Role, Supervisor
from rootward.findings.errors import Error
from rootward.net import tls
from rootward.net.addresses import address_of, is_url, parse_endpoint, parse_url
from rootward.net.listen import Endpoint, Handler, Listener, SecuredEndpoint, SecuredHandler, bind_shared
from rootward.settings import reader

_log = logging.getLogger(__name__)
_METRICS_PORT = 9153


def prepare(settings: reader.Daemon) -> None:
    """Log to standard error, and stop cleanly on a signal that comes while still loading."""
    logs.start(settings.log_format)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))


class Daemon:
    """Making one binds its sockets, and then gives up privileges."""

    def __init__(
        self,
        settings: reader.Daemon,
        default_port: int,
        samples: Callable[[], Samples],
        ailments: Ailments,
        *,
        serves_transfers: bool = False,
    ) -> None:
        self._settings, self._serves_transfers = settings, serves_transfers
        self._contexts = self._read_contexts()
        columns = [_bind(text, default_port, settings.workers) for text in settings.listen]
        self._endpoints: list[Sequence[Endpoint | SecuredEndpoint]] = list(zip(*columns, strict=True))
        """For each worker. They stay open here, so no query is lost while a worker is replaced."""
        address = settings.metrics
        self._exporter = Exporter(*parse_endpoint(address, _METRICS_PORT), samples, ailments) if address else None
        _allow_open_files(2 * (limits.PENDING_QUERIES.value + limits.TCP_CONNECTIONS.value))
        if settings.user:
            _become(settings.user)
            if serves_transfers and (path := parallel.unreadable_path()):
                _log.warning("zones are read and signed on one core, because %s cannot read %s", settings.user, path)

    def run(
        self, roles: Mapping[str, Role], on_hangup: Callable[[], object] = list, on_death: Callable[[], object] = list
    ) -> None:
        def reload() -> None:
            on_hangup()
            self.renew_certificate(is_quiet=False)

        everyone = {**roles, "metrics": self._exporter.run} if self._exporter else roles
        Supervisor(everyone, on_death).run(self._announce, reload)
        _log.info("stopped")

    def renew_certificate(self, *, is_quiet: bool = True) -> None:
        """Each process does this for itself on SIGHUP, and only the supervisor speaks."""
        try:
            self._contexts = self._read_contexts()
        except (Error, OSError) as error:
            if not is_quiet:
                _log.error("the certificate stays as it was: %s", error)
        else:
            if self._contexts and not is_quiet:
                _log.info("read the certificate again")

    def _read_contexts(self) -> dict[str, ssl.SSLContext]:
        return {
            scheme: self._settings.read_tls().for_listening(tls.ALPN[scheme], serves_transfers=self._serves_transfers)
            for scheme in self._settings.encrypted_by
        }

    @contextlib.asynccontextmanager
    async def listening(
        self, worker: int, handler: Handler, secured_handler: SecuredHandler | None = None
    ) -> AsyncIterator[None]:
        listener = Listener(handler, secured_handler)
        try:
            for endpoint in self._endpoints[worker]:
                if isinstance(endpoint, Endpoint):
                    await listener.start(endpoint)
                else:
                    listener.start_secured(endpoint, lambda scheme: self._contexts[scheme])
            yield
        finally:
            listener.close()

    def _announce(self) -> None:
        if self._exporter:
            _log.info("metrics are at %s", self._exporter.url)
        for endpoint in self._endpoints[0]:
            _log.info("listening on %s", endpoint)
        _tell_systemd(b"READY=1")


def _bind(text: str, default_port: int, count: int) -> list[Endpoint | SecuredEndpoint]:
    if is_url(text):
        return bind_shared(address_of(text), (url := parse_url(text)).port, count, url)
    return bind_shared(*parse_endpoint(text, default_port), count)


def _tell_systemd(state: bytes) -> None:
    """As sd_notify(3) does. The sockets are bound by now, so a query that comes at once is answered."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
                sock.sendto(state, "\0" + address[1:] if address.startswith("@") else address)
        except OSError as error:
            _log.warning("cannot notify the service manager at %s: %s", address, error)


def _allow_open_files(count: int) -> None:
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(count, hard) if hard >= 0 else count, hard))


def check_user(settings: reader.Daemon) -> None:
    if settings.user:
        _account_of(settings.user)


def _account_of(user: str) -> pwd.struct_passwd:
    try:
        return pwd.getpwnam(user)
    except KeyError:
        raise OSError(errno.ENOENT, "No such user", user) from None


def _become(user: str) -> None:
    account = _account_of(user)
    preload.import_everything()
    try:
        if os.getuid() != account.pw_uid:
            os.initgroups(user, account.pw_gid)
            os.setgid(account.pw_gid)
            os.setuid(account.pw_uid)
    except PermissionError:
        raise OSError(errno.EPERM, "Only root can change to another user", user) from None
