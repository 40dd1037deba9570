import dataclasses
import gzip
import re
import warnings

import dendropy
import jax
import numpy as np
import pytest
from helpers import keys_of, names, random_trees, slow
from test_matrix_files import AWKWARD

import jaxphylo as jp
from jaxphylo.io import source
from jaxphylo.io.tree_stream import TreeStream
from jaxphylo.io.trees import newick_lines
from jaxphylo.runtime import native_code

TAXA = ("a a", "b", "c", "d")
NEXUS = "#NEXUS\nbegin trees;\ntranslate 1 'a a', 2 b, 3 c, 4 d;\n"
QUIRKS = {
    "plain": "((a_a:1,b:2):3,c:4,d:5);",
    "rooted": "[&R] (('a a':1,b:2):1,(c:4,d:5):2);",
    "support": "((a_a:1,b:2)95/0.9:3e0,c:4,d:5)root;",
    "comments": "((a_a[&x={1,2}]:[&y]1,b:2[&&NHX:S=x;y])[a[b]]:3,\n c:4, d:5);",
    "single children": "((((a_a:.5):.5,b:2):3,c:4,d:5));",
}
PLAIN = "((a_a:1,b:2):3,c:4,d:5);\n"
LAYOUTS = {
    "paml": "4 2\n((a_a:1 #1,b #2:2)'$1':3,c:4,d:5);\n\n((1:1,2:2):3,3:4,4:5);\n// notes (x,y);\n",
    "named": f"gene1 {PLAIN}other name = {PLAIN}",
    "named and wrapped": f"gene1\t((a_a:1,b:2):3,\nc:4,d:5);\ngene2\t{PLAIN}",
    "trace": f"Iteration\tpsi\tPrior\n0\t{PLAIN[:-2]}\t-1\n5\t{PLAIN[:-1]}\t-1\n",
    "wrapped": PLAIN + "((a_\na:1.0\n0,b:2):3,c:4,d:5);",
    "restarted": f"{NEXUS}tree x = {PLAIN} tr tree y = {PLAIN}end;",
    "appended": f"{NEXUS}tree x = {PLAIN}end;\ntree y = {PLAIN}",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_stands_around_trees(scanner, layout):
    np.testing.assert_array_equal(
        jp.parse_trees(LAYOUTS[layout], TAXA).lengths, [[1, 2, 4, 5, 3]] * 2
    )


def test_names_as_iqtree_rewrites_them():
    with pytest.warns(jp.InputWarning, match="'a_1' for 'a@1'"):
        trees = jp.parse_trees("((a_1,b_2_),c_3,d);", ["d", "c:3 some gene", "b(2)", "a@1"])
    assert jp.split_frequencies(trees) == {frozenset(["a@1", "b(2)"]): 1}
    with pytest.raises(jp.InputError, match="unknown taxa 'a_1'"):
        jp.parse_trees("(a_1,b,c);", ["a@1", "a#1", "b", "c"])


@pytest.mark.parametrize("quirk", QUIRKS)
def test_newick_quirks(scanner, quirk):
    """The first tree teaches the native scanner its names, so the later ones test it."""
    numbered = re.sub(
        r"'a a'|a_a|(?<=[(, ])[bcd](?=:)",
        lambda m: str("abcd".index(m[0][-2:].strip("_'")) + 1),
        QUIRKS[quirk],
    )
    for text in (
        (QUIRKS[quirk] + "\n") * 3,
        NEXUS + f"tree t [&lnP=-1] = {numbered}\n" * 3 + "end;",
    ):
        trees = jp.parse_trees(text, TAXA)
        assert jp.split_frequencies(trees) == {frozenset("cd"): 1}
        np.testing.assert_array_equal(trees.lengths, [[1, 2, 4, 5, 3]] * 3)
        assert trees.collapsed[:, -1].tolist() == [quirk != "rooted"] * 3


@pytest.mark.parametrize(
    "text",
    [
        "tread 'x' ((0 1) (2 3))*(2 (3 (1 0)));\nproc-;",
        "tread\n((a_a b )(c d ))*\n(c (d (b a_a )));",
    ],
)
def test_tnt_trees(text):
    trees = jp.parse_trees(text, TAXA)
    assert (len(trees), jp.split_frequencies(trees)) == (2, {frozenset("cd"): 1})


def test_names_of_every_length_that_differ_only_at_the_end(scanner):
    taxa = [f"{'x' * size}{end}" for size in range(40) for end in ("a", "b", "#a", "*a", "\u00e9")]
    trees = jp.random_trees(jax.random.key(1), taxa, 4)
    text = "".join(newick_lines(trees, taxa))
    assert keys_of(jp.parse_trees(text, taxa)).tolist() == keys_of(trees).tolist()


def test_a_run_that_is_still_going(scanner):
    text = NEXUS + "tree g = ((1:1,2:1):1,3:1,4:1);\n" * 3
    assert len(jp.parse_trees(text)) == 3
    with pytest.warns(jp.InputWarning, match="line 7: the last line is cut off"):
        assert len(jp.parse_trees(text + "tree g = ((1:1,2")) == 3


def test_a_mismatch_lists_the_nearest_names():
    with pytest.raises(jp.InputError, match=r"'Homo sapeins' \(nearest: 'Homo_sapiens'\).*missing"):
        jp.parse_trees("('Homo sapeins',b,c);", ["Homo_sapiens", "b", "c"])


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ("((t1,t2),t3,t3);", "duplicate"),
        ("((t1,t2),t3);", "missing taxa 't4'"),
        ("((t1:-1,t2),t3,t4);", "negative"),
        ("((t1:nan,t2),t3,t4);", "not a branch length"),
        ("((t1,t2),t3,t4;", "expected"),
    ],
)
def test_trees_before_a_bad_one_are_delivered(scanner, tmp_path, bad, cause):
    (tmp_path / "trees").write_text("((t1,t2),t3,t4);\n" * 7 + "\n" + bad + "\n((t1,t2),t3,t4);\n")
    sizes = []
    with pytest.raises(jp.InputError, match=f"trees, line 9: tree 8: .*{cause}"):
        for chunk in jp.iter_trees(tmp_path / "trees", names(4), chunk_size=3):
            sizes.append(len(chunk))
    assert sizes == [3, 3, 1]


