"""A snapshot's warnings in a form that a test can state whole."""


def warned(snapshot):
    """Each warning's code, with the terms that it names. The set is empty for one about the whole fit."""
    found = {}
    for warning in snapshot.warnings:
        found.setdefault(warning.code, set()).update(warning.terms)
    return found
