"""Sources of rows: files, pipes, Kafka topics, tables and iterables."""

from streaminfer_connectors import Notice, Source, SourceError, open_source

__all__ = ["Notice", "Source", "SourceError", "open_source"]
