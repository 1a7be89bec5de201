//! The network itself: tensors in, tensors out.
//!
//! A query and a node pass through the same layers. Each first makes a state of its own vector, and
//! then updates that from the *keys* of some near nodes. Keys are the nodes' earlier outputs, read
//! from the file, so a pass costs the same however many hops the information has come.

use candle_core::{D, Device, Tensor, Var};
use candle_nn::ops::{layer_norm_slow, sigmoid, softmax};
use hashlake_protocol::seeded::Rng;

use super::product::Times;
use crate::config::Neural;
use crate::{Error, Result};

/// The encoder's hidden layer is this many times as wide as a state.
const WIDENING: usize = 4;

#[derive(Clone)]
pub(crate) struct Network {
    /// What vectors are centred on, and then multiplied by, so that elements are about 1.
    centre: Tensor,
    scale: Tensor,
    direct: Tensor,
    widen: Tensor,
    narrow: Tensor,
    norm: Norm,
    /// From the finest.
    layers: Vec<Layer>,
    /// How much each element of a state counts in a score.
    gain: Tensor,
    /// All of the above, in the order of the file.
    pub tensors: Vec<Tensor>,
}

#[derive(Clone)]
struct Layer {
    /// What an edge's weight makes of its similarity and of its level.
    alpha: Tensor,
    beta: Tensor,
    /// Each head's query and key projections in one matrix, so that no message is projected.
    attend: Tensor,
    /// Likewise its value and output projections.
    merge: Tensor,
    /// The GRU's reset, update and candidate gates: from the message, from the state, and a bias.
    gates: [[Tensor; 3]; 3],
    norm: Norm,
}

#[derive(Clone)]
struct Norm(Tensor, Tensor);

/// How a tensor starts out.
#[derive(Clone, Copy)]
enum Start {
    Constant(f32),
    /// Uniform, such that a product with it keeps this share of its input's size.
    Random(f32),
}

/// What some states attend to in one layer. Each tensor has a row for each state.
pub(super) struct Field {
    /// A key for each slot.
    pub keys: Tensor,
    pub similarity: Tensor,
    pub level: Tensor,
    /// What each edge has learned.
    pub learned: Tensor,
    /// Each edge's decay factor, and zero in an empty slot.
    pub presence: Tensor,
}

/// Dropout: zeroes elements at random, in training.
pub(super) struct Dropout {
    pub share: f64,
    pub rng: Rng,
}

impl Network {
    /// The tensors before this one describe the data, and are not trained.
    const FIXED: usize = 2;

    fn assemble(
        dim: usize,
        settings: &Neural,
        mut make: impl FnMut([usize; 2], Start) -> Result<Tensor>,
    ) -> Result<Self> {
        use Start::*;
        let (hidden, mut tensors) = (settings.gnn_hidden_dim, Vec::new());
        let (wide, heads) = (WIDENING * hidden, settings.gnn_heads * hidden);
        let mut next = |rows, columns, start| {
            make([rows, columns], start).inspect(|made| tensors.push(made.clone()))
        };
        let (centre, scale) = (next(1, dim, Constant(0.0))?, next(1, 1, Constant(1.0))?);
        let (direct, widen) = (next(dim, hidden, Random(1.0))?, next(dim, wide, Random(1.0))?);
        let narrow = next(wide, hidden, Random(1.0))?;
        let norm = Norm(next(1, hidden, Constant(1.0))?, next(1, hidden, Constant(0.0))?);
        let mut layers = Vec::new();
        for _ in 0..settings.gnn_layers {
            let (alpha, beta) = (next(1, 1, Constant(1.0))?, next(1, 1, Constant(0.0))?);
            let attend = next(hidden, heads, Random(0.1))?;
            let merge = next(heads, hidden, Random(1.0))?;
            let mut gate = || -> Result<_> {
                let from_message = next(hidden, hidden, Random(0.5))?;
                let from_state = next(hidden, hidden, Random(0.5))?;
                Ok([from_message, from_state, next(1, hidden, Constant(0.0))?])
            };
            let gates = [gate()?, gate()?, gate()?];
            let norm = Norm(next(1, hidden, Constant(1.0))?, next(1, hidden, Constant(0.0))?);
            layers.push(Layer { alpha, beta, attend, merge, gates, norm });
        }
        let gain = next(1, hidden, Constant(0.25))?;
        Ok(Self { centre, scale, direct, widen, narrow, norm, layers, gain, tensors })
    }

    /// The weights of a new network, for vectors with this mean and this variance of an element.
    pub fn initial(mean: &[f32], variance: f32, settings: &Neural) -> Result<Vec<f32>> {
        let mut rng = Rng::derive("neural weights", 0);
        let network = Self::assemble(mean.len(), settings, |shape @ [rows, columns], start| {
            let draw = |_| match start {
                Start::Constant(value) => value,
                Start::Random(share) => rng.signed() * share * (3.0 / rows as f32).sqrt(),
            };
            Ok(Tensor::from_iter((0..rows * columns).map(draw), &Device::Cpu)?.reshape(&shape)?)
        });
        let mut weights = network?.weights()?;
        weights[..mean.len()].copy_from_slice(mean);
        weights[mean.len()] = variance.sqrt().recip();
        Ok(weights)
    }

    pub fn read(mut weights: &[f32], dim: usize, settings: &Neural) -> Result<Self> {
        Self::assemble(dim, settings, |shape @ [rows, columns], _| {
            let own = weights.split_off(..rows * columns);
            let own = own.ok_or_else(|| Error::damaged("its network is cut short"))?;
            Ok(Tensor::from_slice(own, &shape, &Device::Cpu)?)
        })
    }

