//! Blocks and manifests on one disk.
//!
//! A file is written under a temporary name, synced, renamed, and then its directory is synced.
//! So a name that is there after a crash always has all its bytes.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind::NotFound};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use facstore_codec::block::{self, BlockFile};
use facstore_codec::{BlockId, FormatError, Keyring, Manifest, ObjectId};
use parking_lot::{Mutex, MutexGuard};

use super::file_name::{SHARDS, shard, shard_dir};
use super::{FileName, Identity, IdentityError};
use crate::disk::{Disk, Listing, optional};
use crate::wire::{Fault, FaultKind, File, MAX_PIECE_BYTES, WriteBlock};

type Result<T> = std::result::Result<T, Fault>;

const MAX_MANIFEST_BYTES: u64 = 128 << 20;
/// An inventory reply stops taking shards once it has this many files.
const INVENTORY_FILES: usize = 20_000;
/// What Linux reports for a sector that it cannot read.
const EIO: i32 = 5;

#[derive(Debug)]
pub(crate) struct Files {
    disk: Arc<dyn Disk>,
    identity: Mutex<Identity>,
    keys: Keyring,
    /// For each shard, a number that changes with every completed file.
    stamps: Vec<Mutex<u64>>,
}

impl Files {
    pub(crate) fn new(disk: Arc<dyn Disk>, identity: Identity, keys: Keyring) -> Self {
        // A random start keeps stamps from before a restart from matching.
        let start = uuid::Uuid::new_v4().as_u64_pair().1;
        let stamps = (0..SHARDS).map(|_| Mutex::new(start)).collect();
        Self { disk, identity: Mutex::new(identity), keys, stamps }
    }

