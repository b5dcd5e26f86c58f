"""The files that may belong to a log, by their names and folders."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from ._file import SUFFIXES, LogFile

Place = tuple[str, str]
"""A folder, and a *shape*: a name with `#` for each number that rotation adds, and no compression suffix."""

_PACKED = re.compile(rf"\.({'|'.join(SUFFIXES)})$")
_NUMBER = re.compile("[0-9]+")
_DATED = r"(?:19|20)[0-9]{2}[-._0-9]*"
_COUNTER_DIGITS = 5
_MOST_FOLDERS = 200
_MOST_WATCHED = 30


def unpacked_name(path: str) -> str:
    return _PACKED.sub("", path)


def counter(file: LogFile, name: str) -> int | None:
    """The 2 of `app.log.2.gz` or `app.2.log`, where `name` is `app.log`. None for a date."""
    numbers = _numbers(file.path, name)
    return int(numbers[0]) if len(numbers) == 1 and len(numbers[0]) <= _COUNTER_DIGITS else None


def began(file: LogFile) -> int:
    """A time at which the file's text was being written. An archive keeps its original's `modified`."""
    return min(file.stamp.born or file.stamp.modified, file.stamp.modified)


def _parts(path: str, name: str) -> tuple[str, str, str]:
    """A rotated name as the start and the end that it shares with the log's `name`, and the rest between."""
    own = unpacked_name(os.path.basename(path))
    stem, extension = os.path.splitext(name)
    if own.startswith(name):
        return name, own[len(name) :], ""
    start = stem if own.startswith(stem) else ""
    end = extension if own[len(start) :].endswith(extension) else ""
    return start, own[len(start) : len(own) - len(end)], end


def _numbers(path: str, name: str) -> list[str]:
    return _NUMBER.findall(_parts(path, name)[1])


