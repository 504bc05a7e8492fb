//! One node of a cluster: joining it, and keeping up with who else is in it.

mod rpc;
mod stages;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use facstore_catalog::{Catalog, LEASE, NodeRecord, NodeState, Roll};
use facstore_codec::NodeId;
use futures::future::join_all;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tonic::transport::{Channel, ClientTlsConfig, ServerTlsConfig};

use crate::disk::create_dir_durably;
use crate::disk_choice::{is_url, open_disk};
use crate::enrol::{Applicant, establish, members, unlock};
use crate::node::Node;
use crate::peer::{Peer, Transport};
use crate::wire::{Call, Request};
use crate::{Config, Result, Store, StoreError, blocking};
use rpc::{PeerService, Remote, Secret, WRONG_SECRET};
pub use stages::StageChannel;

/// The node's directory inside the data directory.
const NODE_DIR: &str = "node";
const JOIN_PROBE_WAIT: Duration = Duration::from_secs(1);

/// What a process needs to become a node.
pub struct Joining {
    pub catalog: Catalog,
    pub listener: TcpListener,
    /// The `host:port` at which peers reach the listener.
    pub address: String,
    pub zone: String,
    pub secret: String,
    /// For the listener, and for calling peers.
    pub tls: Option<(ServerTlsConfig, ClientTlsConfig)>,
}

/// What a cluster node has that an embedded store has not.
#[derive(Debug)]
pub(crate) struct Membership {
    record: NodeRecord,
    node: Arc<Node>,
    secret: Secret,
    tls: Option<ClientTlsConfig>,
    /// By address.
    stage_channels: moka::sync::Cache<String, Channel>,
    /// The peer port, open until this is dropped.
    _serving: JoinSet<()>,
}

impl Membership {
    pub(crate) fn id(&self) -> NodeId {
        NodeId(self.record.id)
    }
}

impl Joining {
    /// Joins as the node that `dir` holds, or `node_dir` if that is given. A blank one becomes the
    /// node that had this address, to be refilled, or else a new node.
    pub async fn start(
        self,
        dir: &Path,
        node_dir: Option<&Path>,
        config: Config,
    ) -> Result<Arc<Store>> {
        if dir.join(crate::embedded::NODES_DIR).exists() {
            return Err(StoreError::Invalid(format!(
                "{} holds an embedded store; give the node a directory of its own",
                dir.display()
            )));
        }
        let place = node_dir.map_or_else(|| dir.join(NODE_DIR), Path::to_owned);
        for local in [dir, &place].into_iter().filter(|place| !is_url(place)) {
            create_dir_durably(local).map_err(|error| StoreError::io(local.display(), error))?;
        }
        let disk = open_disk("".as_ref(), &place, &config)?;
        let mut applicant = Applicant::new(disk, self.address.clone(), self.zone.clone())?;
        applicant.may_replace = true;
        let identity = applicant.found.as_ref().ok();
        let (mut store_record, code) = establish(&self.catalog, identity, config.code).await?;
        let secret = Secret::new(&self.secret, &store_record.id);
        let refuse = |cause: String| {
            StoreError::Invalid(format!(
                "cannot use {}: {cause}",
                node_dir.unwrap_or(dir).display()
            ))
        };
        if applicant
            .found
            .as_ref()
            .map_or_else(|error| !error.is_unclaimed(), |found| found.store != store_record.id)
        {
            return Err(refuse(applicant.objection(&store_record)));
        }
        if let Some(identity) = identity {
            self.check_claim(identity.node).await.map_err(|error| refuse(error.to_string()))?;
        }
        self.check_secret(&secret).await?;
        let keys =
            unlock(&self.catalog, &mut store_record, identity.as_slice(), &config.master_keys)
                .await?;

        let (record, files) = applicant.enrol(&self.catalog, (&store_record, &keys), &[]).await?;
        files.check().map_err(|fault| refuse(fault.message))?;
        let mut store = Store::new(self.catalog, config, code);
        let node = store.node(Arc::new(files));
        let (server_tls, tls) = self.tls.unzip();
        let service = PeerService { node: node.clone(), id: record.id, secret: secret.clone() };
        let _serving = JoinSet::from_iter([service.serve(self.listener, server_tls)?]);
        tracing::info!(node = record.id, address = record.address, "joined the cluster");
        store.catalog.announce(NodeId(record.id)).await?;
        let stage_channels = moka::sync::Cache::new(stages::MAX_CHANNELS);
        store.membership = Some(Membership { record, node, secret, tls, stage_channels, _serving });
        store.keep_in_touch().await?;
        Ok(Arc::new(store))
    }

