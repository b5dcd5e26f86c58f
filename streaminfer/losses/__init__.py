"""Losses on a linear predictor, and losses given as callables. Internal."""
