"""Constraints on the coefficients: reading them, solving under them, and their covariance. Internal."""
