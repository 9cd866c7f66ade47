"""Where the pickles of released versions look for these classes."""

from distkde._math.spatial.blocks import Blocks, Keys

__all__ = ["Blocks", "Keys"]
