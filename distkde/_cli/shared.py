"""What several commands do with their flags."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from distkde._errors import InputError
from distkde._files.locations import locate
from distkde._io.writers.drafts import drafted
from distkde._io.writers.targets import check_place


def from_flags(kind: type, flags: Namespace, *without: str) -> Any:
    names = {field.name for field in fields(kind)} - set(without)
    return kind(**{name: value for name, value in vars(flags).items() if name in names})


def weights(flags: Namespace) -> Any:
    if not (flags.weights or "").endswith(".npy"):
        return flags.weights
    try:
        return np.load(flags.weights, mmap_mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"the weights in {flags.weights} cannot be read: {error}") from None


def use_no_display() -> None:
    import matplotlib

    matplotlib.use("agg")


def check_picture(path: str) -> None:
    use_no_display()
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise InputError(f"{path}: the extension must be .png, .pdf, .svg or .jpg")
    check_place(locate(path))


def write_figure(figure: Any, draft: Path) -> None:
    from matplotlib import pyplot

    try:
        figure.savefig(draft, dpi=130)
    finally:
        pyplot.close(figure)


def save_picture(figure: Any, path: str) -> None:
    with drafted(locate(path)) as draft:
        write_figure(figure, draft)
