"""Gathers the STAC items that a file, a static catalog or a search of a STAC API stands for."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit
from urllib.request import url2pathname

import shapely

from hnn_cli.errors import HnnError, InputError
from hnn_cli.formats.reading import check_file
from hnn_cli.inputs.files import CATALOG_SUFFIXES
from hnn_cli.locations import Location, VirtualFile, read_small
from hnn_cli.locations.transport import RequestError, retried, timeout
from hnn_cli.locations.urls import Url, is_url
from hnn_cli.messages import advance, listing, warn
from hnn_cli.options.values import Box, Period

MOST_ITEMS = 2000
MOST_BYTES = 64 << 20
PAGE_ITEMS = 100
_DEEPEST = 20
_MOST_EMPTY_PAGES = 30
"""A server that filters each page may send empty ones. Others link on from the last one without end."""
_FEWER_ITEMS = 4
"""A server may fail on a large page, so the search is tried again with so many times fewer."""

Document = dict[str, Any]
Found = tuple[Document, Location]
"""An item, and the document from which its relative links count."""


def find_items(
    location: Location, collection: str | None, box: Box | None, period: Period | None
) -> list[Found]:
    """Returns the items of a document, or of an API's search. Commas separate several collections."""
    if collection and isinstance(location, Url) and is_api(location, collection):
        names = [name.strip() for name in collection.split(",")]
        return [(item, location) for item in _Api(location).search(names, box, period)]
    found: list[Found] = []
    for pair in _items_under(location, set()):
        found.append(pair)
        _check_count(len(found), location)
    return found


def is_api(location: Location, collection: str | None) -> bool:
    """Says whether a STAC input is searched, and not read as a document."""
    return (
        bool(collection)
        and isinstance(location, Url)
        and location.path.suffix.lower() not in CATALOG_SUFFIXES
    )


def resolve(href: str, origin: Location) -> Location:
    """Returns what a link in the document `origin` points to. Only a local document may name a local file."""
    if isinstance(origin, VirtualFile):
        return origin.beside(href)
    if href.lower().startswith("file:"):
        return Path(url2pathname(urlsplit(href).path))
    return Url.of(href) if is_url(href) else origin.parent / href


def _links(document: Document, relation: str) -> list[Document]:
    found = document.get("links") or []
    if not _are_objects(found):
        raise InputError("The catalog is malformed: its links are not a list of objects. Tell its provider.")
    found = [link for link in found if link.get("rel") == relation]
    if not all(isinstance(link.get("href"), str) for link in found):
        raise InputError(f"The catalog is malformed: a {relation} link has no href. Tell its provider.")
    return found


def _are_objects(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(each, dict) for each in value)


def _stated_count(page: Document) -> int:
    """Returns how many items the whole search has, or 0 if the page does not say."""
    context = page.get("context")
    count = page.get("numberMatched", context.get("matched") if isinstance(context, dict) else 0)
    return count if isinstance(count, int) else 0


def _check_count(count: int, place: Location) -> None:
    if count > MOST_ITEMS:
        raise InputError(
            f"{place} gives more than the limit of {MOST_ITEMS:,} items. "
            "Narrow the search with --period and with --bbox or --aoi, or split the file."
        )