    /// Two processes must not be one node, as they would be if a directory were copied.
    async fn check_claim(&self, id: u32) -> Result<()> {
        let deadline = tokio::time::Instant::now() + LEASE * 2;
        loop {
            let roll = self.catalog.roll().await?;
            let Some(known) = roll.node(id).map(|known| &known.record) else { return Ok(()) };
            if known.state() == NodeState::Retired {
                return Err(StoreError::Invalid(format!(
                    "node {id} was drained; empty the directory to join as a new node"
                )));
            }
            if known.address == self.address || !roll.live.contains(&NodeId(id)) {
                return Ok(());
            }
            // The lease may be that of this node's last run.
            if tokio::time::Instant::now() > deadline {
                return Err(StoreError::Invalid(format!(
                    "it is a copy of node {id}, which is running at {}",
                    known.address
                )));
            }
            tokio::time::sleep(LEASE / 12).await;
        }
    }

    /// Keeps a node with the wrong secret out of the catalog, where it would count as a member.
    async fn check_secret(&self, secret: &Secret) -> Result<()> {
        let roll = self.catalog.roll().await?;
        let others =
            roll.nodes.iter().map(|node| &node.record).filter(|node| node.address != self.address);
        let ask = async |node: &NodeRecord| {
            let remote =
                Remote::new(node, secret.clone(), self.tls.as_ref().map(|(_, client)| client));
            let ping = Request { node: node.id, call: Some(Call::Ping(())) };
            Some(tokio::time::timeout(JOIN_PROBE_WAIT, remote.send(ping)).await.ok()?.fault)
        };
        let answers: Vec<_> =
            join_all(others.filter(|node| roll.live.contains(&NodeId(node.id))).map(ask)).await;
        let refused = answers
            .iter()
            .flatten()
            .any(|answer| answer.as_ref().is_some_and(|f| f.message.contains(WRONG_SECRET)));
        if refused && !answers.iter().flatten().any(|answer| answer.is_none()) {
            return Err(StoreError::Invalid(
                "the running nodes have another FACSTORE_CLUSTER_SECRET".into(),
            ));
        }
        Ok(())
    }
}

impl Store {
    /// Brings the roster up to date with the catalog.
    pub(crate) async fn read_roll(&self) -> Result<Roll> {
        let roll = self.catalog.roll().await?;
        for record in roll.nodes.iter().map(|node| &node.record) {
            let known = self.roster.get(NodeId(record.id));
            match (
                known.filter(|peer| peer.state().record.address == record.address),
                &self.membership,
            ) {
                (Some(peer), _) => peer.state().record = record.clone(),
                (None, Some(own)) if own.record.id == record.id => {
                    self.roster.insert(Peer::new(record.clone(), own.node.clone(), true));
                }
                (None, Some(own)) => {
                    let remote = Remote::new(record, own.secret.clone(), own.tls.as_ref());
                    self.roster.insert(Peer::new(record.clone(), Arc::new(remote), false));
                }
                (None, None) => {}
            }
        }
        Ok(roll)
    }

    /// Renews this node's place in the cluster. Says whether it should do the background work.
    pub(crate) async fn keep_in_touch(&self) -> Result<bool> {
        let Some(own) = &self.membership else { return Ok(true) };
        let id = own.id();
        let mut roll = self.read_roll().await?;
        if roll.store.is_none() || roll.node(id.0).is_none() {
            let identity = own.node.files.identity().clone();
            establish(&self.catalog, Some(&identity), None).await?;
            roll = self.read_roll().await?;
        }
        // A catalog that was rebuilt from the directories does not know how often each has started.
        if let Some(listed) =
            roll.node(id.0).filter(|listed| listed.record.generation < own.record.generation)
        {
            self.catalog
                .save_node(
                    &NodeRecord { state: listed.record.state, ..own.record.clone() },
                    listed.revision,
                )
                .await?;
        }
        if !roll.live.contains(&id) {
            self.catalog.announce(id).await?;
        }
        let (files, members) = (own.node.files.clone(), members(&roll));
        // A directory that cannot take this is gone or full, which probes and puts report.
        let _ =
            blocking(move || files.update_identity(|identity| identity.members = members)).await?;
        match roll.leader {
            Some(leader) => Ok(leader == id),
            None => Ok(self.catalog.campaign(id).await?),
        }
    }

    /// Gives up this process's leases at once, so that nobody waits for them to run out.
    pub async fn leave(&self) {
        if let Ok(Err(error)) = tokio::time::timeout(JOIN_PROBE_WAIT, self.catalog.release()).await
        {
            tracing::warn!("cannot give up the lease: {error}");
        }
    }
}
