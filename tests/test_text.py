import io
import itertools
import pickle
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from benchmarks.text import trec_accuracy
from sklearn_triplespin import DisCVectorizer, FactorizedProjection
from sklearn_triplespin.text import WordVectors

WORDS = ["the", "cow", "jumps", "over", "moon"]


@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
        "check_get_feature_names_out_error",
        "check_mixin_order",
        "check_valid_tag_types",
    ],
)
def test_the_checks_that_apply_to_text(check):
    getattr(estimator_checks, check)("DisCVectorizer", DisCVectorizer())


@pytest.mark.parametrize("length", [1, 2, 3])
def test_an_embedding_is_the_product_matrix_times_the_bag(length):
    def projection(order):
        return FactorizedProjection(distribution="rademacher", order=order, random_state=0)

    vectors = dict(zip(WORDS, projection(1).fit_transform(np.eye(5)) * 7, strict=True))
    text = ["the", "cow", "jumps", "over", "the", "moon", "unknown", "cow", "the"]
    grams = [set(text[i : i + length]) for i in range(len(text) - length + 1)]
    bag = [grams.count(set(s)) for s in itertools.combinations(WORDS, length)]
    vectorizer = DisCVectorizer(ngram_range=(length, length), word_vectors=vectors)
    expected = projection(length).fit_transform([bag]) / length
    np.testing.assert_allclose(vectorizer.fit_transform([" ".join(text)]), expected, atol=1e-12)


@pytest.mark.parametrize("d", [1, 70, 4000])
def test_random_vectors_act_as_the_same_given_ones(d):
    rng = np.random.default_rng(0)
    texts = [" ".join(rng.choice(WORDS, n)) for n in (0, 1, 2, 900, 0, 7, 300)] + ["cow " * 600]
    random = DisCVectorizer(d, ngram_range=(1, 3), random_state=0)
    vectors = random.fit_transform(WORDS)[:, :d]
    np.testing.assert_allclose(np.abs(vectors), d**-0.5)
    given = DisCVectorizer(ngram_range=(1, 3), word_vectors=dict(zip(WORDS, vectors, strict=True)))
    np.testing.assert_allclose(
        random.transform(iter(texts)), given.fit_transform(iter(texts)), atol=1e-9
    )
    assert len(pickle.dumps(random)) < 1000


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lowercase": False, "stop_words": ["the"]},
        {"strip_accents": "unicode"},
        {"tokenizer": str.split, "token_pattern": None},
        {"encoding": "ascii", "decode_error": "ignore"},
    ],
)
def test_texts_are_read_as_by_count_vectorizer(options):
    texts = [
        "The the THE café cafe",
        "naïve 猫が 好き, мир! \ud800x a",
        "déjà vu".encode(),
        "cafe мир vu",
    ]
    counts = CountVectorizer(**options).fit_transform(texts)
    Z = DisCVectorizer(2**16, ngram_range=(1, 1), random_state=0, **options).fit_transform(texts)
    np.testing.assert_allclose(Z @ Z.T, (counts @ counts.T).toarray(), atol=0.15)


def test_linear_maps_names_and_pickles():
    M, texts = np.random.default_rng(0).random((3, 8)), ["the cow jumps", ""]
    Z = DisCVectorizer(8, random_state=0).fit_transform(texts)
    for form in M, sp.csr_array(M):
        mapped = DisCVectorizer(8, linear_maps=[form, None], dtype=np.float32, random_state=0)
        frame = (
            pickle.loads(pickle.dumps(mapped.fit(texts)))
            .set_output(transform="pandas")
            .transform(pd.Series(texts))
        )
        np.testing.assert_allclose(frame, np.c_[Z[:, :8] @ M.T, Z[:, 8:]], atol=1e-6)
        assert (frame.columns[-1], frame.dtypes.iloc[0]) == ("discvectorizer10", np.float32)


def test_any_mapping_serves():
    class Lookup:
        def __contains__(self, word):
            return word != "cow"

        def __getitem__(self, word):
            return [len(word), 0]

    Z = DisCVectorizer(word_vectors=Lookup()).fit_transform(["cow the moon"])
    np.testing.assert_allclose(Z, [[2, 0, 0.5**0.5, 0]])


@pytest.mark.parametrize(
    ("options", "texts", "message"),
    [
        ({}, "a bare string", "string object received"),
        ({}, [np.nan], "invalid document"),
        ({}, [b"\xff"], "can't decode"),
        ({}, pd.DataFrame({"a": ["cow"]}), "one column"),
        ({"ngram_range": (2, 1)}, [], "ngram_range"),
        ({"n_components": 0}, [], "n_components"),
        ({"word_vectors": {}}, [], "knows no word"),
        ({"word_vectors": {"aa": [1], "bb": [1, 2]}}, ["bb"], "'bb'"),
        ({"linear_maps": [np.eye(2)]}, [], "list of 2"),
        ({"linear_maps": [np.eye(2)] * 2}, [], "1600 columns"),
    ],
)
def test_bad_input(options, texts, message):
    with pytest.raises(ValueError, match=message):
        DisCVectorizer(**options).fit_transform(texts)


