"""A user's program, written against this release. What the release printed for it is in the .out file."""

import stream_xmatch as sx

optical = {"ra": [10.0, 10.0001], "dec": [0.0, 0.0], "mag": [17.5, 19.0]}
radio = {"ra": [10.00011, 70.0], "dec": [0.0, 5.0]}
errors = {"optical": 0.1, "radio": 0.2}
result = sx.match(optical, radio, names=["optical", "radio"], sigma=errors, join="shared", with_columns=True)
print(result.joined.select(["optical_mag", "radio_ra", "proved"]).to_pylist(), result.detections.num_rows)

settings = sx.Settings(motion=True, tails=4, error_floor=0.01, error_scale=1, object_density=100)
with sx.Matcher("sky", settings, events="events.avro") as matcher:
    for year in range(8):
        row = {"detection_id": [year], "exposure_id": year, "ra": 10.0, "dec": 0.1 * year / 3600, "sigma": 0.02}
        matcher.add({**row, "mjd": 60000 + 365.25 * year, "band": "g", "flux_njy": 10.0 * year, "flux_err_njy": 1.0})

with sx.StoreReader("sky") as sky:
    near = sky.cone(10.0, 0.0, radius_arcsec=5)
    curve = sky.light_curve(near["object_id"][0], kind="object")
    print(near["n_detections"].to_pylist(), round(near["pmdec"][0].as_py()), curve["flux_njy"].to_pylist())
    print(sky.object(3, kind="detection")["object_id"].to_pylist())
print([(event["version"], event["photometry"][0]["band"]) for event in sx.read_events("events.avro")][:3])
