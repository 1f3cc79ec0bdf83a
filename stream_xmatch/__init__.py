"""Streaming cross-identification of astronomical detections.

The names in `__all__` are the public API. Every module is private.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from stream_xmatch._base.errors import InputError, SettingsError, StoreError, XMatchError

if TYPE_CHECKING:
    from stream_xmatch._api.archive import Archive, match_archive
    from stream_xmatch._api.matcher import Matcher, Update
    from stream_xmatch._api.oneshot import Match, match
    from stream_xmatch._api.reader import StoreReader
    from stream_xmatch._api.results import to_astropy, to_pandas
    from stream_xmatch._api.sources import read_events
    from stream_xmatch._core.detections import Reject
    from stream_xmatch._core.settings import Settings
    from stream_xmatch._events.fold import Fold
    from stream_xmatch._io.surveys.survey import Survey

__version__ = "0.3.0"

if importlib.util.find_spec(f"{__name__}._base._cython") is None:
    raise ImportError(
        f"Python found the source of stream-xmatch at {__path__[0]}, where it is not compiled. If you have installed "
        "it, start Python in another folder. To use it from the source, run `pip install -e .`"
    )

__all__ = [
    "Archive",
    "Fold",
    "InputError",
    "Match",
    "Matcher",
    "Reject",
    "Settings",
    "SettingsError",
    "StoreError",
    "StoreReader",
    "Survey",
    "Update",
    "XMatchError",
    "match",
    "match_archive",
    "read_events",
    "to_astropy",
    "to_pandas",
]

# Imported on first use, so that the command starts quickly.
_HOMES = {
    "Archive": "_api.archive",
    "Fold": "_events.fold",
    "Match": "_api.oneshot",
    "Matcher": "_api.matcher",
    "Reject": "_core.detections",
    "Settings": "_core.settings",
    "StoreReader": "_api.reader",
    "Survey": "_io.surveys.survey",
    "Update": "_api.matcher",
    "match": "_api.oneshot",
    "match_archive": "_api.archive",
    "read_events": "_api.sources",
    "to_astropy": "_api.results",
    "to_pandas": "_api.results",
}


if not TYPE_CHECKING:  # or a type checker would take any misspelt name for one of these

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
