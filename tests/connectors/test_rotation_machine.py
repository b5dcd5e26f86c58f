"""Writes, rotations and restarts in any order: each line is read once, or is truly gone and said to be."""

import bz2
import collections
import contextlib
import gzip
import lzma
import os
import random
import shutil
import tempfile
import time
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from streaminfer.connectors import SourceError
from streaminfer_connectors._bytes import _stream
from streaminfer_connectors._files import _follow
from streaminfer_connectors._files._logs import _file, _losses, _survey, _tail
from tests.connectors.reading import Watcher, rejected, saved

PACKERS = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lambda data: lzma.compress(data, preset=0)}
NAMES = ["app.log.{count}", "app.{count}.log", "app.log-{date}", "old/app.log.{count}"]
BANNER = -1


class Old:
    """A rotated file, which is plain, an archive, or for a while both."""

    def __init__(self, date, rows):
        self.date, self.rows, self.count, self.suffixes = date, rows, 1, [""]


class Inodes:
    """Makes and deletes files, and reuses inodes as a seed says, not as the file system happens to."""

    def __init__(self, folder, seed):
        self.folder, self.random, self.free, self.kept = folder, random.Random(seed), [], []

    def create(self, path):
        if self.free and self.random.random() < 0.8:
            self.free.pop(self.random.randrange(len(self.free))).rename(path)

    def delete(self, path):
        inode, opened = path.stat().st_ino, set()
        for descriptor in os.listdir("/dev/fd"):
            with contextlib.suppress(OSError):
                opened.add(os.fstat(int(descriptor)).st_ino)
        if inode in opened:
            self.kept.append(os.open(path, os.O_RDONLY))
            path.unlink()
        else:
            self.free.append(path.rename(self.folder / str(inode)))

    def close(self):
        for descriptor in self.kept:
            os.close(descriptor)


