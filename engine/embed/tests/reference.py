"""Writes reference.json: what ONNX Runtime makes of a few texts with all-MiniLM-L6-v2.

Needs huggingface_hub, numpy, onnxruntime and tokenizers.
"""

import json
from pathlib import Path

import numpy as np
import onnxruntime
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer

MODEL = "Xenova/all-MiniLM-L6-v2"
TEXTS = ["A cat sleeps.", "Dogs bark loudly.", "Crème brûlée, 東京 🙂", ""]


def main() -> None:
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")).compile()
    session = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"))
    lines = []
    for text in TEXTS:
        ids = np.array([tokenizer.encode(text, padding=None).ids], np.int64)
        inputs = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
        mean = session.run(None, inputs)[0][0].mean(axis=0)
        vector = [round(float(x), 4) for x in mean / np.linalg.norm(mean)]
        lines.append(json.dumps([text, vector], separators=(",", ":")))
    Path(__file__).with_name("reference.json").write_text("[\n" + ",\n".join(lines) + "\n]\n")


if __name__ == "__main__":
    main()
