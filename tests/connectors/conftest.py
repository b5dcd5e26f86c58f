import os

import pytest

from streaminfer_connectors._bytes import _stream

# No test may ask a cloud's metadata service for credentials or a region.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(_stream, "BLOCK", 256)


@pytest.fixture(params=["one chunk", "many chunks"])
def any_blocks(request):
    if request.param == "many chunks":
        request.getfixturevalue("small_blocks")
