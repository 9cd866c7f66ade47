"""Libraries that only an extra installs."""

import importlib
from typing import Any

from distkde._errors import InputError

_EXTRAS = {
    **dict.fromkeys(("ijson", "shapely", "pyogrio", "netCDF4"), "geo"),
    **dict.fromkeys(("pye57", "pypcd4"), "scans"),
    **dict.fromkeys(("openpyxl", "h5py"), "tables"),
}


class MissingExtraError(InputError, ImportError):
    pass


def require(library: str, purpose: str) -> Any:
    try:
        return importlib.import_module(library)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {library}: install distkde[{_EXTRAS[library]}] ({error})"
        ) from None
