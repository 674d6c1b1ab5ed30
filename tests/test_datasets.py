import functools
import hashlib
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from mne_mssss import datasets

NAME = "neuromag/141027.dat"


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """Serve a folder on the loopback address, and point the downloads at it."""
    folder = tmp_path / "served"
    (folder / "neuromag").mkdir(parents=True)
    handler = functools.partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("MNE_MSSSS_DATA", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder
        server.shutdown()


def test_download_is_checked_and_kept(mirror, tmp_path, monkeypatch):
    cache, content = tmp_path / "cache", b"a calibration"
    monkeypatch.setitem(
        datasets._FILES.registry, NAME, hashlib.sha256(content).hexdigest()
    )
    with pytest.raises(OSError, match="404"):
        datasets.fetch(NAME, cache=cache)
    (mirror / NAME).write_bytes(content[:-1])
    with pytest.raises(OSError, match="SHA256"):
        datasets.fetch(NAME, cache=cache)
    assert not (cache / NAME).exists()
    (mirror / NAME).write_bytes(content)
    assert datasets.fetch(NAME, cache=cache).read_bytes() == content
    (mirror / NAME).unlink()
    assert datasets.fetch(NAME, cache=cache).read_bytes() == content


@pytest.mark.parametrize("name", datasets._FILES.registry)
def test_local_copy_is_read_in_place(data, name, monkeypatch):
    file = data / name
    monkeypatch.setenv("MNE_MSSSS_DATA", str(file.parents[1]))
    assert datasets.fetch(name) == file


def test_wrong_local_copy(tmp_path, monkeypatch):
    monkeypatch.setenv("MNE_MSSSS_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="MNE_MSSSS_DATA"):
        datasets.fetch(NAME)
    (tmp_path / "neuromag").mkdir()
    (tmp_path / NAME).write_text("other")
    with pytest.raises(ValueError, match="not the published file"):
        datasets.fetch(NAME)
