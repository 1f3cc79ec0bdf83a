"""A mock as tables that every command reads, with the truth in columns that they ignore."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from stream_xmatch._tools.simulate.mocks import Mock

_UNITS = {"ra": "deg", "dec": "deg", "sigma": "arcsec", "mjd": "d", "true_ra": "deg", "true_dec": "deg"}
_UNITS |= {"true_pmra": "mas/yr", "true_pmdec": "mas/yr"}
_ROWS = 200_000


def mock_table(mock: Mock, rows: slice) -> pa.Table:
    part = mock.subset(rows)
    detections = part.detections()
    true_ra, true_dec = part.on_sky(part.true_places())
    columns = {
        "detection_id": np.arange(*rows.indices(len(mock))) + 1,
        "exposure_id": detections.exposure_id.numbers,
        "ra": detections.ra,
        "dec": detections.dec,
        "sigma": part.sigma,
        "mjd": detections.mjd,
        "true_object": part.truth + 1,
        "true_ra": true_ra,
        "true_dec": true_dec,
    }
    if part.true_velocity is not None:
        columns["true_pmra"], columns["true_pmdec"] = 1000 * part.true_velocity[part.truth].T
    fields = [
        pa.field(name, pa.from_numpy_dtype(values.dtype), metadata={"unit": _UNITS[name]} if name in _UNITS else None)
        for name, values in columns.items()
    ]
    return pa.table(list(columns.values()), pa.schema(fields))


def mock_tables(mock: Mock) -> Iterator[pa.Table]:
    return (mock_table(mock, slice(start, start + _ROWS)) for start in range(0, len(mock), _ROWS))
