//! Encryption at rest: master keys, the store's keys under them, and each object's key.
//!
//! An object's key is derived from a store key and the object's id, so it is written nowhere. Only
//! the store keys are, wrapped by the master key. A rotation therefore rewrites no block.

use std::fmt;

use bytes::Bytes;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hkdf::{HKDF_SHA256, Prk};
use ring::rand::SystemRandom;

use crate::envelope::Format;
use crate::{FormatError, ObjectId};

const SEALED_MANIFEST: Format = Format { name: "encrypted manifest", magic: *b"FACE", version: 1 };
const KEY_BYTES: usize = 32;

#[derive(Clone, Debug, thiserror::Error)]
pub enum KeyError {
    #[error("the store is encrypted; give its master key with --encryption-key")]
    Missing,
    #[error(
        "wrong encryption key: the store's keys are under another master key; \
         to rotate, give that one too with --old-encryption-key"
    )]
    Wrong,
}

/// A store key as it is kept: encrypted by a master key.
#[derive(Clone, PartialEq, prost::Message)]
pub struct WrappedKey {
    #[prost(fixed64, tag = "1")]
    id: u64,
    #[prost(bytes = "vec", tag = "2")]
    sealed: Vec<u8>,
}

/// The key that is to wrap the store's keys, then any that may still do so. Empty by default.
#[derive(Clone, Default)]
pub struct MasterKeys(Vec<[u8; KEY_BYTES]>);

impl fmt::Debug for MasterKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} master keys", self.0.len())
    }
}

impl MasterKeys {
    pub fn new(current: [u8; KEY_BYTES], old: impl IntoIterator<Item = [u8; KEY_BYTES]>) -> Self {
        Self([current].into_iter().chain(old).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Each of `copies` once, under the current master key. If that one is new to the store, a
    /// fresh store key is added, so that an old master key opens nothing written from now on.
    pub fn rewrap(&self, copies: &[WrappedKey]) -> Result<Vec<WrappedKey>, KeyError> {
        let keys = self.unwrap(copies)?;
        let Some(current) = self.0.first().map(aes) else { return Ok(Vec::new()) };
        let is_current = |copy: &&WrappedKey| copy.open(&current).is_some();
        let wrap = |id: u64, key: &[u8]| WrappedKey {
            id,
            sealed: seal(&current, &id.to_le_bytes(), key.to_vec()),
        };
        let mut wrapped = Vec::new();
        for (id, key) in keys {
            let kept = copies.iter().filter(|copy| copy.id == id).find(is_current).cloned();
            wrapped.push(kept.unwrap_or_else(|| wrap(id, &key)));
        }
        if !copies.iter().any(|copy| is_current(&copy)) {
            wrapped.push(wrap(u64::from_le_bytes(random()), &random::<KEY_BYTES>()));
        }
        Ok(wrapped)
    }

    pub fn open(&self, copies: &[WrappedKey]) -> Result<Keyring, KeyError> {
        let derivable = |(id, key): (u64, Vec<u8>)| (id, Prk::new_less_safe(HKDF_SHA256, &key));
        Ok(Keyring(self.unwrap(copies)?.into_iter().map(derivable).collect()))
    }

    /// A key may be listed several times, and any copy of it will do.
    fn unwrap(&self, copies: &[WrappedKey]) -> Result<Vec<(u64, Vec<u8>)>, KeyError> {
        let masters: Vec<_> = self.0.iter().map(aes).collect();
        let mut keys = Vec::<(u64, Vec<u8>)>::new();
        for WrappedKey { id, .. } in copies {
            if keys.iter().all(|(known, _)| known != id) {
                let mut same = copies.iter().filter(|copy| copy.id == *id);
                let key = same.find_map(|copy| masters.iter().find_map(|master| copy.open(master)));
                let refusal = if masters.is_empty() { KeyError::Missing } else { KeyError::Wrong };
                keys.push((*id, key.ok_or(refusal)?));
            }
        }
        Ok(keys)
    }
}

impl WrappedKey {
    fn open(&self, master: &LessSafeKey) -> Option<Vec<u8>> {
        open(master, &self.id.to_le_bytes(), &self.sealed).filter(|key| key.len() == KEY_BYTES)
    }
}

/// The store's keys, oldest first. With none, files are written in the clear.
#[derive(Clone, Debug, Default)]
pub struct Keyring(Vec<(u64, Prk)>);

#[derive(prost::Message)]
struct SealedManifest {
    #[prost(fixed64, tag = "1")]
    key: u64,
    #[prost(bytes = "vec", tag = "2")]
    sealed: Vec<u8>,
}

impl Keyring {
    /// The id of the key for new files.
    pub fn current(&self) -> Option<u64> {
        self.0.last().map(|(id, _)| *id)
    }

    /// `what` keeps the nonces of an object's blocks apart from those of its manifest.
    pub(crate) fn object_key(
        &self,
        id: u64,
        what: &'static str,
        object: ObjectId,
    ) -> Result<LessSafeKey, FormatError> {
        let (_, key) =
            self.0.iter().find(|(known, _)| *known == id).ok_or(FormatError::Locked { what })?;
        let info = [what.as_bytes(), object.as_bytes()];
        let derived = key.expand(&info, &AES_256_GCM).expect("one key is within HKDF's reach");
        Ok(LessSafeKey::new(derived.into()))
    }

    /// The file for an encoded manifest.
    pub fn seal_manifest(&self, object: ObjectId, plain: &[u8]) -> Result<Vec<u8>, FormatError> {
        let Some(key) = self.current() else { return Ok(plain.to_vec()) };
        let sealed = seal(&self.object_key(key, "manifest", object)?, &[], plain.to_vec());
        Ok(SEALED_MANIFEST.seal(&SealedManifest { key, sealed }))
    }

    /// The encoded manifest in a file, whether that is encrypted or not.
    pub fn open_manifest(&self, object: ObjectId, file: Vec<u8>) -> Result<Bytes, FormatError> {
        if !file.starts_with(&SEALED_MANIFEST.magic) {
            return Ok(file.into());
        }
        let SealedManifest { key, sealed } = SEALED_MANIFEST.open(&file)?;
        let plain = open(&self.object_key(key, "manifest", object)?, &[], &sealed);
        plain.map(Bytes::from).ok_or_else(|| SEALED_MANIFEST.damaged("it does not authenticate"))
    }
}

fn aes(key: &[u8; KEY_BYTES]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).expect("a key of the right length"))
}

