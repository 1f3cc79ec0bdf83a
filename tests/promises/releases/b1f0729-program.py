"""A user's program, written against this release. What the release printed for it is in the .out file."""

import stream_xmatch as sx

first = {"a": [10.0, 10.0001], "dec": [0.0, 0.0]}
second = {"a": [10.00011, 10.00001, 70.0, 1.0], "dec": [0.0, 0.0, 5.0, 95.0]}
result = sx.match(first, second, settings=sx.Settings(prior="flat"), columns={"ra": "a"}, sigma=0.1)
print(result.detections["object_id"].to_pylist(), result.proved, round(result.objective, 4))
print(result.objects["n_detections"].to_pylist(), result.counts["stored"], [each.code for each in result.rejects])

with sx.Matcher("sky", sx.Settings(object_density=1500), events="events.jsonl") as matcher:
    for visit, arcsec in enumerate([-0.4, 0.4, 0.0, 0.0], 1):
        row = {"detection_id": [visit], "exposure_id": visit, "ra": 10.0, "dec": arcsec / 3600, "sigma": 0.1}
        print([(event["type"], event["object_id"], event["version"]) for event in matcher.add(row).events])
    print(matcher.objects()["proved"].to_pylist(), matcher.detections()["detection_id"].to_pylist())

fold = sx.Fold(sx.read_events("events.jsonl"))
print({name: sorted(members) for name, members in fold.objects.items()}, fold.resolve("2"))
try:
    sx.Matcher("sky", sx.Settings(object_density=3))
except sx.SettingsError as error:
    print("refused", isinstance(error, sx.XMatchError))
