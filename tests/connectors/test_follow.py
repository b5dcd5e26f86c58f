"""A followed file gives every row once, through growth, rotation, truncation and restarts."""

import gzip
import itertools
import os
import shutil
import zlib

import pytest

from streaminfer.connectors import SourceError, open_source
from streaminfer_connectors._files._logs import _file
from tests.connectors.reading import Watcher, drain, rejected, saved


class Log:
    """Writes the rows 0, 1, 2, ... and rotates as logrotate does."""

    def __init__(self, path, header):
        self.path, self.header, self.count = path, header, 0
        self.clock = itertools.count(1_700_000_000)
        path.write_text(header)

    def add(self, rows, path=None):
        line = "{},a\n" if self.header else '{{"x": {}, "g": "a"}}\n'
        self.append("".join(line.format(self.count + i) for i in range(rows)), path)
        self.count += rows

    def append(self, text, path=None):
        with open(path or self.path, "a") as file:
            file.write(text)
        os.utime(path or self.path, (next(self.clock),) * 2)

    def rotated(self, number, suffix=""):
        return self.path.with_name(f"{self.path.name}.{number}{suffix}")

    def rotate(self, how):
        for number, suffix in itertools.product((3, 2, 1), ("", ".gz")):
            if self.rotated(number, suffix).exists():
                self.rotated(number, suffix).rename(self.rotated(number + 1, suffix))
        if how == "copy":
            shutil.copy2(self.path, self.rotated(1))
        elif how == "gzip":
            self.rotated(1, ".gz").write_bytes(gzip.compress(self.path.read_bytes()))
            shutil.copystat(self.path, self.rotated(1, ".gz"))
            self.path.unlink()
        else:
            self.path.rename(self.rotated(1))
        self.path.write_text(self.header)

    def watch(self, position=None):
        return Watcher(self.path, position, follow=True, columns=["x", "g"])


@pytest.fixture(params=["x,g\n", ""], ids=["csv", "jsonl"])
def log(request, tmp_path):
    return Log(tmp_path / "app.log", request.param)


@pytest.fixture
def csv_log(tmp_path):
    return Log(tmp_path / "app.log", "x,g\n")


def test_a_half_written_line_is_waited_for(csv_log):
    watcher = csv_log.watch()
    assert watcher.idle() == 0
    csv_log.append("1,a\n2")
    assert watcher.until(1) == [1] and watcher.idle() == 1
    position = watcher.stop()
    csv_log.append("5,a\n")
    watcher = csv_log.watch(position)
    assert watcher.until(1) == [25]
    watcher.stop()


@pytest.mark.parametrize("how", ["rename", "copy", "gzip"])
@pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])
def test_rows_written_across_rotations_all_come_in_order(log, how, restart):
    log.add(5)
    watcher = log.watch()
    watcher.until(5)
    position = watcher.stop() if restart else None
    for _ in range(3):
        log.add(7)
        log.rotate(how)
    log.add(30)
    if restart:
        watcher = log.watch(position)
    assert watcher.until(log.count - 5 * restart) == list(range(5 * restart, log.count))
    assert watcher.idle() == log.count - 5 * restart
    watcher.stop()


@pytest.mark.parametrize("how", ["rename", "copy"])
@pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])
def test_a_file_rotated_before_its_first_row_was_read(log, how, restart):
    log.append("an older file\n", log.rotated(1))
    watcher = log.watch()
    watcher.idle(2)
    position = watcher.stop() if restart else None
    log.add(4)
    log.rotate(how)
    log.add(4)
    if restart:
        watcher = log.watch(position)
    assert watcher.until(8) == list(range(8)) and not rejected(watcher.notices)
    watcher.stop()


def test_a_copy_and_its_original_are_not_both_read(csv_log):
    watcher = csv_log.watch()
    watcher.idle(1)
    csv_log.add(4)
    shutil.copy2(csv_log.path, csv_log.rotated(1))
    assert watcher.until(4) == [0, 1, 2, 3] and watcher.idle(6) == 4
    csv_log.path.write_text(csv_log.header)
    csv_log.add(1)
    assert watcher.until(5) == [0, 1, 2, 3, 4]
    watcher.stop()


def test_a_restart_after_every_batch_of_a_rotation(csv_log):
    csv_log.add(3)
    watcher = csv_log.watch()
    seen = watcher.until(3)
    for _ in range(2):
        csv_log.add(3)
        csv_log.rotate("rename")
    csv_log.add(3)
    positions = []
    while len(watcher.rows) < csv_log.count:
        watcher.step()
        positions.append((len(watcher.rows), saved(watcher.source.position())))
    watcher.stop()
    assert seen == [0, 1, 2] and len(positions) > 4
    for done, position in positions[:-1]:
        watcher = csv_log.watch(position)
        assert watcher.until(csv_log.count - done) == list(range(done, csv_log.count))
        watcher.stop()


def test_the_old_file_is_read_until_the_new_one_is_written(log):
    log.add(2)
    watcher = log.watch()
    watcher.until(2)
    log.path.rename(log.rotated(1))
    watcher.idle(1)
    log.path.touch()
    watcher.idle(2)
    log.add(2, log.rotated(1))
    log.add(2)  # with no header
    assert watcher.until(6) == list(range(6))
    position = watcher.stop()
    log.add(1)
    watcher = log.watch(position)
    assert watcher.until(1) == [6]
    watcher.stop()


