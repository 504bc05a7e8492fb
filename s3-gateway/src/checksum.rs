//! The checksums that S3 clients send with their data.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use s3s::checksum::ChecksumHasher;

use crate::Result;
use crate::error::unsupported;

pub(crate) const PREFIX: &str = "x-amz-checksum-";
pub(crate) const TYPE: &str = "x-amz-checksum-type";
pub(crate) const FULL_OBJECT: &str = "FULL_OBJECT";
/// A checksum of the parts' checksums.
pub(crate) const COMPOSITE: &str = "COMPOSITE";

/// Its name in lower case.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Algorithm(&'static str);

/// In the order of the fields in S3's messages.
const ALGORITHMS: [Algorithm; 5] = [
    Algorithm("crc32"),
    Algorithm("crc32c"),
    Algorithm("crc64nvme"),
    Algorithm("sha1"),
    Algorithm("sha256"),
];

/// A message's checksum fields, in the order of [`ALGORITHMS`].
macro_rules! fields {
    ($message:expr) => {
        [
            &mut $message.checksum_crc32,
            &mut $message.checksum_crc32c,
            &mut $message.checksum_crc64nvme,
            &mut $message.checksum_sha1,
            &mut $message.checksum_sha256,
        ]
    };
}
pub(crate) use fields;

type Fields<'a> = [&'a mut Option<String>; 5];

impl Algorithm {
    pub(crate) fn named(name: &str) -> Result<Self> {
        let found = ALGORITHMS.into_iter().find(|known| known.0.eq_ignore_ascii_case(name));
        found.ok_or_else(|| unsupported(format!("the checksum {name:?}")))
    }

    /// The checksum among an object's headers.
    pub(crate) fn stored(headers: &BTreeMap<String, String>) -> Option<(Self, &String)> {
        ALGORITHMS.into_iter().find_map(|known| Some((known, headers.get(&known.header())?)))
    }

    pub(crate) fn header(self) -> String {
        format!("{PREFIX}{}", self.0)
    }

    pub(crate) fn name(self) -> String {
        self.0.to_uppercase()
    }

    pub(crate) fn hasher(self) -> Hasher {
        let mut hasher = ChecksumHasher::default();
        match self.0 {
            "crc32" => hasher.crc32 = Some(Default::default()),
            "crc32c" => hasher.crc32c = Some(Default::default()),
            "crc64nvme" => hasher.crc64nvme = Some(Default::default()),
            "sha1" => hasher.sha1 = Some(Default::default()),
            _ => hasher.sha256 = Some(Default::default()),
        }
        Hasher(hasher)
    }

    /// Over the checksums of an upload's parts.
    pub(crate) fn composite(self, parts: &[String]) -> String {
        let mut hasher = self.hasher();
        parts
            .iter()
            .for_each(|part| hasher.update(&BASE64_STANDARD.decode(part).unwrap_or_default()));
        format!("{}-{}", hasher.finish(), parts.len())
    }
}

pub(crate) struct Hasher(ChecksumHasher);

impl Hasher {
    pub(crate) fn update(&mut self, data: &[u8]) {
        self.0.update(data);
    }

    /// In Base64.
    pub(crate) fn finish(self) -> String {
        let mut sums = self.0.finalize();
        stated(fields!(sums)).map(|(_, value)| value).unwrap_or_default()
    }
}

/// The checksum in a message.
pub(crate) fn stated(fields: Fields<'_>) -> Option<(Algorithm, String)> {
    ALGORITHMS
        .into_iter()
        .zip(fields)
        .find_map(|(algorithm, field)| Some((algorithm, field.take()?)))
}

/// Puts an object's checksum into a message.
pub(crate) fn report(headers: &BTreeMap<String, String>, fields: Fields<'_>) {
    for (algorithm, field) in ALGORITHMS.into_iter().zip(fields) {
        *field = headers.get(&algorithm.header()).cloned();
    }
}
