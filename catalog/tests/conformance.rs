//! What the catalog relies on, held against redb and against a real etcd alike.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use facstore_catalog::{EtcdKv, EtcdOptions, Kv, RedbKv, Span, Txn, Value};
use tempfile::TempDir;

struct Backend {
    kv: Arc<dyn Kv>,
    etcd: Option<Child>,
    _dir: TempDir,
}

impl Drop for Backend {
    fn drop(&mut self) {
        if let Some(etcd) = &mut self.etcd {
            etcd.kill().unwrap();
            etcd.wait().unwrap();
        }
    }
}

async fn redb() -> Backend {
    let dir = tempfile::tempdir().unwrap();
    Backend {
        kv: Arc::new(RedbKv::open(&dir.path().join("catalog")).unwrap()),
        etcd: None,
        _dir: dir,
    }
}

async fn etcd() -> Backend {
    let dir = tempfile::tempdir().unwrap();
    let ports = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [client, peer] = ports.map(|port| format!("http://{}", port.local_addr().unwrap()));
    let process = Command::new("etcd")
        .args([
            "--listen-client-urls",
            &client,
            "--advertise-client-urls",
            &client,
            "--listen-peer-urls",
            &peer,
        ])
        .arg("--data-dir")
        .arg(dir.path())
        .stderr(Stdio::null())
        .spawn()
        .expect("etcd on the PATH, where scripts/test puts it");
    let options =
        EtcdOptions { endpoints: vec![client], prefix: "test".into(), ..EtcdOptions::default() };
    let backend = Backend { kv: EtcdKv::new(&options).unwrap(), etcd: Some(process), _dir: dir };
    for _ in 0..10 {
        if backend.kv.read(&[Span::key("ready")]).await.is_ok() {
            return backend;
        }
    }
    panic!("etcd did not start");
}

macro_rules! on_both {
    ($($case:ident),*) => {$(
        mod $case {
            #[tokio::test(flavor = "multi_thread")]
            async fn redb() {
                super::$case(&super::redb().await.kv).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn etcd() {
                super::$case(&super::etcd().await.kv).await;
            }
        }
    )*};
}

on_both!(spans, conditions, competing_writers, long_reads_are_snapshots, leases);

fn put(key: &str, value: impl ToString) -> (String, Value) {
    (key.into(), Value::Durable(value.to_string().into()))
}

async fn write(kv: &Arc<dyn Kv>, writes: impl IntoIterator<Item = (String, Value)>) {
    assert!(
        kv.commit(Txn { expect: Vec::new(), writes: writes.into_iter().collect() }).await.unwrap()
    );
}

async fn keys(kv: &Arc<dyn Kv>, span: Span) -> Vec<String> {
    kv.read(&[span]).await.unwrap().remove(0).into_iter().map(|entry| entry.key).collect()
}

/// The value as a number, and its revision.
async fn number(kv: &Arc<dyn Kv>, key: &str) -> (u64, u64) {
    let found = kv.read(&[Span::key(key)]).await.unwrap().remove(0).pop();
    found.map_or((0, 0), |entry| {
        (str::from_utf8(&entry.value).unwrap().parse().unwrap(), entry.revision)
    })
}

async fn spans(kv: &Arc<dyn Kv>) {
    write(kv, ["a", "a/", "a/\0", "a/b", "a/😀", "a0"].map(|key| put(key, "value"))).await;
    assert_eq!(keys(kv, Span::prefix("a/")).await, ["a/", "a/\0", "a/b", "a/😀"]);
    assert_eq!(keys(kv, Span::prefix("a/").after("a/").limit(2)).await, ["a/\0", "a/b"]);
    assert_eq!(keys(kv, Span::key("a/")).await, ["a/"]);
    assert!(keys(kv, Span::prefix("a/").after("b")).await.is_empty());
    assert!(keys(kv, Span::prefix("a").limit(0)).await.is_empty());
    let found =
        kv.read(&[Span::key("a"), Span::key("absent"), Span::key("a").keys_only()]).await.unwrap();
    assert_eq!(
        (&found[0][0].value[..], found[1].len(), &found[2][0].value[..]),
        (&b"value"[..], 0, &b""[..])
    );
}

async fn conditions(kv: &Arc<dyn Kv>) {
    let attempt = async |expected: u64, value: u64| {
        let txn = Txn {
            expect: vec![("key".into(), expected)],
            writes: vec![put("key", value), put("other", value)],
        };
        kv.commit(txn).await.unwrap()
    };
    assert!(attempt(0, 1).await);
    let (_, first) = number(kv, "key").await;
    assert!(!attempt(0, 2).await && !attempt(first + 1, 2).await);
    assert_eq!(number(kv, "other").await, (1, first));

    // A key that comes back is never mistaken for its former self.
    write(kv, [("key".into(), Value::Deleted)]).await;
    assert!(!attempt(first, 3).await && attempt(0, 1).await && !attempt(first, 3).await);
    assert!(number(kv, "key").await.1 > first);
}

async fn competing_writers(kv: &Arc<dyn Kv>) {
    let increment = |kv: Arc<dyn Kv>| async move {
        loop {
            let (count, revision) = number(&kv, "count").await;
            if kv
                .commit(Txn {
                    expect: vec![("count".into(), revision)],
                    writes: vec![put("count", count + 1)],
                })
                .await
                .unwrap()
            {
                break;
            }
        }
    };
    tokio::task::JoinSet::from_iter((0..20).map(|_| increment(kv.clone()))).join_all().await;
    assert_eq!(number(kv, "count").await.0, 20);
}

async fn long_reads_are_snapshots(kv: &Arc<dyn Kv>) {
    for batch in 0..50 {
        write(kv, (0..100).map(|n| put(&format!("k{:04}", batch * 100 + n), 0))).await;
    }
    let writer = kv.clone();
    let writing = tokio::spawn(async move {
        for round in 1.. {
            write(&writer, [put("k0000", round), put("k4999", round)]).await;
        }
    });
    for _ in 0..10 {
        let all = kv.read(&[Span::prefix("k")]).await.unwrap().remove(0);
        assert!(all.len() == 5000 && all.is_sorted_by(|a, b| a.key < b.key));
        assert_eq!(all[0].value, all[4999].value);
    }
    writing.abort();
    assert!(number(kv, "k0000").await.0 > 0);
}

async fn leases(kv: &Arc<dyn Kv>) {
    let leased = |key: &str| (key.to_owned(), Value::Leased(Vec::new()));
    write(kv, [leased("gone"), leased("made durable"), put("durable", 1)]).await;
    write(kv, [put("made durable", 1)]).await;
    assert_eq!(keys(kv, Span::prefix("")).await.len(), 3);
    kv.release().await.unwrap();
    assert_eq!(keys(kv, Span::prefix("")).await, ["durable", "made durable"]);
    write(kv, [leased("again")]).await;
    assert_eq!(keys(kv, Span::key("again")).await, ["again"]);
}
