"""The clustered covariance: rows of one cluster may depend on one another in any way."""
