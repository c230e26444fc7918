"""DNS over HTTPS (RFC 8484) on h2: a client's requests, and a server's side of one connection."""

import asyncio
import base64
import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from http import HTTPStatus
from typing import cast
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
from rootward.net.dispatch import Dispatcher, Responses
from rootward.wire import ttls
from rootward.wire.errors import WireError
from rootward.wire.message import MAX_SIZE

_MEDIA_TYPE = b"application/dns-message"
_MAX_STREAMS = 100
_LAST_STREAM = 2**31 - 1000
"""A client opens a new connection at this stream ID, shortly before the IDs run out."""
_REQUEST_HEADERS = b":method", b":path", b"content-type"
"""The only headers of a request that are kept."""
_MAX_AGE_DIGITS = 12
_MAX_HEADER_BYTES = 1 << 14
_REQUEST_WEIGHT = 500
"""The bytes that an unfinished request counts for, beside its content.

This bounds the stream_id of unfinished requests, which h2 counts anew for each frame.
"""
_SLICE = 512
"""The bytes taken from a client in one turn of the loop. A few of them can stand for a whole block of headers."""


@dataclass(slots=True)
class _Message:
    """An HTTP request or response, as far as it has arrived."""

    headers: dict[bytes, bytes]
    body: bytearray = field(default_factory=bytearray)

    @property
    def is_dns(self) -> bool:
        return self.headers.get(b"content-type", b"").partition(b";")[0].strip().lower() == _MEDIA_TYPE

    @property
    def weight(self) -> int:
        return _REQUEST_WEIGHT + len(self.body) + sum(map(len, self.headers.values()))


class _Http(H2Connection):
    """An h2 connection that remembers fewer closed streams, and outlasts a GOAWAY."""

    MAX_CLOSED_STREAMS = 1024
    """h2's default lets a busy connection grow by megabytes."""

    def _receive_goaway_frame(self, frame: GoAwayFrame) -> tuple[list[Frame], list[events.Event]]:
        """Report a GOAWAY and stay open. h2 would refuse every later frame, and so the answers that are still due."""
        event = events.ConnectionTerminated()
        event.error_code = frame.error_code
        event.last_stream_id = frame.last_stream_id
        return [], [event]


def _connection(*, is_client: bool, settings: dict[SettingCodes, int]) -> H2Connection:
    connection = _Http(H2Configuration(client_side=is_client))
    connection.local_settings = Settings(is_client, {SettingCodes.MAX_HEADER_LIST_SIZE: _MAX_HEADER_BYTES, **settings})
    connection.decoder.max_header_list_size = _MAX_HEADER_BYTES
    connection.initiate_connection()
    return connection


