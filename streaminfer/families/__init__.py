"""Families: each is a loss, its link, its valid targets and its settings. Internal."""
