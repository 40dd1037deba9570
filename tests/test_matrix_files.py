import bz2
import gzip
import io
import lzma
import re
import tracemalloc
import warnings
import zipfile

import dendropy
import numpy as np
import pytest
from helpers import all_cells, matrix, random_cells, table

import jaxphylo as jp
from jaxphylo.cli.info import _describe
from jaxphylo.cli.options import Reading

AWKWARD = (
    "it's",
    "a b",
    "a(b),c:d;",
    "[x]",
    "=1+1",
    "<b>&amp;",
    "Émile 鯨",
    "7",
    '"q"',
    "end",
    "A/B-1|c+",
    "tab\there",
)


def data_block(form, rows, size="ntax=2 nchar=4", after=""):
    return (
        f"#NEXUS\nbegin data; dimensions {size};\nformat {form};\nmatrix\n{rows}\n;\nend;\n{after}"
    )


def zipped(content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._data", b"")
        archive.writestr("data", content)
    return packed.getvalue()


STANDARD = {
    "braces": data_block("", "a 01{01}-\nb 1?10"),
    "brackets": data_block("", "a 01(01)-\nb 1?10"),
    "comma": data_block("", "a 01(0,1)-\nb 1?10"),
    "blank": data_block('symbols="0 1"', "a 0 1 (0 1) -\nb 1 ? 1 0"),
    "interleaved": data_block("interleave", "a 01\nb 1?\n\na {01}-\nb 10"),
    "wrapped": data_block("", "a\n01\n{01}-\nb 1?\n10"),
    "equate": data_block('equate="x={01}"', "a 01x-\nb 1?10"),
    "own symbols": data_block("gap=x missing=n", "a 01{01}x\nb 1n10"),
    "nested comments": data_block("", "a [x [y; end;] it's] 01{01}-\n'b' 1?[z]10"),
    "unknown block": data_block(
        "", "a 01{01}-\nb 1?10", after="begin mesquite; matrix 'x; end;'; end;"
    ),
    "transposed": "#nexus\nbegin taxa; dimensions ntax=2; taxlabels a b; end;\nbegin characters; "
    "dimensions nchar=4; format transpose; matrix\nc1 01\nc2 1?\nc3 {01}1\nc4 -0\n;end;",
    "slash": data_block("", "a 0 1 0/1 -\nb 1?10"),
    "curly quotes": data_block("symbols=\u201c01\u201d", "a 01{01}-\nb 1?10"),
    "no blank between keys": data_block('missing=?gap=-symbols="01"', "a 01{01}-\nb 1?10"),
    "no semicolon": data_block("gap=-", "a 01{01}-\nb 1?10").replace("-;", "-"),
    "in the taxa block": data_block("", "a 01{01}-\nb 1?10").replace("begin data", "begin taxa"),
    "numbered header": "Sample,1,2,3,4\na,0,1,01,-\nb,1,?,1,0\n",
    "total row": "taxon,w,x,y,z\na,0,1,01,-\nb,1,?,1,0\nTotal,1,1,1,0\n",
    "header from 0": "Who,0,1,2,3\na,0,1,0+1,-\nb,1,?,1,0\n",
    "lettered header": "Who;A;B;C;D\na;0;1;0/1;-\nb;1;?;1;0\n",
    "transposed table": "Character,a,b\nwing,0,1\nleg,1,?\neye,0/1,1\ntail,-,0\n",
    "numbered rows": ",a,b\nchar1,0,1\nchar2,1,?\nchar3,0/1,1\nchar4,-,0\n",
    "write.table": '"V1" "V2" "V3" "V4"\n"a" FALSE TRUE "0/1" "-"\n"b" TRUE NA "1" "0"\n',
    "write.csv": '"","taxon","w","x","y","z"\n"1","a",0,1,"0&1","-"\n"2","b",1,NA,1,0\n',
    "pandas": ",name,w,x,y,z\n0,a,0.0,1.0,0/1,-\n1,b,1.0,NaN,1,0\n",
    "tnt": "mxram 10;\nxread\n'title'\n4 2\na 01[01]-\nb 1?10\n;\nproc/;",
    "tnt blocks": "xread 4 2\n&[num]\na 01\nb 1?\n&[num]\na [0 1]-\nb 10\n;",
    "csv": 'taxon,one,two,three,four\na,0,1,"{0,1}",-\nb,1,?,1,0\n',
    "tsv": "taxon\tone\ttwo\tthree\tfour\na\t0\t1\t{01}\t-\nb\t1\t?\t1\t0\n",
}
SEQUENCES = {
    "fasta": ">a\nAC\nR-\n\n>b\nacgu\n",
    "relaxed": "2 4\na ACR-\nb  ACGT\n",
    "interleaved": " 2 4\na AC\nb AC\n\nR-\nGT\n",
    "sequential": "2 4\na         A\nCR-\nb         AC\nGT\n",
    "dots": ">a\nACR~\n>b\n..GT\n",
    "tree after": "2 4\na ACR-\nb ACGT\n1\n(a,b);\n",
    "clustal": "CLUSTAL O(1.2.4)\n\na  AC 2\nb  AC 2\n   **\n\na  R- 3\nb  GT 4\n",
    "stockholm": "# STOCKHOLM 1.0\n#=GF ID x\na AC\nb AC\n\na R.\nb GT\n#=GC SS_cons ....\n//\n",
    "pir": ">DL;a\nfirst\nACR-*\n>DL;b\nother\nAC\nGT*\n",
    "mega": "#mega\n!Title x;\n!Format DataType=DNA indel=_;\n#a_{g} AC [x]\n#b ..\n#a R_\n#b GT\n",
    "matchchar": data_block("datatype=nucleotide matchchar=.", "a ACR-\nb ..GT"),
    "tnt": "xread 4 2\n&[dna]\na AC[AG]-\nb ACGT\n;",
}


@pytest.mark.parametrize("quirk", STANDARD)
def test_morphology_quirks(read, quirk):
    data = read(STANDARD[quirk])
    assert (data.taxa, all_cells(data)) == (("a", "b"), [["0", "1", "01", "-"], list("1?10")])


@pytest.mark.parametrize("quirk", SEQUENCES)
def test_sequence_quirks(read, quirk):
    data = read(SEQUENCES[quirk])
    assert (data.taxa, all_cells(data)) == (("a", "b"), [["A", "C", "AG", "-"], list("ACGT")])


def test_strict_phylip_names_may_touch_the_data(read):
    assert read("2 4\nEquus cab.ACGT\nMesohippusACGA\n").taxa == ("Equus cab.", "Mesohippus")


@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "latin-1", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r", "\r\n", "\n\n"])
def test_encodings_line_ends_and_gzip(read, encoding, line_end):
    for text in (
        STANDARD["interleaved"],
        STANDARD["tnt"],
        STANDARD["csv"],
        SEQUENCES["fasta"],
        SEQUENCES["relaxed"],
    ):
        raw = re.sub(r"\ba\b", "é", text).replace("\n", line_end).encode(encoding)
        for content in (
            raw,
            gzip.compress(raw),
            bz2.compress(raw),
            lzma.compress(raw),
            zipped(raw),
        ):
            data = read(content)
            assert (data.taxa, all_cells(data)) == (("é", "b"), all_cells(read(text)))


def test_a_stray_byte_spoils_no_other_name(read):
    with pytest.warns(jp.InputWarning, match="not UTF-8"):
        assert read(">é\nAC\n>".encode() + b"\xeb\nAC\n").taxa == ("é", "ë")


def test_a_line_of_a_million_characters(read):
    rows = f"a {'ACGT' * 250_000}\nb {'ACGA' * 250_000}"
    for text in (data_block("datatype=dna", rows, "ntax=2 nchar=1000000"), f"2 1000000\n{rows}"):
        assert read(text).cell(1, 999_999) == "A"


def test_sets_assumptions_and_labels(read):
    after = """begin sets; charset odd = 1-.\\2; charpartition p = x: odd, y: 2 4; end;
    begin assumptions; usertype u (stepmatrix) = 2 0 1 . 2 i .;
    typeset other = ord: all; typeset * t = ord: odd, u: 2;
    wtset * w = 2.5: 3 - 4; exset * e = 4; end;"""
    text = data_block("", "a 0101\nb 1?10", after=after)
    data = read(text.replace("matrix\n", "charstatelabels 1 size / big small, 2 size;\nmatrix\n"))
    assert (data.ordered.tolist(), data.weights.tolist()) == (
        [True, False, True, False],
        [1, 1, 2.5, 2.5],
    )
    assert data.excluded.tolist() == [False, False, False, True]
    assert data.step_matrices[1].tolist() == [[0, 2], [np.inf, 0]]
    assert data.partitions["p"]["x"].tolist() == [0, 2]
    assert (data.labels, data.state_labels) == ({0: "size", 1: "size"}, {0: ["big", "small"]})


def test_tnt_codes_and_names(read):
    data = read(
        "xread 4 2\na 0101\nb 1?10\n;\nccode + 0.1 * ] 3 * /3 2;\ncnames\n{0 size big small;\n;\n"
    )
    assert (data.ordered.tolist(), data.weights.tolist()) == (
        [True, True, False, False],
        [1, 1, 3, 1],
    )
    assert (data.excluded[3], data.labels[0]) == (True, "size")


def test_mixed_data_and_several_blocks(read):
    mixed = data_block("datatype=mixed(standard:1-2,dna:3-4)", "a 01AC\nb 1?GT")
    assert all_cells(read(mixed)) == [list("01AC"), list("1?GT")]
    both = mixed + STANDARD["braces"].removeprefix("#NEXUS")
    with pytest.warns(jp.InputWarning, match="reading block 1"):
        read(both)
    assert read(both, block=2).cell(0, 2) == "01"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (">a\nACGT\n>b\nACG\n", "line 3.*'b'"),
        (">a\nACGT\n>b\nAC!T\n", "line 4.*'!'"),
        (">a_b\nACGT\n>a b\nACGT\n", "line 3.*duplicate"),
        (data_block("", "a 0101\nb 110"), r"line \d.*'b'"),
        (data_block("datatype=continuous", "a 1.5 2 3 4\nb 1 2 3 4"), "(?i:continuous)"),
        (data_block("", "a 01{01-\nb 1?10"), "line 5"),
        ("#NEXUS\n[never closed", "line 2"),
        ("taxon,one,two\na,0,n/a\nb,1,1\n", "line 2.*write - for inapplicable"),
        ("", "empty"),
        (b"PK\x03\x04", "zip"),
        (b"\xfd7zXZ\0\0", "damaged or cut off"),
        (data_block("", "Aus bus 0101\nb 1?10"), "line 5.*'Aus bus' has a blank"),
        (data_block('datatype=dna symbols="01"', "a AC0T\nb ACGT"), "line 5.*3 mixes dna"),
        ("2 2\na AC\nb AC\n2 2\na GT\nb GT\n", "line 4.*2 data sets"),
        ("CLUSTAL W\n\na AC\nb AC\n\na GT\nc GT\n", "line 7.*not valid Clustal"),
        ("#NEXUS\nbegin mrbayes;\nexe other.nex;\nend;", "line 3.*execute names 'other.nex'"),
        ("#NEXUS\nbegin sets; charset a = 1;end;", "give it as `partition`"),
    ],
)
def test_bad_files_name_the_place_and_the_cause(read, text, message):
    with pytest.raises(jp.InputError, match=f"file.*{message}"):
        read(text)