class Requests:
    """The client's side of a connection: an `encrypted.Framing` that sends each query as a POST request."""

    def __init__(self, url: Url) -> None:
        self._http = _connection(is_client=True, settings={SettingCodes.ENABLE_PUSH: 0})
        self._headers = [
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
        """Whether the limit on streams and flow control let this query be sent now."""
        http = self._http
        window = min(http.outbound_flow_control_window, http.remote_settings.initial_window_size)
        allowed = 1  # Until the server has said how many streams it allows, it may refuse any beyond the first.
        if self._has_settings:
            allowed = min(http.remote_settings.max_concurrent_streams, _MAX_STREAMS)
        return len(self._open) < allowed and len(query) <= window

    def send(self, query: bytes) -> int:
        with _as_os_error():
            stream_id = self._http.get_next_available_stream_id()
            self._http.send_headers(stream_id, [*self._headers, (b"content-length", b"%d" % len(query))])
            self._http.send_data(stream_id, query, end_stream=True)
        self._open[stream_id] = _Message({})
        return stream_id

    def abandon(self, stream_id: int) -> None:
        if self._open.pop(stream_id, None):
            with contextlib.suppress(H2Error):
                self._http.reset_stream(stream_id, ErrorCodes.CANCEL)

    def receive(self, data: bytes) -> Iterator[tuple[int, bytes | OSError]]:
        with _as_os_error():
            for event in self._http.receive_data(data):
                if isinstance(event, events.RemoteSettingsChanged):
                    self._has_settings = True
                elif isinstance(event, events.ConnectionTerminated):
                    yield from self._go_away(event.last_stream_id or 0)
                else:
                    yield from self._handle_event(event)
        if self._http.highest_outbound_stream_id > _LAST_STREAM:
            self.is_ending = True

    def _go_away(self, last_stream: int) -> Iterator[tuple[int, OSError]]:
        """Fail the requests that a GOAWAY leaves out.

        RFC 9113 §6.8: the streams up to `last_stream` may still be answered. A later GOAWAY may name a lower stream.
        """
        self.is_ending = True
        for stream_id in [stream_id for stream_id in self._open if stream_id > last_stream]:
            del self._open[stream_id]
            yield stream_id, Unanswered(0, "it closed the connection")

    def _handle_event(self, event: events.Event) -> Iterator[tuple[int, bytes | OSError]]:
        if isinstance(event, events.DataReceived):
            self._http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
        stream_id = getattr(event, "stream_id", 0)
        response = self._open.get(stream_id)
        if response is None:
            return
        outcome = _outcome(event, response)
        if outcome is None:
            return
        if isinstance(outcome, Unanswered):
            self.is_ending = True
        self.abandon(stream_id)
        yield stream_id, outcome

    def outgoing(self) -> bytes:
        return self._http.data_to_send()


@contextlib.contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except H2Error:
        raise OSError(0, "it broke the rules of HTTP/2") from None


def _outcome(event: events.Event, response: _Message) -> bytes | OSError | None:
    """Add an event to a response. Returns the DNS message or the error, or None while there is more to come."""
    if isinstance(event, events.ResponseReceived):
        response.headers = dict(event.headers)
        status = response.headers.get(b":status", b"")
        if not status.startswith(b"2"):
            return OSError(0, f"it answered with HTTP status {status[:3].decode('latin-1')}")
        if not response.is_dns:
            return OSError(0, "its response is no DNS message")
        return None
    if isinstance(event, events.DataReceived):
        response.body += event.data
        if len(response.body) > MAX_SIZE:
            return OSError(0, "its response is too long")
        return None
    if isinstance(event, events.StreamEnded):
        wire = bytes(response.body)
        age = response.headers.get(b"age", b"")
        if age.isdigit():  # RFC 8484 §5.1: the time spent in an HTTP cache comes off the TTLs.
            with contextlib.suppress(WireError):  # The caller will say what is wrong with the message.
                return ttls.aged(wire, int(age[:_MAX_AGE_DIGITS]))
        return wire
    if isinstance(event, events.StreamReset):
        if event.error_code == ErrorCodes.REFUSED_STREAM:  # RFC 9113 §8.7
            return Unanswered(0, "it refused the request")
        return OSError(0, "it cancelled the request")
    return None


class HttpConnection(Connection):
    """The server's side of a connection.

    A query that its client cancels still counts as pending, so cancelling buys no more work.
    """

    def __init__(self, dispatcher: Dispatcher, path: str) -> None:
        super().__init__(dispatcher)
        self._path = path.encode()
        self._http = _connection(is_client=False, settings={})
        # The limit holds only once the client has acknowledged it. Until then the client may open more streams.
        self._http.update_settings({SettingCodes.MAX_CONCURRENT_STREAMS: limits.TCP_PIPELINE.value})
        self._requests: dict[int, _Message] = {}
        self._unsent: dict[int, bytes] = {}

    def _read_slice(self) -> None:
        if self._transport.is_closing():
            return
        data = bytes(self._buffer[:_SLICE])
        del self._buffer[:_SLICE]
        try:
            for event in self._http.receive_data(data):
                self._handle_event(event)
        except (H2Error, ConnectionError):
            self._has_ended = True
            self._pending = 0
            self._buffer.clear()
        self._is_draining = False
        self.advance()

    def _handle_event(self, event: events.Event) -> None:
        if isinstance(event, events.RequestReceived):
            headers = {name: value for name, value in event.headers if name in _REQUEST_HEADERS}
            self._requests[event.stream_id] = _Message(headers)
        elif isinstance(event, events.DataReceived):
            self._http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            if request := self._requests.get(event.stream_id):
                request.body += event.data
        elif isinstance(event, events.StreamEnded) and event.stream_id in self._requests:
            self._serve(event.stream_id, self._requests.pop(event.stream_id))
        elif isinstance(event, events.StreamReset):
            self._requests.pop(event.stream_id, None)
            self._unsent.pop(event.stream_id, None)
        unfinished_bytes = sum(unfinished.weight for unfinished in self._requests.values())
        if isinstance(event, events.ConnectionTerminated) or unfinished_bytes > 2 * MAX_SIZE:
            raise ConnectionError

    def _serve(self, stream_id: int, request: _Message) -> None:
        query = self._query_of(request)
        if isinstance(query, HTTPStatus):
            self._respond(stream_id, query)
        elif self._pending + len(self._unsent) >= 2 * limits.TCP_PIPELINE.value:
            self._respond(stream_id, HTTPStatus.TOO_MANY_REQUESTS)
        else:
            self._dispatch(query, partial(self._answer, stream_id))

    def _query_of(self, request: _Message) -> bytes | HTTPStatus:
        """The DNS query in a GET or POST request (RFC 8484 §4.1), or else the status that refuses the request."""
        path, _, variables = request.headers.get(b":path", b"").partition(b"?")
        method = request.headers.get(b":method")
        query = bytes(request.body)
        if path != self._path:
            return HTTPStatus.NOT_FOUND
        if method == b"GET":
            try:
                (text,) = parse_qs(variables.decode())["dns"]
                padding = "=" * (-len(text) % 4)
                query = base64.b64decode(text + padding, b"-_", validate=True)
            except (KeyError, ValueError):
                return HTTPStatus.BAD_REQUEST
        elif method != b"POST":
            return HTTPStatus.METHOD_NOT_ALLOWED
        elif not request.is_dns:
            return HTTPStatus.UNSUPPORTED_MEDIA_TYPE
        if len(query) > MAX_SIZE:
            return HTTPStatus.REQUEST_ENTITY_TOO_LARGE
        return query

    def _answer(self, stream_id: int, response: Responses) -> None:
        self._pending = max(self._pending - 1, 0)
        if not self._transport.is_closing():
            status = HTTPStatus.OK if response else HTTPStatus.BAD_REQUEST
            self._respond(stream_id, status, cast(bytes, response))
            self._mark_active()
            self.advance()

    def _respond(self, stream_id: int, status: HTTPStatus, body: bytes = b"") -> None:
        headers = [(b":status", b"%d" % status), (b"content-length", b"%d" % len(body))]
        if body:
            headers += [(b"content-type", _MEDIA_TYPE), (b"cache-control", b"max-age=%d" % ttls.lowest(body))]
        elif status == HTTPStatus.METHOD_NOT_ALLOWED:
            headers.append((b"allow", b"GET, POST"))
        with contextlib.suppress(H2Error):  # The client has cancelled it.
            self._http.send_headers(stream_id, headers, end_stream=not body)
            if body:
                self._unsent[stream_id] = body

    def advance(self) -> None:
        """Send what flow control lets through, and read no more while the client is behind."""
        if self._transport.is_closing():
            return
        for stream_id in list(self._unsent):
            with contextlib.suppress(H2Error):
                if rest := self._send_part(stream_id, self._unsent.pop(stream_id)):
                    self._unsent[stream_id] = rest
        self._transport.write(self._http.data_to_send())
        if self._buffer and self._writable.is_set() and not self._is_draining:
            self._is_draining = True
            asyncio.get_running_loop().call_soon(self._read_slice)
        self._read_or_finish(has_backlog=len(self._buffer) > _SLICE or not self._writable.is_set())

    def _send_part(self, stream_id: int, rest: bytes) -> bytes:
        """Send as much of a body as flow control allows, and return the rest."""
        http = self._http
        while rest:
            size = min(http.local_flow_control_window(stream_id), http.max_outbound_frame_size)
            if size <= 0:
                break
            http.send_data(stream_id, rest[:size], end_stream=len(rest) <= size)
            rest = rest[size:]
        return rest
