//! A node against requests that no coordinator would send.

use bytes::Bytes;
use facstore_codec::BlockId;

use super::*;
use crate::LocalDisk;
use crate::wire::{File, WriteBlock};

#[tokio::test]
async fn malformed_requests_are_refused_and_change_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let disk = Arc::new(LocalDisk::new(dir.path()));
    let identity = Identity { node: 4, ..Identity::default() };
    identity.write(disk.as_ref()).unwrap();
    let node = Node {
        files: Arc::new(Files::new(disk, identity, Default::default())),
        queries: Arc::default(),
        activity: Arc::default(),
        observed: Arc::default(),
    };
    let send = async |call| node.send(Request { node: 4, call: Some(call) }).await;

    let block = BlockId { object: ObjectId::from_bytes([1; 16]), stripe: 0, index: 0 }.to_string();
    let data = Bytes::from_static(b"some bytes");
    let good = WriteBlock {
        block: block.clone(),
        writer: 1,
        block_len: 10,
        offset: 0,
        checksum: crc32fast::hash(&data),
        data,
    };
    assert_eq!(send(Call::WriteBlock(good.clone())).await.fault, None);
    let before = send(Call::Inventory(0)).await.files;

    let write = |change: fn(&mut WriteBlock)| {
        let mut piece = good.clone();
        change(&mut piece);
        Call::WriteBlock(piece)
    };
    let read =
        |bounds: &[u64]| Call::ReadBlock(ReadBlock { block: block.clone(), bounds: bounds.into() });
    let outside = File { name: "../identity".into(), ..File::default() };
    let bad = [
        write(|piece| piece.block = "../../escape-0-0".into()),
        write(|piece| piece.checksum ^= 1),
        write(|piece| piece.block_len = 9),
        write(|piece| piece.block_len = u64::MAX),
        write(|piece| (piece.offset, piece.block_len) = (1 << 14, (1 << 14) + 10)),
        write(|piece| piece.offset = u64::MAX),
        read(&[0, 11]),
        read(&[5, 4]),
        read(&[0]),
        read(&[0, u64::MAX]),
        read(&[u64::MAX - 1, u64::MAX]),
        Call::WriteManifest("not a manifest".into()),
        Call::DeleteObjects(Names::of([".."])),
        Call::RemoveFiles(crate::wire::Files { files: vec![outside] }),
        Call::Task(Bytes::new()),
    ];
    for (number, call) in bad.into_iter().enumerate() {
        assert_eq!(
            send(call).await.fault.map(|fault| fault.kind()),
            Some(FaultKind::Failed),
            "case {number}"
        );
    }
    for stray in [Request { node: 5, call: Some(read(&[0, 1])) }, Request { node: 4, call: None }] {
        assert!(node.send(stray).await.fault.is_some());
    }
    assert!(send(Call::Inventory(0)).await.files == before);
    assert_eq!(send(read(&[0, 10])).await.data, good.data);
}
