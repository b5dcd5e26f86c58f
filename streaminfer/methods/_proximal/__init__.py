"""Implicit SGD: the last iterate (proxRM) and the averaged one (proxPR)."""
