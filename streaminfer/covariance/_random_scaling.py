"""Random scaling (Lee, Liao, Seo and Shin 2022), which measures an averaged iterate by its own path."""

from __future__ import annotations

from streaminfer.covariance._robust import Robust


class RandomScaling(Robust):
    """The averaging method keeps the path. On the rows' scores, which give that method its start and its
    warnings, this is the plain sandwich."""

    name = "random-scaling"
    plug_in = False
    allows_forgetting = False
    from_iterates = True
