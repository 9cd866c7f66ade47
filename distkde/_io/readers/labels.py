"""The values of the column by which points are grouped, be they numbers or text."""

import copy
from collections.abc import Callable, Iterator

import numpy as np

from distkde._io.readers.base import Codes, Reader, Rows, Span
from distkde._math.jit import Floats, Ints

NONE = "(none)"
# A batch, the label of each row by number, and the labels.
Labelled = tuple[Floats, Ints, list[str]]


def read_labelled(
    reader: Reader, span: Span, columns: list[int], step: int, clean: Callable[[Rows], Floats]
) -> Iterator[Labelled]:
    """The last of the columns has the labels."""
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
    """Of the valid rows. It stops once there are more labels than that."""
    counts: dict[str, int] = {}
    for batch, numbers, labels in read():
        found = np.bincount(numbers[~np.isnan(batch[:, 0])])
        for at in np.flatnonzero(found).tolist():
            counts[labels[at]] = counts.get(labels[at], 0) + int(found[at])
        if len(counts) > most:
            break
    return counts


def only_label(read: Callable[[], Iterator[Labelled]], label: str) -> Iterator[Floats]:
    """The other rows become NaN."""
    for batch, numbers, labels in read():
        batch[~np.array([each == label for each in labels], bool)[numbers]] = np.nan
        yield batch
