"""An HTTP server with range requests, which can be told to misbehave. It also answers as an S3 endpoint."""

import json
import re
import sys
import threading
import zlib
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit


@dataclass
class Request:
    method: str
    target: str
    headers: dict
    body: bytes
    sent: int = 0

    @property
    def path(self):
        return unquote(urlsplit(self.target).path)


class Server(ThreadingHTTPServer):
    """`answer(request)` may give a status (and body, headers), "drop", "cut", "stall", bytes or JSON."""

    request_queue_size = 64

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), Handler)
        self.folder, self.url = folder, f"http://127.0.0.1:{self.server_port}"
        self.requests, self.ranges, self.answer = [], True, lambda request: None
        self.etags = False
        self.closing = threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *error):
        self.closing.set()
        self.shutdown()
        super().__exit__(*error)

    def handle_error(self, request, address):
        """Clients hang up on replies that they do not need."""

    @property
    def bytes_sent(self):
        return sum(request.sent for request in self.requests)


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *words):
        pass

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = Request(self.command, self.path, dict(self.headers), body)
        self.server.requests.append(request)
        answer = self.server.answer(request)
        file = self.server.folder / request.path.lstrip("/")
        if answer == "stall":
            self.server.closing.wait(60)
        elif isinstance(answer, int | tuple):
            self.reply(request, *(answer if isinstance(answer, tuple) else (answer, b"refused")))
        elif isinstance(answer, bytes | dict | list):
            self.reply(request, 200, answer if isinstance(answer, bytes) else json.dumps(answer).encode())
        elif answer != "drop":
            found = file.is_file()
            self.reply(
                request, 200 if found else 404, file.read_bytes() if found else b"", cut=answer == "cut"
            )

    do_HEAD = do_POST = do_GET

    def reply(self, request, status, data, headers=(), cut=False):
        headers = dict(headers) | ({"Accept-Ranges": "bytes"} if self.server.ranges else {})
        headers |= {"ETag": f'"{zlib.crc32(data)}"'} if self.server.etags else {}
        span = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if span and status == 200 and self.server.ranges:
            first, last = int(span[1]), min(int(span[2] or len(data)), len(data) - 1)
            headers["Content-Range"] = f"bytes {first}-{last}/{len(data)}"
            status, data = 206 if first <= last else 416, data[first : last + 1]
        self.send_response(status)
        for key, value in {**headers, "Content-Length": len(data)}.items():
            self.send_header(key, value)
        self.end_headers()
        if self.command != "HEAD":
            data = data[: len(data) // 2] if cut else data
            request.sent = len(data)
            self.wfile.write(data)


if __name__ == "__main__":
    # In a process of its own, since rasterio holds Python's lock during some of its requests.
    # A query such as ?cut=3 spoils the fourth request that carries it.
    def spoil(request):
        query = urlsplit(request.target).query
        fault, _, number = query.partition("&")[0].partition("=")
        count = sum(other.target.endswith(f"?{query}") for other in server.requests)
        if request.path == "/count":
            return [count - 1]
        return (int(fault) if fault.isdigit() else fault) if count == int(number) + 1 else None

    with Server(Path(sys.argv[1])) as server:
        server.answer = spoil
        print(server.url, flush=True)
        sys.stdin.read()
