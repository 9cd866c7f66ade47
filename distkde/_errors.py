"""What distkde raises and warns."""


class InputError(ValueError):
    """The points, the settings or the store cannot be used. The message says what to change."""


class DamagedStoreError(InputError):
    """Something in a store is missing or fails its checksum."""


class DegreesError(InputError):
    """Longitude and latitude were about to be taken for lengths."""


class IdenticalPointsError(InputError):
    """No smoothing can be chosen from one place."""


class StorageError(OSError):
    """A disk or S3 kept failing. The input may be sound, and finished work is kept."""


class DistKDEWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""
