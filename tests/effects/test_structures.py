"""Maps, pedigrees and matrices give the covariance that another route gives, or a clear error."""

import json
import pickle
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import jfrail as jf
from jfrail.core import limits
from jfrail.effects import Correlated, Normal, Pedigree, Spatial, kinship
from jfrail.effects.base import read_structure, restored

SEEDS = st.integers(0, 2**32)
PATH = [(1, 2), (2, 3)]
# Full sibs 3 and 4 have 5 and 6, who have 7. 8 is 7's child by an unknown mate.
INBRED = [(1, 0, 0), (2, 0, 0), (3, 1, 2), (4, 1, 2), (5, 3, 4), (6, 3, 4), (7, 5, 6), (8, 7, 0)]


def dense(structure, levels):
    """The whole matrix, after checking all that `Covariance` promises."""
    found = structure.covariance(pd.Index(levels), "g")
    assert found.levels[: len(levels)].tolist() == list(levels)
    every = np.concatenate([block.members.ravel() for block in found.sets])
    assert sorted(every) == list(range(len(found.levels)))
    assert len({block.members.shape[1] for block in found.sets}) == len(found.sets)
    matrix = np.zeros((len(every),) * 2)
    for block in found.sets:
        for members, axes, variances in zip(*block, strict=True):
            np.testing.assert_allclose(axes.T @ axes, np.eye(len(members)), atol=1e-10)
            assert variances[0] >= 0 and (np.diff(variances) >= 0).all()
            matrix[np.ix_(members, members)] = axes * variances @ axes.T
    return pd.DataFrame(matrix, found.levels, found.levels)


def count_sets(structure, levels):
    return sum(len(block.members) for block in structure.covariance(pd.Index(levels), "g").sets)


def pedigree(rows):
    return Pedigree(pd.DataFrame(rows, columns=["id", "father", "mother"]))


def labelled(matrix, labels="abcdefgh"):
    labels = list(labels)[: len(matrix)]
    return pd.DataFrame(matrix, labels, labels)


def random_pedigree(rng, size):
    """Odd ids are men."""
    rows = []
    for child in range(1, size + 1):
        pools = (range(first, child, 2) for first in (1, 2))
        rows.append((child, *(rng.choice(p) if p and rng.random() < 0.6 else 0 for p in pools)))
    return rows


@settings(max_examples=25)
@given(SEEDS, st.integers(1, 40), st.booleans())
def test_kinship_is_the_textbook_recursions(seed, size, in_pieces):
    rng = np.random.default_rng(seed)
    rows = random_pedigree(rng, size)

    @cache
    def phi(a, b):
        a, b = max(a, b), min(a, b)
        if b == 0:
            return 0.0
        _, father, mother = rows[a - 1]
        return (1 + phi(father, mother)) / 2 if a == b else (phi(father, b) + phi(mother, b)) / 2

    levels = (rng.permutation(size)[: rng.integers(1, size + 1)] + 1).tolist()
    expected = np.array([[2 * phi(a, b) for a in levels] for b in levels])
    structure = pedigree(rng.permutation(rows))
    with pytest.MonkeyPatch.context() as patch:
        if in_pieces:
            patch.setattr(kinship, "_BATCH", 4)
            patch.setattr(kinship, "_CELLS", 60)
        np.testing.assert_allclose(dense(structure, levels), expected, atol=1e-12)
    assert count_sets(structure, levels) == connected_components(expected)[0]


def test_kinship_is_the_chance_that_dropped_genes_match():
    rng, drops = np.random.default_rng(0), 40_000
    rows, genes = random_pedigree(rng, 16), {}
    for child, *parents in rows:
        genes[child] = np.array(
            [
                genes[parent][rng.integers(2, size=drops), range(drops)]
                if parent
                else np.full(drops, 2 * child + side)
                for side, parent in enumerate(parents)
            ]
        )
    shared = np.array(
        [[2 * (a[:, None] == b).mean(axis=(0, 1)) for a in genes.values()] for b in genes.values()]
    )
    error = np.abs(dense(pedigree(rows), list(genes)).to_numpy() - shared.mean(axis=2))
    assert (error <= 4.5 * shared.std(axis=2) / drops**0.5 + 1e-12).all()


def test_two_generations_of_sib_mating_by_hand():
    expected = [[1, 0.5, 0.5, 0.25], [0.5, 1.25, 1, 0.5], [0.5, 1, 1.375, 0.6875]]
    expected.append([0.25, 0.5, 0.6875, 1])
    np.testing.assert_allclose(dense(pedigree(INBRED), [1, 5, 7, 8]), expected)


