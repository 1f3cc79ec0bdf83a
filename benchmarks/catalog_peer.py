"""The match of two catalogs that one would otherwise write: astropy's nearest neighbours within 1".

python -m benchmarks.catalog_peer A.fits B.fits PAIRS.fits
"""

import sys

from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table, hstack

if __name__ == "__main__":
    a, b = Table.read(sys.argv[1]), Table.read(sys.argv[2])
    nearest, separation, _ = SkyCoord(a["ra"], a["dec"]).match_to_catalog_sky(SkyCoord(b["ra"], b["dec"]))
    close = separation < 1 * units.arcsec
    pairs = hstack([a[close], b[nearest[close]]])
    pairs["separation"] = separation[close].arcsec
    pairs.write(sys.argv[3], overwrite=True)
    print(len(pairs), "pairs")
