"""What both daemons do: bind, give up privileges, and run their workers until SIGTERM or SIGINT."""

import contextlib
import errno
import logging
import os
import pwd
import resource
import signal
import socket
import ssl
import sys
from collections.abc import AsyncIterator, Callable, Mapping, Sequence

from rootward import limits, parallel
from rootward.daemon import logs, preload
from rootward.daemon.metrics import Exporter, HealthCheck, Samples
from rootward.daemon.supervisor import Role, Supervisor, do_nothing
from rootward.findings.errors import Error
from rootward.net import tls
from rootward.net.addresses import address_of, is_url, parse_endpoint, parse_url
from rootward.net.listen import Endpoint, Handler, Listener, SecuredEndpoint, SecuredHandler, bind_shared
from rootward.settings import daemons

_log = logging.getLogger(__name__)
_METRICS_PORT = 9153


def prepare(settings: daemons.Daemon) -> None:
    """Log to standard error, and stop cleanly on a signal that comes while still loading."""
    logs.start(settings.log_format)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))


class Daemon:
    """A daemon's sockets, certificate and processes. Making one binds the sockets, and then gives up privileges."""

    def __init__(
        self,
        settings: daemons.Daemon,
        default_port: int,
        samples: Callable[[], Samples],
        health_check: HealthCheck,
        *,
        serves_transfers: bool = False,
    ) -> None:
        self._settings = settings
        self._serves_transfers = serves_transfers
        self._tls_contexts = self._read_tls_contexts()
        by_address = [_bind(text, default_port, settings.workers) for text in settings.listen]
        self._endpoints: list[Sequence[Endpoint | SecuredEndpoint]] = list(zip(*by_address, strict=True))
        """Each worker's sockets. They stay open here, so no query is lost while a worker is replaced."""
        self._exporter: Exporter | None = None
        if settings.metrics:
            address, port = parse_endpoint(settings.metrics, _METRICS_PORT)
            self._exporter = Exporter(address, port, samples, health_check)
        _allow_open_files(2 * (limits.PENDING_QUERIES.value + limits.TCP_CONNECTIONS.value))
        if settings.user:
            _become(settings.user)
            if serves_transfers and (path := parallel.unreadable_path()):
                _log.warning("zones are read and signed on one core, because %s cannot read %s", settings.user, path)

    def run(
        self,
        roles: Mapping[str, Role],
        on_hangup: Callable[[], object] = do_nothing,
        on_death: Callable[[], object] = do_nothing,
    ) -> None:
        """Run each role, and the metrics exporter, in a process of its own until SIGTERM or SIGINT.

        The supervisor calls `on_hangup` on SIGHUP, and `on_death` before it replaces a process.
        """

        def reload() -> None:
            on_hangup()
            self.renew_certificate(is_quiet=False)

        all_roles = dict(roles)
        if self._exporter:
            all_roles["metrics"] = self._exporter.run
        Supervisor(all_roles, on_death).run(self._announce, reload)
        _log.info("stopped")

    def renew_certificate(self, *, is_quiet: bool = True) -> None:
        """Read the TLS certificate again. Each process does this for itself on SIGHUP, and only the supervisor logs."""
        try:
            self._tls_contexts = self._read_tls_contexts()
        except (Error, OSError) as error:
            if not is_quiet:
                _log.error("the certificate stays as it was: %s", error)
        else:
            if self._tls_contexts and not is_quiet:
                _log.info("read the certificate again")

    def _read_tls_contexts(self) -> dict[str, ssl.SSLContext]:
        """A context for each URL scheme in the setting `listen`."""
        contexts = {}
        for scheme in self._settings.encrypted_by:
            certificates = self._settings.read_tls()
            contexts[scheme] = certificates.for_listening(tls.ALPN[scheme], serves_transfers=self._serves_transfers)
        return contexts

    @contextlib.asynccontextmanager
    async def listening(
        self, worker: int, handler: Handler, secured_handler: SecuredHandler | None = None
    ) -> AsyncIterator[None]:
        """Answer on that worker's sockets until the block ends."""
        listener = Listener(handler, secured_handler)
        try:
            for endpoint in self._endpoints[worker]:
                if isinstance(endpoint, Endpoint):
                    await listener.start(endpoint)
                else:
                    listener.start_secured(endpoint, lambda scheme: self._tls_contexts[scheme])
            yield
        finally:
            listener.close()

    def _announce(self) -> None:
        if self._exporter:
            _log.info("metrics are at %s", self._exporter.url)
        for endpoint in self._endpoints[0]:
            _log.info("listening on %s", endpoint)
        _tell_systemd(b"READY=1")  # The sockets are bound by now, so a query that comes at once is answered.


def _bind(text: str, default_port: int, workers: int) -> list[Endpoint | SecuredEndpoint]:
    """Bind one entry of the setting `listen`, once for each worker."""
    if is_url(text):
        address = address_of(text)
        url = parse_url(text)
        return bind_shared(address, url.port, workers, url)
    address, port = parse_endpoint(text, default_port)
    return bind_shared(address, port, workers)


def _tell_systemd(state: bytes) -> None:
    """Send a state to the service manager, if there is one, as sd_notify(3) does."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    target = address
    if address.startswith("@"):  # A socket in Linux's abstract namespace.
        target = "\0" + address[1:]
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.sendto(state, target)
    except OSError as error:
        _log.warning("cannot notify the service manager at %s: %s", address, error)


def _allow_open_files(count: int) -> None:
    """Raise the soft limit on open files to `count`, or as far as the hard limit allows. Negative means unlimited."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < count:
        raised = min(count, hard) if hard >= 0 else count
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))


def check_user(settings: daemons.Daemon) -> None:
    """Raise OSError if the setting `user` names no account."""
    if settings.user:
        _account_of(settings.user)


def _account_of(user: str) -> pwd.struct_passwd:
    try:
        return pwd.getpwnam(user)
    except KeyError:
        raise OSError(errno.ENOENT, "No such user", user) from None


def _become(user: str) -> None:
    """Give up root's privileges, and run as that user from now on."""
    account = _account_of(user)
    preload.import_everything()
    try:
        if os.getuid() != account.pw_uid:
            os.initgroups(user, account.pw_gid)
            os.setgid(account.pw_gid)
            os.setuid(account.pw_uid)
    except PermissionError:
        raise OSError(errno.EPERM, "Only root can change to another user", user) from None