    /// A copy that gradients flow into, and its variables.
    pub fn trainable(&self, settings: &Neural) -> Result<(Self, Vec<Var>)> {
        let (mut old, mut variables) = (self.tensors.iter().enumerate(), Vec::new());
        let copy = Self::assemble(self.centre.elem_count(), settings, |_, _| {
            let (at, tensor) = old.next().expect("the same settings give the same tensors");
            if at < Self::FIXED {
                return Ok(tensor.clone());
            }
            let variable = Var::from_tensor(&tensor.detach().copy()?)?;
            variables.push(variable.clone());
            Ok(variable.into_inner())
        })?;
        Ok((copy, variables))
    }

    pub fn weights(&self) -> Result<Vec<f32>> {
        Ok(Tensor::cat(&self.flat()?, 0)?.to_vec1()?)
    }

    fn flat(&self) -> candle_core::Result<Vec<Tensor>> {
        self.tensors.iter().map(Tensor::flatten_all).collect()
    }

    /// The finest layer's `alpha` and `beta`.
    pub fn edge_factors(&self) -> Result<[f32; 2]> {
        let Some(Layer { alpha, beta, .. }) = self.layers.first() else { return Ok([1.0, 0.0]) };
        Ok([alpha.sum_all()?.to_scalar()?, beta.sum_all()?.to_scalar()?])
    }

    /// The states of some vectors, after a field for each of the finest layers, the finest first.
    /// Also returns the last attention, for each state and slot, as a mean over the heads.
    pub(super) fn states(
        &self,
        vectors: &Tensor,
        fields: &[Field],
        mut dropout: Option<&mut Dropout>,
    ) -> Result<(Tensor, Option<Tensor>)> {
        let mut drop = |it: Tensor| dropout.as_mut().map_or(Ok(it.clone()), |by| by.apply(&it));
        let input = vectors.broadcast_sub(&self.centre)?.broadcast_mul(&self.scale)?;
        let wide = drop(input.times(&self.widen)?.relu()?)?;
        let mut state =
            self.norm.apply(&(input.times(&self.direct)? + wide.times(&self.narrow)?)?)?;
        let mut attention = None;
        for (layer, field) in self.layers.iter().zip(fields).rev() {
            let (message, weights) = layer.gather(&state, field)?;
            state = layer.norm.apply(&(&state + layer.update(&state, &message)?)?)?;
            attention = Some(weights);
        }
        Ok((state, attention.map(|it| it.detach().mean(1)).transpose()?))
    }

    /// A query's probe. Its dot product with a node's key is the change to that node's score.
    pub(super) fn probe(&self, state: &Tensor) -> Result<Tensor> {
        Ok((state.broadcast_mul(&self.gain)? / self.gain.elem_count() as f64)?)
    }
}

impl Layer {
    /// Multi-head attention over a field, with each message scaled by its edge's weight.
    fn gather(&self, state: &Tensor, field: &Field) -> Result<(Tensor, Tensor)> {
        let (rows, hidden) = state.dims2()?;
        let queries = state.times(&self.attend)?.reshape((rows, (), hidden))?;
        let logits = (queries.times(&field.keys.t()?)? / (hidden as f64).sqrt())?;
        let absent = (field.presence.eq(0.0)?.to_dtype(state.dtype())? * -1e4)?;
        let attention = softmax(&logits.broadcast_add(&absent.unsqueeze(1)?)?, D::Minus1)?;

        let similarity = field.similarity.broadcast_mul(&self.alpha)?;
        let logit = ((similarity + field.level.broadcast_mul(&self.beta)?)? + &field.learned)?;
        let weights = (sigmoid(&logit)? * &field.presence)?.unsqueeze(1)?;
        let pooled = attention.broadcast_mul(&weights)?.times(&field.keys)?;
        Ok((pooled.reshape((rows, ()))?.times(&self.merge)?, attention))
    }

    /// A GRU step. Each gate has its own matrices, since the gradient of a slice costs as much as
    /// that of the whole.
    fn update(&self, state: &Tensor, message: &Tensor) -> Result<Tensor> {
        let [reset, update, candidate] =
            self.gates.each_ref().map(|[by_message, by_state, bias]| {
                Ok::<_, Error>((
                    message.times(by_message)?.broadcast_add(bias)?,
                    state.times(by_state)?,
                ))
            });
        let gate = |(a, b): (Tensor, Tensor)| sigmoid(&(a + b)?);
        let (reset, keep, (fresh, old)) = (gate(reset?)?, gate(update?)?, candidate?);
        let candidate = (fresh + (reset * old)?)?.tanh()?;
        Ok((&candidate + (keep * (state - &candidate)?)?)?)
    }
}

impl Norm {
    fn apply(&self, input: &Tensor) -> Result<Tensor> {
        Ok(layer_norm_slow(input, &self.0, &self.1, 1e-5)?)
    }
}

impl Dropout {
    fn apply(&mut self, input: &Tensor) -> Result<Tensor> {
        let (mut draws, cut) = (vec![0; input.elem_count()], (self.share * 256.0) as u8);
        self.rng.fill(&mut draws);
        let scale = 256.0 / (256.0 - f32::from(cut));
        let mask = draws.into_iter().map(|draw| if draw < cut { 0.0 } else { scale });
        Ok((input * Tensor::from_iter(mask, &Device::Cpu)?.reshape(input.shape())?)?)
    }
}
