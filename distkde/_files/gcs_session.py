"""The session of gcsfs, changed to fail as that of s3fs does. Importing this needs gcsfs."""

import inspect
from typing import Any

from gcsfs.core import GCSFileSystem

from distkde._errors import InputError

_OF_FSSPEC = {"use_listings_cache", "listings_expiry_time", "max_paths", "skip_instance_cache"}
_OPTIONS = {*inspect.signature(GCSFileSystem.__init__).parameters, *_OF_FSSPEC, "batch_size"}


class Session(GCSFileSystem):
    def __init__(self, **options: Any) -> None:
        # gcsfs would ignore a mistyped option, and use whatever credentials the machine has.
        if unknown := sorted(options.keys() - _OPTIONS):
            raise InputError(f"Google Cloud Storage does not take these storage_options: {unknown}")
        super().__init__(**options)

    async def _request(self, *arguments: Any, **options: Any) -> Any:
        """Make one attempt. The retries of gcsfs would multiply with our own."""
        try:
            return await inspect.unwrap(GCSFileSystem._request)(self, *arguments, **options)
        except OSError as error:
            if str(error).startswith("Forbidden"):
                raise PermissionError(str(error)) from None
            raise