@pytest.mark.parametrize("regrown", [2, 50])
@pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])
def test_truncation_starts_again_and_says_so(log, regrown, restart):
    log.add(10)
    log.append("99")
    watcher = log.watch()
    watcher.until(10)
    position = watcher.stop() if restart else None
    log.path.write_text(log.header)
    log.add(regrown)
    if restart:
        watcher = log.watch(position)
    assert watcher.until(log.count - 10 * restart) == list(range(10 * restart, log.count))
    assert "truncated" in watcher.notices[-1].message
    watcher.stop()


def test_another_file_in_its_place_is_refused(csv_log, write):
    csv_log.add(10)
    watcher = csv_log.watch()
    watcher.until(10)
    position = watcher.stop()
    write("x,g\n" + "5,b\n" * 20).replace(csv_log.path)
    with pytest.raises(SourceError, match=r"app\.log has been replaced"):
        csv_log.watch(position)


def test_malformed_lines_are_skipped_and_an_open_quote_holds_nothing_up(csv_log):
    csv_log.append('0,a\nzero,a\n7\n8,"b\n1,a\n')
    watcher = csv_log.watch()
    assert watcher.until(2) == [0, 1] and rejected(watcher.notices) == 3
    watcher.stop()


def test_following_takes_over_from_a_finished_read(csv_log):
    csv_log.add(4)
    with open_source(csv_log.path) as source:
        drain(source)
    csv_log.add(1)
    watcher = csv_log.watch(saved(source.position()))
    assert watcher.until(1) == [4]
    watcher.stop()


@pytest.mark.parametrize("between_files", [False, True])
def test_a_position_of_format_version_1_resumes_after_rotations(write, between_files):
    """The cursors are as that release wrote them: within a file, and after the end of a rotated one."""
    path = write(text := "x,g\n0,a\n1,a\n", "app.log")
    status, crc = path.stat(), zlib.crc32(text.encode())
    end = {"offset": len(text), "line": 3, "crc": crc, "head": [len(text), crc]}
    cursor = {"layout": [",", ["x", "g"], 1, [], None]}
    if between_files:
        bookmark = {"time": str(status.st_mtime_ns), "inode": str(status.st_ino), "shape": "app.log.#"}
        cursor["bookmark"] = bookmark | {"end": end, "copied": True}
    else:
        cursor |= end | {"counted": 0, "marks": {}, "inode": str(status.st_ino)}
    path.rename(f"{path}.2")
    os.utime(write(gzip.compress(b"x,g\n2,a\n"), "app.log.1.gz"), ns=(status.st_mtime_ns + 10**6,) * 2)
    write("x,g\n3,a\n", "app.log")
    watcher = Watcher(path, {"source": "files", "cursor": {str(path): cursor}}, follow=True)
    assert watcher.until(2) == [2, 3] and watcher.idle() == 2 and not watcher.notices
    watcher.stop()


@pytest.mark.parametrize("inodes", list(itertools.permutations(range(3), 2)))
def test_a_reused_inode_hides_no_loss(csv_log, monkeypatch, inodes):
    """The log and its one rotated file are empty at the stop, and later files are given their inodes."""
    monkeypatch.setattr(_file, "birth", lambda descriptor: None)
    watcher = csv_log.watch()
    watcher.idle()
    csv_log.rotate("rename")
    watcher.idle(6)
    position = watcher.stop()
    for _ in range(3):
        csv_log.add(2)
        csv_log.rotate("rename")
    for number in (3, 4):
        csv_log.rotated(number).unlink()
    files = [csv_log.rotated(2), csv_log.rotated(1), csv_log.path]
    for generation, index in zip(position["cursor"][str(csv_log.path)]["generations"], inodes, strict=True):
        generation["stamp"][0] = str(files[index].stat().st_ino)
    watcher = csv_log.watch(position)
    assert watcher.until(4) == [2, 3, 4, 5]
    assert {notice.code for notice in watcher.notices} == {"lost"}
    watcher.stop()


def test_another_file_with_an_empty_logs_inode_is_not_read(csv_log, monkeypatch):
    monkeypatch.setattr(_file, "birth", lambda descriptor: None)
    watcher = csv_log.watch()
    watcher.idle()
    position = watcher.stop()
    csv_log.path.rename(csv_log.path.with_name("other.csv")).write_text("x,g\n99,a\n")
    csv_log.path.write_text(csv_log.header)
    csv_log.add(2)
    watcher = csv_log.watch(position)
    assert watcher.until(2) == [0, 1]
    watcher.stop()


@pytest.mark.parametrize("kept", [slice(4, None), slice(None, -1)])
def test_an_edited_copy_in_the_logs_place_is_warned_of(csv_log, kept):
    csv_log.add(10)
    watcher = csv_log.watch()
    watcher.until(10)
    lines = csv_log.path.read_text().splitlines(keepends=True)[1:][kept]
    (edited := csv_log.path.with_name("edited")).write_text(csv_log.header + "".join(lines))
    edited.rename(csv_log.path)
    watcher.until(10 + len(lines))
    assert ["count twice" in notice.message for notice in watcher.notices] == [True]
    watcher.stop()


def test_files_rotated_into_dated_folders_are_all_read(csv_log):
    csv_log.add(2)
    watcher = csv_log.watch()
    watcher.until(2)
    position = watcher.stop()
    for month in ("2024-01", "2024-02", "2024-03"):
        (folder := csv_log.path.with_name(month)).mkdir()
        csv_log.path.rename(folder / f"app-{month}-01.log")
        csv_log.path.write_text(csv_log.header)
        csv_log.add(2)
    watcher = csv_log.watch(position)
    assert watcher.until(6) == list(range(2, 8)) and not watcher.notices
    watcher.stop()
