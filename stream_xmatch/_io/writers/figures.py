"""Figures, which need the optional matplotlib."""

from pathlib import Path
from typing import Any

from stream_xmatch._base.errors import SettingsError


def new_figure(path: Path, width_inches: float = 1, height_inches: float = 1) -> Any:
    """Call it before long work too, to refuse early what could not be saved."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise SettingsError(f"{path}: a plot's name must end in .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise SettingsError(f"{path}: the folder {path.parent} does not exist")
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise SettingsError("--plot needs matplotlib: pip install matplotlib") from error
    return Figure(figsize=(width_inches, height_inches), layout="constrained")
