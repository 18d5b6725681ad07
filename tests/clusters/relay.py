"""A slow and unreliable way to an HTTP server: python relay.py ADDRESS PORT SERVER_PORT LATENCY LOSE_EVERY LOG

Opening a connection, and each turn of the client to speak, waits LATENCY seconds. Every LOSE_EVERY-th request has its
connection reset, at each of the four points in `LOSSES` in turn. Bandwidth is not limited. The kernel moves the
bytes, so the relay takes little processor time from the job. Each line of the log has a time, an event and a number.
"""

import fcntl
import itertools
import os
import re
import select
import socket
import socketserver
import struct
import sys
import time
from contextlib import suppress

# The direction in which the connection is lost, and the bytes that pass first: before the request, within an upload,
# after the server has acted, and within a download. A request or an answer that is shorter than that is not harmed.
LOSSES = [("sent", 0), ("sent", 1500), ("received", 0), ("received", 1500)]
REQUEST = re.compile(rb"(GET|PUT|HEAD|POST|DELETE) (\S+) HTTP/1")
PIPE_BYTES = 2**20


class Relay(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 1024

    def __init__(self, address, port, server_port, latency, lose_every, log):
        super().__init__((address, int(port)), Connection)
        self.server_port, self.latency, self.lose_every = int(server_port), float(latency), int(lose_every)
        self._log, self._requests = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND), itertools.count(1)

    def record(self, event, number, path=""):
        os.write(self._log, f"{time.time():.4f} {event} {number} {path}\n".encode())

    def allowance(self):
        """How many bytes of the next request may pass in each direction."""
        turn, rest = divmod(next(self._requests), self.lose_every) if self.lose_every else (0, 1)
        return {"sent": 2**62, "received": 2**62} | dict([] if rest else [LOSSES[turn % len(LOSSES)]])


class Connection(socketserver.BaseRequestHandler):
    def handle(self):
        time.sleep(self.server.latency)
        self.pipe = os.pipe()
        fcntl.fcntl(self.pipe[1], fcntl.F_SETPIPE_SZ, PIPE_BYTES)
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.server.server_port)) as server:
            self.relay(self.request, server)
        for end in self.pipe:
            os.close(end)

    def relay(self, client, server):
        for each in (client, server):
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        previous, left = None, {"sent": 2**62, "received": 2**62}
        while True:
            source = select.select([server, client], [], [])[0][0]
            direction, target = ("sent", server) if source is client else ("received", client)
            if source is client and previous is not client:
                time.sleep(self.server.latency)
                if request := REQUEST.match(client.recv(4096, socket.MSG_PEEK)):
                    self.server.record(request[1].decode(), 1, request[2].decode())
                    left = self.server.allowance()
            if not left[direction]:
                self.server.record("lost", 1)
                client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                return client.close()
            if not (moved := self.move(source, target, min(left[direction], PIPE_BYTES))):
                return None
            self.server.record(direction, moved)
            left[direction] -= moved
            previous = source

    def move(self, source, target, most):
        moved = waiting = os.splice(source.fileno(), self.pipe[1], most)
        while waiting:
            waiting -= os.splice(self.pipe[0], target.fileno(), waiting)
        return moved


if __name__ == "__main__":
    Relay(*sys.argv[1:]).serve_forever()