def test_trec(data_file):
    assert trec_accuracy(data_file("trec_train.csv").parent) >= 0.85


def test_a_data_frame_keeps_its_index():
    frame = pd.DataFrame({"text": ["the cow", "jumps", "the moon"], "x": [1, 2, 3]}, [2, 0, 1])
    columns = make_column_transformer(
        (DisCVectorizer(4, random_state=0), "text"), ("passthrough", ["x"])
    )
    expected = columns.fit_transform(frame)
    columns.set_output(transform="pandas")
    for result in columns.fit_transform(X=frame), columns.transform(X=frame):
        assert list(result.index) == [2, 0, 1]
        np.testing.assert_array_equal(result, expected)


@pytest.mark.parametrize("keyword", ["X", "raw_documents"])
def test_the_texts_go_by_either_name(keyword):
    texts = pd.Series(["the cow", "jumps"], [5, 3])
    model = DisCVectorizer(4, random_state=0).set_output(transform="pandas")
    given, expected = {keyword: texts}, model.fit_transform(texts)
    for result in model.fit_transform(**given, y=None), model.fit(**given).transform(**given):
        assert list(result.index) == [5, 3]
        np.testing.assert_array_equal(result, expected)
    with pytest.raises(TypeError, match="raw_documents"):
        model.transform(X=texts, raw_documents=texts)


class Lookup:
    """Cannot list its words, as gensim's and fastText's vectors cannot."""

    def __init__(self, words):
        self.words = words

    def __contains__(self, word):
        return word in self.words

    def __getitem__(self, word):
        return np.arange(4.0) + len(word)


class Stream:
    """Cannot seek."""

    def __init__(self, text):
        self.read = io.StringIO(text).read


