//! Reads a model's configuration files. Any setting that we cannot honour is an error.

use std::collections::BTreeMap;

use candle_nn::Activation;
use serde::Deserialize;
use serde_json::Value;

use crate::error::{Problem, about};
use crate::source::{ModelFiles, missing};

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Family {
    Bert,
    Mpnet,
}

/// `config.json`
#[derive(Deserialize)]
pub(crate) struct Architecture {
    pub model_type: Family,
    pub hidden_act: Activation,
    pub hidden_size: usize,
    pub intermediate_size: usize,
    pub layer_norm_eps: f64,
    pub max_position_embeddings: usize,
    pub num_attention_heads: usize,
    pub num_hidden_layers: usize,
    pub vocab_size: usize,
    position_embedding_type: Option<String>,
}

impl Architecture {
    /// The first position id. MPNet's start just after its padding token's id.
    pub fn first_position(&self) -> usize {
        if self.model_type == Family::Mpnet { 2 } else { 0 }
    }
}

/// How the tokens' vectors become the sentence's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pooling {
    First,
    Max,
    Mean,
}

pub(crate) struct Config {
    pub architecture: Architecture,
    pub pooling: Pooling,
    pub normalize: bool,
    pub max_tokens: usize,
    pub lower_case: bool,
    pub query_prompt: String,
    pub document_prompt: String,
}

/// An entry of `modules.json`.
#[derive(Deserialize)]
struct Module {
    path: String,
    r#type: String,
}

/// `sentence_bert_config.json`
#[derive(Default, Deserialize)]
#[serde(default)]
struct Sentences {
    max_seq_length: Option<usize>,
    do_lower_case: bool,
}

/// `config_sentence_transformers.json`
#[derive(Default, Deserialize)]
#[serde(default)]
struct Prompts {
    prompts: BTreeMap<String, String>,
}

impl Config {
    pub fn read(source: &ModelFiles) -> Result<Self, Problem> {
        let architecture = architecture(source)?;
        // With no list of modules, `sentence-transformers` takes the mean and leaves it unscaled.
        let (mut pooling, mut normalize) = (Pooling::Mean, false);
        for module in source.json::<Vec<Module>>("modules.json")?.unwrap_or_default() {
            match module.r#type.rsplit('.').next().unwrap_or_default() {
                "Transformer" if module.path.is_empty() => {}
                "Pooling" => {
                    pooling = read_pooling(source, &format!("{}/config.json", module.path))?
                }
                "Normalize" => normalize = true,
                other => return Err(Problem(format!("its {other} module is not supported"))),
            }
        }
        let sentences: Sentences = source.json("sentence_bert_config.json")?.unwrap_or_default();
        let Prompts { prompts } =
            source.json("config_sentence_transformers.json")?.unwrap_or_default();
        let prompt = |names: &[&str]| {
            let mut given = names.iter().filter_map(|&name| prompts.get(name));
            given.find(|prompt| !prompt.is_empty()).cloned().unwrap_or_default()
        };
        let positions =
            architecture.max_position_embeddings.saturating_sub(architecture.first_position());
        let max_tokens = sentences.max_seq_length.unwrap_or(positions).min(positions);
        if max_tokens < 3 {
            return Err(Problem("its maximum sequence length is under 3 tokens".into()));
        }
        Ok(Self {
            architecture,
            pooling,
            normalize,
            max_tokens,
            lower_case: sentences.do_lower_case,
            query_prompt: prompt(&["query"]),
            document_prompt: prompt(&["document", "passage", "corpus"]),
        })
    }
}

fn architecture(source: &ModelFiles) -> Result<Architecture, Problem> {
    let json: Value = source.json("config.json")?.ok_or_else(|| missing("config.json"))?;
    let family = &json["model_type"];
    Family::deserialize(family).map_err(|_| {
        Problem(format!("it is of type {family}, and only bert and mpnet are supported"))
    })?;
    let architecture = Architecture::deserialize(json).map_err(about("config.json"))?;
    if architecture.position_embedding_type.as_deref().is_some_and(|kind| kind != "absolute") {
        return Err(Problem("only absolute position embeddings are supported".into()));
    }
    if architecture.hidden_size == 0
        || architecture.hidden_size.checked_rem(architecture.num_attention_heads) != Some(0)
    {
        return Err(Problem("its attention heads do not divide its hidden size".into()));
    }
    Ok(architecture)
}

fn read_pooling(source: &ModelFiles, file: &str) -> Result<Pooling, Problem> {
    let settings: BTreeMap<String, Value> = source.json(file)?.ok_or_else(|| missing(file))?;
    let flags = settings.iter().filter(|(_, on)| **on == true);
    let mut modes: Vec<&str> =
        flags.filter_map(|(name, _)| name.strip_prefix("pooling_mode_")).collect();
    modes.extend(settings.get("pooling_mode").and_then(Value::as_str));
    match modes[..] {
        _ if settings.get("include_prompt").is_some_and(|included| included == false) => {
            Err(Problem("pooling that leaves out the prompt is not supported".into()))
        }
        ["cls_token" | "cls"] => Ok(Pooling::First),
        ["max_tokens" | "max"] => Ok(Pooling::Max),
        ["mean_tokens" | "mean"] => Ok(Pooling::Mean),
        _ => Err(Problem(format!("pooling by {modes:?} is not supported"))),
    }
}