@pytest.mark.parametrize("form", ["newick", "nexus"])
def test_what_is_written_is_read_back(scanner, tmp_path, monkeypatch, form):
    monkeypatch.setattr(source, "BLOCK_BYTES", 1000)
    trees = dataclasses.replace(random_trees(1, len(AWKWARD), 40), taxa=AWKWARD)
    path = tmp_path / "out"
    jp.write_trees(path, trees, format=form)
    other = dendropy.TreeList.get(path=path, schema=form)
    assert {taxon.label for taxon in other.taxon_namespace} == set(AWKWARD)
    assert other[-1].length() == pytest.approx(float(trees.lengths[-1].sum()), rel=1e-6)
    path.write_bytes(gzip.compress(path.read_bytes().replace(b"\n", b"\r\n")))
    back = jp.read_trees(path, AWKWARD)
    assert list(newick_lines(back)) == list(newick_lines(trees))
    np.testing.assert_array_equal(keys_of(back), keys_of(trees))


def test_a_ladder_of_50000_tips(scanner, tmp_path):
    text = "(" * 49_999 + "t1" + "".join(f",{name})" for name in names(50_000)[1:]) + ";\n"
    trees = jp.parse_trees(text * 2)
    jp.write_trees(tmp_path / "out", trees[1])
    assert (tmp_path / "out").read_text() == text


def topologies_or_error(text, taxa, back_end):
    """Without lengths, the native scanner has a path of its own for resolved trees."""
    with native_code.using(back_end), warnings.catch_warnings(action="ignore"):
        try:
            batches = list(TreeStream(iter([text.encode()]), "the text", taxa, "ignore"))
        except jp.InputError as error:
            return str(error)
    return [(t.children.tolist(), t.collapsed.tolist()) for batch in batches for t in batch]


@pytest.mark.parametrize("taxa", [2, 3, 5, 9, 40, slow(150)])
def test_the_scanner_and_its_twin_agree_on_bare_trees(taxa):
    random = np.random.default_rng(taxa)
    names = [f"{'n' * random.choice([0, 5, 29, 70])}t{i}" for i in range(taxa)]

    def tree():
        clades, is_ladder = list(random.permutation(names)), random.random() < 0.2
        sizes, side = random.choice([[2, 2], [2, 2], [2, 3]]), random.choice([1, -1])
        while len(clades) > random.choice([2, 3]):
            size = random.choice(sizes)
            joined, clades = f"({','.join(clades[:size][::side])})", clades[size:]
            clades.insert(0 if is_ladder else random.integers(len(clades) + 1), joined)
        return f"({','.join(clades)});\n"

    def damaged(text):
        marks = list(re.finditer(r"[(),]|\w+", text))
        for mark in sorted(random.choice(marks, random.integers(1, 3)), key=lambda m: -m.start()):
            new = random.choice([*"(),; ", "", names[0], f"({mark[0]})", mark[0] * 2, "),("])
            text = text[: mark.start()] + new + text[mark.end() :]
        return text

    sound = "".join(tree() for _ in range(60))
    assert len(topologies_or_error(sound, names, "auto")) == 60
    for text in [sound, *(tree() + damaged(tree()) + tree() + " " * 64 for _ in range(300))]:
        found = topologies_or_error(text, names, "auto")
        assert found == topologies_or_error(text, names, "portable"), text


def test_the_scanner_and_its_twin_agree_on_damaged_text(monkeypatch):
    def outcome(text, name):
        monkeypatch.setenv(native_code.VARIABLE, name if native_code.is_built() else "portable")
        try:
            with warnings.catch_warnings(action="ignore"):
                return repr(
                    [
                        np.asarray(leaf).tolist()
                        for leaf in jax.tree.leaves(jp.parse_trees(text, TAXA))
                    ]
                )
        except jp.InputError as error:
            assert re.match(r"the text(, line \d+:| holds no trees)", str(error))
            return str(error)

    random = np.random.default_rng(2)
    for tree in list(QUIRKS.values()) * 150:
        at = random.integers(len(tree))
        damaged = (
            tree[:at]
            + random.choice([*"[]()';,:\n-9e. ", ""])
            + tree[at + random.choice([0, 1, 2, 99]) :]
        )
        for text in (f"{tree}\n{damaged}\n", f"{NEXUS}tree x = {tree}\ntree y = {damaged}\nend;\n"):
            assert outcome(text, "native") == outcome(text, "portable"), text
