"""S3, through pyarrow's file system, which finds credentials, retries, and joins the pages of a listing."""

from __future__ import annotations

import contextlib
import errno
import fnmatch
import io
import os
import re
import time
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, Any, cast

import pyarrow as pa

from .._base import SourceError
from ._s3_settings import SCHEME, detail, endpoint, named_region
from ._store import hidden

_ATTEMPTS = 4
_CONNECT_SECONDS, _SILENT_SECONDS = 5, 30
_SMALL = 1 << 22
"""An object up to this size is fetched in one request."""
_CHECK_SECONDS = 1.0
_WILDCARD = re.compile(r"[*?\[]")


@contextlib.contextmanager
def _errors(path: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise FileNotFoundError(errno.ENOENT, "there is no such object", path) from None
    except (OSError, pa.ArrowException) as error:
        text = detail(error)
        if re.search("ACCESS_DENIED|ACCESS_KEY|SIGNATURE|Token", text):
            raise PermissionError(errno.EACCES, f"{text}. Check the AWS credentials", path) from None
        hint = ". Check the network and --s3-endpoint" if "NETWORK_CONNECTION" in text else ""
        raise OSError(errno.EIO, text + hint, path) from None


class S3:
    """The `Store` of `s3://` addresses. What one listing has shown is not asked for again."""

    pause = 1.0

    def __init__(self, given_endpoint: str | None) -> None:
        self.endpoint = endpoint(given_endpoint)
        self._systems: dict[str, Any] = {}
        self._sizes: dict[str, int] = {}
        self._children: dict[str, set[str]] = {}

    def _system(self, path: str) -> Any:
        bucket = path.removeprefix(SCHEME).partition("/")[0]
        if bucket not in self._systems:
            try:
                from pyarrow.fs import AwsStandardS3RetryStrategy, S3FileSystem, resolve_s3_region
            except ImportError:
                raise SourceError(
                    "This build of pyarrow lacks S3. The one that pip installs has it."
                ) from None
            region = named_region() or "us-east-1"
            if self.endpoint is None:
                # Amazon refuses a request that is sent to another region than the bucket's.
                with contextlib.suppress(OSError):
                    region = resolve_s3_region(bucket)
            scheme, _, server = (self.endpoint or "https://").partition("://")
            self._systems[bucket] = S3FileSystem(
                region=region,
                scheme=scheme,
                endpoint_override=server or None,
                connect_timeout=_CONNECT_SECONDS,
                request_timeout=_SILENT_SECONDS,
                retry_strategy=AwsStandardS3RetryStrategy(max_attempts=_ATTEMPTS),
            )
        return self._systems[bucket]

    def region(self, path: str) -> str:
        return str(self._system(path).region)

    def absolute(self, path: str) -> str:
        return path.rstrip("/")

    real = absolute

    def _kind(self, path: str) -> str:
        """The name of its `pyarrow.fs.FileType`."""
        if path in self._children or path in self._sizes:
            return "Directory" if path in self._children else "File"
        parent, name = os.path.split(path)
        if parent in self._children and name not in self._children[parent]:
            return "NotFound"
        with _errors(path):
            info = self._system(path).get_file_info(path.removeprefix(SCHEME))
        if info.is_file:
            self._sizes[path] = info.size
        return str(info.type.name)

    def _list(self, folder: str, recursive: bool) -> list[Any]:
        from pyarrow.fs import FileSelector

        with _errors(folder):
            selector = FileSelector(folder.removeprefix(SCHEME), allow_not_found=True, recursive=recursive)
            infos = list(self._system(folder).get_file_info(selector))
        self._sizes.update({SCHEME + info.path: info.size for info in infos if info.is_file})
        return infos

    def _list_all(self, folder: str) -> None:
        if folder in self._children:
            return
        infos = self._list(folder, recursive=True)
        self._children[folder] = set()
        for info in infos:
            path = SCHEME + info.path
            while len(path) > len(folder):
                path, name = path.rsplit("/", 1)
                self._children.setdefault(path, set()).add(name)

    def matches(self, pattern: str) -> list[str]:
        pattern = self.absolute(pattern)
        wildcard = _WILDCARD.search(pattern)
        # A user who may list only a part of a bucket is denied, not told, that the glob itself is no key.
        with contextlib.suppress(*([PermissionError] if wildcard else [])):
            if self._kind(pattern) != "NotFound":
                return [pattern]
        if wildcard is None:
            return []
        folder = pattern[: wildcard.start()].rpartition("/")[0]
        parts = pattern[len(folder) + 1 :].split("/")
        if len(parts) > 1 or "**" in parts:
            self._list_all(folder)
        found = list(dict.fromkeys(self._glob(folder, parts)))
        return [path for path in found if path in self._sizes] or found

    def _glob(self, folder: str, parts: Sequence[str]) -> Iterator[str]:
        """As on disk, `*` stays within a folder, `**` crosses any number, and both skip a leading dot."""
        if not parts:
            yield folder
            return
        part = parts[0]
        if part == "**":
            yield from self._glob(folder, parts[1:])
        for name in self.names(folder) if folder not in self._sizes or folder in self._children else ():
            if fnmatch.fnmatchcase(name, part) and (part.startswith(".") or not name.startswith(".")):
                yield from self._glob(f"{folder}/{name}", parts if part == "**" else parts[1:])

    def is_folder(self, path: str) -> bool:
        return self._kind(self.absolute(path)) == "Directory"

    def names(self, folder: str) -> list[str]:
        if folder in self._children:
            return list(self._children[folder])
        return [info.base_name for info in self._list(folder, recursive=False)]

    def files_below(self, folder: str) -> list[str]:
        self._list_all(folder)
        paths = [f"{folder}/{name}" for name in self._children[folder] if not hidden(name)]
        below = [file for path in paths if path in self._children for file in self.files_below(path)]
        return [path for path in paths if path in self._sizes and path not in self._children] + below

    def size(self, path: str) -> int:
        if path not in self._sizes:
            with self.open(path) as file:
                return file.seek(0, os.SEEK_END)
        return self._sizes[path]

    def open(self, path: str) -> IO[bytes]:
        return cast(IO[bytes], _Object(self._system(path), path))

    def stamp(self, file: IO[bytes]) -> list[int]:
        return cast(_Object, file).stamp


class _Object(io.BufferedIOBase):
    """An object as a file. Each read is a request of its own, so an overwrite meanwhile is looked for."""

    def __init__(self, system: Any, path: str) -> None:
        self._system, self.name = system, path
        self._file, self.stamp = self._head()
        self._offset, self._whole = 0, b""
        self._checked, self._unchecked = time.monotonic(), False

    def _head(self) -> tuple[Any, list[int]]:
        with _errors(self.name):
            file = self._system.open_input_file(self.name.removeprefix(SCHEME))
            metadata = file.metadata()
            return file, [file.size(), zlib.crc32(metadata.get("ETag") or metadata.get("Last-Modified", b""))]

    def _check(self) -> None:
        if self._head()[1] != self.stamp:
            raise SourceError(f"{self.name} was overwritten while it was being read.")
        self._checked, self._unchecked = time.monotonic(), False

    def _request(self, offset: int, size: int) -> bytes:
        """pyarrow neither retries nor names a failure whose reply is longer than the bytes asked for."""
        for attempt in range(_ATTEMPTS):
            try:
                return bytes(self._file.read_at(size, offset))
            except OSError as error:
                if "Failed to flush response stream" not in str(error):
                    raise
            time.sleep(0.05 * 2**attempt)
        raise OSError("the server keeps refusing it. Check the AWS credentials")

    def _fetch(self, offset: int, size: int) -> bytes:
        with _errors(self.name):
            data = self._request(offset, size)
        self._unchecked = True
        if len(data) < size or time.monotonic() - self._checked > _CHECK_SECONDS:
            self._check()
        if len(data) < size:
            raise OSError(errno.EIO, "the server's reply was cut short", self.name)
        return data

    def read(self, size: int | None = -1) -> bytes:
        start, total = self._offset, self.stamp[0]
        stop = total if size is None or size < 0 else min(total, start + size)
        if stop <= start:
            return b""
        if total <= _SMALL:
            self._whole = self._whole or self._fetch(0, total)
        data = self._whole[start:stop] or self._fetch(start, stop - start)
        self._offset = stop
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._offset = max(0, offset + (0, self._offset, self.stamp[0])[whence])
        return self._offset

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.close()
        if kind is None and self._unchecked and not self._whole:
            self._check()
