//! The way in for `fuzz/`.

use std::sync::Arc;

use prost::Message;

use crate::LocalDisk;
use crate::node::{Files, Identity, Node};
use crate::peer::Transport;
use crate::wire::Request;

/// Has a node with an empty directory answer requests, each of which comes after its length.
pub fn peer_request(mut input: &[u8]) {
    let dir = tempfile::tempdir().expect("a temporary directory");
    let disk = Arc::new(LocalDisk::new(dir.path().join("node")));
    std::fs::create_dir(dir.path().join("node")).expect("a directory");
    let identity = Identity::default();
    identity.write(disk.as_ref()).expect("a disk with room");
    let node = Node {
        files: Arc::new(Files::new(disk, identity, Default::default())),
        queries: Arc::default(),
        activity: Arc::default(),
        observed: Arc::default(),
    };
    // A fault may quote the request.
    let is_quoted = String::from_utf8_lossy(input).contains("panicked");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
    runtime.expect("a runtime").block_on(async {
        while let Ok(request) = Request::decode_length_delimited(&mut input) {
            let fault = node.send(request).await.fault.unwrap_or_default();
            assert!(is_quoted || !fault.message.contains("panicked"), "{fault}");
        }
    });
    assert!(dir.path().join("node/identity").exists());
    assert_eq!(dir.path().read_dir().map(Iterator::count).ok(), Some(1));
}
