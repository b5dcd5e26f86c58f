"""What proxRM and proxPR share: their settings, and the checks on them."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Real
from typing import ClassVar

import numpy as np

from streaminfer.covariance._random_scaling import RandomScaling
from streaminfer.covariance._robust import Robust
from streaminfer.errors import ConfigurationError
from streaminfer.methods._base import Method, Setup
from streaminfer.methods._proximal._rows import ImplicitOnRows
from streaminfer.methods._proximal._samples import ImplicitOnSamples
from streaminfer.methods._proximal._settings import Recursion, Settings


class ImplicitMethod(Method):
    _recursion: ClassVar[Recursion]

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
        settings = Settings(
            self._recursion, float(step), 1.0, bool(precondition), rows, bool(finite_step_correction)
        )
        self._settings = replace(settings, decay=float(decay or _default_decay(settings)))
        if precondition and not settings.averaged and self._settings.decay == 1 and step <= 0.5:
            raise ConfigurationError(
                "With decay=1, step must exceed 1/2, or the iterate forgets its start too slowly."
            )

    def _check(self, setup: Setup) -> None:
        settings, kind = self._settings, setup.covariance
        if setup.constrained:
            raise ConfigurationError(
                f'{self.name} has no theory under constraints: use the default method, "prox-newton".'
            )
        if setup.half_life is not None:
            raise ConfigurationError(
                f"{self.name} needs steps that shrink for ever, so it cannot forget: for half_life use the "
                'default method, "prox-newton".'
            )
        if kind.clustered and not (settings.averaged and settings.precondition):
            raise ConfigurationError(
                "Clusters need averaged iterates with precondition=True: use proxpr or the default."
            )
        if (kind.from_iterates or kind.allows_dependence) and not settings.averaged:
            raise ConfigurationError(
                f'covariance="{kind.name}" holds for averaged iterates, not for the last: '
                'use method="proxpr".'
            )
        if not (kind.plug_in or kind.from_iterates) and not settings.precondition:
            raise ConfigurationError(
                f'covariance="{kind.name}" needs precondition=True: the plain recursion keeps only the '
                f'plug-in estimates of "{Robust.name}" and, for proxpr, "{RandomScaling.name}".'
            )

    def _on_rows(self, setup: Setup) -> ImplicitOnRows:
        return ImplicitOnRows(self._settings)

    def _on_samples(self, setup: Setup) -> ImplicitOnSamples:
        return ImplicitOnSamples(self._settings)


def _default_decay(settings: Settings) -> float:
    if settings.weighted:
        return 0.95
    return 1.0 if settings.precondition and not settings.averaged else 2 / 3


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
