//! A whole store in one process.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use facstore_catalog::{Catalog, NodeState, RedbKv};

use crate::disk::create_dir_durably;
use crate::disk_choice::{is_url, open_disk};
use crate::enrol::{Applicant, establish, members, unlock};
use crate::peer::{Peer, Transport};
use crate::wire::{FaultKind, Reply, Request};
use crate::{Config, DEFAULT_CODE, Disk, LocalDisk, Result, Store, StoreError};

const CATALOG_FILE: &str = "catalog.redb";
pub(crate) const NODES_DIR: &str = "nodes";

/// The parts of an embedded store.
#[derive(Debug)]
pub struct Embedded {
    pub catalog: Catalog,
    /// A node each, with the name that finds its disk again if that turns up blank.
    pub disks: Vec<(String, Arc<dyn Disk>)>,
}

impl Embedded {
    /// The store in `dir`, which is made if need be. Its nodes are `node_dirs`, or else
    /// `dir/nodes/*`, as many as it has had or the code needs.
    pub async fn in_dir(dir: &Path, node_dirs: &[PathBuf], config: &Config) -> Result<Self> {
        let failed = |error| StoreError::io(dir.display(), error);
        create_dir_durably(dir).map_err(failed)?;
        let catalog = Catalog::new(Arc::new(RedbKv::open(&dir.join(CATALOG_FILE))?));
        LocalDisk::new(dir).sync("").map_err(failed)?;

        let mut names = Vec::new();
        for node_dir in node_dirs {
            let place =
                if is_url(node_dir) { Ok(node_dir.clone()) } else { std::path::absolute(node_dir) };
            names.push(place.map_err(failed)?.display().to_string());
        }
        if names.is_empty() {
            names = default_names(dir, &catalog, config).await?;
        }
        let is_repeat =
            |at: usize| names[..at].iter().any(|name| Path::new(name) == Path::new(&names[at]));
        if let Some(twice) = (1..names.len()).find(|&at| is_repeat(at)) {
            return Err(StoreError::Invalid(format!("{} is given for two nodes", names[twice])));
        }
        let disk = |name: String| open_disk(dir, name.as_ref(), config).map(|disk| (name, disk));
        Ok(Self { catalog, disks: names.into_iter().map(disk).collect::<Result<_>>()? })
    }

    /// Brings the nodes up. Those whose directory is missing or is not theirs stay down.
    pub async fn start(self, config: Config) -> Result<Arc<Store>> {
        let apply = |(address, disk)| Applicant::new(disk, address, String::new());
        let mut applicants = self.disks.into_iter().map(apply).collect::<Result<Vec<_>>>()?;
        let identities: Vec<_> = applicants.iter().filter_map(|a| a.found.as_ref().ok()).collect();
        let votes = |store: &str| identities.iter().filter(|other| other.store == store).count();
        let majority = identities
            .iter()
            .copied()
            .max_by_key(|identity| (votes(&identity.store), identity.generation));
        let (mut record, code) = establish(&self.catalog, majority, config.code).await?;
        if majority.is_some_and(|majority| votes(&majority.store) > votes(&record.id)) {
            return Err(StoreError::Invalid(format!(
                "the catalog belongs to another store than the node directories; \
                 move {CATALOG_FILE} away, start again and run `facstore recover`"
            )));
        }

        let keys = unlock(&self.catalog, &mut record, &identities, &config.master_keys).await?;

        let store = Store::new(self.catalog, config, code);
        // Directories that name their node go first, the latest copy ahead of any other.
        applicants.sort_by_key(|a| {
            Reverse(a.found.as_ref().ok().filter(|f| f.store == record.id).map(|f| f.generation))
        });
        let mut taken = Vec::new();
        let mut all_files = Vec::new();
        for applicant in applicants {
            let (node, files) = applicant.enrol(&store.catalog, (&record, &keys), &taken).await?;
            taken.push(node.id);
            if node.state() != NodeState::Retired {
                let files = Arc::new(files);
                all_files.push(files.clone());
                store.roster.insert(Peer::new(node, store.node(files), false));
            }
        }
        let roll = store.catalog.roll().await?;
        for node in roll.nodes.iter().map(|node| &node.record) {
            if !taken.contains(&node.id) && node.state() != NodeState::Retired {
                store.roster.insert(Peer::new(node.clone(), Arc::new(Absent), false));
            }
        }
        for files in all_files {
            // A node that cannot take this is down or full, which the probe and puts report.
            let _ = files.update_identity(|identity| identity.members = members(&roll));
        }
        store.roster.probe_all().await;
        Ok(Arc::new(store))
    }
}

async fn default_names(dir: &Path, catalog: &Catalog, config: &Config) -> Result<Vec<String>> {
    let roll = catalog.roll().await?;
    let name = |number: usize| format!("{NODES_DIR}/{number}");
    let listed = LocalDisk::new(dir).list(NODES_DIR).unwrap_or_default();
    let on_disk = listed
        .iter()
        .filter_map(|(entry, _)| entry.parse::<u8>().ok())
        .map(|number| name(number.into()));
    let mut names: Vec<String> = on_disk.collect();
    let mut known: Vec<_> = roll.nodes.into_iter().map(|node| node.record).collect();
    let mut code = roll.store.map(|store| store.code);
    if known.is_empty() {
        let remembered =
            |name: &String| crate::node::Identity::read(&LocalDisk::new(dir.join(name))).ok();
        if let Some(identity) = names.iter().find_map(remembered) {
            (known, code) = (identity.members, Some(identity.code));
        }
    }
    names.extend(
        known
            .iter()
            .filter(|node| node.state() != NodeState::Retired)
            .map(|node| node.address.clone()),
    );
    names.retain(|name| {
        !known.iter().any(|node| node.address == *name && node.state() == NodeState::Retired)
    });
    names.sort_by_key(|name| (name.len(), name.clone()));
    names.dedup();

    let stored_code =
        code.as_deref().unwrap_or(DEFAULT_CODE).parse().map_err(StoreError::Invalid)?;
    let unused = (0..)
        .map(name)
        .filter(|name| !names.contains(name) && known.iter().all(|node| node.address != *name));
    let more: Vec<_> = unused
        .take(config.code.unwrap_or(stored_code).width().saturating_sub(names.len()))
        .collect();
    Ok([names, more].concat())
}

/// A node that the catalog lists and no directory was given for.
#[derive(Debug)]
struct Absent;

#[async_trait]
impl Transport for Absent {
    async fn send(&self, _: Request) -> Reply {
        FaultKind::Down.because("no directory was given for it").into()
    }
}
