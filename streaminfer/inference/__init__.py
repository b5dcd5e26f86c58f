"""Covariances, intervals, diagnostics and the snapshot. Import from `streaminfer`."""
