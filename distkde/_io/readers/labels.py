"""The values of the column by which points are grouped, be they numbers or text."""

import copy
from collections.abc import Callable, Iterator

import numpy as np

from distkde._io.readers.base import Codes, Reader, Rows, Span
from distkde._math.jit import Floats, Ints

NONE = "(none)"
# This holds a batch, the number of each row's label, and the labels.
Labelled = tuple[Floats, Ints, list[str]]


def read_labelled(
    reader: Reader, span: Span, columns: list[int], step: int, clean: Callable[[Rows], Floats]
) -> Iterator[Labelled]:
    """Yield the batches of a span with their labels, which the last of the columns holds."""
    reader = copy.copy(reader)
    reader.codes = codes = Codes(columns[-1])
    for rows in reader.read(span, columns, step):
        values, numbers = np.unique(rows.values[:, -1] + 0.0, return_inverse=True)
        texts = list(codes.numbers)
        labels = [
            NONE if np.isnan(each) else (texts[int(each)] or NONE) if texts else f"{each:.15g}"
            for each in values
        ]
        yield clean(rows._replace(values=rows.values[:, :-1])), numbers, labels


def count_labels(read: Callable[[], Iterator[Labelled]], most: int) -> dict[str, int]:
    """Return how many valid rows have each label. It stops once it has found over `most`."""
    counts: dict[str, int] = {}
    for batch, numbers, labels in read():
        found = np.bincount(numbers[~np.isnan(batch[:, 0])])
        for at in np.flatnonzero(found).tolist():
            counts[labels[at]] = counts.get(labels[at], 0) + int(found[at])
        if len(counts) > most:
            break
    return counts


def only_label(read: Callable[[], Iterator[Labelled]], label: str) -> Iterator[Floats]:
    """Yield the batches, with NaN in the rows that have another label."""
    for batch, numbers, labels in read():
        batch[~np.array([each == label for each in labels], bool)[numbers]] = np.nan
        yield batch
