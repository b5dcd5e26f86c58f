"""Streams of bytes: decompression, text encodings, and knowing a file again by its content."""