    pub(crate) fn identity(&self) -> MutexGuard<'_, Identity> {
        self.identity.lock()
    }

    /// Fails unless the directory is this node's. An unmounted disk must not pass for an empty one.
    pub(crate) fn check(&self) -> Result<()> {
        let found = Identity::read(self.disk.as_ref());
        let ours = self.identity();
        match found {
            Ok(found) if (&found.store, found.node) == (&ours.store, ours.node) => Ok(()),
            Ok(found) if found.store == ours.store => {
                Err(FaultKind::Down
                    .because(format!("its directory is that of node {}", found.node)))
            }
            Ok(_) => Err(FaultKind::Down.because("its directory belongs to another store")),
            // Rot in this one file should not take the node's blocks out of service.
            Err(IdentityError::Format(FormatError::Damaged { .. })) => {
                Ok(ours.write(self.disk.as_ref())?)
            }
            Err(error) => Err(FaultKind::Down.because(error)),
        }
    }

    pub(crate) fn adopt(&self) -> Result<()> {
        match Identity::read(self.disk.as_ref()) {
            Err(error) if error.is_unclaimed() => Ok(self.identity().write(self.disk.as_ref())?),
            _ => self.check(),
        }
    }

    /// Changes the identity, on disk too if the directory is there.
    pub(crate) fn update_identity(&self, update: impl FnOnce(&mut Identity)) -> Result<()> {
        let mut new = self.identity().clone();
        update(&mut new);
        if new == *self.identity() {
            return Ok(());
        }
        self.check()?;
        let mut identity = self.identity();
        new.write(self.disk.as_ref())?;
        *identity = new;
        Ok(())
    }

    /// A disk that was full at the start must not get files under a key that it does not have.
    fn save_keys(&self) -> io::Result<()> {
        let ours = self.identity();
        let is_saved =
            || Identity::read(self.disk.as_ref()).is_ok_and(|found| found.keys == ours.keys);
        if ours.keys.is_empty() || is_saved() { Ok(()) } else { ours.write(self.disk.as_ref()) }
    }

    pub(super) fn write_block(&self, piece: &WriteBlock) -> Result<()> {
        let id: BlockId = piece.block.parse()?;
        let len = piece.data.len() as u64;
        let end = piece.offset.saturating_add(len);
        let well_formed = (1..=MAX_PIECE_BYTES).contains(&len)
            && piece.offset.is_multiple_of(block::FRAME_BYTES)
            && (end..=block::MAX_BLOCK_BYTES).contains(&piece.block_len)
            && crc32fast::hash(&piece.data) == piece.checksum;
        if !well_formed {
            return Err(FaultKind::Failed.because(format!("a piece of block {id} arrived damaged")));
        }
        let file = BlockFile::new(id, piece.block_len, &self.keys, piece.writer)?;
        let (offset, bytes) = file.frame(piece.offset, &piece.data);
        // A file that was begun under another key, before a restart, must not be continued.
        let partial = FileName::Partial(id.object, piece.writer ^ self.keys.current().unwrap_or(0));
        let name = (end == piece.block_len).then_some(FileName::Block(id));
        self.write(partial, offset, &bytes, name)
    }

    pub(super) fn write_manifest(&self, bytes: &[u8]) -> Result<()> {
        let id = Manifest::decode(bytes)?.id;
        let partial = FileName::Partial(id, uuid::Uuid::new_v4().as_u64_pair().1);
        self.write(partial, 0, &self.keys.seal_manifest(id, bytes)?, Some(FileName::Manifest(id)))
    }

    /// Appends to `partial`, and completes it if given its final `name`.
    fn write(
        &self,
        partial: FileName,
        offset: u64,
        bytes: &[u8],
        name: Option<FileName>,
    ) -> Result<()> {
        let shard = shard(partial.object());
        let (dir, path) = (shard_dir(shard), partial.path());
        let written = (|| {
            if offset == 0 {
                self.check()?;
                self.save_keys()?;
                self.disk.create_dir(&dir)?;
            }
            self.disk.append(&path, offset, bytes)?;
            let Some(name) = name else { return Ok(()) };
            self.disk.sync(&path)?;
            {
                let mut stamp = self.stamps[shard].lock();
                *stamp = stamp.wrapping_add(1);
                self.disk.rename(&path, &name.path())?;
                if let FileName::Block(block) = name {
                    optional(self.disk.remove(&FileName::Damaged(block).path()))?;
                }
            }
            self.disk.sync(&dir)?;
            // Whoever made the shard's directory may not have synced its name yet.
            Ok(self.disk.sync("")?)
        })();
        if written.is_err() {
            // Gives the space back at once. If this fails too, collection will do it.
            let _ = self.disk.remove(&path);
        }
        written
    }

    /// The ranges end to end. Reads and verifies only the frames that they touch.
    pub(super) fn read_block(&self, id: BlockId, ranges: &[Range<u64>]) -> Result<Bytes> {
        let path = FileName::Block(id).path();
        let damaged = |cause: &dyn std::fmt::Display| {
            tracing::warn!(node = self.identity().node, block = %id, "{cause}");
            // Without the mark the damage is only found again by the next read or scrub.
            let _ = self.disk.append(&FileName::Damaged(id).path(), 0, &[]);
            FaultKind::Gone.because(format!("block {id}: {cause}"))
        };
        let unread = |error: io::Error| match error.kind() {
            NotFound => {
                let missing = FaultKind::Gone.because(format!("block {id} is missing"));
                self.check().err().unwrap_or(missing)
            }
            _ if error.raw_os_error() == Some(EIO) => damaged(&error),
            _ => error.into(),
        };
        let head = self.disk.read_head(&path, block::MAX_HEADER_BYTES).map_err(unread)?;
        let file = BlockFile::parse(id, &head, &self.keys).map_err(|error| match error {
            FormatError::Damaged { .. } => damaged(&error),
            sound => sound.into(),
        })?;
        let (len, ranges) = (file.block_bytes(), ranges.iter().filter(|range| !range.is_empty()));
        if ranges.clone().any(|range| range.end > len) {
            return Err(FaultKind::Failed.because(format!("block {id} has only {len} bytes")));
        }
        let in_file = ranges.clone().map(|range| file.file_range(range)).collect();
        let mut data = Vec::new();
        for (range, frames) in ranges.zip(self.disk.read_each(&path, in_file)) {
            let verified = file.unframe(frames.map_err(unread)?, range);
            let verified = verified.map_err(|error| {
                // Repair may have put a file with another salt in its place since the header was read.
                match self.disk.read(&path, 0..block::MAX_HEADER_BYTES) {
                    Ok(now) if now != head => {
                        FaultKind::Failed.because(format!("block {id} was replaced"))
                    }
                    _ => damaged(&error),
                }
            })?;
            if data.is_empty() {
                data = verified;
            } else {
                data.extend(verified);
            }
        }
        Ok(data.into())
    }

    /// One that does not verify is removed, so that repair sees it missing.
    pub(super) fn read_manifest(&self, id: ObjectId) -> Result<Option<Bytes>> {
        for path in [FileName::Manifest(id).path(), FileName::Retired(id).path()] {
            let read = match optional(self.disk.read(&path, 0..MAX_MANIFEST_BYTES)) {
                Ok(None) => continue,
                Ok(Some(bytes)) => self.keys.open_manifest(id, bytes),
                Err(error) if error.raw_os_error() == Some(EIO) => {
                    Err(FormatError::damaged("manifest", error))
                }
                Err(error) => return Err(error.into()),
            };
            let verify = |bytes: Bytes| match Manifest::decode(&bytes) {
                Ok(manifest) if manifest.id != id => Err(FormatError::damaged("manifest", id)),
                Ok(_) | Err(FormatError::Newer { .. }) => Ok(bytes),
                Err(error) => Err(error),
            };
            match read.and_then(verify) {
                Ok(bytes) => return Ok(Some(bytes)),
                Err(sound @ (FormatError::Newer { .. } | FormatError::Locked { .. })) => {
                    return Err(sound.into());
                }
                Err(FormatError::Damaged { .. }) => {
                    tracing::warn!(node = self.identity().node, object = %id, "damaged manifest");
                    optional(self.disk.remove(&path))?;
                }
            }
        }
        self.check().map(|()| None)
    }

    pub(super) fn retire(&self, ids: &[ObjectId]) -> Result<()> {
        for &id in ids {
            optional(
                self.disk.rename(&FileName::Manifest(id).path(), &FileName::Retired(id).path()),
            )?;
        }
        shards_of(ids)
            .try_for_each(|shard| optional(self.disk.sync(&shard_dir(shard))).map(drop))?;
        Ok(())
    }

    pub(super) fn delete(&self, ids: &[ObjectId]) -> Result<()> {
        self.check()?;
        for shard in shards_of(ids) {
            let mut doomed =
                ours(shard, optional(self.disk.list(&shard_dir(shard)))?.unwrap_or_default());
            doomed.retain(|(name, _)| ids.contains(&name.object()));
            // Until the blocks are gone, a retired manifest says that they are garbage.
            doomed.sort_by_key(|(name, _)| matches!(name, FileName::Retired(_)));
            for (name, _) in &doomed {
                optional(self.disk.remove(&name.path()))?;
            }
            // Also when nothing was left: an earlier attempt may have stopped before its sync.
            optional(self.disk.sync(&shard_dir(shard)))?;
        }
        Ok(())
    }

    /// Removes the files whose shard has completed no file since they were listed, and returns them.
    pub(super) fn remove_unchanged(&self, files: Vec<File>) -> Result<Vec<File>> {
        let (mut removed, mut objects) = (Vec::new(), Vec::new());
        for file in files {
            let name: FileName = file.name.parse()?;
            let stamp = self.stamps[shard(name.object())].lock();
            if *stamp == file.stamp && optional(self.disk.remove(&name.path()))?.is_some() {
                objects.push(name.object());
                removed.push(file);
            }
        }
        shards_of(&objects).try_for_each(|shard| self.disk.sync(&shard_dir(shard)))?;
        Ok(removed)
    }

    /// The files of some shards from `first` on, and the shard to go on from.
    pub(super) fn inventory(&self, first: u32) -> Result<(Vec<File>, Option<u32>)> {
        let shards = first as usize..SHARDS;
        let stamps: Vec<_> = shards.clone().map(|shard| *self.stamps[shard].lock()).collect();
        let dirs: Vec<_> = shards.clone().map(shard_dir).collect();
        let listings = self.disk.list_each(&dirs, INVENTORY_FILES)?;
        let next = shards.clone().nth(listings.len());
        let mut files = Vec::new();
        for ((shard, stamp), listing) in shards.zip(stamps).zip(listings) {
            let listed = ours(shard, listing).into_iter();
            files.extend(listed.map(|(name, len)| File { name: name.to_string(), len, stamp }));
        }
        // Checked last, since a disk that went away in the meantime lists as empty.
        self.check()?;
        Ok((files, next.map(|shard| shard as u32)))
    }
}

/// Files that facstore did not name are not its business.
fn ours(in_shard: usize, listing: Listing) -> Vec<(FileName, u64)> {
    let named =
        listing.into_iter().filter_map(|(name, len)| Some((name.parse::<FileName>().ok()?, len)));
    named.filter(|(name, _)| shard(name.object()) == in_shard).collect()
}

fn shards_of(ids: &[ObjectId]) -> impl Iterator<Item = usize> {
    ids.iter().map(|&id| shard(id)).collect::<BTreeSet<_>>().into_iter()
}
