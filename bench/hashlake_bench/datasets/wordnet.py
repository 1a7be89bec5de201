"""The glosses of WordNet 3.0 as sentence embeddings, with text, part of speech and category."""

import gzip
import os
import re
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np
import onnxruntime
import pyarrow as pa
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer, Truncation

from hashlake_bench import cache, exact
from hashlake_bench.datasets.dataset import Rows
from hashlake_bench.exact import Vectors

MODEL = "Xenova/all-MiniLM-L6-v2"
MAX_TOKENS = 256
PARTS_OF_SPEECH = {"noun": "noun", "verb": "verb", "adj": "adjective", "adv": "adverb"}
_PIECE_ROWS = 2_000
_BATCH_TOKENS = 512


def build(pieces: Path) -> tuple[Rows, Rows]:
    texts, parts, categories = zip(*_synsets(cache.debian_package("wordnet-base")), strict=True)
    columns = {"text": pa.array(texts), "pos": pa.array(parts), "category": pa.array(categories)}
    return Rows(_embed(list(texts), pieces), columns).hold_out()


def _synsets(package: Path) -> Iterator[tuple[str, str, str]]:
    """Gloss, part of speech and category, by the layout in the wndb(5WN) manual page."""
    manual = gzip.decompress((package / "usr/share/man/man5/lexnames.5WN.gz").read_bytes())
    categories = dict(re.findall(r"^(\d\d)\t(\S+)", manual.decode(), re.MULTILINE))
    for suffix, part in PARTS_OF_SPEECH.items():
        for line in (package / f"usr/share/wordnet/data.{suffix}").read_text().splitlines():
            if not line.startswith(" "):  # the licence is indented
                fields, gloss = line.split("|", 1)
                yield gloss.strip(), part, categories[fields.split()[1]]


def _embed(texts: list[str], pieces: Path) -> Vectors:
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")).compile()
    encoded = tokenizer.encode_batch(
        texts, padding=None, truncation=Truncation(max_length=MAX_TOKENS)
    )
    tokens = [encoding.ids for encoding in encoded]

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = int(os.environ.get("OMP_NUM_THREADS", "0"))
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    model = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"), options)

    by_length = np.argsort([len(each) for each in tokens], kind="stable")
    embedded = []
    for start in range(0, len(tokens), _PIECE_ROWS):
        chosen = [tokens[row] for row in by_length[start : start + _PIECE_ROWS]]
        embedded.append(cache.piece(pieces / f"{start}.npy", partial(_encode, model, chosen)))
    return np.vstack(embedded)[np.argsort(by_length)]


def _encode(model: onnxruntime.InferenceSession, tokens: list[list[int]]) -> Vectors:
    """Mean-pooled unit vectors. A batch holds texts of one length, so nothing is padded."""
    pooled = []
    for length, run in groupby(tokens, len):
        alike = np.array(list(run), dtype=np.int64)
        for ids in np.array_split(alike, -(-len(alike) * length // _BATCH_TOKENS)):
            inputs = {
                "input_ids": ids,
                "attention_mask": np.ones_like(ids),
                "token_type_ids": np.zeros_like(ids),
            }
            pooled.append(model.run(["last_hidden_state"], inputs)[0].mean(axis=1))
    return exact.normalised(np.vstack(pooled))
