"""Names, category levels and formulas: rows in, numeric blocks out. Internal."""
