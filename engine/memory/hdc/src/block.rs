//! The codings that KMF files and stored batches share: zstd, MessagePack and runs of values.

use std::io::Read;

use bytes::{Buf, Bytes};
use serde::de::DeserializeOwned;

use crate::config::MAX_VALUE_CAP;
use crate::error::{Error, Result};

/// Limits recursion on untrusted MessagePack. No format of ours nests half as deep.
const MAX_DEPTH: usize = 16;
/// The most that a compressed block may expand to: the largest value, and its neighbours.
pub(crate) const MAX_EXPANDED: usize = MAX_VALUE_CAP as usize + (16 << 20);
/// A block of values is closed at this size, since reading one value reads its whole block.
pub(crate) const VALUE_BLOCK: usize = 16 << 10;

/// Neither JSON, a MessagePack array nor the length of a value can start as a zstd frame does.
pub(crate) fn is_compressed(block: &[u8]) -> bool {
    block.starts_with(&[0x28, 0xb5, 0x2f, 0xfd])
}

/// Compresses `block` when that is asked for and makes it smaller.
pub(crate) fn compress(block: Vec<u8>, level: Option<u8>) -> Result<Bytes> {
    let Some(level) = level.filter(|_| (128..=MAX_EXPANDED).contains(&block.len())) else {
        return Ok(block.into());
    };
    let compressed = zstd::bulk::compress(&block, level.into())?;
    Ok(if compressed.len() < block.len() { compressed } else { block }.into())
}

/// Undoes [`compress`], giving up past `limit` bytes.
pub(crate) fn expand(block: Bytes, limit: usize, what: &str) -> Result<Bytes> {
    if !is_compressed(&block) {
        return Ok(block);
    }
    let mut expanded = Vec::new();
    zstd::Decoder::with_buffer(&block[..])
        .and_then(|decoder| decoder.take(limit as u64 + 1).read_to_end(&mut expanded))
        .map_err(|cause| Error::corrupt(format!("{what} does not decompress: {cause}")))?;
    if expanded.len() > limit {
        return Err(Error::corrupt(format!("{what} expands past the limit of {limit} bytes")));
    }
    Ok(expanded.into())
}

/// Reads MessagePack.
pub(crate) fn unpack<T: DeserializeOwned>(bytes: &[u8], what: &str) -> Result<T> {
    let mut decoder = rmp_serde::Deserializer::from_read_ref(bytes);
    decoder.set_max_depth(MAX_DEPTH);
    T::deserialize(&mut decoder).map_err(|cause| Error::corrupt(format!("in {what}: {cause}")))
}

/// Adds a value, which is under the cap, to a block of values.
pub(crate) fn push_value(block: &mut Vec<u8>, value: &[u8]) {
    block.extend_from_slice(&(value.len() as u32).to_le_bytes());
    block.extend_from_slice(value);
}

/// The values in a block, compressed or not, which may contain `at_most` of them.
pub(crate) fn split_values(block: Bytes, at_most: usize) -> Result<Vec<Bytes>> {
    let mut rest = expand(block, MAX_EXPANDED, "a block of values")?;
    let mut values = Vec::new();
    while !rest.is_empty() {
        let length = rest.try_get_u32_le().ok().map(|length| length as usize);
        match length.filter(|length| *length <= rest.len() && values.len() < at_most) {
            Some(length) => values.push(rest.split_to(length)),
            None => return Err(Error::corrupt("a block of values does not end with its last one")),
        }
    }
    Ok(values)
}