def test_a_deep_pedigree_tends_to_complete_inbreeding():
    rows = [(2 * k + side, 2 * k - 1, 2 * k) for k in range(1, 1200) for side in (1, 2)]
    np.testing.assert_allclose(dense(pedigree(rows[::-1]), [1, 2400]), [[1, 0.5], [0.5, 2]])


def test_unknown_parents_and_labels_may_be_written_in_any_way():
    table = {"id": ["3", "4.0", " 5"], "father": [1.0, 1.0, np.nan], "mother": ["0", "０", ""]}
    expected = [[1, 0.25, 0, 0.5], [0.25, 1, 0, 0.5], [0, 0, 1, 0], [0.5, 0.5, 0, 1]]
    for frame in (pd.DataFrame(table), pl.DataFrame(table)):
        for levels in ([3, 4, 5, 1], [3.0, 4.0, 5.0, 1.0], ["3", "4", "5", "1"]):
            np.testing.assert_allclose(dense(Pedigree(frame), levels), expected, atol=1e-12)
    assert dense(pedigree([(0, None, None), (1, 0, None)]), [0, 1]).loc[0, 1] == pytest.approx(0.5)
    long = pd.DataFrame([(2**60 + 1, None, None), (2**60, 2**60 + 1, None)], dtype=object)
    assert count_sets(Pedigree(long, id=0, father=1, mother=2), [2**60, 2**60 + 1]) == 1


@settings(max_examples=25)
@given(SEEDS, st.integers(3, 14), st.booleans())
def test_the_autoregression_is_the_scaled_pseudoinverse(seed, size, weighted):
    rng = np.random.default_rng(seed)
    weights = np.triu(rng.random((size, size)) < 0.2, 1) * 1.0
    weights[0, 1] = 1
    weights *= rng.uniform(0.1, 5, weights.shape) if weighted else 1
    weights += weights.T
    expected = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, 1e-10, hermitian=True)
    count, parts = connected_components(weights)
    for part in range(count):
        within = np.ix_(parts == part, parts == part)
        if (parts == part).sum() == 1:
            expected[within] = 1
        expected[within] /= np.exp(np.log(expected[within].diagonal()).mean())
    names = list(range(10, 10 + size))
    edges = [(a + 10, b + 10) for a, b in np.argwhere(weights + np.eye(size))]
    structure = Spatial(
        labelled(weights, names).sample(frac=1, random_state=rng) if weighted else edges
    )
    levels = rng.permutation(names)[: size // 2].tolist()
    np.testing.assert_allclose(dense(structure, levels).loc[names, names], expected, atol=1e-9)
    blocks = structure.covariance(pd.Index(levels), "g").sets
    assert sum((block.variances == 0).sum() for block in blocks) == (np.bincount(parts) > 1).sum()


@pytest.mark.parametrize("labels", ["ab", "abc", "abcde", (7, 8), (9, 8, 7), (5, 3, 1, 2, 4)])
def test_every_form_of_a_map_is_the_same_map(labels, tmp_path):
    labels = list(labels)
    pairs = list(pairwise(labels))
    matrix = labelled(np.eye(len(labels), k=1) + np.eye(len(labels), k=-1), labels).astype(int)
    edges = pd.DataFrame(pairs, columns=["from", "to"])
    matrix.to_csv(tmp_path / "blank.csv")
    matrix.to_csv(tmp_path / "named.csv", index_label="region", sep=";")
    # With neither row labels nor numbers above it, this would be the edge list (0, 1), (1, 0).
    if labels != ["a", "b"]:
        matrix.to_csv(tmp_path / "bare.csv", index=False)
    edges.to_csv(tmp_path / "edges.csv", index=False)
    polars = pl.DataFrame({"region": labels} | {str(k): matrix[k].tolist() for k in labels})
    both = pairs + [pair[::-1] for pair in pairs]
    expected = dense(Spatial(pairs), labels)
    for form in (matrix, matrix > 0, matrix[::-1], edges, polars, both, *tmp_path.iterdir()):
        np.testing.assert_allclose(dense(Spatial(form), labels), expected, atol=1e-12)


def test_islands_and_kinds():
    for island in ((9, None), (None, 9), (9, 9), (9.0, np.nan), ("9", "")):
        matrix = dense(Spatial([*PATH, island]), ["9", "2"])
        assert matrix.index.tolist() == ["9", "2", "1", "3"]
        assert matrix["9"].tolist() == [1, 0, 0, 0]
    bym2, icar = (
        Spatial([*PATH, (4, 5)], k).covariance(pd.Index([1]), "g") for k in ("bym2", "icar")
    )
    assert bym2.has_share and not bym2.notes
    assert not icar.has_share and "2 unconnected parts" in icar.notes[0]


@settings(max_examples=25)
@given(SEEDS, st.integers(2, 12))
def test_a_matrix_is_cut_to_the_levels_with_rows(seed, size):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(size, size - 1)) * (rng.random((size, size - 1)) < 0.2)
    factor[0, 0] = 1
    matrix = labelled(factor @ factor.T, range(1, size + 1))
    levels = [*rng.permutation(range(2, size + 1))[: rng.integers(size)].tolist(), 1]
    structure = Correlated(matrix.iloc[rng.permutation(size), rng.permutation(size)])
    expected = matrix.loc[levels, levels].to_numpy()
    np.testing.assert_allclose(dense(structure, levels), expected, atol=1e-10)
    assert count_sets(structure, levels) == connected_components(expected != 0)[0]
    typical = structure.covariance(pd.Index(levels), "g").typical
    assert typical == pytest.approx(expected.diagonal().mean())


