//! A real etcd, and nine nodes in processes of their own.

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rand::Rng;
use tempfile::TempDir;

use super::server::Server;

pub(crate) struct Cluster {
    /// Dropping one kills it.
    pub(crate) nodes: Vec<Server>,
    etcd: Child,
    _etcd_data: TempDir,
}

/// Below the ports that the kernel gives to outgoing connections, so it stays free.
fn free_address() -> String {
    let random = || format!("127.0.0.1:{}", rand::rng().random_range(10_000..30_000));
    std::iter::repeat_with(random).find(|address| TcpListener::bind(address).is_ok()).unwrap()
}

impl Cluster {
    pub(crate) fn start(flags: &[&str]) -> Self {
        let (data, address) = (tempfile::tempdir().unwrap(), free_address());
        let url = format!("http://{address}");
        let etcd = Command::new("etcd")
            .args(["--listen-client-urls", &url, "--advertise-client-urls", &url])
            .args(["--listen-peer-urls", &format!("http://{}", free_address()), "--data-dir"])
            .arg(data.path())
            .stderr(Stdio::null())
            .spawn()
            .expect("etcd on the PATH, where scripts/test puts it");
        let mut cluster = Self { nodes: Vec::new(), etcd, _etcd_data: data };
        for _ in (0..600).take_while(|_| TcpStream::connect(&address).is_err()) {
            std::thread::sleep(Duration::from_millis(50));
        }
        for _ in 0..9 {
            let own = ["--etcd", &url, "--peer-listen", &free_address()];
            cluster.nodes.push(Server::start(&[flags, &own].concat()));
        }
        cluster
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.etcd.kill().unwrap();
        self.etcd.wait().unwrap();
    }
}
