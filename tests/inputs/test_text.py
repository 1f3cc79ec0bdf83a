import codecs
import csv
import io
import json
import random
import re

import pytest

from stream_xmatch._base.errors import InputError
from stream_xmatch._io.tables import text
from tests.inputs.reading import PLAIN, codes, ids, rows

CLEAN = """detection_id,exposure_id,mjd,ra,dec,sigma,note
170587115523932323,été,61001.25,150.125,-2.5,0.125,a
007,2,61002.5,10.25,45.75,1.5,b
"""
EXPECTED = [
    ("table", 170587115523932323, "été", None, 150.125, -2.5, 0.125, 0.125, 0, 61001.25, 0),
    ("table", "007", 2, None, 10.25, 45.75, 1.5, 1.5, 0, 61002.5, 0),
]
HEADER, FIRST, SECOND = CLEAN.splitlines(keepends=True)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "stray byte": CLEAN.encode().replace(b",a", b",\x81"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", " | "),
    "decimal commas": SEMICOLONS,
    "thousands": SEMICOLONS.replace("61001", "61.001").replace("61002", "61\u00a0002"),
    "separator hint": "sep=;\n" + SEMICOLONS,
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "padded": CLEAN.replace(",", " , "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter on rows": HEADER + (FIRST + SECOND).replace("\n", ",\n"),
    "blank rows": "\n" + HEADER + "\n" + FIRST + ",,,,,,\n \n" + SECOND + "\n\x1a",
    "title": "Stars, by ra, dec\nra and dec in degrees\n\n" + CLEAN,
    "padded title": "Night 3,,,,,,\n" + CLEAN,
    "comments": "# sorted by ra dec\n" + HEADER + "# night 1\n" + FIRST + SECOND,
    "header in a comment": "# ra dec from a fit\n# " + CLEAN.replace(",", "   "),
    "rule": HEADER + "---,---,---,---,---,---,---\n" + FIRST + SECOND,
    "joined files": (HEADER + FIRST).encode("utf-8-sig") + (HEADER + SECOND).encode("utf-8-sig"),
    "upper case": HEADER.upper().replace("_", " ") + FIRST + SECOND,
    "line break in a cell": CLEAN.replace(",a", ',"a\n""b"",c"'),
    "stray quote": CLEAN.replace(",a", ',5" away'),
    "typeset minus": CLEAN.replace("-2", "\u22122").replace("45.75", "+45.75"),
    "Fortran exponent": CLEAN.replace("10.25", "1.025D+01"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_spelling_of_a_table_gives_the_same_detections(table, spelling):
    batch = table(SPELLINGS[spelling])
    assert (rows(batch), batch.rejects) == (EXPECTED, [])


def test_a_code_page_is_assumed_aloud_and_can_be_named(table, caplog):
    data = (PLAIN + "звезда,1,1,2,0.1\n").encode("cp1251")
    assert ids(table(data)) != ["звезда"]
    assert "--encoding" in caplog.text
    assert ids(table(data, encoding="cp1251")) == ["звезда"]


def test_utf16_that_is_cut_short_is_an_error(table):
    with pytest.raises(InputError, match="utf-16"):
        table(CLEAN.encode("utf-16")[:-1])


def test_bad_rows_are_set_aside_with_their_line_and_bytes(table):
    lines = [
        "1,1,1,2,0.1",
        "2,1,1",
        "",
        "3,1,1,2,0.1,9",
        "4,1,east,2,0.1",
        '"5,1,1,2,0.1',
        "#6,1,1,2,0.1",
        "7,1,1,2,0.1",
    ]
    batch = table("Title\r\n" + PLAIN + "\r\n".join(lines))
    found = [(int(r.origin.rpartition(":")[2]), r.payload.decode()) for r in batch.rejects]
    assert found == [(i + 3, lines[i]) for i in (1, 3, 4, 5, 6)]
    assert "ra is 'east'" in batch.rejects[2].reason
    assert ids(batch) == [1, 7]
    assert batch.trace(1)[0].endswith("t.csv:10")


def test_missing_values_are_left_for_the_engine_to_judge(table):
    batch = table(PLAIN + ",1,1,2,0.1\n2,1,,2,0.1\n3,1,1,NaN,n/a\n")
    assert [(row[1], *row[4:7]) for row in rows(batch)] == [(None, 1, 2, 0.1), (2, None, 2, 0.1), (3, 1, None, None)]


@pytest.mark.parametrize("odd", ["012", "0x1F", "-0", "+5", "1e5", "12.0", "NA", "null", str(2**63), "1_000"])
def test_ids_come_back_as_given(table, odd):
    assert ids(table(PLAIN + f"{2**63 - 1},1,1,2,0.1\n{odd},1,1,2,0.1\n")) == [2**63 - 1, odd]


@pytest.mark.parametrize("rounded", ["1.7E+17", "1.70587115523932e+17", "2E+17", '"1,7E+17"', "170587115523932320.0"])
def test_rounded_ids_are_refused_and_the_flag_settles_it(table, rounded):
    content = PLAIN + f"{rounded},1,1,2,0.1\n"
    with pytest.raises(InputError, match=r"rounded.*--column detection_id="):
        table(content)
    assert len(table(content, columns={"detection_id": ""}).detections) == 1


def test_a_number_that_could_be_read_two_ways_is_set_aside(table):
    batch = table("ra\tdec\tsigma_mas\n1.5\t2.5\t1,250\n1.5\t2.5\t1,250.0\n")
    assert batch.detections.ra_err.tolist() == [1.25]
    assert "thousands" in batch.rejects[0].reason


def test_a_table_with_no_header_has_numbered_columns(table):
    content = "a 10.5 2 0.1\nb 11.5 3 0.1\n"
    with pytest.raises(InputError, match="--column ra=NAME"):
        table(content)
    batch = table(content, columns={"detection_id": "1", "ra": "2", "dec": "3", "sigma": "4"})
    assert (ids(batch), batch.detections.ra.tolist()) == (["a", "b"], [10.5, 11.5])


def test_units_may_have_a_row_of_their_own(table):
    batch = table(
        "#Title\n\nRAJ2000\tDEJ2000\te_RAJ2000\te_DEJ2000\ndeg\tdeg\tmas\tmas\n---\t---\t--\t--\n1\t2\t30\t40\n"
    )
    assert rows(batch)[0][4:8] == (1, 2, 0.03, 0.04)


def test_a_sextractor_catalog_is_read(table):
    header = "#  1 NUMBER  Count\n#  2 FLUX_APER  Flux  [count]\n#  4 ALPHA_J2000  East [deg]\n"
    header += "#  5 DELTA_J2000  North [deg]\n"
    (row,) = rows(table(header + "   9  1.0 2.0  150.5  +2.25\n", sigma=0.5))
    assert re.fullmatch(r"t\.csv~\w+:9", row[1])
    assert row[4:7] == (150.5, 2.25, 0.5)


def test_an_ipac_table_keeps_spaces_in_cells_and_its_own_nulls(table):
    content = (
        "\\fixlen = T\n"
        "|   name|    ra|   dec| sigma|\n|   char|double|double|double|\n|       |   deg|   deg|   mas|\n"
        "|   null|  null|  null|   -99|\n  star a   10.5   -2.0  250.0\n  star b   11.5    3.0    -99\n"
    )
    assert [(row[1], *row[4:7]) for row in rows(table(content))] == [
        ("star a", 10.5, -2, 0.25),
        ("star b", 11.5, 3, None),
    ]


def test_json_lines_keep_ids_exact_and_may_leave_out_keys(table):
    lines = [
        '{"id": 170587115523932323, "visit": 1.0, "ra": 1, "dec": "2.5", "sigma": 0.1}',
        "[1, 2]",
        '{"id": "b", "visit": 1, "ra": 1, "dec": 2, "sigma": null, "mjd": 60000.5, "more": {"a": []}}',
        '{"id": 3, "visit": 1, "ra": [1], "dec": 2}',
        '{"id": 4, "id": 5, "visit": 1, "ra": 1, "dec": 2}',
        '{"id": 6, "vis',
    ]
    batch = table(codecs.BOM_UTF8 + "\r\n".join(lines).encode(), "t.jsonl")
    assert [(*row[1:3], row[6], row[9]) for row in rows(batch)] == [
        (170587115523932323, 1, 0.1, None),
        ("b", 1, None, 60000.5),
    ]
    assert [reject.payload.decode() for reject in batch.rejects] == [lines[i] for i in (1, 3, 4, 5)]


def test_a_json_array_is_read_as_json_lines_are(table):
    entries = [{"id": 2**62 + n, "visit": 1, "ra": n, "dec": 2} for n in range(3)]
    lines = table("\n".join(map(json.dumps, entries)), "t.jsonl", sigma=0.1)
    assert rows(table(json.dumps(entries, indent=1), "t.json", sigma=0.1)) == rows(lines)
    assert len(lines.detections) == 3


@pytest.mark.parametrize("seed", range(30))
def test_what_another_writer_quotes_is_read_back_across_blocks(table, monkeypatch, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(text, "BLOCK_BYTES", rng.choice([256, 300, 1000, 100_000]))
    letters = rng.choice(["ab1", 'ab,;\t"é星# ', 'a,"\n'])

    def word():
        return "x" + "".join(rng.choices(letters, k=rng.randrange(8))) + "x"

    records = [[word(), word(), rng.uniform(0, 360), rng.uniform(-90, 90), 0.5, word()] for _ in range(60)]
    buffer = io.StringIO()
    quoting, ending = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), rng.choice(["\n", "\r\n"])
    writer = csv.writer(buffer, delimiter=rng.choice(",;\t| "), quoting=quoting, lineterminator=ending)
    if writer.dialect.delimiter == " ":
        writer = csv.writer(buffer, delimiter=" ", quoting=csv.QUOTE_NONNUMERIC, lineterminator=ending)
    writer.writerows([[*PLAIN.strip().split(","), "note"], *records])
    batch = table(buffer.getvalue().encode(rng.choice(["utf-8", "utf-16"])))
    assert codes(batch) == []
    assert [[*row[1:3], *row[4:7]] for row in rows(batch)] == [record[:5] for record in records]


@pytest.mark.parametrize("seed", range(20))
def test_every_line_of_a_damaged_table_is_accounted_for(table, monkeypatch, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(text, "BLOCK_BYTES", 256)
    lines = [f"id{i},7,{rng.uniform(0, 360):.5f},{rng.uniform(-90, 90):.5f},0.25".encode() for i in range(200)]
    damaged = rng.sample(range(3, 200), 15)
    for i in damaged:
        at = rng.randrange(1, len(lines[i]))
        lines[i] = lines[i][:at] + bytes([rng.choice(b',"\0\r\xff :x-')]) + lines[i][at + rng.randrange(2) :]
    batch = table(PLAIN.encode() + b"\n".join(lines))
    kept = {int(batch.trace(row)[0].rpartition(":")[2]) - 2: name for row, name in enumerate(ids(batch))}
    lost = [int(reject.origin.rpartition(":")[2]) - 2 for reject in batch.rejects]
    assert sorted([*kept, *lost]) == list(range(200))
    assert all(kept[i] == f"id{i}" for i in range(200) if i not in damaged)