@pytest.mark.parametrize(("style", "error"), [("%.2f", 0.01), ("%.4g", 0.001), ("%.17g", 1e-12)])
def test_a_singular_matrix_survives_printing(style, error, tmp_path):
    matrix = labelled(np.corrcoef(np.random.default_rng(0).normal(size=(30, 6))), range(1, 31))
    matrix.to_csv(tmp_path / "K.csv", float_format=style)
    found = dense(Correlated(tmp_path / "K.csv"), matrix.index)
    np.testing.assert_allclose(found, matrix, atol=2 * error)


def test_structures_are_copies_that_can_be_stored():
    matrix, people = labelled([[2, 0.3], [0.3, 1]], (1, 2)), pd.DataFrame(INBRED)
    made = [Correlated(matrix), Spatial(matrix, "icar"), Pedigree(people, id=0, father=1, mother=2)]
    assert matrix.iloc[0, 0] == 2
    expected = [dense(structure, [2, 1]) for structure in made]
    matrix.iloc[:], people.iloc[:] = 0, 0
    for structure, before in zip(made, expected, strict=True):
        options, tables = structure.record()
        again = restored(structure.name, json.loads(json.dumps(options)), tables)
        for copy in (structure, again, pickle.loads(pickle.dumps(structure))):
            assert dense(copy, [2, 1]).equals(before) and repr(copy) == repr(structure)
            assert all(table.equals(copy.record()[1][key]) for key, table in tables.items())
    assert restored("normal", *Normal().record()).covariance(pd.Index([1]), "g").sets == ()
    with pytest.raises(jf.DataError, match="damaged"):
        restored("spatial", {"kind": "icar"}, {})


def test_text_is_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my data").mkdir()
    for name in ("my data/2-edges.csv", "a,b=(c).csv"):
        pd.DataFrame(PATH, columns=["from", "to"]).to_csv(name, index=False)
    pd.DataFrame(INBRED, columns=["id", "dad.id", "mum id"]).to_csv("ped.csv", index=False)
    for text, expected in (
        ("normal", Normal()),
        (Normal, Normal()),
        ("spatial(my data/2-edges.csv)", Spatial(PATH)),
        (" Spatial( 'a,b=(c).csv' , kind = icar ) ", Spatial(PATH, "icar")),
        ('pedigree(ped.csv, father=dad.id, mother="mum id")', pedigree(INBRED)),
    ):
        assert repr(read_structure(text)) == repr(expected)


INDEFINITE = [[1, 0.9, -0.9, 0.01], [0.9, 1, 0.9, 0], [-0.9, 0.9, 1, 0], [0.01, 0, 0, 1]]


