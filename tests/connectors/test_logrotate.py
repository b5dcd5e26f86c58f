"""The real logrotate, against a writer that does not pause for it."""

import os
import shutil
import subprocess
import threading
import time

import pytest

from tests.connectors.reading import Watcher, rejected

LOGROTATE = shutil.which("logrotate", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")
pytestmark = pytest.mark.skipif(LOGROTATE is None, reason="logrotate is not installed")
ROTATIONS = int(os.environ.get("LOGROTATE_ROTATIONS", "3"))


def packed_by(program, suffix):
    return ["create", "compress", f"compresscmd {program}", f"compressext .{suffix}", "compressoptions -1"]


DATED = ["dateext", "dateformat -%Y%m%d-%s"]
CONFIGURATIONS = {
    "create": ["create"],
    "nocreate": ["nocreate", "start 0"],
    "gzip": ["create", "compress"],
    "delaycompress": ["create", "compress", "delaycompress"],
    "bzip2": packed_by("bzip2", "bz2"),
    "xz": packed_by("xz", "xz"),
    "zstd": packed_by("zstd", "zst"),
    "lz4": packed_by("lz4", "lz4"),
    "dateext": ["create", "compress", *DATED],
    "extension": ["create", "compress", "extension .log"],
    "addextension": ["create", "addextension .log"],
    "olddir": ["create", "compress", "olddir old"],
    "olddir-beside": ["create", "compress", "delaycompress", "olddir ../archive"],
    "copytruncate": ["copytruncate"],
    "copytruncate-gzip": ["copytruncate", "compress"],
}


class Writer(threading.Thread):
    """Numbered lines. Like a daemon, it keeps its file until logrotate's script tells it to open another."""

    def __init__(self, path):
        super().__init__(daemon=True)
        self.path, self.signal, self.count, self.done = path, path.parent.parent / "reopen", 0, False
        self.file = open(path, "ab", buffering=0)  # noqa: SIM115

    def run(self):
        while not self.done:
            if self.signal.exists():
                self.file.close()
                self.file = open(self.path, "ab", buffering=0)  # noqa: SIM115
                self.signal.unlink()
            self.file.write(b"".join(b'{"x": %d}\n' % (self.count + i) for i in range(5)))
            self.count += 5
            time.sleep(0.002)
        self.file.close()


def rotate(folder, lines, writer, errors):
    """Rotates the log some times, and then stops the writer."""
    script = f"touch {writer.signal}; while [ -e {writer.signal} ]; do sleep 0.01; done"
    text = "\n".join([f"{writer.path} {{", "rotate 99", *lines, "postrotate", script, "endscript", "}", ""])
    (folder / "conf").write_text(text)
    (folder / "conf").chmod(0o644)
    for _ in range(ROTATIONS):
        time.sleep(1.05 if "dateext" in lines else 0.1)
        command = [LOGROTATE, "--force", "--state", folder / "state", folder / "conf"]
        if (done := subprocess.run(command, capture_output=True, text=True, check=False)).returncode:
            errors.append(done.stderr)
    time.sleep(0.05)
    writer.done = True
    writer.join()


def on_disk(folder):
    """The numbers in all the log's files, as each compressor's own program gives them."""
    programs = {".gz": "gzip", ".bz2": "bzip2", ".xz": "xz", ".zst": "zstd", ".lz4": "lz4"}
    numbers = set()
    for path in folder.rglob("app*"):
        command = [programs[path.suffix], "-dc"] if path.suffix in programs else ["cat"]
        text = subprocess.run([*command, path], capture_output=True, check=True).stdout
        numbers.update(int(line[6:-1]) for line in text.splitlines() if line.endswith(b"}"))
    return numbers


@pytest.mark.parametrize("reader", ["running", "stopped"])
@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_every_line_is_read_once(name, reader, tmp_path):
    lines = CONFIGURATIONS[name]
    if not all(shutil.which(line.split()[1]) for line in lines if line.startswith("compresscmd")):
        pytest.skip(f"{name} is not installed")
    for folder in ("logs", "logs/old", "archive"):
        (tmp_path / folder).mkdir(mode=0o755)
    writer, errors = Writer(tmp_path / "logs/app.log"), []
    writer.start()
    watcher = Watcher(writer.path, follow=True, threads=1)
    watcher.until(1)
    position = watcher.stop() if reader == "stopped" else None
    rotating = threading.Thread(target=rotate, args=(tmp_path, lines, writer, errors))
    rotating.start()
    if position:
        rotating.join()
        rows, watcher = watcher.rows, Watcher(writer.path, position, follow=True, threads=1)
        watcher.rows = rows
    while rotating.is_alive():
        watcher.step()
    assert not errors
    # What is written between logrotate's copy and its truncation is in no file.
    kept = on_disk(tmp_path) if "copytruncate" in lines else set(range(writer.count))
    deadline = time.monotonic() + 20
    while not kept <= {row["x"] for row in watcher.rows} and time.monotonic() < deadline:
        watcher.step()
    watcher.idle()
    watcher.stop()
    read = [row["x"] for row in watcher.rows]
    assert len(read) == len(set(read)) and kept <= set(read) <= set(range(writer.count))
    assert not rejected(watcher.notices)
    assert "copytruncate" in lines or not watcher.notices
