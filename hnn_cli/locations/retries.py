"""When a request that failed is made again, and what is said when it fails for good."""

import re
from collections.abc import Callable
from time import monotonic, sleep
from typing import TypeVar

from hnn_cli.errors import HnnError, InputError
from hnn_cli.locations.vsi import timeout

T = TypeVar("T")

MOST_TRIES = 5
_PASSING_STATUSES = (408, 425, 429, 500, 502, 503, 504)
_REFUSALS = (401, 403, 407, 409)
_SIGNING = (
    "Some catalogs, such as Planetary Computer, need their URLs signed, and signatures expire. For a public "
    "S3 bucket set AWS_NO_SIGN_REQUEST=YES; for one that charges its readers, give AWS keys and set "
    "AWS_REQUEST_PAYER=requester."
)


class NotFoundError(InputError):
    """The server answered, and has no such file."""


class RequestError(Exception):
    """One try failed. Without a status, it failed on the way or its reply was not whole."""

    def __init__(
        self, cause: str, status: int | None = None, pause: float = 0.0, place: object = None
    ) -> None:
        """`pause` is the number of seconds for which the server asks to be left alone."""
        super().__init__(" ".join(cause.split())[:160].rstrip("."))
        self.status, self.pause, self.place = status, pause, place


def retried(request: Callable[[], T], place: object) -> T:
    """The pauses double, and no try begins later than three timeouts after the first failure."""
    deadline, tries = None, 0
    while True:
        try:
            return request()
        except RequestError as error:
            tries, now = tries + 1, monotonic()
            deadline = deadline or now + 3 * timeout()
            pause = max(error.pause, timeout() / 80 * 2**tries)
            if error.status not in (None, *_PASSING_STATUSES):
                raise _refusal(error, error.place or place) from None
            if tries == MOST_TRIES or now + pause > deadline:
                raise _giving_up(error, error.place or place, tries) from None
            sleep(pause)


def status_in(message: str) -> int | None:
    """In an error of GDAL, which gives S3's reasons in words."""
    if code := re.search(r"HTTP (?:response|error) code\s*: *([45]\d\d)", message):
        return int(code[1])
    if re.search(r"(?i)key does not exist|NoSuchKey|bucket does not exist", message):
        return 404
    return 403 if re.search(r"(?i)access denied|credentials|AWS_SECRET|signature|expired", message) else None


def _refusal(error: RequestError, place: object) -> InputError:
    if error.status in _REFUSALS:
        return InputError(f"Access to {place} was refused (HTTP {error.status}). {_SIGNING}")
    if error.status in (404, 410):
        return NotFoundError(
            f"The server has nothing at {place} (HTTP {error.status}). "
            "Check the URL, and whether it must be signed."
        )
    return InputError(f"The server refused the request for {place} ({error}). Check the URL and the flags.")


def _giving_up(error: RequestError, place: object, tries: int) -> HnnError:
    cause = "HTTP 429, too many requests" if error.status == 429 else error
    return HnnError(
        f"Cannot read {place} after {tries} {'try' if tries == 1 else 'tries'} ({cause}). Try again later; "
        f"for a slow server set HNN_TIMEOUT above {timeout():g} seconds."
    )
