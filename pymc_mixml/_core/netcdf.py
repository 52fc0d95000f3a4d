"""Names that both of netCDF's engines can store, for variables that are named after columns.

A name starts with a letter, a digit, an underscore or a character beyond ASCII. It has no control
character and no space at its end, is in Unicode's form NFC, and has at most 256 bytes.
"""

import re
import unicodedata
import zlib
from collections.abc import Container

import xarray as xr

# This leaves room for what PyMC appends, such as "_simplex__".
_MOST_BYTES = 240
_FORBIDDEN = re.compile(r"^[^\w\x80-\U0010ffff]|[\x00-\x1f\x7f ]+\Z|[\x00-\x1f\x7f]")


def legal_name(name: str) -> str:
    """The name itself, if it is legal."""
    name = _FORBIDDEN.sub("_", unicodedata.normalize("NFC", name))
    if len(encoded := name.encode()) <= _MOST_BYTES:
        return name
    # The checksum keeps apart names that differ only in what is cut off.
    return f"{encoded[: _MOST_BYTES - 9].decode(errors='ignore')}_{zlib.crc32(encoded):08x}"


def with_legal_names(draws: xr.Dataset, wanted: Container[str] | None = None) -> xr.Dataset:
    """Draws that an earlier release saved through h5netcdf, under the names that they now have.

    With ``wanted``, a name changes only to one of those.
    """
    new = {old: legal_name(str(old)) for old in draws.variables}
    changes = {
        old: name
        for old, name in new.items()
        if name not in draws.variables and (wanted is None or name in wanted)
    }
    return draws.rename(changes) if changes else draws
