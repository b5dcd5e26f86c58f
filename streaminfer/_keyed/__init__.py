"""Sums kept by key, such as by user, where the keys may number millions. Internal."""
