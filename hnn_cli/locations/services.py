"""What the servers of the public catalogs need, and what to tell a user whom one of them refuses."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote, urlsplit

from hnn_cli.errors import InputError

Setting = Callable[[str], str | None]
"""Returns the user's own value of one of GDAL's options, or None."""

_AZURE = ".blob.core.windows.net"
_PLANETARY_ACCOUNTS = re.compile(
    r"sentinel2l2a01|sentinel1euwestrtc|astersa"
    r"|(landsat|hls2|modis|sentinel[135]|naip|goes|daymet|nasadem|elevation|cpdata|ai4edata)euwest"
)
_PUBLIC_BUCKETS = {
    r"dea-public-data(-dev)?": "s3.ap-southeast-2.amazonaws.com",
    r"deafrica-(sentinel-[12](-l2a-c1)?|landsat|services|input-datasets)": "s3.af-south-1.amazonaws.com",
}
_PAID_BUCKETS = ("usgs-landsat", "sentinel-s2-l1c", "sentinel-s2-l2a")
_COPERNICUS_BUCKET, _COPERNICUS_ENDPOINT = "eodata", "eodata.dataspace.copernicus.eu"
_KEY_SOURCES = (
    "AWS_SECRET_ACCESS_KEY",
    "AWS_PROFILE",
    "AWS_DEFAULT_PROFILE",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "CPL_AWS_AUTODETECT_EC2",
)
_KEY_FILES = {"CPL_AWS_CREDENTIALS_FILE": "~/.aws/credentials", "AWS_CONFIG_FILE": "~/.aws/config"}
_KEY_ENTRIES = re.compile(rb"(?m)^\s*(aws_secret_access_key|role_arn|sso_\w+|credential_process)\s*=")
_EC2_SIGNS = {"/sys/hypervisor/uuid": b"ec2", "/sys/devices/virtual/dmi/id/sys_vendor": b"amazon ec2"}
_SET_KEYS = "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
_COPERNICUS_ADVICE = f"Make S3 keys in your Copernicus Data Space account, and {_SET_KEYS} to them."


def planetary_name(address: str) -> str | None:
    """Returns the name under which GDAL signs a URL of Planetary Computer, or None for any other URL."""
    parts = urlsplit(address)
    account = (parts.hostname or "").removesuffix(_AZURE)
    is_planetary = account != parts.hostname and _PLANETARY_ACCOUNTS.fullmatch(account)
    if not is_planetary or parts.scheme == "s3" or parts.query or "VSICURL_PC_URL_SIGNING" in os.environ:
        return None
    # One token serves a whole container. Without this GDAL asks for each file, and meets the rate limit.
    container = quote(parts.path.lstrip("/").partition("/")[0], safe="")
    shared = "" if "VSICURL_PC_SAS_SIGN_HREF_URL" in os.environ else f"&pc_collection={account}/{container}"
    return f"/vsicurl?pc_url_signing=yes{shared}&url={quote(address, safe=':/')}"


def bucket_options(bucket: str, own: Setting) -> dict[str, str]:
    """Returns the options that GDAL needs for an S3 bucket, less those that the user has set."""
    options, has_keys = {}, _has_keys(own)
    has_endpoint = own("AWS_S3_ENDPOINT") or own("AWS_ENDPOINT_URL")
    public = next((host for names, host in _PUBLIC_BUCKETS.items() if re.fullmatch(names, bucket)), None)
    if bucket == _COPERNICUS_BUCKET:
        if not (has_keys or has_endpoint):
            raise InputError(f"The bucket s3://{bucket} needs keys. {_COPERNICUS_ADVICE}")
        options["AWS_VIRTUAL_HOSTING"] = "FALSE"
        options |= {} if has_endpoint else {"AWS_S3_ENDPOINT": _COPERNICUS_ENDPOINT}
    elif public and not has_endpoint:
        options |= {"AWS_S3_ENDPOINT": public, "AWS_NO_SIGN_REQUEST": "YES"}
    if not has_keys:  # GDAL would wait for the metadata service of a cloud, and then give up.
        options["AWS_NO_SIGN_REQUEST"] = "YES"
    return {key: value for key, value in options.items() if own(key) is None}


def advice(address: str) -> str:
    """Says what may open a URL to which its server refuses access."""
    try:
        parts = urlsplit(address)
        host = parts.hostname or ""
    except ValueError:
        return "Check its URL."
    paid = f"{_SET_KEYS}, and AWS_REQUEST_PAYER=requester to accept the charge"
    if parts.scheme == "s3":
        if host == _COPERNICUS_BUCKET:
            return _COPERNICUS_ADVICE
        if host in _PAID_BUCKETS:
            return f"The bucket charges its readers: {paid}."
        return (
            f"Check the path. For a private bucket {_SET_KEYS}, for a public one AWS_NO_SIGN_REQUEST=YES, "
            "and for one that charges its readers also AWS_REQUEST_PAYER=requester."
        )
    if host == "landsatlook.usgs.gov":
        return f"USGS's links lead to a login. To read the items' copies on S3, {paid}."
    if host.endswith((".earthdatacloud.nasa.gov", ".earthdata.nasa.gov", ".cr.usgs.gov")):
        return (
            "Put your Earthdata login into ~/.netrc: machine urs.earthdata.nasa.gov login NAME password WORD."
        )
    if host.endswith(_AZURE):
        if _PLANETARY_ACCOUNTS.fullmatch(host.removesuffix(_AZURE)):
            return (
                "Planetary Computer's signatures expire. Give unsigned URLs, which hnn signs unless "
                "VSICURL_PC_URL_SIGNING=NO, or try again later."
            )
        return "Give a URL with a valid SAS token, or for Planetary Computer set VSICURL_PC_URL_SIGNING=YES."
    return "If the URL is signed or has a token, that may have expired. A login goes into ~/.netrc."


def _has_keys(own: Setting) -> bool:
    """Tells whether GDAL can find AWS keys: in the settings, in AWS's files, or as a machine of EC2."""
    files = (own(option) or usual for option, usual in _KEY_FILES.items())
    if any(map(own, _KEY_SOURCES)) or any(_KEY_ENTRIES.search(_contents(file)) for file in files):
        return True
    may_ask = (own("AWS_EC2_METADATA_DISABLED") or "").lower() != "true"
    return may_ask and any(_contents(file).lower().startswith(sign) for file, sign in _EC2_SIGNS.items())


def _contents(file: str) -> bytes:
    with suppress(OSError, RuntimeError):
        return Path(file).expanduser().read_bytes()
    return b""
