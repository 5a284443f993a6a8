import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.utils import estimator_checks

from benchmarks.sensing import trec_accuracy
from sklearn_triplespin import DisCVectorizer, FactorizedProjection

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