@pytest.mark.parametrize("size", [(900_000, 90_000_000), (10**12, 10**12)])
def test_a_false_header_allocates_little(read, size):
    texts = [
        "{} {}\na ACGT\n",
        "xread {1} {0}\na 01\n;",
        data_block("", "a 01", "ntax={} nchar={}"),
    ]
    tracemalloc.start()
    for text in texts:
        with pytest.raises(jp.InputError):
            read(text.format(*size))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


@pytest.mark.parametrize("seed", range(5))
def test_what_is_written_is_read_back(tmp_path, seed):
    import dataclasses

    path, count = tmp_path / "out", len(AWKWARD)
    data = matrix(random_cells(seed, count, 30, ["0", "1", "2", "-", "?", "01", "-2"]))
    data = data.assume(
        weights=np.arange(30) / 3,
        ordered=[2, 3],
        excluded=[5],
        step_matrices={7: 0.5 - np.eye(3) / 2},
    )
    data = dataclasses.replace(data, taxa=AWKWARD, labels=dict(enumerate(AWKWARD)))
    jp.write_matrix(path, data)
    back = jp.read_matrix(path)
    assert (back.taxa, back.labels, all_cells(back)) == (data.taxa, data.labels, all_cells(data))
    for field in ("weights", "ordered", "excluded"):
        np.testing.assert_array_equal(getattr(back, field), getattr(data, field))
    np.testing.assert_array_equal(back.step_matrices[7], data.step_matrices[7])

    dna = dataclasses.replace(matrix(random_cells(seed, count, 30, "ACGTRN-"), "dna"), taxa=AWKWARD)
    for form in ("fasta", "nexus"):
        jp.write_matrix(path, dna, format=form)
        assert (jp.read_matrix(path).taxa, all_cells(jp.read_matrix(path))) == (
            AWKWARD,
            all_cells(dna),
        )
        other = dendropy.DnaCharacterMatrix.get(path=path, schema=form)
        assert [taxon.label for taxon in other] == list(AWKWARD)
        assert str(other[0]).count("-") == all_cells(dna)[0].count("-")


