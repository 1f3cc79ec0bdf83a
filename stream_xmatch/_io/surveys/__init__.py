"""The surveys whose packets and tables are understood. One more is a module here, and an entry in SURVEYS."""

from stream_xmatch._io.surveys.rubin import RUBIN
from stream_xmatch._io.surveys.ztf import ZTF

SURVEYS = (ZTF, RUBIN)
