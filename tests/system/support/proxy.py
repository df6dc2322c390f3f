"""An HTTP proxy on loopback, in front of one server on loopback, that records and injects."""

import dataclasses
import http.client
import http.server
import math
import socket
import threading
import time

TRICKLE_STEPS = 15
TURN_BYTES = 256 << 10


@dataclasses.dataclass
class Request:
    method: str
    path: str
    headers: dict
    body: bytes
    connection: int
    sent_bytes: int = 0
    reply_bytes: int = 0


@dataclasses.dataclass
class Reply:
    status: int
    body: bytes = b""
    headers: dict = dataclasses.field(default_factory=dict)
    is_cut: bool = False  # The connection ends halfway through the body.
    seconds: float = 0  # For how long the body trickles.


def error(status, code, **headers):
    return Reply(status, f"<Error><Code>{code}</Code></Error>".encode(), headers)


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def setup(self):
        super().setup()
        self.upstream = http.client.HTTPConnection("127.0.0.1", self.server.upstream_port)

    def finish(self):
        self.upstream.close()
        super().finish()

    def forward(self, request):
        self.upstream.request(request.method, request.path, request.body or None, request.headers)
        reply = self.upstream.getresponse()
        headers = {name.lower(): value for name, value in reply.getheaders()}
        return Reply(reply.status, reply.read(), headers)

    def serve(self):
        headers = {name.lower(): value for name, value in self.headers.items()}
        length = int(headers.get("content-length", 0))
        body = self.rfile.read(length)
        request = Request(self.command, self.path, headers, body, self.client_address[1], length)
        self.close_connection = True
        if len(body) < length:
            return
        self.server.requests.append(request)
        time.sleep(self.server.delay_seconds)
        self.server.carry(length)
        reply = self.server.rule(request, self.forward)
        request.body = b""
        if reply is None:
            return
        request.reply_bytes = len(reply.body)
        self.server.carry(request.reply_bytes)
        self.send_response_only(reply.status)
        for name, value in (reply.headers | {"content-length": len(reply.body)}).items():
            if name not in ("transfer-encoding", "connection"):
                self.send_header(name, value)
        self.end_headers()
        body = reply.body[: len(reply.body) // 2] if reply.is_cut else reply.body
        steps = TRICKLE_STEPS if reply.seconds else 1
        for step in range(steps):
            self.wfile.write(body[len(body) * step // steps : len(body) * (step + 1) // steps])
            time.sleep(reply.seconds / steps)
        self.close_connection = reply.is_cut

    do_GET = do_PUT = do_DELETE = serve


class Proxy(http.server.ThreadingHTTPServer):
    """`rule(request, forward)` gives each reply, or None to end the connection without one."""

    request_queue_size = socket.SOMAXCONN

    def __init__(self, upstream_port, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.upstream_port = upstream_port
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self.server_port}"
        self.requests = []
        self.delay_seconds = 0
        self.bytes_per_second = math.inf
        self._link = threading.Lock()
        self._link_free_at = 0
        self.pass_all()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def carry(self, count: int) -> None:
        """Waits until a link that all connections take in turns has moved that many bytes."""
        arrival = time.monotonic()
        for done in range(0, count if self.bytes_per_second < math.inf else 0, TURN_BYTES):
            seconds = min(TURN_BYTES, count - done) / self.bytes_per_second
            with self._link:
                arrival = self._link_free_at = max(self._link_free_at, arrival) + seconds
            time.sleep(max(0, arrival - time.monotonic()))

    def pass_all(self):
        self.rule = lambda request, forward: forward(request)

    def take_requests(self):
        taken, self.requests = self.requests, []
        return taken

    def handle_error(self, request, client_address):
        """Clients are killed in the middle of requests."""

    def close(self):
        self.shutdown()
        self.server_close()
