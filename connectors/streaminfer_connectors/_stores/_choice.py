"""The store that keeps each path."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

from .._options import Options
from ._s3_settings import is_s3
from ._store import Disk, Store

if TYPE_CHECKING:
    from ._s3 import S3


class Stores:
    """The stores of one source. Call it with a path."""

    def __init__(self, options: Options) -> None:
        self._endpoint = options.s3_endpoint

    @functools.cached_property
    def s3(self) -> S3:
        from ._s3 import S3

        return S3(self._endpoint)

    def __call__(self, path: str) -> Store:
        return self.s3 if is_s3(path) else Disk()
