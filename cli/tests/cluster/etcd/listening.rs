//! Where a gateway listens, whom it lets in, and how it stops.

use std::fs;
use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustix::process::Signal;
use tonic::Code;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use super::etcdctl::etcdctl;
use super::tools::{Gateway, attempt};
use super::wire::*;
use crate::harness::{Cluster, block_on};

const TLS: &str = "--cert-file ours-leaf.pem --key-file ours-leaf.key --trusted-ca-file ours-ca.pem --client-cert-auth";

/// Writes an authority, and a certificate of it that serves either end.
fn write_certificates(folder: &Path, name: &str) {
    let mut authority = CertificateParams::new([]).unwrap();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(rcgen::DnType::CommonName, name);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let leaf = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
    for (suffix, text) in [("ca.pem", authority.pem()), ("leaf.pem", leaf.pem()), ("leaf.key", key.serialize_pem())] {
        fs::write(folder.join(format!("{name}-{suffix}")), text).unwrap();
    }
}

#[test]
fn with_tls_only_clients_of_the_trusted_authority_get_in() {
    let cluster = Cluster::start("--regions virginia");
    ["ours", "theirs"].into_iter().for_each(|name| write_certificates(cluster.root(), name));
    let gateway = Gateway::run(&cluster, cluster.spider("virginia", &format!("gateway --listen localhost:0 {TLS}")));
    let read = |name: String| fs::read(cluster.root().join(name)).unwrap();
    let put_as = |name: Option<&str>| {
        let mut tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read("ours-ca.pem".into())));
        if let Some(name) = name {
            tls = tls.identity(Identity::from_pem(read(format!("{name}-leaf.pem")), read(format!("{name}-leaf.key"))));
        }
        let endpoint = Endpoint::from_shared(format!("https://{}", gateway.address)).unwrap();
        Etcd::through(endpoint.tls_config(tls).unwrap()).put(Put::new("key", ""))
    };
    assert!(gateway.client().put(Put::new("key", "")).is_err());
    assert!(put_as(None).is_err());
    assert!(put_as(Some("theirs")).is_err());
    assert_eq!(put_as(Some("ours")), Ok(2));
    write_certificates(cluster.root(), "ours");
    assert_eq!(put_as(Some("ours")), Ok(3), "renewed certificates need no restart");

    let refuses = |options: &str, words| cluster.spider("virginia", &format!("gateway {options}")).fails(2, words);
    // No machine has this address, so nothing is exposed even where the gateway tries.
    refuses("--listen 192.0.2.1:0", &["rights", "--trusted-ca-file", "--insecure"]);
    refuses("--listen 192.0.2.1:0 --insecure", &["cannot listen"]);
    refuses("--listen 127.0.0.1:0 --cert-file ours-leaf.pem --key-file ours-leaf.key", &["--trusted-ca-file"]);
    refuses("--listen 2379", &["127.0.0.1:2379"]);
    refuses(&format!("--listen {}", gateway.address), &["cannot listen", "--listen"]);
    refuses(&format!("--listen 127.0.0.1:0 --http {}", gateway.address), &["--http"]);
    for (right, wrong) in
        [("ours-leaf.key", "theirs-leaf.key"), ("ours-ca.pem", "ours-leaf.key"), ("ours-leaf.pem", "absent.pem")]
    {
        let options = format!("gateway --listen 127.0.0.1:0 {}", TLS.replace(right, wrong));
        cluster.spider("virginia", &options).fails(2, &[wrong]);
    }
}

#[test]
#[ignore = "needs etcdctl"]
fn etcdctl_connects_over_mutual_tls_and_a_unix_socket() {
    let cluster = Cluster::start("--regions virginia");
    write_certificates(cluster.root(), "ours");
    let run = |options: &str| Gateway::run(&cluster, cluster.spider("virginia", &format!("gateway {options}")));
    let (secure, local) = (run(&format!("--listen 127.0.0.1:0 {TLS}")), run("--listen unix://etcd.sock"));
    let url = format!("https://{}", secure.address);
    let mut list = etcdctl(&url, "--cacert ours-ca.pem --cert ours-leaf.pem --key ours-leaf.key member list");
    assert!(attempt(list.current_dir(cluster.root()), "").unwrap().contains(&url));
    assert_eq!(attempt(etcdctl(&local.address, "put key value").current_dir(cluster.root()), "").unwrap(), "OK\n");
}

#[test]
fn a_unix_socket_outlives_a_kill_and_a_stop_ends_the_streams() {
    let cluster = Cluster::start("--regions virginia");
    let socket = cluster.root().join("etcd.sock");
    let command = || cluster.spider("virginia", "gateway").arg(format!("--listen=unix://{}", socket.display()));
    fs::write(&socket, "precious").unwrap();
    command().fails(2, &["cannot listen"]);
    assert_eq!(fs::read(&socket).unwrap(), b"precious");
    fs::remove_file(&socket).unwrap();

    drop(Gateway::run(&cluster, command()));
    let mut gateway = Gateway::run(&cluster, command());
    command().fails(2, &["cannot listen"]);
    gateway.wait_for_page("/readyz", "200 OK");
    let etcd = gateway.client();
    let (mut watch, _) = block_on(etcd.watch(watch_prefix("")));
    let mut renewals = block_on(etcd.open::<_, LeaseResponse>("Lease/LeaseKeepAlive", LeaseId { id: 7 }));
    assert_eq!(block_on(renewals.next()).unwrap().ttl, 0);

    gateway.process.signal(Signal::TERM);
    assert_eq!(block_on(watch.next()), refused(Code::Unavailable, "server stopped"));
    assert_eq!(block_on(renewals.next()), refused(Code::Unavailable, "server stopped"));
    drop((watch, renewals));
    assert!(gateway.process.wait().success() && !socket.exists());
}
