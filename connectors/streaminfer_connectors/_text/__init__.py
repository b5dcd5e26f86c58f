"""Text formats (CSV and JSON Lines), and the reader that parses them in chunks."""