fn random<const N: usize>() -> [u8; N] {
    ring::rand::generate(&SystemRandom::new()).expect("the system has random numbers").expose()
}

/// A random nonce, the ciphertext and its tag.
fn seal(key: &LessSafeKey, context: &[u8], mut plain: Vec<u8>) -> Vec<u8> {
    let nonce = random::<NONCE_LEN>();
    key.seal_in_place_append_tag(
        Nonce::assume_unique_for_key(nonce),
        Aad::from(context),
        &mut plain,
    )
    .expect("far below GCM's limit of 64 GiB");
    [&nonce[..], &plain].concat()
}

fn open(key: &LessSafeKey, context: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
    let (nonce, rest) = sealed.split_first_chunk()?;
    let (nonce, mut bytes) = (Nonce::assume_unique_for_key(*nonce), rest.to_vec());
    let len = key.open_in_place(nonce, Aad::from(context), &mut bytes).ok()?.len();
    bytes.truncate(len);
    Some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    const OBJECT: ObjectId = ObjectId::from_bytes([7; 16]);

    #[test]
    fn a_rotation_keeps_old_files_and_shuts_the_old_master_out_of_new_ones() {
        let (old, new) = (MasterKeys::new([1; 32], []), MasterKeys::new([2; 32], []));
        let before = old.rewrap(&[]).unwrap();
        assert_eq!(old.rewrap(&before).unwrap(), before);
        let old_ring = old.open(&before).unwrap();
        let early = old_ring.seal_manifest(OBJECT, b"early").unwrap();
        assert!(matches!(new.rewrap(&before), Err(KeyError::Wrong)));
        assert!(matches!(MasterKeys::default().rewrap(&before), Err(KeyError::Missing)));

        let after = MasterKeys::new([2; 32], [[1; 32]]).rewrap(&before).unwrap();
        // A node that was away still has the old copies.
        assert_eq!(new.rewrap(&[&after[..], &before].concat()).unwrap(), after);
        assert!(matches!(old.open(&after), Err(KeyError::Wrong)));
        let ring = new.open(&after).unwrap();
        assert_eq!(ring.open_manifest(OBJECT, early.clone()).unwrap(), "early");
        let late = ring.seal_manifest(OBJECT, b"late").unwrap();
        assert!(matches!(old_ring.open_manifest(OBJECT, late), Err(FormatError::Locked { .. })));
        let misplaced = ring.open_manifest(ObjectId::from_bytes([8; 16]), early);
        assert!(matches!(misplaced, Err(FormatError::Damaged { .. })));
    }
}
