"""How often a source is read: a given number of times, or until the fit is close to the batch fit."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Literal, TypeAlias

from streaminfer._model import Model, Result, core_of, keep_drift
from streaminfer.errors import ConfigurationError
from streaminfer.inference._snapshot import largest_batch_gap

Passes: TypeAlias = int | Literal["auto"]

MOST_PASSES = 10
# In standard errors. It is below the limit of the warning, so that a fit ends well clear of that.
_CLOSE = 0.1


def check_passes(passes: object) -> int:
    """The passes that must be made. `"auto"` makes more only where the source and the model allow them."""
    if isinstance(passes, str) and passes == "auto":
        return 1
    if not isinstance(passes, numbers.Integral) or passes < 1:
        raise ConfigurationError(f"passes must be a whole number, at least 1, or 'auto', not {passes!r}.")
    return int(passes)


def further_passes(
    passes: Passes, made: int, model: Model, look: Callable[[], Result], notify: Callable[[str], object]
) -> Iterator[int]:
    """The number of each pass to make after `made`. The caller makes one before it asks for the next.

    `look` gives the model's result as it stands.
    """
    if passes != "auto":
        yield from range(made + 1, passes + 1)
        return
    if core_of(model).why_not_mergeable():
        return
    while (gap := _largest_gap(result := look())) > _CLOSE:
        size = f"{gap:.2g} standard errors" if gap < 10 else "many standard errors"
        if made >= MOST_PASSES:
            notify(f"Stopped at the limit of {MOST_PASSES} passes, perhaps still {size} from the batch fit.")
            return
        keep_drift(model, result)
        made += 1
        notify(
            f"The fit may be {size} from the batch fit: reading the rows again "
            f"(pass {made} of at most {MOST_PASSES})."
        )
        yield made


def abandoned(number: int, error: Exception) -> str:
    """The notice for a pass that nobody asked for and that failed, as when a file has grown meanwhile."""
    return f"Pass {number} was given up, and the result is that of pass {number - 1}. {error}"


def _largest_gap(result: Result) -> float:
    snapshots = result.values() if isinstance(result, Mapping) else [result]
    return max(map(largest_batch_gap, snapshots), default=0.0)
