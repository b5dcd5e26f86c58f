"""The parts of a checkpoint: its bytes, its tree of plain data, a model's settings, and its file."""
