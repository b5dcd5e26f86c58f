"""Expressions over the names of terms, as constraints and contrasts are written. Internal."""
