"""The route without an index or a shuffle, for the paper's fast method at a given bandwidth.

The points are summed into bins, the estimate is fitted over those, and chunks of rows read it off.
"""

from distkde._job.streamed.chunks import evaluate
from distkde._job.streamed.summary import summarise

__all__ = ["evaluate", "summarise"]
