"""What an `MEstimator` has learned."""

from __future__ import annotations

import types
from collections.abc import Mapping
from typing import Any, NoReturn

from streaminfer.errors import (
    CheckpointError,
    ConfigurationError,
    MergeError,
)
from streaminfer.families._links import IDENTITY
from streaminfer.inference._fit import Alarm
from streaminfer.inference._naming import make_snapshot
from streaminfer.inference._snapshot import Snapshot
from streaminfer.methods._base import Method, Problem, on_samples


class SampleCore:
    """The `Core` of an `MEstimator`."""

    needs = None
    alarms: Mapping[str | None, tuple[Alarm, ...]] = types.MappingProxyType({})
    ordered = needs_pilot = False

    def __init__(self, method: Method, problem: Problem, terms: tuple[str, ...]) -> None:
        self.method, self.problem, self.terms, self.width = method.name, problem, terms, len(terms)
        self.algorithm = on_samples(method, problem.setup)
        self.state, self.n, self.skipped = self.algorithm.init(problem), 0, 0

    @property
    def taken(self) -> int:
        return self.n

    def snapshot(self, level: float, anytime: bool | int) -> Snapshot:
        return make_snapshot(
            self.algorithm.fit(self.state, self.problem) if self.n else None,
            terms=self.terms,
            transform=self.problem.transform,
            n=self.n,
            skipped=self.skipped,
            level=level,
            anytime=anytime,
            method=self.method,
            model="m-estimator",
            link=IDENTITY,
            covariance=self.problem.setup.covariance,
        )

    def reject(self, count: int, reason: str) -> None:
        """No count is kept: the user has the source's notice."""

    def export(self) -> dict[str, Any]:
        return {"n": self.n, "skipped": self.skipped, "terms": self.terms, "state": self.state}

    def restore(self, state: object) -> None:
        if not isinstance(state, dict):
            raise CheckpointError("The checkpoint does not hold the state of an MEstimator.")
        if tuple(state["terms"]) != self.terms:
            raise CheckpointError(f"The checkpoint has parameters {state['terms']}, not {self.terms}.")
        self.n, self.skipped, self.state = state["n"], state["skipped"], state["state"]

    def why_not_mergeable(self) -> str | None:
        if self.algorithm.merging is None or self.problem.setup.half_life is not None:
            return "only those with the prox-newton method and no half_life can be"
        return None

    def absorb(self, other: SampleCore) -> None:
        assert self.algorithm.merging is not None
        if self.terms != other.terms:
            raise MergeError(f"The models differ in names: {self.terms!r} and {other.terms!r}.")
        self.state, self.n = self.algorithm.merging(self.state, other.state, self.problem), self.n + other.n

    def pin(self) -> NoReturn:
        raise ConfigurationError("MEstimator makes one pass only.")

    seed = pin

    def keep_drift(self, result: Snapshot) -> None:
        """No further pass can lose it."""

    def adopt(self, refined: SampleCore) -> None:
        self.pin()
