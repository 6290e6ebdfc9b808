"""Keep the passwords and tokens in URLs out of everything that is printed or recorded."""

import re
from collections.abc import Mapping
from typing import Any

# A cloud's secret key may hold slashes; a port followed by a path is no password.
_USER = re.compile(r"(?<=://)(?:[^/\s]*@|[^/\s:@]+:(?!\d+/)[^\s@]*@)")
_QUERY = re.compile(
    r"""(\b\w+://[^\s?"']*)\?(?:[^\s"']*=[^\s"']*?|[\w%~-]{8,}?)(?=[,.:)\]}]*(?:[\s"']|$))"""
)


def without_credentials(value: Any) -> Any:
    """Text, or nested lists and mappings of it, with no `user:password@` or `?query` in a URL."""
    if isinstance(value, str):
        return _QUERY.sub(r"\1", _USER.sub("", value)) if "://" in value else value
    if isinstance(value, Mapping):
        return {without_credentials(key): without_credentials(v) for key, v in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(without_credentials, value))
    return value


def with_credentials_of(given: str, url: str) -> str:
    """`url`, with the user and the query that `given` has."""
    user, query = _USER.search(given), given.partition("?")[2]
    url = url.replace("://", f"://{user[0]}", 1) if user else url
    return f"{url}?{query}" if query else url
