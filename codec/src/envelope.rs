//! The wrapper around every small stored value: magic, version, checksum, compression.

use std::fmt::Display;
use std::io::Read;

use prost::Message;

const HEADER_BYTES: usize = 7;
const CHECKSUM_BYTES: usize = 4;
const PLAIN: u8 = 0;
const ZSTD: u8 = 1;
/// Shorter bodies gain nothing from compression.
const COMPRESS_FROM_BYTES: usize = 512;
/// Room for the largest footer and the segments of the largest object.
const MAX_BODY_BYTES: u64 = 256 << 20;

#[derive(Clone, Debug, thiserror::Error)]
pub enum FormatError {
    #[error("{what} has format version {found}, and this facstore reads up to {known}: upgrade it")]
    Newer { what: &'static str, found: u16, known: u16 },
    #[error("damaged {what}: {cause}")]
    Damaged { what: &'static str, cause: String },
    #[error("the {what} is encrypted with a key that this store does not have")]
    Locked { what: &'static str },
}

impl FormatError {
    pub fn damaged(what: &'static str, cause: impl Display) -> Self {
        Self::Damaged { what, cause: cause.to_string() }
    }
}

/// One kind of stored value, at the version that this build writes.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    pub name: &'static str,
    pub magic: [u8; 4],
    pub version: u16,
}

impl Format {
    pub fn seal(&self, message: &impl Message) -> Vec<u8> {
        let plain = message.encode_to_vec();
        let packed = (plain.len() >= COMPRESS_FROM_BYTES)
            .then(|| zstd::bulk::compress(&plain, 3).ok())
            .flatten();
        let mut sealed = self.magic.to_vec();
        sealed.extend(self.version.to_le_bytes());
        sealed.push(if packed.is_some() { ZSTD } else { PLAIN });
        sealed.extend(packed.unwrap_or(plain));
        sealed.extend(crc32fast::hash(&sealed).to_le_bytes());
        sealed
    }

    pub fn open<M: Message + Default>(&self, sealed: &[u8]) -> Result<M, FormatError> {
        let (covered, checksum) = sealed
            .split_last_chunk::<CHECKSUM_BYTES>()
            .filter(|(covered, _)| covered.len() >= HEADER_BYTES)
            .ok_or_else(|| self.damaged("too short"))?;
        // Checked first, so that a flipped bit is never taken for a newer version.
        if crc32fast::hash(covered).to_le_bytes() != *checksum {
            return Err(self.damaged("checksum mismatch"));
        }
        let (header, body) = covered.split_at(HEADER_BYTES);
        self.check(&header[..4], u16::from_le_bytes([header[4], header[5]]))?;
        match header[6] {
            PLAIN => M::decode(body).map_err(|e| self.damaged(e)),
            ZSTD => {
                let mut plain = Vec::new();
                zstd::Decoder::with_buffer(body)
                    .and_then(|decoder| decoder.take(MAX_BODY_BYTES + 1).read_to_end(&mut plain))
                    .map_err(|e| self.damaged(e))?;
                if plain.len() as u64 > MAX_BODY_BYTES {
                    return Err(self.damaged("too long"));
                }
                M::decode(plain.as_slice()).map_err(|e| self.damaged(e))
            }
            other => Err(self.damaged(format!("unknown compression {other}"))),
        }
    }

    pub(crate) fn check(&self, magic: &[u8], version: u16) -> Result<(), FormatError> {
        if magic != self.magic {
            return Err(self.damaged("wrong magic number"));
        }
        if version > self.version {
            return Err(FormatError::Newer {
                what: self.name,
                found: version,
                known: self.version,
            });
        }
        Ok(())
    }

    pub fn damaged(&self, cause: impl Display) -> FormatError {
        FormatError::damaged(self.name, cause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOTE: Format = Format { name: "note", magic: *b"NOTE", version: 1 };

    #[test]
    fn any_flipped_bit_or_cut_is_damage() {
        for text in ["short".to_owned(), "long ".repeat(500)] {
            let sealed = NOTE.seal(&text);
            assert_eq!(NOTE.open::<String>(&sealed).unwrap(), text);
            for at in 0..sealed.len() {
                let mut flipped = sealed.clone();
                flipped[at] ^= 2;
                for bad in [&flipped[..], &sealed[..at]] {
                    assert!(matches!(NOTE.open::<String>(bad), Err(FormatError::Damaged { .. })));
                }
            }
        }
    }

    #[test]
    fn a_newer_version_is_refused_by_name() {
        let sealed = Format { version: 2, ..NOTE }.seal(&"hello".to_owned());
        assert_eq!(
            NOTE.open::<String>(&sealed).unwrap_err().to_string(),
            "note has format version 2, and this facstore reads up to 1: upgrade it"
        );
    }
}