class Rotating(RuleBasedStateMachine):
    """`same` writes one line over and over. `late` holds rows whose loss would leave no trace."""

    same, births = False, True

    @initialize(
        header=st.sampled_from(["", "x,g\n"]),
        name=st.sampled_from(NAMES),
        banner=st.sampled_from([0, 0, 2]),
        wide=st.sampled_from([1, 1, 700]),
        reuse=st.integers(0, 99),
    )
    def begin(self, header, name, banner, wide, reuse):
        self.folder = Path(tempfile.mkdtemp()) / "logs"
        (self.folder / "old").mkdir(parents=True)
        self.path, self.header, self.name, self.banner = self.folder / "app.log", header, name, banner
        self.inodes = Inodes(Path(tempfile.mkdtemp(dir=self.folder.parent)), reuse)
        self.pad = "a" * wide
        self.olds, self.dates, self.number = [], 20240100, 0
        self.written, self.read = collections.Counter(), collections.Counter()
        self.destroyed, self.late, self.deletions = set(), set(), 0
        self.copy = self.packing = self.position = self.watcher = None
        self.notices = []
        self.fresh()
        self.resume()
        self.step(2)

    def teardown(self):
        if not hasattr(self, "folder"):
            return
        try:
            if not getattr(self, "failed", False):
                self.finish()
        finally:
            if self.watcher:
                self.watcher.stop()
            self.inodes.close()
            shutil.rmtree(self.folder.parent)

    def create(self, path, data):
        if not self.births and not path.exists():
            self.inodes.create(path)
        path.write_bytes(data)

    def delete(self, path):
        path.unlink() if self.births else self.inodes.delete(path)

    def line(self, x):
        return f"{x},{self.pad}\n" if self.header else f'{{"x": {x}, "g": "{self.pad}"}}\n'

    def append(self, path, xs):
        with open(path, "a") as file:
            file.write("".join(map(self.line, xs)))
        self.written.update(xs)

    def fresh(self):
        self.create(self.path, self.header.encode())
        self.rows, self.begun = set(), False

    def numbers(self, count):
        self.number += count
        return [0] * count if self.same else list(range(self.number - count, self.number))

    def where(self, old, suffix=""):
        return self.folder / (self.name.format(count=old.count, date=old.date) + suffix)

    def shift(self):
        time.sleep(0.005)  # File times have a tick of some milliseconds.
        for old in self.olds:
            before = [self.where(old, suffix) for suffix in old.suffixes]
            old.count += 1
            for path, suffix in zip(before, old.suffixes, strict=True):
                path.rename(self.where(old, suffix))
        self.dates += 1
        self.olds.append(Old(self.dates, set(self.rows)))
        return self.where(self.olds[-1])

    @rule(count=st.integers(1, 9))
    def write(self, count):
        xs = self.numbers(count)
        self.append(self.path, [BANNER] * (0 if self.begun or self.same else self.banner) + xs)
        self.rows.update(xs)
        self.begun = True

    @precondition(lambda self: self.olds and self.olds[-1].suffixes == [""] and not self.copy)
    @rule(count=st.integers(1, 3), back=st.integers(1, 2))
    def write_late(self, count, back):
        old = self.olds[-min(back, len(self.olds))]
        if old.suffixes == [""] and old.renamed:
            self.append(self.where(old), xs := self.numbers(count))
            old.rows.update(xs)
            self.late.update(xs)

    @precondition(lambda self: not self.copy and not self.packing)
    @rule()
    def rename(self):
        self.path.rename(self.shift())
        self.olds[-1].renamed = True
        self.fresh()

    @precondition(lambda self: not self.copy and not self.packing)
    @rule(share=st.sampled_from([0, 0.5, 1]))
    def begin_copy(self, share):
        self.copy, data = self.shift(), self.path.read_bytes()
        self.olds[-1].renamed = False
        self.create(self.copy, data[: int(share * len(data))])
        self.copied = data
        if self.same:
            self.truncate()

    @precondition(lambda self: self.copy)
    @rule()
    def truncate(self):
        """Rows written since the copy began are in no file afterwards."""
        with open(self.copy, "ab") as file:
            file.write(self.copied[file.tell() :])
        between = self.rows - self.olds[-1].rows
        self.destroyed |= between
        self.late |= between
        self.deletions += bool(between)
        self.copy = None
        self.fresh()

    @precondition(lambda self: not self.copy and not self.packing and self.olds)
    @rule(suffix=st.sampled_from(sorted(PACKERS)), share=st.sampled_from([0, 0.3, 0.9, 1]))
    def begin_archive(self, suffix, share):
        if old := next((old for old in self.olds if old.suffixes == [""]), None):
            data = PACKERS[suffix](self.where(old).read_bytes())
            self.create(self.where(old, suffix), data[: int(share * len(data))])
            old.suffixes.append(suffix)
            self.packing = old, suffix, data

    @precondition(lambda self: self.packing)
    @rule()
    def end_archive(self):
        (old, suffix, data), self.packing = self.packing, None
        self.where(old, suffix).write_bytes(data)
        shutil.copystat(self.where(old), self.where(old, suffix))
        self.delete(self.where(old))
        old.suffixes = [suffix]

    @precondition(lambda self: len(self.olds) > 1 and not self.packing and not self.same)
    @rule()
    def delete_the_oldest(self):
        old = self.olds.pop(0)
        self.delete(self.where(old, old.suffixes[0]))
        self.destroyed |= old.rows
        if not self.read or not any(kept.rows for kept in self.olds):
            self.late |= self.destroyed  # If the log was empty at the last look, no text shows the gap.
        self.deletions += 1

    @precondition(lambda self: self.watcher)
    @rule(count=st.integers(1, 6))
    def step(self, count):
        for _ in range(count):
            self.read.update(self.batch())

    def batch(self):
        batch = next(self.watcher.batches)
        self.notices += self.watcher.source.notices()
        return batch["x"].to_pylist() if len(batch) else []

    @precondition(lambda self: self.watcher)
    @rule(rows=st.integers(0, 4))
    def stop(self, rows):
        """Within a batch, as a run may."""
        self.read.update(self.batch()[:rows])
        self.position = saved(self.watcher.source.position(rows))
        self.watcher.stop()
        self.watcher = None

    @precondition(lambda self: not self.watcher)
    @rule()
    def resume(self):
        try:
            self.watcher = Watcher(self.path, self.position, follow=True, columns=["x", "g"], threads=1)
        except SourceError as error:
            # Deletions may leave nothing that connects the log with the position.
            assert self.deletions and "has been replaced" in str(error)

    @invariant()
    def no_line_is_read_twice(self):
        self.failed = bool(self.read - self.written)
        assert not self.read - self.written

    def finish(self):
        for pending, end in (("copy", self.truncate), ("packing", self.end_archive)):
            if getattr(self, pending):
                end()
        if not self.watcher:
            self.resume()
        if not self.watcher:
            return
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_file, "REST", 0 if self.same else _file.REST)
            self.step(20 + 8 * len(self.olds) + self.number // 4)
        missing = set(self.written - self.read) - {BANNER}
        lost = [notice.message for notice in self.notices if getattr(notice, "code", None) == "lost"]
        assert not self.read - self.written and not rejected(self.notices)
        assert missing <= self.destroyed
        # Without times of birth, a file that was empty cannot always be told from a later one.
        unsure = not self.births and all("may be lost" in message for message in lost)
        assert self.deletions or (self.read == self.written and (not lost or unsure))
        assert lost or missing <= self.late


class Repeating(Rotating):
    same = True


class WithoutBirths(Rotating):
    births = False


@pytest.mark.parametrize("machine", [Rotating, WithoutBirths, Repeating], ids=["births", "inodes", "same"])
def test_every_line_is_read_once_or_reported_lost(machine, monkeypatch):
    for module in (_follow, _losses, _survey, _tail):
        monkeypatch.setattr(module, "HEARTBEAT", 0)
    monkeypatch.setattr(_stream, "BLOCK", 4096)
    if not machine.births:
        monkeypatch.setattr(_file, "birth", lambda descriptor: None)
    run_state_machine_as_test(
        seed(int(os.environ.get("ROTATION_SEED", "0")))(machine),
        settings=settings(
            max_examples=int(os.environ.get("ROTATION_EXAMPLES", "40")),
            stateful_step_count=30,
            deadline=None,
            database=None,
            phases=[Phase.generate],
            report_multiple_bugs=False,
            suppress_health_check=list(HealthCheck),
        ),
    )