class Family:
    """A log's path, and the files beside it whose names rotation has made from its own.

    Names such as `app.log.1` and `app.log-20240131.gz` always count. `app-2.log` or `old/app.log.1` could be
    another program's, so other places count only once they have been found to hold a part of this log.
    """

    def __init__(self, path: str, olddir: str | None) -> None:
        self.path = os.path.abspath(path)
        self._olddir = olddir
        self._listings: dict[str, tuple[int, list[str]]] = {}
        self._members: dict[object, tuple[list[str], list[str]]] = {}

    @property
    def name(self) -> str:
        """That of the file itself, if the path is a link."""
        return os.path.basename(os.path.realpath(self.path))

    def _homes(self) -> list[tuple[str, str]]:
        folder, name = os.path.split(self.path)
        return list(
            dict.fromkeys([os.path.split(os.path.realpath(self.path)), (os.path.realpath(folder), name)])
        )

    def place(self, path: str) -> Place:
        """A link may point to one dated file after another, so its own name is tried first."""
        base = os.path.basename(path)
        names = [name for _, name in reversed(self._homes()) if base.startswith(os.path.splitext(name)[0])]
        name = names[0] if names else os.path.basename(self.path)
        start, middle, end = _parts(path, name)
        return os.path.dirname(path), start + _NUMBER.sub("#", middle) + end

    def rotated(self, places: Sequence[Place]) -> list[str]:
        """The paths of the rotated files."""
        patterns: dict[str, list[str]] = {}
        for folder, name in self._homes():
            patterns.setdefault(folder, []).append(_usual(name))
            if self._olddir:
                olddir = os.path.realpath(os.path.join(folder, self._olddir))
                patterns.setdefault(olddir, []).extend([_usual(name), _with_extension(name)])
        for folder, shape in places:
            for one in self._with_other_dates(folder):
                patterns.setdefault(one, []).append("[0-9]+".join(map(re.escape, shape.split("#"))))
        target = os.path.realpath(self.path)
        found = (self._matching(folder, "|".join(some)) for folder, some in patterns.items())
        return [path for path in itertools.chain(*found) if path not in (target, self.path)]

    def _with_other_dates(self, folder: str) -> list[str]:
        """`folder`, and if it is below the log's and named by a date, as `2024-01` is, those like it."""
        parent, name = os.path.split(folder)
        if parent not in dict(self._homes()) or not re.fullmatch(_DATED, name):
            return [folder]
        return self._matching(parent, _DATED, os.path.isdir)

    def _matching(self, folder: str, pattern: str, kind: Callable[[str], bool] = os.path.isfile) -> list[str]:
        names = self._list(folder)
        if self._members.get((folder, pattern), (None,))[0] is not names:
            if len(self._members) > _MOST_FOLDERS:
                self._members.clear()
            fits = re.compile(pattern).fullmatch
            paths = [os.path.join(folder, name) for name in names if fits(unpacked_name(name))]
            self._members[folder, pattern] = names, list(filter(kind, paths))
        return self._members[folder, pattern][1]

    def _list(self, folder: str) -> list[str]:
        """A folder's names. Its time of change is coarse, so is relied on only once it is well past."""
        try:
            changed = os.stat(folder).st_ctime_ns
            if self._listings.get(folder, (None,))[0] == changed:
                return self._listings[folder][1]
            settled = time.time_ns() - changed > 2e9
            names = sorted(os.listdir(folder))
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            return []
        self._listings[folder] = changed if settled else -1, names
        return names

    def glance(self, places: Sequence[Place]) -> dict[str, tuple[int, ...]]:
        """What changes whenever the files do, but for the growth of the one at the log's path."""
        seen: dict[str, tuple[int, ...]] = {}
        for path in (*self.rotated(places), self.path):
            with contextlib.suppress(FileNotFoundError):
                status = os.stat(path)
                written = () if path == self.path else (status.st_size, status.st_mtime_ns, status.st_mode)
                seen[path] = status.st_ino, *written
        return seen

    def likely(self) -> list[str]:
        """Files here or in a subfolder that are named as logrotate's `extension` and `olddir` would."""
        paths = []
        for home, name in self._homes():
            below = self._matching(home, ".*", os.path.isdir)[:_MOST_WATCHED]
            for folder in (home, *(folder for folder in below if name not in self._list(folder))):
                paths += self._matching(folder, f"{_usual(name)}|{_with_extension(name)}")
        return paths

    def is_rotated_name(self, path: str) -> bool:
        """Whether logrotate could have made this file's name from the log's."""
        own = unpacked_name(os.path.basename(path))
        return any(re.fullmatch(f"{_usual(name)}|{_with_extension(name)}", own) for _, name in self._homes())

    def nearby(self, last_paths: Iterable[str]) -> Iterator[tuple[str, bool]]:
        """Where a file that has gone missing may be: here, or in a folder below, above or beside.

        Yields each path, and whether its name begins as the log's does.
        """
        homes = [*self._homes(), *map(os.path.split, last_paths)]
        folders = list(dict.fromkeys(folder for folder, _ in homes))
        below = [path for folder in folders for path in _subfolders(folder)]
        above = [os.path.dirname(folder) for folder in folders]
        beside = [path for folder in above for path in _subfolders(folder)]
        stems, own = tuple(os.path.splitext(name)[0] for _, name in homes), self.name
        for folder in list(dict.fromkeys([*folders, *below, *above, *beside]))[:_MOST_FOLDERS]:
            with contextlib.suppress(OSError):
                names = sorted(os.listdir(folder))
                if folder not in folders and own in names:
                    continue  # Another log of the same name lives there.
                for name in names:
                    path, named = os.path.join(folder, name), name.startswith(stems)
                    if (named or folder in folders) and os.path.isfile(path):
                        yield path, named

    def in_order(self, files: list[LogFile]) -> list[LogFile]:
        """Rotated files, oldest first: by their numbers, since a late write or a copy upsets their times."""
        name = self.name
        files = sorted(files, key=lambda file: [int(number) for number in _numbers(file.path, name)])
        steps = [began(after) - began(before) for before, after in itertools.pairwise(files)]
        counted = all(counter(file, name) is not None for file in files)
        rising, falling = sum(step > 0 for step in steps), sum(step < 0 for step in steps)
        # Counters mostly grow with age, but some writers count upwards. One pair may be a late write.
        if counted and rising <= falling + 1:
            files.reverse()
        by_name = len({self.place(file.path) for file in files}) == 1 and (counted or falling <= 1)
        return files if by_name else sorted(files, key=began)


def _usual(name: str) -> str:
    return re.escape(name) + r"(?:[-._][0-9]+(?:T[0-9]+)?)+"


def _with_extension(name: str) -> str:
    stem, extension = map(re.escape, os.path.splitext(name))
    return rf"{stem}(?:\.[0-9]+|[-._][0-9]{{4}}[-._T0-9]{{4,}}){extension}|{_usual(name)}{extension}"


def _subfolders(folder: str) -> list[str]:
    try:
        with os.scandir(folder) as entries:
            return sorted(entry.path for entry in entries if entry.is_dir())
    except OSError:
        return []
