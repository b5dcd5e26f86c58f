"""Covariances: one accumulator a file. Internal."""
