"""A stand-in for a model's design, for snapshots that tests make from a bare fit."""


def design_of(columns):
    """`columns` gives a row's working columns."""

    def design(row):
        return columns(row), 0.0

    design.labels = {}
    return design
