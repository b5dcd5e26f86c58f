"""The live page's server, on threads of its own."""

from __future__ import annotations

import ipaddress
import logging
import os
import socket
import threading
from contextlib import AbstractContextManager
from numbers import Integral
from typing import Any, Self

from streaminfer.errors import ConfigurationError
from streaminfer.monitor._groups import Result
from streaminfer.monitor._history import History
from streaminfer.monitor._routes import Routes


class LivePage:
    """A running server, as `serve` returns it. As a context manager it closes on leaving.

    Parameters
    ----------
    port
        The port to listen on; 0 picks a free one.
    host
        The address to listen on. The page has no password, so anyone who can reach it can read it.

    Attributes
    ----------
    url
        The page's address.
    history
        The `History` of what has been published.
    """

    def __init__(self, port: int, host: str = "127.0.0.1") -> None:
        # Imported now, so that the first scrape does not pay for it.
        import prometheus_client  # noqa: F401
        import waitress

        listener = _listen(host, port)
        bound, port = listener.getsockname()[:2]
        address = ipaddress.ip_address(bound)
        if address.is_unspecified:
            bound = "::1" if address.version == 6 else "127.0.0.1"
        self.url = f"http://[{bound}]:{port}" if address.version == 6 else f"http://{bound}:{port}"
        self.history = History()
        self._routes = Routes(self.history, {"localhost", host.lower()} if address.is_loopback else None)
        # A request that waits its turn is no news, and the notice would land in the stream's output.
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)
        self._channels: dict[int, Any] = {}
        self._server = waitress.create_server(
            self._routes,
            map=self._channels,
            sockets=[listener],
            ident="streaminfer",
            channel_timeout=30,
            cleanup_interval=5,
            max_request_body_size=4096,
            # A thread waits for a client with this much unread. One burst of requests must stay below it.
            outbuf_high_watermark=64 << 20,
            asyncore_use_poll=True,
        )
        self._thread = threading.Thread(target=self._server.run, name="streaminfer-page", daemon=True)
        self._closed = False
        self._thread.start()

    def publish(self, snapshot: Result) -> None:
        """Show a snapshot, and add it to `history`. This never waits for a client, and draws nothing.

        Parameters
        ----------
        snapshot
            A snapshot, or a dict of them by group.
        """
        self._routes.publish(snapshot)

    def receiving(self) -> AbstractContextManager[None]:
        """Say that rows have come, so that rare or slow snapshots are not shown as a source gone quiet.

        Returns
        -------
        context manager
            Work on the rows inside it. Without it, the page knows of rows only from `publish`.
        """
        return self._routes.liveness.receiving()

    def close(self) -> None:
        """Stop serving, drop the clients and free the port."""
        from waitress import wasyncore

        if self._closed:
            return
        self._closed = True
        self._server.task_dispatcher.shutdown(timeout=1)
        # The sockets belong to the server's loop, which ends when it has none left.
        self._server.trigger.pull_trigger(lambda: wasyncore.close_all(self._channels))
        self._thread.join(timeout=5)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<LivePage at {self.url}{', closed' if self._closed else ''}>"


def serve(port: int, host: str = "127.0.0.1") -> LivePage:
    """Start a read-only page of the snapshots that you publish, with /snapshot, /metrics and more.

    Parameters
    ----------
    port
        The port to listen on; 0 picks a free one.
    host
        The address to listen on. The page has no password, so anyone who can reach it can read it.

    Returns
    -------
    LivePage
        The running server. Close it, or use it in a `with` statement, to free the port.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.LinearRegression("y ~ x")
    >>> with si.monitor.serve(0) as page:
    ...     model.learn_one({"x": 1.0, "y": 2.0})
    ...     page.publish(model.snapshot())
    ...     page.url.startswith("http://127.0.0.1:")
    True
    """
    return LivePage(port, host)


def _listen(host: str, port: int) -> socket.socket:
    if not isinstance(port, Integral) or not 0 <= port <= 65535:
        raise ConfigurationError(f"The port must be a whole number from 0 to 65535, not {port!r}.")
    if not isinstance(host, str) or not host:
        raise ConfigurationError(f"The host must be a name or an address, such as '127.0.0.1', not {host!r}.")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host.strip("[]"), int(port)), family=family)
    except (OSError, TypeError) as error:
        number = getattr(error, "errno", None)
        reason = os.strerror(number) if number and number > 0 else "no such host"
        raise ConfigurationError(f"Cannot serve on {host}, port {port}: {reason}.") from error
