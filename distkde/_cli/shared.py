"""What several commands do with their flags."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from distkde._errors import InputError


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


def check_picture(path: str) -> None:
    import matplotlib

    matplotlib.use("agg")
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise InputError(f"{path}: the extension must be .png, .pdf, .svg or .jpg")
    if not Path(path).parent.is_dir():
        raise InputError(f"the folder {Path(path).parent} does not exist")


def save_picture(figure: Any, path: str) -> None:
    from matplotlib import pyplot

    figure.savefig(path, dpi=130)
    pyplot.close(figure)
