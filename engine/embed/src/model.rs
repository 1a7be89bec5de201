//! A loaded model: tokenises text, runs the encoder, and pools the token vectors into one.

use candle_core::{DType, Device, Tensor};
use candle_nn::VarBuilder;
use rayon::prelude::*;
use tokenizers::{Tokenizer, TruncationParams};

use crate::Result;
use crate::config::{Config, Pooling};
use crate::encoder::Encoder;
use crate::error::{Problem, about};
use crate::source::ModelFiles;

/// Tokens in one pass: enough to fill the matrix kernels, and few enough to stay in cache.
const BATCH_TOKENS: usize = 512;
/// Before tokenising, text is truncated to this many bytes for each token that the model accepts.
const BYTES_PER_TOKEN: usize = 128;

/// What a text is embedded for. Some models put a different prompt before each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Text that is stored and searched.
    Document,
    /// Text to search with.
    Query,
}

/// A sentence model, ready to run on any number of threads.
pub struct Model {
    name: String,
    config: Config,
    tokenizer: Tokenizer,
    encoder: Encoder,
}

impl Model {
    /// Loads a model from a folder, or by its name on the Hugging Face Hub: `owner/model`, with
    /// `@revision` if wanted. The owner defaults to `sentence-transformers`.
    pub fn load(name: &str) -> Result<Self> {
        Self::read(name).map_err(|problem| problem.of(name))
    }

    fn read(name: &str) -> Result<Self, Problem> {
        let (source, name) = ModelFiles::find(name)?;
        let config = Config::read(&source)?;
        let path = source.required("tokenizer.json")?;
        let mut tokenizer = Tokenizer::from_file(&path).map_err(about(path.display()))?;
        let truncation = TruncationParams { max_length: config.max_tokens, ..Default::default() };
        tokenizer
            .with_padding(None)
            .with_truncation(Some(truncation))
            .map_err(about(path.display()))?;

        let path = source.required("model.safetensors")?;
        let bytes = std::fs::read(&path).map_err(about(path.display()))?;
        let encoder = VarBuilder::from_slice_safetensors(&bytes, DType::F32, &Device::Cpu)
            .and_then(|weights| Encoder::load(&config.architecture, weights))
            .map_err(|error| about(path.display())(Problem::from(error).0))?;
        Ok(Self { name, config, tokenizer, encoder })
    }

    /// A name by which [`Model::load`] finds this model again, from any working directory.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The length of its vectors.
    pub fn dimension(&self) -> usize {
        self.config.architecture.hidden_size
    }

    /// One vector for each text, concatenated. A text that is too long for the model is truncated.
    /// It runs in parallel on the rayon pool that it is called in.
    pub fn embed(&self, texts: &[&str], purpose: Purpose) -> Result<Vec<f32>> {
        self.run(texts, purpose).map_err(|problem| problem.of(&self.name))
    }

    fn run(&self, texts: &[&str], purpose: Purpose) -> Result<Vec<f32>, Problem> {
        let tokens = texts.par_iter().map(|text| self.tokenize(text, purpose));
        let tokens: Vec<Vec<u32>> = tokens.collect::<Result<_, _>>()?;
        let dim = self.dimension();
        let mut vectors = vec![0.0; texts.len() * dim];

        let mut jobs: Vec<(&Vec<u32>, &mut [f32])> =
            tokens.iter().zip(vectors.chunks_mut(dim)).collect();
        jobs.sort_by_key(|(tokens, _)| tokens.len());
        let batches = jobs.chunk_by_mut(|a, b| a.0.len() == b.0.len()).flat_map(|same_length| {
            let rows = (BATCH_TOKENS / same_length[0].0.len().max(1)).max(1);
            same_length.chunks_mut(rows)
        });
        batches.collect::<Vec<_>>().into_par_iter().try_for_each(|batch| {
            let ids = batch.iter().flat_map(|(tokens, _)| tokens.iter().copied());
            let pooled =
                self.pool(&Tensor::from_iter(ids, &Device::Cpu)?.reshape((batch.len(), ()))?)?;
            for ((_, vector), pooled) in batch.iter_mut().zip(pooled.to_vec2::<f32>()?) {
                vector.copy_from_slice(&pooled);
            }
            Ok::<_, Problem>(())
        })?;
        Ok(vectors)
    }

    fn tokenize(&self, text: &str, purpose: Purpose) -> Result<Vec<u32>, Problem> {
        let prompt = match purpose {
            Purpose::Document => &self.config.document_prompt,
            Purpose::Query => &self.config.query_prompt,
        };
        let text = text.trim();
        let text = &text[..text.floor_char_boundary(self.config.max_tokens * BYTES_PER_TOKEN)];
        let text = format!("{prompt}{text}");
        let text = if self.config.lower_case { text.to_lowercase() } else { text };
        Ok(self.tokenizer.encode_fast(text, true).map_err(about("tokenising"))?.get_ids().to_vec())
    }

    fn pool(&self, tokens: &Tensor) -> candle_core::Result<Tensor> {
        let each = self.encoder.forward(tokens)?;
        let pooled = match self.config.pooling {
            Pooling::First => each.get_on_dim(1, 0)?,
            Pooling::Max => each.max(1)?,
            Pooling::Mean => each.mean(1)?,
        };
        if !self.config.normalize {
            return Ok(pooled);
        }
        pooled.broadcast_div(&pooled.sqr()?.sum_keepdim(1)?.sqrt()?.maximum(1e-12)?)
    }
}
