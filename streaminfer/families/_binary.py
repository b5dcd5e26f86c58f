"""What the Bernoulli likelihoods share, whatever their link."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from streaminfer.families._base import Family, setting
from streaminfer.families._numpy import Array, np


@dataclass(frozen=True)
class Binary(Family):
    """A target of two labels. Each link has a subclass, and `Logistic.of` picks it."""

    event: Any = setting(
        None, "The label whose probability is modelled: by default the one that sorts last.", "LABEL", str
    )
    link_name: str = setting(
        "logit", "logit, probit, or cloglog for the complementary log-log.", "NAME", str, name="link"
    )

    name = "logistic"
    target_rule = "0 or 1, true or false, or one of two labels"
    target_range = (0.0, 1.0)
    two_labels = True
    counts = True

    @property
    def variant(self) -> str | None:
        return None if self.link_name == "logit" else f"{self.link_name} link"

    def least(self, y: Array) -> Array:
        return -y * np.log(np.maximum(y, 1e-300)) - (1 - y) * np.log(np.maximum(1 - y, 1e-300))

    def saturated(self, y: Array) -> Array:
        return -self.least(y)

    @classmethod
    def simulate(cls, eta: Array, generator: np.random.Generator) -> Array:
        return 1.0 * (generator.random(len(eta)) < cls.link.mean(eta))
