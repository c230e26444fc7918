"""DNS over HTTPS (RFC 8484) on h2: a client's requests, and a server's side of one connection."""

import asyncio
import base64
import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, cast
from urllib.parse import parse_qs

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.errors import ErrorCodes
from h2.exceptions import H2Error
from h2.settings import SettingCodes, Settings
from hyperframe.frame import Frame, GoAwayFrame

from rootward import limits
from rootward.net.addresses import Url, format_endpoint
from rootward.net.client import Unanswered
from rootward.net.connection import Connection
from rootward.wire import ttls
from rootward.wire.errors import WireError
from rootward.wire.message import MAX_SIZE

if TYPE_CHECKING:
    from rootward.net.listen import Listener, Responses

_MEDIA_TYPE = b"application/dns-message"
_MOST_STREAMS = 100
_LAST_STREAM = 2**31 - 1000
_LONGEST_HEADERS = 1 << 14
_REQUEST_WEIGHT = 500
"""In bytes, beside its content. It bounds how many are unfinished, which h2 counts anew for each frame."""
_SLICE = 512
"""The bytes taken from a client in one turn of the loop. A few of them can stand for a whole block of headers."""


@dataclass(slots=True)
class _Message:
    headers: dict[bytes, bytes]
    body: bytearray = field(default_factory=bytearray)

    @property
    def is_dns(self) -> bool:
        return self.headers.get(b"content-type", b"").partition(b";")[0].strip().lower() == _MEDIA_TYPE

    @property
    def weight(self) -> int:
        return _REQUEST_WEIGHT + len(self.body) + sum(map(len, self.headers.values()))


class _Http(H2Connection):
    MAX_CLOSED_STREAMS = 1024
    """h2's own figure lets a busy connection grow by megabytes."""

    def _receive_goaway_frame(self, frame: GoAwayFrame) -> tuple[list[Frame], list[events.Event]]:
        """Report a GOAWAY and stay open. h2 would refuse every later frame, and so the answers that are still due."""
        event = events.ConnectionTerminated()
        event.error_code = frame.error_code
        event.last_stream_id = frame.last_stream_id
        return [], [event]


def _connection(*, is_client: bool, settings: dict[SettingCodes, int]) -> H2Connection:
    connection = _Http(H2Configuration(client_side=is_client))
    connection.local_settings = Settings(is_client, {SettingCodes.MAX_HEADER_LIST_SIZE: _LONGEST_HEADERS, **settings})
    connection.decoder.max_header_list_size = _LONGEST_HEADERS
    connection.initiate_connection()
    return connection


class Requests:
    """The framing of queries as POST requests."""

    def __init__(self, url: Url) -> None:
        self._http = _connection(is_client=True, settings={SettingCodes.ENABLE_PUSH: 0})
        self._head = [
            (b":method", b"POST"),
            (b":scheme", b"https"),
            (b":authority", format_endpoint(url.name, url.port).removesuffix(":443").encode()),
            (b":path", url.path.encode()),
            (b"accept", _MEDIA_TYPE),
            (b"content-type", _MEDIA_TYPE),
        ]
        self._open: dict[int, _Message] = {}
        self._has_settings = False
        self.is_ending = False

    def has_room(self, query: bytes) -> bool:
        """Until the server has said how many streams it allows, there is one: it would refuse any beyond that."""
        http = self._http
        window = min(http.outbound_flow_control_window, http.remote_settings.initial_window_size)
        allowed = min(http.remote_settings.max_concurrent_streams, _MOST_STREAMS) if self._has_settings else 1
        return len(self._open) < allowed and len(query) <= window

    def send(self, query: bytes) -> int:
        with _as_os_error():
            number = self._http.get_next_available_stream_id()
            self._http.send_headers(number, [*self._head, (b"content-length", b"%d" % len(query))])
            self._http.send_data(number, query, end_stream=True)
        self._open[number] = _Message({})
        return number

    def abandon(self, number: int) -> None:
        if self._open.pop(number, None):
            with contextlib.suppress(H2Error):
                self._http.reset_stream(number, ErrorCodes.CANCEL)

    def receive(self, data: bytes) -> Iterator[tuple[int, bytes | OSError]]:
        with _as_os_error():
            for event in self._http.receive_data(data):
                if isinstance(event, events.RemoteSettingsChanged):
                    self._has_settings = True
                elif isinstance(event, events.ConnectionTerminated):
                    yield from self._go_away(event.last_stream_id or 0)
                else:
                    yield from self._take(event)
        if self._http.highest_outbound_stream_id > _LAST_STREAM:
            self.is_ending = True

    def _go_away(self, last_stream: int) -> Iterator[tuple[int, OSError]]:
        """RFC 9113 §6.8: the streams up to the last may still be answered. A later GOAWAY may name a lower one."""
        self.is_ending = True
        for number in [number for number in self._open if number > last_stream]:
            del self._open[number]
            yield number, Unanswered(0, "it closed the connection")

    def _take(self, event: events.Event) -> Iterator[tuple[int, bytes | OSError]]:
        if isinstance(event, events.DataReceived):
            self._http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
        number = getattr(event, "stream_id", 0)
        response = self._open.get(number)
        if response is None or (outcome := _outcome(event, response)) is None:
            return
        if isinstance(outcome, Unanswered):
            self.is_ending = True
        self.abandon(number)
        yield number, outcome

    def outgoing(self) -> bytes:
        return self._http.data_to_send()


@contextlib.contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except H2Error:
        raise OSError(0, "it broke the rules of HTTP/2") from None


