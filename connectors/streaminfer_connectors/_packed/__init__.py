"""Formats that come in a zip archive: a zipped table, and Excel's workbooks."""
