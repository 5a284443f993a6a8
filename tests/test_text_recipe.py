"""The manual's own code for pretrained vectors, run on a tiny model in place of the download."""

import json
import pickle
import re
import sys
import textwrap
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from benchmarks import datasets, results, text
from sklearn_triplespin import DisCVectorizer

tokenizers = pytest.importorskip("tokenizers")
safetensors = pytest.importorskip("safetensors.numpy")

MANUAL = Path(__file__).parents[1] / "doc" / "disc.rst"
BEFORE_1 = tokenizers.__version__.startswith("0.")
SPECIAL = ["[PAD]", "[UNK]", "[CLS]", "[SEP]"]
TOKENS = [*SPECIAL, "the", "cow", "jump", "##s", "moon", "!"]
TABLE = np.random.default_rng(0).standard_normal((len(TOKENS), 16)).astype(np.float32)
TEXTS, LABELS = ["The cow jumps!", "the moon"] * 6, ["cow", "moon"] * 6

# Laid out as the real one, which pads, truncates and adds special tokens.
TOKENIZER = {
    "version": "1.0",
    "truncation": {"max_length": 8, "strategy": "LongestFirst", "stride": 0},
    "padding": {
        "strategy": {"Fixed": 8},
        "direction": "Right",
        "pad_to_multiple_of": None,
        "pad_id": 0,
        "pad_type_id": 0,
        "pad_token": "[PAD]",
    },
    "added_tokens": [
        {"id": i, "content": token, "special": True}
        | dict.fromkeys(["single_word", "lstrip", "rstrip", "normalized"], False)
        for i, token in enumerate(SPECIAL)
    ],
    "normalizer": None,
    "pre_tokenizer": {"type": "BertPreTokenizer"},
    "post_processor": {"type": "BertProcessing", "cls": ["[CLS]", 2], "sep": ["[SEP]", 3]},
    "decoder": None,
    "model": {
        "type": "WordPiece",
        "unk_token": "[UNK]",
        "continuing_subword_prefix": "##",
        "max_input_chars_per_word": 100,
        "vocab": {token: i for i, token in enumerate(TOKENS)},
    },
}


@pytest.fixture
def hub(tmp_path, monkeypatch):
    (tmp_path / "tokenizer.json").write_text(json.dumps(TOKENIZER))
    safetensors.save_file(
        {"embeddings.word_embeddings.weight": TABLE}, tmp_path / "model.safetensors"
    )

    def download(name, file):
        assert name == "sentence-transformers/all-MiniLM-L6-v2"
        return str(tmp_path / file)

    monkeypatch.setitem(sys.modules, "huggingface_hub", SimpleNamespace(hf_hub_download=download))


@pytest.fixture
def recipe(hub, monkeypatch):
    """A module that holds the manual's code."""
    if not MANUAL.exists():
        pytest.skip("the manual is not beside the tests")
    blocks = re.findall(r"code-block:: python\n((?:\n| {3}.*\n)+)", MANUAL.read_text("utf-8"))
    code, older, joined = map(textwrap.dedent, blocks)
    if BEFORE_1:
        code = re.sub(r".*\.compile\(\)\n.*\n", older, code)
    monkeypatch.setitem(sys.modules, "recipe", module := ModuleType("recipe"))
    exec(code + joined, vars(module))
    return module


@pytest.mark.parametrize(
    ("document", "tokens"),
    [
        ("", ""),
        ("The COW jumps!", "the cow jump ##s !"),
        ("the zebra", "the [UNK]"),
        ("cow " * 20 + "moon", "cow " * 20 + "moon"),
    ],
)
def test_only_and_all_the_tokens_of_the_text_count(recipe, document, tokens):
    vectors = dict(zip(TOKENS, TABLE, strict=True))
    plain = DisCVectorizer(word_vectors=vectors, token_pattern=r"\S+", lowercase=False)
    np.testing.assert_array_equal(
        recipe.disc.fit_transform([document]), plain.fit_transform([tokens])
    )


def test_it_clones_and_pickles(recipe):
    expected = recipe.disc.fit_transform(TEXTS)
    for model in clone(recipe.disc).fit([]), pickle.loads(pickle.dumps(recipe.disc)):
        np.testing.assert_array_equal(model.transform(TEXTS), expected)


def test_it_is_tuned_and_displayed(recipe):
    grid = {"featureunion__discvectorizer__ngram_range": [(1, 1), (1, 2)]}
    search = GridSearchCV(recipe.model, grid, cv=2, error_score="raise").fit(TEXTS, LABELS)
    assert pickle.loads(pickle.dumps(search)).score(TEXTS, LABELS) == 1
    assert "WordVectors of 10 words" in search._repr_html_()


@pytest.mark.skipif(BEFORE_1, reason="the benchmark needs tokenizers 1.0")
def test_the_benchmark_follows_the_recipe(recipe, tmp_path, monkeypatch):
    monkeypatch.setattr(results, "FOLDER", tmp_path)
    vectors, tokenize = datasets.pretrained_words()
    np.testing.assert_array_equal([vectors[token] for token in TOKENS], TABLE)
    for document in "", "the cow jumps " * 5:
        assert tokenize(document) == recipe.tokenize(document)
    lines = "\n".join(map("\t".join, zip(LABELS, TEXTS, strict=True)))
    for name in "sst_train", "sst_test", "trec_train", "trec_test":
        (tmp_path / f"{name}.csv").write_text(lines)
    text.bench_disc(tmp_path)
    assert [f.value for f in results.read("disc") if "pretrained vectors" in f.row] == ["1.000"] * 2
