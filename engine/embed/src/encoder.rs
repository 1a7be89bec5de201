//! The transformer: BERT, and MPNet, which adds a relative position bias.
//!
//! This does not use `candle-transformers`, for two reasons: all sequences of a batch have one
//! length here, so there is no padding and no mask; and it compiles two models, not a hundred.

use candle_core::{Device, Module, Result, Tensor};
use candle_nn::{
    Activation, Embedding, LayerNorm, Linear, VarBuilder, embedding, layer_norm, linear,
};

use crate::config::{Architecture, Family};

/// MPNet sorts relative positions into this many bins, half for each direction.
const POSITION_BINS: usize = 32;

pub(crate) struct Encoder {
    words: Embedding,
    /// The position embeddings, with BERT's embedding of the first token type added in.
    positions: Tensor,
    norm: LayerNorm,
    distance_bias: Option<Embedding>,
    layers: Vec<Layer>,
}

struct Layer {
    heads: usize,
    query: Linear,
    key: Linear,
    value: Linear,
    mix: Linear,
    mixed_norm: LayerNorm,
    expand: Linear,
    activation: Activation,
    contract: Linear,
    norm: LayerNorm,
}

impl Encoder {
    pub fn load(config: &Architecture, weights: VarBuilder<'_>) -> Result<Self> {
        // A model that was saved with a task head has its encoder's weights under a prefix.
        let has_words =
            |at: &VarBuilder<'_>| at.contains_tensor("embeddings.word_embeddings.weight");
        let weights =
            ["bert", "mpnet"].map(|p| weights.pp(p)).into_iter().find(has_words).unwrap_or(weights);
        let (width, input) = (config.hidden_size, weights.pp("embeddings"));
        let positions =
            input.get((config.max_position_embeddings, width), "position_embeddings.weight")?;
        let first = config.first_position();
        let mut positions = positions.narrow(0, first, config.max_position_embeddings - first)?;
        let mut distance_bias = None;
        match config.model_type {
            Family::Bert => {
                let first_type = input.get_unchecked("token_type_embeddings.weight")?.get(0)?;
                positions = positions.broadcast_add(&first_type)?;
            }
            Family::Mpnet => {
                let table = weights.pp("encoder.relative_attention_bias");
                distance_bias = Some(embedding(POSITION_BINS, config.num_attention_heads, table)?);
            }
        }
        let layer = |index| Layer::load(config, weights.pp("encoder.layer").pp(index));
        Ok(Self {
            words: embedding(config.vocab_size, width, input.pp("word_embeddings"))?,
            positions,
            norm: layer_norm(width, config.layer_norm_eps, input.pp("LayerNorm"))?,
            distance_bias,
            layers: (0..config.num_hidden_layers).map(layer).collect::<Result<_>>()?,
        })
    }

    /// From token ids, `[batch, length]`, to their vectors, `[batch, length, width]`.
    pub fn forward(&self, tokens: &Tensor) -> Result<Tensor> {
        let len = tokens.dim(1)?;
        let placed =
            self.words.forward(tokens)?.broadcast_add(&self.positions.narrow(0, 0, len)?)?;
        let bias = self.distance_bias.as_ref().map(|table| {
            let pairs = (0..len).flat_map(|from| (0..len).map(move |to| position_bin(from, to)));
            let bins = Tensor::from_iter(pairs, &Device::Cpu)?.reshape((len, len))?;
            table.forward(&bins)?.permute((2, 0, 1))?.contiguous()
        });
        let bias = bias.transpose()?;
        self.layers
            .iter()
            .try_fold(self.norm.forward(&placed)?, |x, layer| layer.forward(&x, bias.as_ref()))
    }
}

/// The bin of a relative position: exact up to 8 tokens apart, then logarithmic up to 128.
fn position_bin(from: usize, to: usize) -> u32 {
    let near = match from.abs_diff(to) {
        distance @ ..8 => distance as u32,
        distance => (distance * distance).ilog2().min(13) + 2,
    };
    if to > from { near + POSITION_BINS as u32 / 2 } else { near }
}

impl Layer {
    fn load(config: &Architecture, weights: VarBuilder<'_>) -> Result<Self> {
        let [query, key, value, mix, mixed_norm] = match config.model_type {
            Family::Bert => {
                ["self.query", "self.key", "self.value", "output.dense", "output.LayerNorm"]
            }
            Family::Mpnet => ["attn.q", "attn.k", "attn.v", "attn.o", "LayerNorm"],
        }
        .map(|name| weights.pp("attention").pp(name));
        let (width, wide, eps) =
            (config.hidden_size, config.intermediate_size, config.layer_norm_eps);
        Ok(Self {
            heads: config.num_attention_heads,
            query: linear(width, width, query)?,
            key: linear(width, width, key)?,
            value: linear(width, width, value)?,
            mix: linear(width, width, mix)?,
            mixed_norm: layer_norm(width, eps, mixed_norm)?,
            expand: linear(width, wide, weights.pp("intermediate.dense"))?,
            activation: config.hidden_act,
            contract: linear(wide, width, weights.pp("output.dense"))?,
            norm: layer_norm(width, eps, weights.pp("output.LayerNorm"))?,
        })
    }

    fn forward(&self, x: &Tensor, bias: Option<&Tensor>) -> Result<Tensor> {
        let (batch, len, width) = x.dims3()?;
        let by_head = |projection: &Linear| {
            projection
                .forward(x)?
                .reshape((batch, len, self.heads, ()))?
                .transpose(1, 2)?
                .contiguous()
        };
        let scores = by_head(&self.query)?.matmul(&by_head(&self.key)?.t()?)?;
        let mut scores = (scores / ((width / self.heads) as f64).sqrt())?;
        if let Some(bias) = bias {
            scores = scores.broadcast_add(bias)?;
        }
        let attended = candle_nn::ops::softmax_last_dim(&scores)?.matmul(&by_head(&self.value)?)?;
        let attended = attended.transpose(1, 2)?.reshape((batch, len, width))?;
        let x = self.mixed_norm.forward(&(self.mix.forward(&attended)? + x)?)?;
        let hidden = self.activation.forward(&self.expand.forward(&x)?)?;
        self.norm.forward(&(self.contract.forward(&hidden)? + x)?)
    }
}
