//! Names derived from content: an [`Address`] for an object, a [`Checksum`] for a range of one.

use std::fmt;
use std::str::FromStr;

use data_encoding::BASE32_NOPAD;
use multihash::Multihash;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Error, Result};

/// BLAKE3's code in the multihash table.
const BLAKE3: u8 = 0x1e;

/// The content address of an object: its BLAKE3 hash. As text it is the multihash code `0x1e` and
/// the hash, in lower-case base32.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address([u8; 32]);

impl Address {
    /// The address of these bytes.
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }

    /// The address with this hash.
    pub const fn from_digest(digest: [u8; 32]) -> Self {
        Self(digest)
    }

    /// The bare hash.
    pub const fn digest(&self) -> &[u8; 32] {
        &self.0
    }

    /// The stored form: the code, then the hash.
    pub fn to_bytes(&self) -> [u8; 33] {
        let mut bytes = [BLAKE3; 33];
        bytes[1..].copy_from_slice(&self.0);
        bytes
    }

    /// The standard multihash, which also has a length byte.
    pub fn to_multihash(&self) -> Vec<u8> {
        Multihash::<32>::wrap(BLAKE3.into(), &self.0).expect("the digest is 32 bytes").to_bytes()
    }

    /// Reads the stored form or a standard multihash.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let digest = match bytes {
            [BLAKE3, digest @ ..] if digest.len() == 32 => digest.try_into().ok(),
            _ => Multihash::<32>::from_bytes(bytes)
                .ok()
                .filter(|hash| hash.code() == u64::from(BLAKE3))
                .and_then(|hash| hash.digest().try_into().ok()),
        };
        digest.map(Self).ok_or_else(|| Error::malformed("address", "not a 32-byte BLAKE3 hash"))
    }

    /// The checksum of the whole object.
    #[doc(hidden)]
    pub fn checksum(&self) -> Checksum {
        Checksum(std::array::from_fn(|i| self.0[i]))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&BASE32_NOPAD.encode(&self.to_bytes()).to_ascii_lowercase())
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bytes = BASE32_NOPAD.decode(text.to_ascii_uppercase().as_bytes());
        Self::from_bytes(&bytes.map_err(|why| Error::malformed("address", why))?)
    }
}

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.to_bytes())
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = serde_bytes::ByteBuf::deserialize(deserializer)?;
        Self::from_bytes(&bytes).map_err(serde::de::Error::custom)
    }
}

/// The first 128 bits of the BLAKE3 hash of a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Checksum(#[serde(with = "serde_bytes")] pub [u8; 16]);

impl Checksum {
    /// The checksum of these bytes.
    pub fn of(bytes: &[u8]) -> Self {
        Address::of(bytes).checksum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_address_of_nothing_is_pinned() {
        let address = Address::of(b"");
        assert_eq!(address.digest()[..4], [0xaf, 0x13, 0x49, 0xb9]);
        assert_eq!(address.to_string().len(), 53);
        assert!(address.to_string().starts_with("d2xrgsn"), "{address}");
    }

    #[test]
    fn both_forms_are_accepted() {
        let address = Address::of(b"lake");
        assert_eq!(address.to_string().parse(), Ok(address));
        assert_eq!(address.to_multihash()[..2], [0x1e, 32]);
        assert_eq!(Address::from_bytes(&address.to_multihash()), Ok(address));
        assert!(Address::from_bytes(&address.to_bytes()[..32]).is_err());
        assert!("not base32".parse::<Address>().is_err());
    }
}
