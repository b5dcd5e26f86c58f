from __future__ import annotations

from typing import Any

from streaminfer._records import record


@record("monitor-watches", since=2)
class Watches:
    def after(self, *arguments: Any) -> Any:
        return self, []
