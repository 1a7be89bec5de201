//! The blobs that one commit puts and deletes.

use std::collections::{BTreeMap, HashMap};
use std::sync::Mutex;

use hashlake_base::lock;
use hashlake_memory::Edit;
use hashlake_memory::blob::{Blob, Catalog, KIND, MAX_NAME_BYTES, MEMORY, write_layer};
use hashlake_protocol::Address;

use super::Content;
use crate::layers::{LayerWriter, StagedWrite};
use crate::{Error, Result, Transaction};

#[derive(Default)]
pub(super) struct Writes {
    /// Each name's new content, or `None` to delete it.
    names: BTreeMap<String, Option<Mutex<Put>>>,
    /// What earlier runs of [`prepare`](Self::prepare), and this one, have uploaded.
    uploaded: Mutex<HashMap<Address, Blob>>,
}

struct Put {
    content: Content,
    address: Option<Address>,
}

impl Writes {
    pub fn set(&mut self, name: &str, content: Option<Content>) -> Result<()> {
        if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
            return Err(Error::invalid(format!(
                "a blob's name must have from 1 to {MAX_NAME_BYTES} bytes, and no control character"
            )));
        }
        let put = content.map(|content| Mutex::new(Put { content, address: None }));
        self.names.insert(name.to_owned(), put);
        Ok(())
    }

    fn upload(&self, put: &mut Put, writer: &LayerWriter<'_>) -> Result<Blob> {
        let blob = put.content.upload(writer)?;
        put.address = Some(blob.address);
        Ok(*lock(&self.uploaded).entry(blob.address).or_insert(blob))
    }
}

impl StagedWrite for Writes {
    /// The blobs that it put, by ascending name.
    type Output = Vec<Blob>;

    /// Finds or uploads each content, and writes the layer.
    fn prepare(&self, writer: &mut LayerWriter<'_>) -> Result<(Option<Edit>, Vec<Blob>)> {
        if self.names.is_empty() {
            return Ok((None, Vec::new()));
        }
        let mut addresses = Vec::new();
        for put in self.names.values().flatten() {
            let put = &mut *lock(put);
            addresses.push(
                match put.address.map_or_else(|| put.content.address(), |it| Ok(Some(it)))? {
                    Some(address) => *put.address.insert(address),
                    None => self.upload(put, writer)?.address,
                },
            );
        }
        let stored = Catalog::open(writer.view.source, writer.view.layers())?.find(&addresses)?;

        let (mut blobs, mut required_layers) = (Vec::new(), Vec::new());
        for ((put, address), stored) in self.names.values().flatten().zip(addresses).zip(stored) {
            let uploaded = lock(&self.uploaded).get(&address).copied();
            blobs.push(match (stored, uploaded) {
                (Some((blob, layer)), _) => {
                    required_layers.extend((!required_layers.contains(&layer)).then_some(layer));
                    blob
                }
                (None, Some(blob)) => blob,
                (None, None) => self.upload(&mut lock(put), writer)?,
            });
        }
        let mut next = blobs.iter().copied();
        let entries = self.names.iter();
        let entries =
            entries.map(|(name, put)| Ok((name.clone(), put.as_ref().and_then(|_| next.next()))));
        let edit =
            Edit { required_layers, ..Edit::append(write_layer(&mut writer.sink, entries)?) };
        Ok((Some(edit), blobs))
    }
}

impl Transaction {
    /// Gives the name of a [blob](crate::blob) some content, which is read during the commit.
    pub fn put_blob(&mut self, name: &str, content: impl Into<Content>) -> Result<()> {
        self.memories.entry(MEMORY, KIND, Writes::default)?.set(name, Some(content.into()))
    }

    /// Takes away the name of a [blob](crate::blob), if there is one.
    pub fn delete_blob(&mut self, name: &str) -> Result<()> {
        self.memories.entry(MEMORY, KIND, Writes::default)?.set(name, None)
    }
}
