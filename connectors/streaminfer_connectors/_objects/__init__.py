"""Sources that read Python objects: tables, frames, queries and iterables."""
