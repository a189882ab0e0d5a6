//! Certificates and keys as Windows saves them.

use std::fs;
use std::io::{BufRead, BufReader};

use crate::harness::spider;

#[test]
fn the_gateway_reads_pem_files_with_byte_order_marks_and_in_utf16() {
    let root = tempfile::tempdir().unwrap();
    // The gateway starts without its cluster. These ports are held, and never answer.
    let held: Vec<_> = (0..4).map(|_| std::net::TcpListener::bind("127.0.0.1:0").unwrap()).collect();
    let places: Vec<_> = held.iter().map(|port| format!("{{ address = '{}' }}", port.local_addr().unwrap())).collect();
    let topology = format!("version = 1\n[agreement]\nregion = 'home'\nreplicas = [{}]", places.join(", "));
    fs::write(root.path().join("topology.toml"), topology).unwrap();
    spider("init --dir out").in_folder(&root).ok();

    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let forms: [fn(&str) -> Vec<u8>; 4] = [
        |pem| format!("\u{feff}{pem}").into(),
        |pem| format!("\u{feff}{pem}\u{feff}{pem}").replace('\n', "\r\n").into(),
        |pem| format!("\u{feff}{pem}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |pem| [b"subject=M\xfcller\n", pem.as_bytes()].concat(),
    ];
    for (index, form) in forms.into_iter().enumerate() {
        fs::write(root.path().join("cert.pem"), form(&made.cert.pem())).unwrap();
        fs::write(root.path().join("key.pem"), form(&made.signing_key.serialize_pem())).unwrap();
        let tls = "--cert-file cert.pem --key-file key.pem --trusted-ca-file cert.pem";
        let command = spider(&format!("gateway --config out/home.admin.toml --listen 127.0.0.1:0 {tls}"));
        let (log, mut line) = (root.path().join("log"), String::new());
        let mut gateway = command.in_folder(&root).start(&log);
        BufReader::new(gateway.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert!(line.starts_with("listening on"), "form {index}: {}", fs::read_to_string(log).unwrap());
    }
}
