"""The scanner: C that reads plain chunks of CSV and JSON Lines, several times as fast as pyarrow.

It is built at installation where there is a compiler, as the module `_compiled`. Each function here
gives the same result without it, or None, on which the caller turns to pyarrow. Other threads run meanwhile.
"""

from ._bytes import contains, crc32, survey
from ._tables import ABSENT, Field, Scanned, scan_csv, scan_json

__all__ = ["ABSENT", "Field", "Scanned", "contains", "crc32", "scan_csv", "scan_json", "survey"]
