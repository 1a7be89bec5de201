//! The real default model against ONNX Runtime, and a tiny one for what a model's files can say.

use std::collections::HashMap;
use std::fs;

use candle_core::{Device, Tensor};
use hashlake_embed::{DEFAULT_MODEL, Model, Purpose};
use serde_json::{Value, json};
use tempfile::TempDir;

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Downloads 90 MB the first time.
#[test]
fn the_default_model_agrees_with_onnx_runtime() {
    let reference: Vec<(String, Vec<f32>)> =
        serde_json::from_str(include_str!("../reference.json")).unwrap();
    let model = Model::load("all-MiniLM-L6-v2").unwrap();
    assert_eq!((model.name(), model.dimension()), (DEFAULT_MODEL, 384));
    let texts: Vec<&str> = reference.iter().map(|(text, _)| text.as_str()).collect();
    let vectors = model.embed(&texts, Purpose::Document).unwrap();
    for (ours, (text, theirs)) in vectors.chunks(384).zip(&reference) {
        assert!((dot(ours, theirs) - 1.0).abs() < 1e-3, "{text}: {}", dot(ours, theirs));
    }
}

/// A model with no layers, whose tokens `a` and `b` come out as `[1, -1]` and `[-1, 1]`.
fn tiny(files: &[(&str, Value)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let matrix = |rows: &[[f32; 2]]| {
        Tensor::from_slice(rows.as_flattened(), (rows.len(), 2), &Device::Cpu).unwrap()
    };
    let weights = HashMap::from([
        ("bert.embeddings.word_embeddings.weight", matrix(&[[5.0, 0.0], [0.0, 5.0]])),
        ("bert.embeddings.position_embeddings.weight", matrix(&[[0.0; 2]; 8])),
        ("bert.embeddings.token_type_embeddings.weight", matrix(&[[0.0; 2]])),
        ("bert.embeddings.LayerNorm.weight", matrix(&[[1.0; 2]]).get(0).unwrap()),
        ("bert.embeddings.LayerNorm.bias", matrix(&[[0.0; 2]]).get(0).unwrap()),
    ]);
    candle_core::safetensors::save(&weights, folder.path().join("model.safetensors")).unwrap();
    let config = json!({
        "model_type": "bert", "hidden_act": "gelu", "hidden_size": 2, "intermediate_size": 2, "layer_norm_eps": 1e-12,
        "max_position_embeddings": 8, "num_attention_heads": 1, "num_hidden_layers": 0, "vocab_size": 2,
    });
    let tokenizer = json!({
        "pre_tokenizer": {"type": "Whitespace"},
        "model": {"type": "WordLevel", "vocab": {"a": 0, "b": 1}, "unk_token": "b"},
    });
    fs::create_dir(folder.path().join("pool")).unwrap();
    for (name, content) in
        [("config.json", config), ("tokenizer.json", tokenizer)].iter().chain(files)
    {
        fs::write(folder.path().join(name), content.to_string()).unwrap();
    }
    folder
}

fn load(files: &[(&str, Value)]) -> hashlake_embed::Result<Model> {
    Model::load(tiny(files).path().to_str().unwrap())
}

fn modules(last: &str) -> (&'static str, Value) {
    (
        "modules.json",
        json!([{"path": "pool", "type": "models.Pooling"}, {"path": "", "type": last}]),
    )
}

#[track_caller]
fn assert_close(ours: Vec<f32>, expected: &[f32]) {
    assert_eq!(ours.len(), expected.len());
    assert!(ours.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-3), "{ours:?}");
}

#[test]
fn pooling_and_normalising_follow_the_model() {
    for (mode, last, expected) in [
        ("pooling_mode_mean_tokens", "Transformer", [-0.5, 0.5]),
        ("pooling_mode_cls_token", "Transformer", [1.0, -1.0]),
        ("pooling_mode_max_tokens", "Transformer", [1.0, 1.0]),
        ("pooling_mode_mean_tokens", "Normalize", [-0.5_f32.sqrt(), 0.5_f32.sqrt()]),
    ] {
        let model = load(&[modules(last), ("pool/config.json", json!({mode: true}))]).unwrap();
        assert_close(model.embed(&["a b b b"], Purpose::Document).unwrap(), &expected);
    }
}

#[test]
fn texts_are_cut_prompted_and_kept_in_order() {
    let model = load(&[
        ("sentence_bert_config.json", json!({"max_seq_length": 4, "do_lower_case": true})),
        ("config_sentence_transformers.json", json!({"prompts": {"query": "b "}})),
    ]);
    let (model, long) = (model.unwrap(), format!("a a a b{}", " b".repeat(1_000_000)));
    let vectors = model.embed(&[&long, "b", "A a", "a"], Purpose::Document).unwrap();
    assert_close(vectors, &[0.5, -0.5, -1.0, 1.0, 1.0, -1.0, 1.0, -1.0]);
    assert_close(model.embed(&["a"], Purpose::Query).unwrap(), &[0.0, 0.0]);
}

#[test]
fn what_cannot_be_honoured_is_refused_by_name() {
    let mean = ("pool/config.json", json!({"pooling_mode_mean_tokens": true}));
    let last = ("pool/config.json", json!({"pooling_mode_lasttoken": true}));
    for (files, cause) in [
        (vec![("config.json", json!({"model_type": "t5"}))], "t5"),
        (vec![modules("models.Dense"), mean], "Dense"),
        (vec![modules("Normalize"), last], "lasttoken"),
        (vec![("model.safetensors", json!("damaged"))], "model.safetensors"),
    ] {
        let message = load(&files).err().unwrap().to_string();
        assert!(message.contains(cause), "{message}");
    }
    for (name, cause) in
        [("./nowhere", "no such folder"), ("a/../b", "neither a folder nor a name")]
    {
        assert!(Model::load(name).err().unwrap().to_string().contains(cause));
    }
}

/// The similarities are those in the documentation of `sentence-transformers`.
#[test]
#[ignore = "downloads 440 MB: run scripts/test-slow"]
fn mpnet_gives_the_published_similarities() {
    let texts =
        ["The weather is lovely today.", "It's so sunny outside!", "He drove to the stadium."];
    let vectors =
        Model::load("all-mpnet-base-v2").unwrap().embed(&texts, Purpose::Document).unwrap();
    let v: Vec<&[f32]> = vectors.chunks(768).collect();
    assert_close(
        vec![dot(v[0], v[1]), dot(v[0], v[2]), dot(v[1], v[2])],
        &[0.6817, 0.0492, 0.0421],
    );
}
