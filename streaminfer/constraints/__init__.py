"""Parsing constraints, their derivatives, and solving under them. Internal."""