def test_damaged_files_give_a_result_or_a_clear_error(read):
    random, refused = np.random.default_rng(1), 0
    sets = data_block(
        "",
        "a 0101\nb 1?10",
        after="begin assumptions; usertype u = 2 01 . 2 1 .; wtset * w = 2: 1-.\\2; end;",
    )
    for text in [
        *STANDARD.values(),
        *SEQUENCES.values(),
        sets,
        "xread 2 2 a 01 b 10; ccode +/2 0.1; cnames {0 x y;;",
    ] * 120:
        at, length = random.integers(len(text)), random.choice([0, 1, 3, len(text)])
        damaged = (
            text[:at]
            + random.choice([*"[](){}';,=\n-?9 &\"", "", "99999999999"])
            + text[at + length :]
        )
        try:
            with warnings.catch_warnings(action="ignore"):
                assert read(damaged).characters > 0
        except jp.InputError as error:
            refused += 1
            assert re.search(
                r"file(, line \d+:| has no DATA| holds trees| holds \d)", str(error)
            ), damaged
    assert refused > 1000


@pytest.mark.filterwarnings("ignore::jaxphylo.runtime.errors.InputWarning")
def test_files_from_other_programs(shared):
    for row in table(shared / "wild/expected.tsv"):
        path, blocks = str(shared / "wild" / row["file"]), row["count"].split(";")
        for i, count in enumerate(blocks):
            reading = Reading(block=str(i + 1) if len(blocks) > 1 else None)
            if row["file"] == "treebase_M123.nex" or i == 2:
                with pytest.raises(jp.InputError, match=r"line \d+"):
                    _describe(path, reading)
                continue
            keys = ["taxa", "gap_cells", "missing_cells"] if row["kind"] == "matrix" else ["taxa"]
            found = _describe(path, reading)
            assert [found[key] for key in keys] == [int(row[key].split(";")[i]) for key in keys], (
                path
            )
            assert found["characters" if row["kind"] == "matrix" else "trees"] == int(count), path


