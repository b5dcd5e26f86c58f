"""Binary formats, whose columns come with types: Parquet and Arrow IPC."""
