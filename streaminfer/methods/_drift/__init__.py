"""Drift alarms: tests for a change in the coefficients, run beside the method on blocks of their own."""
