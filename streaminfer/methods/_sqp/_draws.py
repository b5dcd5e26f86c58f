"""Random draws whose whole state is one integer, so that any checkpoint can hold it."""

from __future__ import annotations

import numpy as np

MODULUS = 2_147_483_647
MULTIPLIER = 48_271


def first_draw(seed: int) -> int:
    return int(np.random.default_rng(seed).integers(1, MODULUS))


def next_draw(draw: int) -> int:
    """Park and Miller's generator."""
    return draw * MULTIPLIER % MODULUS


def uniform(draw: int) -> float:
    return draw / MODULUS
