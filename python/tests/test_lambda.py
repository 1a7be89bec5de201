"""The example handlers, under AWS's own runtime clients and a mock of the runtime API."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from queue import Queue
from typing import Any
from urllib.parse import urlsplit

import pytest
from bed import PROGRAMS, ROOT, Bed, nearest, vectors

HANDLERS = {
    "rust": [str(PROGRAMS / "bootstrap")],
    "python": [sys.executable, "-m", "awslambdaric", "handler.search"],
}


class Runtime(ThreadingHTTPServer):
    """Hands a function its events, and takes its answers."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), RuntimeRequest)
        self.events: Queue[object] = Queue()
        self.answers: Queue[tuple[str, Any]] = Queue()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def answer(self) -> tuple[str, Any]:
        return self.answers.get(timeout=60)


class RuntimeRequest(BaseHTTPRequestHandler):
    server: Runtime

    def do_GET(self) -> None:
        assert self.path == "/2018-06-01/runtime/invocation/next"
        if (event := self.server.events.get()) is not None:
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.send_header("Lambda-Runtime-Aws-Request-Id", "request")
            self.send_header("Lambda-Runtime-Deadline-Ms", str(int(time.time() + 60) * 1000))
            self.send_header("Lambda-Runtime-Invoked-Function-Arn", "arn:aws:lambda:::function:f")
            self.finish_with(json.dumps(event).encode())

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(202)
        self.finish_with(b"")
        self.server.answers.put((self.path.rsplit("/", 1)[1], json.loads(body)))

    def finish_with(self, body: bytes) -> None:
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass


class Relay:
    """Stands in front of the S3 server, and can hang up on everyone."""

    def __init__(self, endpoint: str) -> None:
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.clients: list[socket.socket] = []
        threading.Thread(target=self.accept, args=[urlsplit(endpoint).port], daemon=True).start()

    def accept(self, port: int) -> None:
        with suppress(OSError):
            while True:
                client, server = (
                    self.listener.accept()[0],
                    socket.create_connection(("127.0.0.1", port)),
                )
                self.clients.append(client)
                for ends in [(client, server), (server, client)]:
                    threading.Thread(target=self.carry, args=ends, daemon=True).start()

    def carry(self, source: socket.socket, sink: socket.socket) -> None:
        with suppress(OSError), source:
            while data := source.recv(1 << 16):
                sink.sendall(data)

    def hang_up(self) -> int:
        """Returns on how many."""
        clients, self.clients = [it for it in self.clients if it.fileno() >= 0], []
        for client in clients:
            client.shutdown(socket.SHUT_RDWR)
        return len(clients)


@pytest.fixture
def runtime() -> Iterator[Runtime]:
    with Runtime() as runtime:
        yield runtime
        runtime.events.put(None)
        runtime.shutdown()


@pytest.mark.parametrize("language", HANDLERS)
def test_a_handler_answers_cold_warm_and_after_a_freeze(
    language: str, runtime: Runtime, large: str, bed: Bed
) -> None:
    bed.set(get_only=True)
    relay = Relay(bed.about["endpoint"])
    environment = os.environ | {
        "HASHLAKE_STORE": large,
        "AWS_ENDPOINT_URL_S3": f"http://127.0.0.1:{relay.listener.getsockname()[1]}",
        "AWS_LAMBDA_RUNTIME_API": f"127.0.0.1:{runtime.server_port}",
        "AWS_LAMBDA_FUNCTION_NAME": "f",
        "AWS_LAMBDA_FUNCTION_VERSION": "1",
        "AWS_LAMBDA_FUNCTION_MEMORY_SIZE": "256",
    }
    rows = vectors(10_000, 128)

    def requests_for(row: int) -> int:
        kind, reply = runtime.answer()
        assert kind == "response", reply
        assert [hit["id"] for hit in reply["hits"]] == nearest(rows, rows[[row]], 1)[0] == [row]
        return int(reply["requests"])

    def ask(row: int) -> int:
        runtime.events.put({"vector": rows[row].tolist(), "k": 1})
        return row

    folder = ROOT / "examples/lambda/python"
    with relay.listener, subprocess.Popen(HANDLERS[language], env=environment, cwd=folder) as it:
        try:
            assert requests_for(ask(0)) > 0
            assert requests_for(ask(0)) == 0

            it.send_signal(signal.SIGSTOP)
            os.waitpid(it.pid, os.WUNTRACED)
            assert relay.hang_up() > 0
            ask(1)
            it.send_signal(signal.SIGCONT)
            assert requests_for(1) > 0

            runtime.events.put({"vector": [1, 2]})
            kind, reply = runtime.answer()
            assert kind == "error" and "has 2 dimensions" in reply["errorMessage"]
            requests_for(ask(2))
        finally:
            it.kill()
