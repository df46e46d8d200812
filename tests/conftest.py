import sys
import threading
import urllib.request
from contextlib import suppress
from functools import partialmethod
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import torch
from helpers import SCRIPTS
from PIL import Image
from tensorboard.compat.tensorflow_stub import pywrap_tensorflow

from extras import glis_aided

with suppress(ImportError):  # TensorBoard's checksum in plain Python is a third of the tests' time
    import google_crc32c

    assert google_crc32c.value(bytes(range(256))) == pywrap_tensorflow.crc32c(bytes(range(256)))
    pywrap_tensorflow.crc32c = google_crc32c.value


@pytest.fixture(params=SCRIPTS, ids=lambda script: script.VARIANT)
def script(request):
    return request.param


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch, request):
    """Every test starts on one thread, in a folder with only `tiny.npy`: 40 random images."""
    if not request.node.get_closest_marker("figures"):
        for script in *SCRIPTS, glis_aided:
            monkeypatch.setattr(script, "write_figures", lambda *_: None)
    # Compressing PNGs is a fifth of a tiny run, and changes no pixel.
    monkeypatch.setattr(Image.Image, "save", partialmethod(Image.Image.save, compress_level=0))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "tracebacklimit", 1000, raising=False)  # a stopped trainer sets it
    monkeypatch.setattr(sys, "path", sys.path[:])  # opening a run adds its trainer's folder
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    np.save("tiny.npy", np.random.default_rng(0).integers(0, 256, (40, 16, 16, 3), np.uint8))


@pytest.fixture(autouse=True)
def no_real_downloads(monkeypatch):
    """Datasets and the Inception weights are fetched through urllib, and only from loopback."""
    connect = urllib.request.OpenerDirector.open

    def checked(opener, request, *args, **options):
        url = getattr(request, "full_url", request)
        if not url.startswith("http://127.0.0.1:"):
            pytest.fail(f"a test asked for {url}")
        return connect(opener, request, *args, **options)

    monkeypatch.setattr(urllib.request.OpenerDirector, "open", checked)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        fault, content = self.server.fault, self.server.files.get(self.path[1:], b"")
        content = b"<html>Quota exceeded</html>" if fault == "html" else content
        self.send_response(404 if fault == "missing" else 200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if fault == "cut" else content)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    """Serves `files` from loopback, with an optional `fault`."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.fault, server.requests = {}, None, []
        server.url = f"http://127.0.0.1:{server.server_port}/"
        threading.Thread(target=server.serve_forever, args=[0.005], daemon=True).start()
        yield server
        server.shutdown()
