"""Files at URLs, through fsspec: read with retries, and never taken for whole when cut short."""

import io
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar
from urllib.parse import quote

from pipeline.core.credentials import without_credentials
from pipeline.core.errors import TesseraError
from pipeline.sources.files.paths import is_url

T = TypeVar("T")

PAUSES = (0.25, 0.5, 1, 2, 4, 8)  # in seconds, between tries that get no further
SILENCE_SECONDS = 60
BLOCK = 2**20
_VERSION_KEYS = ("ETag", "etag", "blob_id", "md5Hash", "Last-Modified", "LastModified", "mtime")
_PACKAGES = {"s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}


def is_remote(name: str) -> bool:
    return re.match(r"\w{2,}://", name) is not None


def filesystem(url: str) -> tuple[Any, str]:
    """fsspec's file system for a URL, and the path in it."""
    import fsspec

    if is_url(url):
        import aiohttp

        timeout = aiohttp.ClientTimeout(sock_connect=SILENCE_SECONDS, sock_read=SILENCE_SECONDS)
        session = {"timeout": timeout, "trust_env": True}
        # A signed URL must be sent as it is written.
        system = fsspec.filesystem("http", encoded=True, client_kwargs=session)
        return system, quote(url, safe="%/:=&?~#+!$,;'@()*[]")
    protocol = url.partition(":")[0]
    try:
        system, path = fsspec.core.url_to_fs(url)
    except ImportError:
        package = _PACKAGES.get(protocol, f"fsspec[{protocol}]")
        raise TesseraError(
            f"{protocol}:// needs another package. Run `pip install {package}`."
        ) from None
    except ValueError:
        raise TesseraError(
            f"{without_credentials(url)}: fsspec cannot read this. Check the URL, or download it."
        ) from None
    return system, path


def with_retries(url: str, attempt: Callable[[], T]) -> T:
    """Raises FileNotFoundError only if the server says that there is no such file."""
    pauses = iter(PAUSES)
    while True:
        try:
            return attempt()
        except TesseraError:
            raise
        except Exception as error:  # each file system's client has exceptions of its own
            # fsspec reports any failure to reach an HTTP server as a missing file.
            cause = (error.__cause__ or error) if is_url(url) else error
            status = getattr(cause, "status", None)
            if status in (404, 410) or isinstance(cause, FileNotFoundError):
                raise FileNotFoundError(2, "no such file", without_credentials(url)) from None
            refused = status in (400, 401, 403) or isinstance(cause, PermissionError)
            if refused or (pause := next(pauses, None)) is None:
                reason = f"status {status}" if status else str(cause) or type(cause).__name__
                advice = "Check the credentials." if refused else "Run the command again."
                message = f"{url} could not be read to its end ({reason} ). {advice}"
                raise TesseraError(without_credentials(message).replace(" ).", ").")) from None
            time.sleep(pause)


@dataclass(frozen=True)
class RemoteFile:
    url: str = field(repr=False)
    size: int | None = None
    version: str = ""

    @classmethod
    def described(cls, url: str, about: dict[str, Any]) -> "RemoteFile":
        version = next((str(about[key]) for key in _VERSION_KEYS if about.get(key)), "")
        return cls(url, about.get("size"), version)

    def __str__(self) -> str:
        return str(without_credentials(self.url))

    @property
    def name(self) -> str:
        return str(self).rpartition("/")[2]

    @property
    def stamp(self) -> str:
        return f"{self}#{self.size} {self.version}".rstrip("/")

    def open(self, mode: Literal["rb"] = "rb") -> io.BufferedReader:
        return io.BufferedReader(_Download(self), BLOCK)


def look_up(url: str) -> dict[str, Any] | None:
    """What the server says of a file or folder, if there is one."""
    system, path = filesystem(url)
    try:
        return with_retries(url, lambda: dict(system.info(path)))
    except FileNotFoundError:
        return None


class _Download(io.RawIOBase):
    """After a lost connection, it goes on from the byte that it had reached."""

    def __init__(self, file: RemoteFile) -> None:
        self._file, self._size, self._position = file, file.size, 0
        self._stream: Any = None
        self._tag: str | None = None
        self._last_end: int | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = with_retries(self._file.url, lambda: self._read(len(buffer)))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        self._disconnect()
        super().close()

    def _read(self, count: int) -> bytes:
        if self._position == self._size:
            return b""
        try:
            self._stream = self._stream or self._connect()
            data: bytes = self._stream.read(count)
            # Where no size is known, the end is where two connections have ended.
            if not data and (self._size is not None or self._last_end != self._position):
                self._last_end = self._position
                raise ConnectionError(f"it ended after {self._position:,} bytes")
        except Exception:
            self._disconnect()
            raise
        return data

    def _connect(self) -> Any:
        system, path = filesystem(self._file.url)
        if not is_url(self._file.url):
            stream = system.open(path, "rb")
            stream.seek(self._position)
            return stream
        start = max(0, self._position - 1)  # a range that starts at the end would be refused
        headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={start}-"} if start else {})
        # Any `size` spares a request for it, and a stream makes no use of it.
        self._stream = stream = system.open(path, "rb", block_size=0, size=1, headers=headers)
        response = stream.r
        self._tag = self._tag or response.headers.get("ETag")
        if response.headers.get("ETag", self._tag) != self._tag:
            raise TesseraError(f"{self._file} changed while it was read. Run the command again.")
        if response.status == 200 and "Content-Encoding" not in response.headers:
            self._size = self._size or response.content_length
        unwanted = self._position - (start if response.status == 206 else 0)
        while unwanted:
            if not (skipped := len(stream.read(min(unwanted, BLOCK)))):
                raise ConnectionError(f"it ended before byte {self._position:,}")
            unwanted -= skipped
        return stream

    def _disconnect(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            stream.close()
