"""Least squares with absorbed effects and instruments, from sums over cells. See docs/panels.md."""
