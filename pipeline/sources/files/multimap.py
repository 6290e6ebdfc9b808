"""Collections that move to a temporary file as they grow, so that memory stays flat."""

import pickle
import sqlite3
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from typing import Any


class MultiMap:
    """Keys with any number of values each, in SQLite's private temporary database."""

    def __init__(self, pairs: Iterable[tuple[str, Any]] = ()) -> None:
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.executescript(
            "PRAGMA journal_mode = OFF; CREATE TABLE pairs (key BLOB, value BLOB);"
        )
        self.extend(pairs)
        self._database.execute("CREATE INDEX keys ON pairs (key)")

    def __del__(self) -> None:
        self._database.close()

    def extend(self, pairs: Iterable[tuple[str, Any]]) -> None:
        rows = ((_encode(key), pickle.dumps(value)) for key, value in pairs)
        self._database.executemany("INSERT INTO pairs VALUES (?, ?)", rows)

    def __getitem__(self, key: str) -> list[Any]:
        query = "SELECT value FROM pairs WHERE key = ? ORDER BY rowid"
        return [pickle.loads(value) for (value,) in self._database.execute(query, [_encode(key)])]

    def sorted(self) -> Iterator[tuple[str, list[Any]]]:
        return self._groups("SELECT key, value FROM pairs ORDER BY key, rowid")

    def in_order(self) -> Iterator[tuple[str, list[Any]]]:
        """Keys as they first appeared."""
        return self._groups(
            "SELECT key, value FROM pairs AS this "
            "ORDER BY (SELECT min(rowid) FROM pairs WHERE key = this.key), rowid"
        )

    def _groups(self, query: str) -> Iterator[tuple[str, list[Any]]]:
        for key, rows in groupby(self._database.execute(query), itemgetter(0)):
            yield key.decode("utf-8", "surrogatepass"), [pickle.loads(value) for _, value in rows]


def _encode(key: str) -> bytes:
    return key.encode("utf-8", "surrogatepass")
