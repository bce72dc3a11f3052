"""A local S3 server, a front for it that refuses requests, and their clients' settings."""

import contextlib
import http.client
import os
import random
import threading
import urllib.request
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import pytest
import s3fs
from moto.server import ThreadedMotoServer
from zarr.core.sync import sync


def s3_settings(endpoint):
    """Return the variables that keep a client to one server, with made-up credentials."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        **{name: "" for name in os.environ if name.lower().endswith("_proxy")},
    }


def forget_s3_connections():
    # Zarr's file systems are asynchronous, and those do not close themselves.
    for system in list(s3fs.S3FileSystem._cache.values()):
        if system.asynchronous and system._s3 is not None:
            sync(system._s3.close())
    s3fs.S3FileSystem.clear_instance_cache()


class Front(ThreadingHTTPServer):
    """Passes requests on to a server on loopback, but answers a `share` of them with `status`.

    Attributes
    ----------
    rule
        Given a method and a path with its query, returns a status to answer with, or None.
    absent
        The status that stands for 404. A bucket that may not be listed says 403.
    log
        The method, path and status of each request.
    """

    request_queue_size = 128

    def __init__(self, upstream, share=0.0, seed=0, status=503):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.upstream, self.url = urlsplit(upstream).netloc, f"http://127.0.0.1:{self.server_port}"
        self.share, self.status, self.random = share, status, random.Random(seed)
        self.rule, self.absent, self.log = lambda method, path: None, 404, []

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    @property
    def refused(self):
        return sum(status == self.status for _, _, status in self.log)


class _Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with contextlib.suppress(ConnectionError):  # Tests kill their clients.
            super().handle()

    def relay(self):
        front, length = self.server, int(self.headers["Content-Length"] or 0)
        if len(body := self.rfile.read(length)) < length:
            raise ConnectionResetError
        status = front.rule(self.command, self.path)
        if status is None and front.random.random() < front.share:
            status = front.status
        if status is None:
            status, headers, data = self.ask_upstream(body)
            if status != 404 or front.absent == 404:
                return self.answer(status, headers, data)
            status = front.absent
        code = {403: "AccessDenied", 404: "NoSuchKey", 503: "SlowDown"}.get(status, status)
        data = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
        return self.answer(status, [("Content-Length", len(data))], data)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def ask_upstream(self, body):
        headers = {name: value for name, value in self.headers.items() if name != "Expect"}
        with contextlib.closing(http.client.HTTPConnection(self.server.upstream)) as upstream:
            upstream.request(self.command, self.path, body, headers)
            reply = upstream.getresponse()
            return reply.status, reply.getheaders(), reply.read()

    def answer(self, status, headers, data):
        self.server.log.append((self.command, self.path, status))
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() != "connection":
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else data)

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def throttled_s3(share=0.0, seed=0, status=503):
    """Yield a `Front` of a moto server, with an empty `bucket`. All S3 URLs lead to it meanwhile.

    Processes that inherit the environment reach it too. `share` may be changed at any time.
    """
    server, name = ThreadedMotoServer("127.0.0.1", 0, verbose=False), uuid.uuid4().hex
    with contextlib.ExitStack() as stack:
        server.start()
        stack.callback(server.stop)
        upstream = "http://{}:{}".format(*server.get_host_and_port())
        front = stack.enter_context(Front(upstream, share, seed, status))
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        for variable, value in s3_settings(front.url).items():
            patch.setenv(variable, value)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        direct.open(urllib.request.Request(f"{upstream}/{name}", method="PUT")).close()
        front.bucket = f"s3://{name}"
        forget_s3_connections()
        stack.callback(forget_s3_connections)
        yield front
