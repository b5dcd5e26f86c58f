"""An immutable set of keys, which is counted exactly only when that matters."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array
from streaminfer._keyed._keys import among, distinct
from streaminfer._records import record


@record("key-set", since=2)
class KeySet:
    parts: tuple[Array, ...] = ()
    """Each is distinct and sorted, but they may overlap."""

    @property
    def most(self) -> int:
        """An upper bound on the number of keys."""
        return sum(map(len, self.parts))

    def add(self, keys: Array, exact_above: int) -> KeySet:
        """With `keys`. Afterwards `most` is exact if it is above `exact_above`."""
        new = distinct(keys)
        if len(self.parts) == 1 and self.most + len(new) > exact_above:
            new = new[~among(new, self.parts[0])]
        if not len(new):
            return self
        both = KeySet((*self.parts, new))
        if both.most > min(exact_above, 3 * len(both.parts[0])) or len(both.parts) > 256:
            return KeySet((distinct(np.concatenate(both.parts)),))
        return both
