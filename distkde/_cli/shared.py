"""What several commands do with their flags."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._files.locations import locate
from distkde._io.writers.drafts import drafted
from distkde._io.writers.targets import check_target
from distkde._store.manifest import Source


def weights(flags: Namespace) -> Any:
    """Return the column that --weights names, or the array if it names a .npy file."""
    if not (flags.weights or "").endswith(".npy"):
        return flags.weights
    path = locate(flags.weights)
    try:
        return np.load(path, mmap_mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"the weights in {flags.weights} cannot be read: {error}") from None


def side_inputs(flags: Namespace) -> list[Source]:
    """Return the files other than points that a command reads, and so must never replace."""
    weights_file = (flags.weights or "").endswith(".npy") and flags.weights
    return [Source(locate(each), "", 0) for each in (flags.within, weights_file) if each]


def use_no_display() -> None:
    import matplotlib

    matplotlib.use("agg")


def check_picture(given: str, overwrite: bool) -> None:
    use_no_display()
    if Path(path := locate(given)).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise InputError(f"{path}: the extension must be .png, .pdf, .svg or .jpg")
    check_target(path, [], overwrite)


def write_figure(figure: Any, draft: Path) -> None:
    from matplotlib import pyplot

    try:
        figure.savefig(draft, dpi=130)
    finally:
        pyplot.close(figure)


def save_picture(figure: Any, path: str) -> None:
    with drafted(locate(path)) as draft:
        write_figure(figure, draft)