def _outcome(event: events.Event, response: _Message) -> bytes | OSError | None:
    """None while there is more to come."""
    if isinstance(event, events.ResponseReceived):
        response.headers = dict(event.headers)
        if not (status := response.headers.get(b":status", b"")).startswith(b"2"):
            return OSError(0, f"it answered with HTTP status {status[:3].decode('latin-1')}")
        return None if response.is_dns else OSError(0, "its response is no DNS message")
    if isinstance(event, events.DataReceived):
        response.body += event.data
        return OSError(0, "its response is too long") if len(response.body) > MAX_SIZE else None
    if isinstance(event, events.StreamEnded):
        age, wire = response.headers.get(b"age", b""), bytes(response.body)
        with contextlib.suppress(WireError):  # The caller will say what is wrong with it.
            return ttls.aged(wire, int(age[:12])) if age.isdigit() else wire  # §5.1
        return wire
    if isinstance(event, events.StreamReset):
        if event.error_code == ErrorCodes.REFUSED_STREAM:  # RFC 9113 §8.7
            return Unanswered(0, "it refused the request")
        return OSError(0, "it cancelled the request")
    return None


class HttpConnection(Connection):
    """A query that its client cancels still counts as pending, so cancelling buys no more work."""

    def __init__(self, listener: "Listener", path: str) -> None:
        super().__init__(listener)
        self._path, self._http = path.encode(), _connection(is_client=False, settings={})
        # This holds only once the client has acknowledged it: it may send more before it has heard.
        self._http.update_settings({SettingCodes.MAX_CONCURRENT_STREAMS: limits.TCP_PIPELINE.value})
        self._requests: dict[int, _Message] = {}
        self._unsent: dict[int, bytes] = {}

    def _take_slice(self) -> None:
        if self._transport.is_closing():
            return
        data = bytes(self._buffer[:_SLICE])
        del self._buffer[:_SLICE]
        try:
            for event in self._http.receive_data(data):
                self._take(event)
        except (H2Error, ConnectionError):
            self._has_ended, self._pending = True, 0
            self._buffer.clear()
        self._is_draining = False
        self.carry_on()

    def _take(self, event: events.Event) -> None:
        if isinstance(event, events.RequestReceived):
            wanted = {name: value for name, value in event.headers if name in (b":method", b":path", b"content-type")}
            self._requests[event.stream_id] = _Message(wanted)
        elif isinstance(event, events.DataReceived):
            self._http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            if request := self._requests.get(event.stream_id):
                request.body += event.data
        elif isinstance(event, events.StreamEnded) and event.stream_id in self._requests:
            self._serve(event.stream_id, self._requests.pop(event.stream_id))
        elif isinstance(event, events.StreamReset):
            self._requests.pop(event.stream_id, None)
            self._unsent.pop(event.stream_id, None)
        held = sum(one.weight for one in self._requests.values())
        if isinstance(event, events.ConnectionTerminated) or held > 2 * MAX_SIZE:
            raise ConnectionError

    def _serve(self, number: int, request: _Message) -> None:
        query = self._query_of(request)
        if isinstance(query, int):
            self._respond(number, query)
        elif self._pending + len(self._unsent) >= 2 * limits.TCP_PIPELINE.value:
            self._respond(number, 429)
        else:
            self._ask(query, partial(self._answer, number))

    def _query_of(self, request: _Message) -> bytes | int:
        """Or else the status that refuses it."""
        path, _, variables = request.headers.get(b":path", b"").partition(b"?")
        method, query = request.headers.get(b":method"), bytes(request.body)
        if path != self._path:
            return 404
        if method == b"GET":
            try:
                (text,) = parse_qs(variables.decode())["dns"]
                query = base64.b64decode(text + "=" * (-len(text) % 4), b"-_", validate=True)
            except (KeyError, ValueError):
                return 400
        elif method != b"POST":
            return 405
        elif not request.is_dns:
            return 415
        return query if len(query) <= MAX_SIZE else 413

    def _answer(self, number: int, response: "Responses") -> None:
        self._pending = max(self._pending - 1, 0)
        if not self._transport.is_closing():
            self._respond(number, 200 if response else 400, cast(bytes, response))
            self._mark_active()
            self.carry_on()

    def _respond(self, number: int, status: int, body: bytes = b"") -> None:
        headers = [(b":status", b"%d" % status), (b"content-length", b"%d" % len(body))]
        if body:
            headers += [(b"content-type", _MEDIA_TYPE), (b"cache-control", b"max-age=%d" % ttls.lowest(body))]
        elif status == 405:
            headers.append((b"allow", b"GET, POST"))
        with contextlib.suppress(H2Error):  # The client has cancelled it.
            self._http.send_headers(number, headers, end_stream=not body)
            if body:
                self._unsent[number] = body

    def carry_on(self) -> None:
        """Send what flow control lets through, and read no more while the client is behind."""
        if self._transport.is_closing():
            return
        for number in list(self._unsent):
            with contextlib.suppress(H2Error):
                if rest := self._send_part(number, self._unsent.pop(number)):
                    self._unsent[number] = rest
        self._transport.write(self._http.data_to_send())
        if self._buffer and self._writable.is_set() and not self._is_draining:
            self._is_draining = True
            asyncio.get_running_loop().call_soon(self._take_slice)
        self._read_or_finish(has_backlog=len(self._buffer) > _SLICE or not self._writable.is_set())

    def _send_part(self, number: int, rest: bytes) -> bytes:
        http = self._http
        while rest and (size := min(http.local_flow_control_window(number), http.max_outbound_frame_size)) > 0:
            http.send_data(number, rest[:size], end_stream=len(rest) <= size)
            rest = rest[size:]
        return rest
