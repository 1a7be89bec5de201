//! The bytes of a layer: a log of every write, and a snapshot of each key's current state.

use bytes::Bytes;
use hashlake_base::Result;
use hashlake_memory::btree::{BTree, BTreeWriter};
use hashlake_memory::{Sink, check_version, malformed};
use hashlake_protocol::Address;
use hashlake_protocol::memory::Origin;
use hashlake_protocol::pack::{Extent, Stored};
use hashlake_protocol::wire::{self, Reader};

use crate::register::{Register, Write, fold};

const WHAT: &str = "document layer";
const VERSION: u8 = 1;

/// Writes a layer, and returns its root. `writes` is called twice, and gives each key's writes
/// together, by ascending key and then in their own order.
pub fn write<I>(sink: &mut dyn Sink, writes: impl Fn() -> I) -> Result<Vec<u8>>
where
    I: Iterator<Item = Result<(String, Write)>>,
{
    let mut root = vec![VERSION];
    let mut snapshot = BTreeWriter::new(sink);
    for entry in fold(writes()) {
        let (key, register) = entry?;
        snapshot.push(key.as_bytes(), &encode_register(&register))?;
    }
    snapshot.finish()?.write(&mut root);
    let mut log = BTreeWriter::new(sink);
    for entry in writes() {
        let (key, write) = entry?;
        log.push(&log_key(&key, &write), &write.value)?;
    }
    log.finish()?.write(&mut root);
    Ok(root)
}

/// The snapshot and the log of the layer with this root.
pub fn trees(stored: Stored, root: &[u8]) -> Result<(BTree, BTree)> {
    let mut reader = Reader::new(WHAT, root);
    check_version(WHAT, reader.u8()?.into(), VERSION.into())?;
    let (snapshot, log) = (Extent::read(&mut reader)?, Extent::read(&mut reader)?);
    reader.finish()?;
    Ok((BTree { stored, top: snapshot }, BTree { stored, top: log }))
}

pub fn text(bytes: &[u8]) -> Result<String> {
    str::from_utf8(bytes).map(str::to_owned).map_err(|why| malformed(WHAT, why))
}

/// Sorts by key, then as writes do. Neither a key nor a branch contains a zero byte.
pub fn log_key(key: &str, write: &Write) -> Vec<u8> {
    let mut out = Vec::with_capacity(key.len() + write.branch.len() + 51);
    out.extend_from_slice(key.as_bytes());
    out.push(0);
    out.extend_from_slice(&write.event.to_be_bytes());
    out.extend_from_slice(write.branch.as_bytes());
    out.push(0);
    put_hash(&mut out, write.hash);
    out.extend_from_slice(&(write.time ^ i64::MIN).to_be_bytes());
    out
}

pub fn decode_write(log_key: &[u8], value: Bytes) -> Result<(String, Write)> {
    let mut reader = Reader::new(WHAT, log_key);
    let key = terminated(&mut reader)?;
    let write = Write {
        event: u64::from_be_bytes(reader.array()?),
        branch: terminated(&mut reader)?,
        hash: read_hash(&mut reader)?,
        time: i64::from_be_bytes(reader.array()?) ^ i64::MIN,
        value,
    };
    reader.finish()?;
    Ok((key, write))
}

pub fn encode_register(Register { winner, others }: &Register) -> Vec<u8> {
    let mut out = Vec::with_capacity(winner.value.len() + 64);
    wire::put_varint(&mut out, winner.event);
    wire::put_bytes(&mut out, winner.branch.as_bytes());
    put_hash(&mut out, winner.hash);
    wire::put_signed(&mut out, winner.time);
    wire::put_varint(&mut out, others.len() as u64);
    for (branch, event) in others {
        wire::put_bytes(&mut out, branch.as_bytes());
        wire::put_varint(&mut out, *event);
    }
    out.extend_from_slice(&winner.value);
    out
}

pub fn decode_register(bytes: &Bytes, origin: Option<&Origin>) -> Result<Register> {
    let mut reader = Reader::new(WHAT, bytes);
    let (event, branch) = (reader.varint()?, reader.text()?.to_owned());
    let (hash, time) = (read_hash(&mut reader)?, reader.signed()?);
    let others = (0..reader.count(2)?).map(|_| Ok((reader.text()?.to_owned(), reader.varint()?)));
    let others = others.collect::<Result<_>>()?;
    let mut winner = Write { event, branch, hash, time, value: bytes.slice_ref(reader.rest()) };
    if let Some(origin) = origin {
        winner.apply_origin(origin);
    }
    Ok(Register { winner, others })
}

fn terminated(reader: &mut Reader<'_>) -> Result<String> {
    let len = reader.rest().iter().take_while(|&&byte| byte != 0).count();
    text(&reader.take(len + 1)?[..len])
}

fn put_hash(out: &mut Vec<u8>, hash: Option<Address>) {
    out.push(hash.is_some().into());
    out.extend(hash.iter().flat_map(Address::digest));
}

fn read_hash(reader: &mut Reader<'_>) -> Result<Option<Address>> {
    match reader.u8()? {
        0 => Ok(None),
        1 => Ok(Some(Address::from_digest(reader.array()?))),
        _ => Err(reader.malformed("a write is neither a put nor a delete").into()),
    }
}
