"""Sources of Arrow record batches. Import them from `streaminfer.connectors`."""

from ._base import Notice, Source, SourceError
from ._open import open_source

__all__ = ["Notice", "Source", "SourceError", "open_source"]
