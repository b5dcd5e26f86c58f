"""Predictions at new rows, with intervals for their mean or for a single target."""