@pytest.mark.parametrize(
    ("build", "given", "said"),
    [
        (Spatial, np.eye(2), "index=labels"),
        (Spatial, sparse.eye(3), "toarray"),
        (Spatial, pd.DataFrame(1 - np.eye(3)), "no labels"),
        (Spatial, [(1, 2, 0.5)], "pair of labels"),
        (Spatial, [], "no borders"),
        (Spatial, [*PATH, (None, 3)], r"only one label in 1 row \(index 2\)"),
        (Spatial, [("Ayr", "Bute"), ("bute.", "Dee")], "'Bute', 'bute.' differ"),
        (Spatial, [("é", "a"), ("e\u0301", "b")], "Spell them alike"),
        (Correlated, {"id": ["a", "b"], "a": [1, 0]}, "column of numbers for each row"),
        (Spatial, [*PATH, (3, None)], "give borders to '3'"),
        (Spatial, pd.DataFrame({"a": [1, 2], "b": [2, 3], "w": [1, 1]}), "just two columns"),
        (Spatial, labelled([[0, 1], [0.5, 0]]), r"\['b', 'a'\] is 0.5"),
        (Spatial, labelled([[0, -1], [-1, 0]]), "negative"),
        (Spatial, [(k, k + 1) for k in range(3500)], "3,501 levels"),
        (Spatial, [(k, k + 5) for k in range(16_000)], "pairs of levels"),
        (pedigree, [(1, 3, 0), (2, 1, 0), (3, 2, 0), (4, 3, 0)], "next: '.', '.', '.', '.'\\."),
        (pedigree, [(1, 1, 0)], "'1' is their own ancestor"),
        (pedigree, [(3, 1, 2), (3, 1, 2), (4, 1, 2), (4, 1, 0)], "same id: '4'"),
        (pedigree, [(3, 1, 2), (4, 2, 1)], "father of '3' and the mother of '4'"),
        (pedigree, [(3, -9, -9)], "Leave an unknown parent empty"),
        (pedigree, [("007", 0, 0), ("008", 7, 0)], "'7' has no row, and differs from '007'"),
        (pedigree, [(None, 1, 2)], "no 'id' in 1 row"),
        (Pedigree, {"id": [1], "fatherid": [0], "mother": [0]}, "father=. Did you mean 'fatherid'"),
        (Correlated, np.eye(2), "no labels"),
        (Correlated, labelled(INDEFINITE), "chiefly '[abc]', '[abc]', '[abc]'\\."),
        (Correlated, labelled([[1, 0], [0.5, 1]]), "not symmetric"),
        (Correlated, labelled([[1, np.nan], [0, 1]]), r"\['a', 'b'\] is nan"),
        (Correlated, labelled([[1, "x"], [0, 1]]), "not a number"),
        (Correlated, labelled([[0, 1], [1, 0]]), "use jf.effects.Spatial"),
        (Correlated, labelled(np.eye(2), [7, "7.0"]), "labelled '7'"),
        (Correlated, labelled(np.eye(2)).rename(index={"b": "c"}), "rows have 'c'"),
        (read_structure, "spacial(x.csv)", "Did you mean 'spatial'"),
        (read_structure, "spatial", r"spatial\('edges.csv'\)"),
        (read_structure, "spatial(x.csv, type=icar)", "are: kind"),
        (read_structure, "spatial('x.csv)", "Cannot read"),
        (read_structure, "spatial(print(1))", "no file"),
        (read_structure, pd.DataFrame(), "not a DataFrame"),
    ],
)
def test_bad_input_is_named(build, given, said):
    with pytest.raises(jf.JfrailError, match=said):
        build(given)


@pytest.mark.parametrize("text", ["a,b\nb,c\nc,d\n", "1,2\n2,3\n3,4\n", "0,1,1\n1,0,1\n1,1,0\n"])
def test_a_file_without_a_header_does_not_lose_its_first_row(text, tmp_path):
    (tmp_path / "map.csv").write_text(text)
    with pytest.raises(jf.DataError, match="names"):
        Spatial(tmp_path / "map.csv")


def test_the_data_are_checked_against_the_structure(monkeypatch):
    matrix = Correlated(labelled(np.eye(3) + 1, (1, 2, 3)))
    for structure, remedy in (
        (Spatial(PATH), "island"),
        (pedigree(INBRED), "row"),
        (matrix, "row"),
    ):
        with pytest.raises(jf.DataError, match=f"'g' has 1 level .* lacks: 99.*{remedy}"):
            dense(structure, [1, 99])
        with pytest.raises(jf.DataError, match=r"'1', '1\.0' of 'g' are all '1'"):
            dense(structure, ["1", "1.0"])
    for code in (999, -9, "about 1"):
        found = pedigree([(1, code, 0), (2, code, 0)]).covariance(pd.Index([1, 2]), "g")
        assert f"'{code}' as a parent" in found.notes[0]
    assert "No two" in pedigree(INBRED).covariance(pd.Index([1, 2]), "g").notes[0]
    assert not pedigree(INBRED).covariance(pd.Index([1, 3]), "g").notes
    for name, most in (("RELATED_LEVELS", 2), ("ANCESTORS", 3)):
        monkeypatch.setattr(limits, name, getattr(limits, name)._replace(most=most))
    for structure in (pedigree(INBRED), matrix):
        assert count_sets(structure, [1, 3]) == 1
        with pytest.raises(jf.DataError, match="has 3 levels"):
            dense(structure, [1, 2, 3])
    with pytest.raises(jf.DataError, match="8 members and ancestors"):
        dense(pedigree(INBRED), [8])
