"""What distkde raises and warns."""


class InputError(ValueError):
    """The points, the settings or the store cannot be used. The message says what to change."""


class DamagedStoreError(InputError):
    """Something in a store is missing or fails its checksum."""


class NoPointsError(InputError):
    """A file is sound, but holds something other than points, such as notes or polygons."""


class EmptyInputError(NoPointsError):
    """A file of points has no rows. Among other inputs that is no fault."""


class NoWeightError(InputError):
    """All the weights are zero."""


class IdenticalPointsError(InputError):
    """No smoothing can be chosen from one place."""


class StorageError(OSError):
    """A disk or S3 kept failing. The input may be sound, and finished work is kept."""


class LockLostError(RuntimeError):
    """A job may no longer change its store, because another writer has taken that over."""


class DistKDEWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""
