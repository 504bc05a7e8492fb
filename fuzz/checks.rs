//! What must hold of each parser for any bytes. The targets call these, and so does a test.

use bytes::Bytes;
use facstore_codec::parquet_file::Footer;
use facstore_codec::{KeySet, Manifest, RowMask, bit_pack};

pub use facstore_flight_server::fuzzing::ticket;
pub use facstore_store::fuzzing::peer_request;

/// The input lacks its checksum, which no mutation would get right.
pub fn manifest(input: &[u8]) {
    let sealed = [input, &crc32fast::hash(input).to_le_bytes()].concat();
    let Ok(manifest) = Manifest::decode(&sealed) else { return };
    assert_eq!(Manifest::decode(&manifest.encode()).unwrap(), manifest);
    let (plan, size) = (&manifest.plan, manifest.plan.size());
    assert_eq!(plan.locate(0..size).map(|segment| segment.len).sum::<u64>(), size);
    if let Ok(Some(footer)) = Footer::of(&manifest) {
        assert!(footer.chunks().all(|(chunk, _)| chunk.range.end <= size));
    }
}

/// The input starts with a number of rows.
pub fn bitmap(input: &[u8]) {
    let [low, middle, high, encoded @ ..] = input else { return };
    let rows = u32::from_le_bytes([*low, *middle, high & 3, 0]) as usize;
    if let Ok(mask) = RowMask::decode(encoded, rows) {
        assert_eq!(mask.rows(), rows);
        assert_eq!(RowMask::decode(&mask.encode(), rows).unwrap(), mask);
    }
    if let Ok(keys) = KeySet::decode(encoded) {
        let part = keys.within(-(rows as i64)..=rows as i64).map(|part| part.encode());
        assert!(part.is_none_or(|sent| KeySet::decode(&sent).is_ok()));
    }
    if let Ok(numbers) = bit_pack::unpack_runs(encoded, (high >> 2).into(), rows) {
        assert_eq!(numbers.len(), rows);
    }
}

/// As a put checks a file, and as a query reads one.
pub fn parquet_file(input: &[u8]) {
    let file = Bytes::copy_from_slice(input);
    if let Ok((footer, _)) = Footer::inspect(file.clone()) {
        assert!(footer.chunks().all(|(chunk, _)| chunk.range.end < input.len() as u64));
    }
    let _ = facstore_physical::fuzzing::parquet_file(file);
}

pub fn task(input: &[u8]) {
    let _ = facstore_physical::fuzzing::task(input);
}
