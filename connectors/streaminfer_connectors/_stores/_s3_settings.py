"""Addresses, endpoints and regions of S3. Credentials are left to the libraries, and kept out of messages."""

from __future__ import annotations

import os
import re

from .._base import SourceError

SCHEME = "s3://"
_SECRETS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
_SHORTEST_SECRET = 6
"""Masking a shorter value would garble ordinary words, and so give it away."""
_CREDENTIALS = "Put credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"


def is_s3(path: str) -> bool:
    return path.startswith(SCHEME)


def checked_address(address: str) -> str:
    """`address` under the scheme `s3://`. One that may hold a secret is refused without being shown."""
    rest = address.partition("://")[2]
    if not re.fullmatch(r"[\w.-]+", rest.partition("/")[0]) or re.search(r"\?[\w-]{2,}=", rest):
        raise SourceError(
            f"An S3 address is s3://BUCKET/KEY, with no password or settings in it. {_CREDENTIALS}, and "
            "name another server with --s3-endpoint."
        )
    return SCHEME + rest


def endpoint(given: str | None) -> str | None:
    """The server's address, or None for Amazon's. pyarrow's constructor does not read these variables."""
    url = given or os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    if url and not re.fullmatch(r"https?://([\w.-]+|\[[0-9a-fA-F:]+\])(:[0-9]{1,5})?/?", url):
        raise SourceError(
            f"{'--s3-endpoint' if given else 'AWS_ENDPOINT_URL'} must be http://HOST:PORT or "
            f"https://HOST:PORT, and no more. {_CREDENTIALS}."
        )
    return url.rstrip("/") if url else None


def named_region() -> str | None:
    return os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")


def detail(error: BaseException) -> str:
    """A library's message, on one short line. Keys and tokens, which servers repeat, are masked."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", getattr(error, "strerror", None) or str(error))
    for name in _SECRETS:
        if len(secret := os.environ.get(name, "")) >= _SHORTEST_SECRET:
            text = text.replace(secret, "***")
    # Credentials from a file or a role are not known here, but come back in the body of an XML reply.
    text = re.sub(r"(?s)(?:<\?xml.*?)?<Error>.*?<Code>(\w+)</Code>.*", r"\1", text)
    return " ".join(text.split())[:400].rstrip(".")
