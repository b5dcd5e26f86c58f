"""The parts of a run: its schedule, its signals, and the loop that feeds a model from a source."""
