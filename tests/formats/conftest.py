import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import pytest

from crfdask.formats.read import sequential, streams
from crfdask.formats.read.gdal import pixels as gdal_reader
from crfdask.formats.read.tiff import pixels as tiff_reader


@pytest.fixture
def everything_is_huge(monkeypatch):
    """Send small files down the paths for files too large to decode whole."""
    for module in (sequential, tiff_reader, gdal_reader):
        monkeypatch.setattr(module, "WHOLE_BYTES", 2000)
    for module in (sequential, tiff_reader, streams):
        monkeypatch.setattr(module, "STRIP_BYTES", 3001)


def pytest_itemcollected(item):
    item.add_marker(pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"))


class RangeHandler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.do_GET(send=False)

    def do_GET(self, send=True):
        server = self.server
        path = server.folder / unquote(urlsplit(self.path).path).lstrip("/")
        if server.status or not path.is_file():
            return self.send_error(server.status or 404)
        data = path.read_bytes()
        wanted = server.ranges and re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers["Range"] or "")
        self.send_response(206 if wanted else 200)
        if wanted:
            size = len(data)
            start = int(wanted[1]) if wanted[1] else size - int(wanted[2])
            data = data[start : int(wanted[2]) + 1 if wanted[1] and wanted[2] else None]
            self.send_header("Content-Range", f"bytes {start}-{start + len(data) - 1}/{size}")
        self.send_header("Content-Length", len(data))
        self.end_headers()
        if send:
            server.sent += len(data)
            self.wfile.write(data)

    def log_message(self, *_):
        pass


@pytest.fixture
def web(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), RangeHandler) as server:
        server.folder, server.status, server.ranges, server.sent = tmp_path, None, True, 0
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()