def _items_under(location: Location, seen: set[str], depth: int = 0) -> Iterator[Found]:
    if (address := location.address if isinstance(location, Url) else str(location)) in seen:
        return
    seen.add(address)
    document = _read(location)
    if depth == 0 and isinstance(location, Url) and re.search(r'"href": "(?!\w+://)', json.dumps(document)):
        location = _Api(location).redirected()
    kind, below = document.get("type"), [*_links(document, "item"), *_links(document, "child")]
    if kind == "Feature":
        yield document, location
    elif kind == "FeatureCollection":
        yield from ((item, location) for item in _features(document, location))
    elif _links(document, "search") or (_links(document, "items") and not below):
        raise InputError(f"{location} belongs to a STAC API. Give the API's root URL, and --collection NAME.")
    elif kind in ("Catalog", "Collection") or below:
        _check_count(max(len(seen) // 2, len(below), depth * MOST_ITEMS // _DEEPEST), location)
        for link in below:
            yield from _items_under(resolve(link["href"], location), seen, depth + 1)
    else:
        raise InputError(f"{location} is JSON, but not STAC. Give an item collection, an item or a catalog.")


def _features(page: Document, location: Location) -> list[Document]:
    if not _are_objects(page.get("features")):
        raise InputError(f"{location} is malformed: its features are not a list of items. Save it again.")
    if _links(page, "next") and isinstance(location, Url):
        return _Api(location).all_pages({"href": location.address})
    if _links(page, "next") and len(page["features"]) != _stated_count(page):
        raise InputError(
            f"{location} is only the first page of a search. Give the API with --collection, save all pages, "
            'or delete its "next" link to use it as it is.'
        )
    return page["features"]


def _read(location: Location) -> Document:
    def parse(data: bytes) -> Document:
        try:
            lines = data.splitlines() if str(location).lower().endswith(".ndjson") else None
            found = [json.loads(line) for line in lines if line.strip()] if lines else json.loads(data)
        except (RecursionError, ValueError) as error:
            raise InputError(f"{location} is not valid JSON ({error}). Save or download it again.") from error
        return found if isinstance(found, dict) else {"type": "FeatureCollection", "features": found}

    if isinstance(location, Path):
        check_file(location)
    return read_small(location, MOST_BYTES, parse)


class _Api:
    """A client of the STAC API's Item Search. It checks every reply, and follows links only to URLs."""

    def __init__(self, root: Url) -> None:
        import requests

        self._root, self._session, self._status = root, requests.Session(), 0

    def search(self, collections: list[str], box: Box | None, period: Period | None) -> list[Document]:
        """Returns all items of the collections in a box and a period."""
        landing = self._fetch({"href": self._root.address})
        offers = {
            str(link.get("method", "GET")).upper(): link["href"] for link in _links(landing, "search")[::-1]
        }
        if not offers.keys() & {"GET", "POST"}:
            raise InputError(
                f"{self._root} offers no search, so it is not the root of a STAC API. Give the API's "
                "root URL."
            )
        query: Document = {"collections": collections}
        if period:
            last = f"{period.last}T23:59:59.999Z" if period.last else ".."
            query["datetime"] = f"{period.first}T00:00:00Z/{last}" if period.first else f"../{last}"
        if box and box.west < box.east:
            query["bbox"] = list(box)
        elif box:  # Not every server takes a box across the antimeridian.
            halves = shapely.box([box.west, -180], box.south, [180, box.east], box.north)
            query["intersects"] = json.loads(shapely.to_geojson(shapely.multipolygons(halves)))
        try:
            items = self._in_pages_that_fit(offers, query)
        except InputError:
            self._check_collections(landing, collections)
            raise
        if not set(collections) <= {str(item.get("collection")) for item in items}:
            self._check_collections(landing, collections)
        return items

    def redirected(self) -> Url:
        """Returns where the URL leads, from where relative links count. A signed copy elsewhere does not."""
        if not self._root.address.startswith("s3:"):
            with (
                suppress(OSError, InputError),
                self._session.get(self._root.address, timeout=timeout(), stream=True) as reply,
            ):
                if reply.history and urlsplit(reply.url).query in ("", urlsplit(self._root.address).query):
                    return self._with_token(self._root.beside(reply.url))
        return self._root

    def _in_pages_that_fit(self, offers: dict[str, str], query: Document) -> list[Document]:
        query = {"limit": PAGE_ITEMS, **query}
        first: Document = {"href": offers.get("POST"), "method": "POST", "body": query}
        if "POST" not in offers:
            first = {
                "href": offers["GET"],
                "query": {key: _as_parameter(value) for key, value in query.items()},
            }
        try:
            return self.all_pages(first)
        except HnnError:
            if self._status not in (413, 500, 502, 504) or query["limit"] < _FEWER_ITEMS**2:
                raise
        return self._in_pages_that_fit(offers, query | {"limit": query["limit"] // _FEWER_ITEMS})

    def all_pages(self, link: Document) -> list[Document]:
        """Returns the items of the page that a link leads to, and of all that follow it."""
        items: dict[str, Document] = {}
        matched, empty_pages, first = 0, 0, link
        while True:
            page, before = self._fetch(link), len(items)
            if not _are_objects(page.get("features")):
                raise HnnError(
                    f"A reply of {self._root} is not a page of STAC items. Check the URL, or try again."
                )
            items |= {_identity(item): item for item in page["features"]}
            if page["features"] and len(items) == before:
                raise HnnError(
                    f"The pages of {self._root} go round in a circle. Try again, or narrow the search."
                )
            matched, empty_pages = matched or _stated_count(page), 0 if page["features"] else empty_pages + 1
            _check_count(max(len(items), matched), self._root)
            advance("Searching", len(items) / max(len(items), matched, 1))
            if not (following := _links(page, "next")) or (empty_pages and 0 < matched <= len(items)):
                break
            if empty_pages == _MOST_EMPTY_PAGES:
                warn(
                    f"{self._root} sent {empty_pages} empty pages in a row, so the search is taken to "
                    "have ended."
                )
                break
            link = {
                key: following[0][key] for key in ("href", "method", "headers", "body") if key in following[0]
            }
            if following[0].get("merge") and isinstance(link.get("body"), dict):
                link["body"] = first.get("body", {}) | link["body"]
        if len(items) < matched:
            raise HnnError(
                f"{self._root} matched {matched} items but delivered {len(items)}. "
                "Try again, or narrow the search with --period."
            )
        return list(items.values())

    def _check_collections(self, landing: Document, names: list[str]) -> None:
        """Explains a failure by a collection that the server lacks, if it lists all that it has."""
        unknown: list[str] = []
        with suppress(HnnError, IndexError, KeyError, TypeError):
            reply = self._fetch({"href": _links(landing, "data")[0]["href"]})
            known = [str(collection["id"]) for collection in reply["collections"]]
            unknown = [] if _links(reply, "next") else [name for name in names if name not in known]
        if unknown:
            raise InputError(
                f"{self._root} has no collection {unknown[0]}. Give --collection one of: "
                f"{listing(known, 12)}."
            ) from None

    def _fetch(self, link: Document) -> Document:
        url = self._with_token(self._root.beside(link["href"]))
        return retried(lambda: self._request(url, link), url)

    def _with_token(self, url: Url) -> Url:
        """Adds the query of the API's URL, which may be a token, to URLs of its own server and no other."""
        own, parts = urlsplit(self._root.address), urlsplit(url.address)
        if (parts.scheme, parts.hostname, parts.port) != (own.scheme, own.hostname, own.port):
            return url
        given = dict(parse_qsl(parts.query, keep_blank_values=True))
        lacking = [pair for pair in own.query.split("&") if pair.partition("=")[0] not in given]
        query = "&".join(filter(None, (parts.query, *lacking)))
        return Url.of(parts._replace(netloc=own.netloc, query=query).geturl())

    def _request(self, url: Url, link: Document) -> Document:
        """Tries once. Failures are in words of our own, since the library's and the server's quote tokens."""
        method, body = "POST" if str(link.get("method")).upper() == "POST" else "GET", bytearray()
        sent: Document = {
            "params": link.get("query"),
            "headers": link.get("headers"),
            "json": link.get("body"),
        }
        try:
            with self._session.request(method, url.address, timeout=timeout(), stream=True, **sent) as reply:
                self._status = reply.status_code
                if reply.status_code != 200:
                    wait = reply.headers.get("Retry-After", "")
                    pause = float(wait) if wait.isdecimal() else 0.0
                    raise RequestError(f"HTTP {reply.status_code}", reply.status_code, pause)
                for piece in reply.iter_content(1 << 20):
                    if len(body := body + piece) > MOST_BYTES:
                        raise InputError(
                            f"A reply of {self._root} is larger than the limit of {MOST_BYTES >> 20} MB."
                        )
        except OSError as error:
            cause = (
                "it timed out"
                if "timed out" in str(error)
                else f"the connection failed: {type(error).__name__}"
            )
            raise RequestError(cause) from None
        with suppress(RecursionError, ValueError):
            if isinstance(document := json.loads(body), dict):
                return document
        raise RequestError("its reply is not a JSON object")


def _identity(item: Document) -> str:
    properties = item.get("properties")
    time = properties.get("datetime") if isinstance(properties, dict) else None
    return f"{item.get('collection')}/{item.get('id')}/{time}"


def _as_parameter(value: Any) -> str:
    """Spells a member of a search for GET."""
    if isinstance(value, list):
        return ",".join(map(str, value))
    return json.dumps(value) if isinstance(value, dict) else str(value)