@pytest.mark.filterwarnings("ignore::jaxphylo.runtime.errors.InputWarning")
def test_published_matrices_equal_their_plain_twins(shared):
    paths = sorted((shared / "morphology/matrices").glob("*.nex"))
    assert len(paths) == 30
    for path in paths:
        data = jp.read_matrix(path)
        rows = [line.split(None, 1) for line in path.with_suffix(".txt").read_text().splitlines()]
        assert [name.replace(" ", "_") for name in data.taxa] == [name for name, _ in rows]
        expected = [
            [set(cell.strip("{}()")) for cell in re.findall(r"[{(].*?[})]|\S", cells)]
            for _, cells in rows
        ]
        assert [list(map(set, row)) for row in all_cells(data)] == expected, path.name


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_the_size_limit_counts_unpacked_bytes(read, monkeypatch, pack):
    monkeypatch.setattr("jaxphylo.io.source.MOST_MATRIX_BYTES", 10_000)
    with pytest.raises(jp.InputError, match="unpacked, larger than the limit"):
        read(pack(b">a\n" + b"A" * 20_000))


@pytest.mark.parametrize(
    ("rows", "kind", "symbols"),
    [
        (["NNY", "YNY"], "standard", "NY"),
        (["TFT", "FFT"], "standard", "FT"),
        (["aab", "bca"], "standard", "ABC"),
        (["ABDE", "CEAA"], "standard", "ABCDE"),
        (["RYSWKMAC", "GYCWGMRT"], "dna", None),
        (["RYSW", "KMRY"], "dna", None),
        (["AANN", "AACN"], "dna", None),
        (["AC*T", "ACGT"], "dna", None),
        (["MKVLAT", "MRILGS"], "protein", None),
    ],
)
def test_the_guess_of_a_data_type(read, rows, kind, symbols):
    data = read("".join(f">t{i}\n{row}\n" for i, row in enumerate(rows)))
    assert [guess.split(": ")[-1] for guess in data.guesses] == [
        f"the data type is {kind} (guessed from the symbols)"
    ]
    assert symbols in (None, data.symbols)


def test_a_doubtful_layout_is_said_and_can_be_settled(read):
    text = "a,0,1,2\nb,1,1,0\nc,2,0,0\n"
    with pytest.warns(jp.InputWarning, match="'a' is taken for a taxon; if not, use `header=True`"):
        assert read(text).taxa == ("a", "b", "c")
    assert read(text, header=True).taxa == ("b", "c")
    assert all_cells(read(text, transpose=True)) == [list("12"), list("10"), list("00")]
    with pytest.raises(jp.InputError, match="are for tables"):
        read(SEQUENCES["fasta"], header=True)


def test_workbooks(tmp_path):
    import datetime

    import openpyxl

    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for row in (
        ["My matrix"],
        [],
        ["Species", 1, 2, 3],
        ["a", 0, 1.0, "0/1"],
        ["b", True, None, "-"],
    ):
        book.active.append(row)
    book.create_sheet("dates").append(["a", 0, datetime.date(2020, 1, 2)])
    book.save(path)
    with pytest.warns(jp.InputWarning, match="reading sheet 1"):
        assert all_cells(jp.read_matrix(path)) == [["0", "1", "01"], ["1", "?", "-"]]
    with pytest.raises(jp.InputError, match="sheet 'dates', cell C1: this is a date"):
        jp.read_matrix(path, block="dates")