TEXTS = ["unknown", "cow jumps", "over the moon"]
SOURCES = {
    "files": lambda: [io.StringIO(text) for text in TEXTS],
    "streams": lambda: [Stream(text) for text in TEXTS],
    "generator": lambda: (text for text in TEXTS),
    "lines": lambda: io.StringIO("\n".join(TEXTS)),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("vectors", [None, {"cow": [1, 2]}, Lookup(WORDS), Lookup(["cow"])])
@pytest.mark.pairwise
def test_no_text_is_lost_by_reading_twice(source, vectors):
    model = DisCVectorizer(8, word_vectors=vectors, random_state=0)
    expected = model.fit_transform(TEXTS)
    model.set_params(input="file" if source in ("files", "streams") else "content")
    np.testing.assert_array_equal(model.fit_transform(SOURCES[source]()), expected)
    must_read = isinstance(vectors, Lookup) and "the" not in vectors
    if not must_read or source in ("files", "lines"):
        texts = SOURCES[source]()
        np.testing.assert_array_equal(make_pipeline(model).fit(texts).transform(texts), expected)


@pytest.mark.parametrize("vectors", [None, dict(zip(WORDS, np.eye(5), strict=True))])
def test_transform_keeps_the_fitted_settings(vectors):
    texts, stop_words = ["The Cow jumps over a café"], ["over"]
    model = DisCVectorizer(5, word_vectors=vectors, stop_words=stop_words, random_state=0)
    expected = model.fit_transform(texts)
    stop_words.append("cow")
    model.set_params(lowercase=False, input="file", tokenizer=list, strip_accents="ascii")
    model.set_params(word_vectors={"cow": np.ones(5)}, ngram_range=(3, 3), dtype=np.float32)
    for version in model, pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(version.transform(texts), expected)


def test_a_saved_model_holds_its_vectors_once():
    skops = pytest.importorskip("skops.io")

    def dump(model):
        joblib.dump(model, file := io.BytesIO())
        return file.getvalue()

    vectors = {f"w{i}": [i, 1.5, -i] for i in range(300)}
    model = DisCVectorizer(word_vectors=vectors)
    for dumps, loads in (
        (pickle.dumps, pickle.loads),
        (dump, lambda saved: joblib.load(io.BytesIO(saved))),
        (skops.dumps, lambda saved: skops.loads(saved, trusted=[DisCVectorizer])),
    ):
        saved = dumps(model.fit([]))
        assert len(saved) < 1.2 * len(dumps(clone(model)))
        loaded = loads(saved).set_params(word_vectors=None)
        np.testing.assert_array_equal(loaded.transform(["w1 w7"]), model.transform(["w1 w7"]))


def test_a_model_of_format_1_keeps_its_vectors_and_settings():
    model = DisCVectorizer(word_vectors={"Cow": [3, 4]}, lowercase=False, ngram_range=(1, 1))
    state = model.fit([]).__getstate__() | {"format_version_": 1}
    del state["_reading"], state["_word_vectors"]
    (loaded := DisCVectorizer()).__setstate__(state)
    loaded.set_params(word_vectors=None, lowercase=True)
    np.testing.assert_allclose(loaded.transform(["Cow cow"]), [[0.6, 0.8]])


def test_displays_do_not_format_large_parameters():
    class Row(list):
        def __repr__(self):
            raise AssertionError("formatted")

    rows = [Row([1.0, 2.0])] * 5000
    for model, X in (
        (DisCVectorizer(word_vectors=dict(enumerate(rows)), linear_maps=[rows, None]), []),
        (FactorizedProjection(rows), [[1.0]]),
    ):
        model.fit(X)
        for shown in repr(model), model._repr_html_(), *model._repr_mimebundle_().values():
            assert "of 5000 items" in shown
    assert (
        repr(DisCVectorizer(word_vectors={"a": [1]})) == "DisCVectorizer(word_vectors={'a': [1]})"
    )


def test_word_vectors_act_as_a_dict_of_the_rows():
    table = np.random.default_rng(0).standard_normal((7, 3))
    rows = dict(zip(WORDS, np.array([6, 0, 3, 3, 1]), strict=True))
    vectors, plain = WordVectors(rows, table), {word: table[i] for word, i in rows.items()}
    rows.clear()
    assert (list(vectors), len(vectors), vectors.get("unknown")) == (WORDS, 5, None)
    np.testing.assert_array_equal(
        DisCVectorizer(word_vectors=vectors).fit_transform(TEXTS),
        DisCVectorizer(word_vectors=plain).fit_transform(TEXTS),
    )
    with pytest.raises(ValueError, match="read-only"):
        vectors["cow"][0] = 0
    assert table.flags.writeable


@pytest.mark.parametrize(
    ("vocabulary", "table", "error", "message"),
    [
        (["cow"], [[1.0]], TypeError, "enumerate"),
        ({"cow": 1}, [[1.0]], ValueError, "'cow'"),
        ({"cow": -1}, [[1.0]], ValueError, "'cow'"),
        ({"cow": 0.5}, [[1.0]], (TypeError, ValueError), "'cow'"),
        ({"cow": 0}, [1.0], ValueError, "dense matrix"),
        ({"cow": 0}, [[]], ValueError, "dense matrix"),
        ({"cow": 0}, [["a"]], ValueError, "dense matrix"),
        ({"cow": 0}, sp.csr_array([[1.0]]), ValueError, "dense matrix"),
    ],
)
def test_bad_word_vectors(vocabulary, table, error, message):
    with pytest.raises(error, match=message):
        WordVectors(vocabulary, table)


def test_word_vectors_are_shared_by_clones_and_saved_once():
    skops = pytest.importorskip("skops.io")
    table = np.random.default_rng(0).random((5, 10000))
    vectors = WordVectors({word: i for i, word in enumerate(WORDS)}, table)
    model = DisCVectorizer(word_vectors=vectors).fit([])
    assert clone(model).word_vectors is vectors
    skops_loads = partial(skops.loads, trusted=[DisCVectorizer, WordVectors])
    for dumps, loads in (pickle.dumps, pickle.loads), (skops.dumps, skops_loads):
        saved = dumps(model)
        assert len(saved) < 1.2 * table.nbytes
        np.testing.assert_array_equal(loads(saved).transform(TEXTS), model.transform(TEXTS))


def test_a_search_among_word_vectors_is_displayed_without_reading_them(monkeypatch):
    rows = {word: i for i, word in enumerate(WORDS)} | dict.fromkeys(range(4995), 0)
    choices = [WordVectors(rows, np.eye(5)), WordVectors(rows, np.zeros((5, 2)))]
    pipeline = make_pipeline(DisCVectorizer(word_vectors=choices[1]), LogisticRegression())
    search = GridSearchCV(pipeline, {"discvectorizer__word_vectors": choices}, cv=2)
    search.fit(["cow", "moon"] * 2, [0, 1] * 2)
    assert choices.index(search.best_params_["discvectorizer__word_vectors"]) == 0
    assert choices[0] != choices[1]
    monkeypatch.setattr(WordVectors, "__getitem__", lambda self, word: pytest.fail("read"))
    for shown in repr(pipeline), repr(search), search._repr_html_():
        assert "WordVectors of 5000" in shown
