"""FITS tables, through astropy."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stream_xmatch._base.errors import InputError
from stream_xmatch._io.batches import Piece
from stream_xmatch._io.options import ReadOptions
from stream_xmatch._io.tables.astro import Part, chosen, parsing, pieces
from stream_xmatch._io.tables.blocks import BLOCK_ROWS, Column
from stream_xmatch._io.tables.declared import from_keywords, keywords_in, of_exposure, of_fits_column

_BLOCK_BYTES = 32 << 20
_IMAGE_HEADER = "LDAC_IMHEAD"  # SExtractor puts one before each chip's table


def read_fits(path: Path, read: ReadOptions, name: str) -> Iterator[tuple[Piece, float]]:
    """Each piece comes with the share of the file that is done."""
    from astropy.io import fits

    with path.open("rb") as file:
        with parsing(name, "FITS"):
            hdus = fits.open(file, memmap=True, character_as_bytes=True)
            tables = [hdu for hdu in hdus if type(hdu) in (fits.BinTableHDU, fits.TableHDU)]
            offers = [(str(t.name), t.header["NAXIS2"] * (t.name != _IMAGE_HEADER), t.columns.names) for t in tables]
            parts = [
                _part(tables[i], hdus[0].header, _of_image(tables[:i]), path, name) for i in chosen(offers, read, name)
            ]
        yield from pieces(parts, read, name)


def _of_image(earlier: list[Any]) -> dict[str, str]:
    """The keywords of the image that a table of SExtractor's was made from."""
    if not earlier or earlier[-1].name != _IMAGE_HEADER or not len(earlier[-1].data):
        return {}
    cards = (
        card.decode(errors="replace") if isinstance(card, bytes) else str(card)
        for card in np.ravel(earlier[-1].data[0][0])
    )
    return keywords_in(card[at : at + 80] for card in cards for at in range(0, len(card), 80))


def _columns(hdu: Any, primary: Any, image: dict[str, str], name: str) -> list[Column]:
    header, columns = hdu.header, []
    of_file, described = from_keywords(name, header, primary), {}
    of_file = replace(of_file, of_exposure=of_exposure(image) or of_file.of_exposure)
    if comments := [str(comment) for comment in header.get("COMMENT", ())]:
        from stream_xmatch._io.tables.ecsv import in_fits_comments

        described = in_fits_comments(comments, name)
    for number, column in enumerate(hdu.columns, 1):
        saved = described.get(column.name, Column(""))
        ucd = str(header.get(f"TUCD{number}") or saved.ucd)
        words = str(header.get(f"TCOMM{number}") or saved.description)
        own = saved.own if saved.own.frame or saved.own.time_scale else of_fits_column(header, number)
        columns.append(Column(column.name or "", column.unit or "", ucd, words, own, of_file))
    return columns


def _part(hdu: Any, primary: Any, image: dict[str, str], path: Path, name: str) -> Part:
    from astropy.io import fits

    columns, rows, width = _columns(hdu, primary, image, name), hdu.header["NAXIS2"], hdu.header["NAXIS1"]
    if hdu.fileinfo()["datLoc"] + rows * width > path.stat().st_size:
        raise InputError(f"{name} is cut short: its header promises {rows} rows")

    def take(i: int, part: slice) -> Any:
        with parsing(name, "FITS"):
            data = hdu.data[part]
            raw, column = np.asarray(data).view(np.ndarray)[data.dtype.names[i]], hdu.columns[i]
            values, mask = np.asarray(data.field(i)), None
            if isinstance(hdu, fits.TableHDU):  # its numbers are text, and a blank one is not a zero
                mask = np.isin(np.char.strip(raw), [b"", str(column.null or "").strip().encode()])
            elif column.null is not None and raw.dtype.kind in "iu" and raw.shape == values.shape:
                mask = raw == column.null
            elif str(column.format).endswith("L") and raw.shape == values.shape:
                mask = raw == 0
            if values.dtype.kind in "SU":
                values = np.char.rstrip(raw, b" ")
            if values.shape[1:] == (2,) and values.dtype.kind == "f" and _may_be_time(columns[i]):
                values = values.sum(axis=1)  # the standard lets a time be a whole and a fraction
            if values.dtype.kind == "f":  # NaN is the null of FITS
                mask = np.isnan(values) if mask is None else mask | np.isnan(values)
        return values if mask is None else np.ma.array(values, mask=mask)

    return Part(columns, rows, max(min(BLOCK_ROWS, _BLOCK_BYTES // max(width, 1)), 100), take)


def _may_be_time(column: Column) -> bool:
    return bool(column.own.time_scale) or (column.name.upper() == "TIME" and column.of_file.time_origin is not None)
