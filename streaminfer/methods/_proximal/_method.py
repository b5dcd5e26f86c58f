"""What proxRM and proxPR share: their settings, and the way to the code for each kind of loss."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from streaminfer._block import Array, Block
from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family
from streaminfer.inference._fit import Finding, Fit
from streaminfer.methods._base import Data, Method, Problem, Setup
from streaminfer.methods._proximal import _blocks, _samples
from streaminfer.methods._proximal._plan import Plan


class ImplicitMethod(Method):
    _averaged: ClassVar[bool]

    def __init__(
        self,
        step: float = 1.0,
        decay: float | None = None,
        precondition: bool = True,
        burn_in: int | None = None,
        finite_step_correction: bool = True,
    ) -> None:
        if not _is_number(step) or not 0 < step <= 1e12:
            raise ConfigurationError(f"step must be a positive number, at most 1e12, not {step!r}.")
        if decay is not None and not (_is_number(decay) and 0 < decay <= 1):
            raise ConfigurationError(f"decay must be above 0 and at most 1, not {decay!r}.")
        if burn_in is not None and not (_is_number(burn_in) and burn_in >= 0 and burn_in == int(burn_in)):
            raise ConfigurationError(f"burn_in must be a whole number of rows, or None, not {burn_in!r}.")
        for name, flag in {
            "precondition": precondition,
            "finite_step_correction": finite_step_correction,
        }.items():
            if not isinstance(flag, bool | np.bool_):
                raise ConfigurationError(f"{name} must be True or False, not {flag!r}.")
        self.step = step
        self.decay = decay
        self.precondition = precondition
        self.burn_in = burn_in
        self.finite_step_correction = finite_step_correction

        rows = None if burn_in is None else int(burn_in)
        plan = Plan(self._averaged, float(step), 1.0, bool(precondition), rows, bool(finite_step_correction))
        self._plan = replace(plan, decay=float(decay or _default_decay(plan)))
        if precondition and not plan.averaged and self._plan.decay == 1 and step <= 0.5:
            raise ConfigurationError(
                "With decay=1, step must exceed 1/2, or the iterate forgets its start too slowly."
            )

    @property
    def _centred(self) -> bool:
        return self._plan.precondition

    def _check(self, setup: Setup) -> None:
        plan, kind = self._plan, setup.covariance
        if setup.constrained:
            raise ConfigurationError(
                f'{self.name} has no theory under constraints: use the default method, "prox-newton".'
            )
        if setup.half_life is not None:
            raise ConfigurationError(
                f"{self.name} needs steps that shrink for ever, so it cannot forget: for half_life use the "
                'default method, "prox-newton".'
            )
        if (kind.from_iterates or kind.allows_dependence) and not plan.averaged:
            raise ConfigurationError(
                f'covariance="{kind.name}" holds for averaged iterates, not for the last: '
                'use method="proxpr".'
            )
        if not (kind.plug_in or kind.from_iterates) and not plan.precondition:
            raise ConfigurationError(
                f'covariance="{kind.name}" needs precondition=True: the plain recursion keeps only the '
                'plug-in estimates of "robust" and, for proxpr, "random-scaling".'
            )

    def _block_size(self, n: int, width: int) -> int:
        return _blocks.block_size(n, self._plan)

    def _init(self, problem: Problem) -> Any:
        kind = _blocks if isinstance(problem.setup.loss, Family) else _samples
        return kind.init(self._plan, problem)

    def _update(self, state: Any, data: Data, problem: Problem) -> Any:
        if isinstance(data, Block):
            return _blocks.update(state, data, self._plan, problem)
        for z in data:
            state = _samples.update(state, z, self._plan, problem)
        return state

    def _fit(self, state: Any, tail: Block | None, problem: Problem) -> Fit:
        if isinstance(state, _samples.State):
            fit = _samples.fit(state, self._plan, problem)
        else:
            fit = _blocks.fit(state, tail, self._plan, problem)
        if self._plan.decay > 0.5:
            return fit
        message = "Intervals need a decay above 1/2; with this one there is only an estimate."
        return Fit(fit.estimate, None, fit.null, fit.scale, findings=(Finding("no-interval", message),))

    def _estimate(self, state: Any, tail: Block | None, problem: Problem) -> Array:
        return _blocks.estimate(state, tail, self._plan, problem)


def _default_decay(plan: Plan) -> float:
    if plan.weighted:
        return 0.95
    return 1.0 if plan.precondition and not plan.averaged else 2 / 3


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
