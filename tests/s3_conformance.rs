//! The suite that `object_store` runs against Amazon's S3, run against our gateway.

use object_store::aws::{AmazonS3Builder, Checksum, S3CopyIfNotExists};
use object_store::integration::*;

use crate::support::server::Server;

async fn run_suite(adjust: fn(AmazonS3Builder) -> AmazonS3Builder) {
    let keys = ["--s3-access-key", "test-key", "--s3-secret-key", "test-secret"];
    let server =
        Server::start(&[&["--code", "2+1", "--s3-listen", "127.0.0.1:0"], &keys[..]].concat());
    let builder = AmazonS3Builder::new()
        .with_endpoint(&server.s3_url)
        .with_allow_http(true)
        .with_bucket_name("public")
        .with_access_key_id(keys[1])
        .with_secret_access_key(keys[3])
        .with_copy_if_not_exists(S3CopyIfNotExists::Multipart);
    let store = adjust(builder).build().unwrap();

    put_get_delete_list(&store).await;
    list_with_offset_exclusivity(&store).await;
    get_opts(&store).await;
    list_uses_directories_correctly(&store).await;
    list_with_delimiter(&store).await;
    rename_and_copy(&store).await;
    copy_if_not_exists(&store).await;
    copy_rename_nonexistent_object(&store).await;
    stream_get(&store).await;
    multipart(&store, &store).await;
    multipart_race_condition(&store, true).await;
    multipart_out_of_order(&store).await;
    put_get_attributes(&store).await;
    list_paginated(&store, &store).await;
    put_opts(&store, true).await;
    let missing = get_nonexistent_object(&store, None).await;
    assert!(matches!(missing, Err(object_store::Error::NotFound { .. })));
}

#[tokio::test]
async fn with_default_settings() {
    run_suite(|builder| builder).await;
}

#[tokio::test]
async fn with_checksums_and_unsigned_bodies() {
    run_suite(|builder| {
        builder.with_checksum_algorithm(Checksum::SHA256).with_unsigned_payload(true)
    })
    .await;
}
