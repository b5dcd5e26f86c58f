"""The whole numbers of Avro, and of a schema registry's frames."""

from __future__ import annotations

from typing import IO


def read_varint(file: IO[bytes], signed: bool = True) -> int:
    """Seven bits a byte, lowest first. If it is `signed`, the lowest bit of all is the sign."""
    number = 0
    for shift in range(0, 70, 7):
        if not (byte := file.read(1)):
            raise EOFError("it ends within a number")
        number |= (byte[0] & 127) << shift
        if byte[0] < 128:
            return (number >> 1) ^ -(number & 1) if signed else number
    raise ValueError("a number has over ten bytes")
