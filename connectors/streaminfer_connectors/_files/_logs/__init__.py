"""How a followed log is known again through its rotations.

A log is a series of *generations*: what was written to its path between two rotations. A generation only
grows, but the file that holds it may be renamed, copied, compressed and deleted.

| module | job |
|---|---|
| `_survey` | brings the ledger up to date with the folder, and finds what was lost |
| `_matching` | says which file holds which generation, and which files are mere copies |
| `_ledger` | the generations met so far, with how far each has been read; it is the saved position |
| `_family` | finds the files that may belong to the log, by their names and folders |
| `_tail` | reads the bytes of one file while it may change |
| `_file` | what one file is, and what it holds |
"""
