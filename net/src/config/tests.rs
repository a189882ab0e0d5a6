use std::fs;
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use super::*;
use crate::testing::genesis;
use crate::{KeyError, PrivateKey, wan};

fn addresses() -> Vec<AgreementAddress> {
    let entry = |index| AgreementAddress {
        name: format!("agreement-{index}"),
        region: "virginia".into(),
        address: format!("127.0.0.1:710{index}"),
        external_address: None,
    };
    (0..4).map(entry).collect()
}

/// A folder with a replica's key and genesis, and the text of its config.
fn replica() -> (TempDir, String, PrivateKey) {
    let (folder, (genesis, [key, ..])) = (tempfile::tempdir().unwrap(), genesis());
    key.save(folder.path().join("key.pem")).unwrap();
    fs::write(folder.path().join("genesis"), genesis.to_text()).unwrap();
    let (listen, files) =
        ("127.0.0.1:7100".parse().unwrap(), (Source::File("key.pem".into()), Source::File("genesis".into())));
    let config = ReplicaConfig::new("agreement-0", "virginia", listen, "däta \"1\"", files.0, files.1, addresses());
    (folder, config.to_toml().unwrap(), key)
}

fn load(folder: &TempDir, bytes: impl AsRef<[u8]>) -> Result<ReplicaConfig, ConfigError> {
    fs::write(folder.path().join("replica.toml"), bytes).unwrap();
    ReplicaConfig::load(folder.path().join("replica.toml"))
}

#[test]
fn a_replica_reads_what_was_written_with_paths_relative_to_the_file() {
    let (folder, text, key) = replica();
    let config = load(&folder, text).unwrap();
    assert_eq!(config.data_dir, folder.path().join("däta \"1\""));
    assert_eq!((config.key.load().unwrap().public_key(), config.agreement), (key.public_key(), addresses()));
}

#[test]
fn a_client_reads_what_was_written_and_only_its_owner_can() {
    let (folder, key) = (tempfile::tempdir().unwrap(), PrivateKey::generate());
    let (path, mut config) =
        (folder.path().join("client.toml"), ClientConfig::new("tokyo", key, genesis().0, addresses()));
    (config.seeds, config.wan) = (vec!["tokyo.spider.svc:7100".into(), "[::1]:7100".into()], true);
    fs::write(&path, "readable by all").unwrap();
    config.save(&path).unwrap();
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(ClientConfig::load(&path).unwrap().to_toml(), config.to_toml());
    assert!(!format!("{config:?}").contains(config.key.to_pem().lines().nth(1).unwrap()));

    (config.seeds, config.agreement) = (Vec::new(), Vec::new());
    assert!(ClientConfig::from_toml(&config.to_toml()).unwrap_err().to_string().contains("no address to dial"));
}

#[test]
fn a_bad_file_names_the_file_the_line_and_the_key() {
    let (folder, text, _) = replica();
    for (old, new, expected) in [
        ("listen =", "lisen =", "line 4, key `lisen`: unknown key `lisen`; did you mean `listen`?"),
        ("\"127.0.0.1:7100\"\ndata", "7100\ndata", "line 4, key `listen`: invalid type: integer"),
        ("\"127.0.0.1:7100\"\ndata", "\"127.0.0.1:7100\ndata", "line 4, key `listen`: "),
        ("name = \"agreement-0\"\nregion = \"virginia\"\nlisten", "listen", "the key `name` is missing"),
        ("\"text\"", "\"jsno\"", "line 6, key `log_format`: unknown value `jsno`; did you mean `json`?"),
        (
            "version = 1",
            "version = 2\nshiny = 1",
            "line 1, key `version`: this release of Spider reads version 1, not 2",
        ),
        ("\"127.0.0.1:7100\"\ndata", "\"localhost:7100\"\ndata", "key `listen`: give an IP address and a port"),
        ("listen =", "listen\u{a0}=", "this line has the special space U+00A0"),
        ("version = 1", "", "key `version`: it is missing"),
        ("127.0.0.1:7101", "host", "line 22, key `agreement[1].address`: \"host\" is not host:port"),
        ("address = \"127.0.0.1:7101", "adress = \"", "line 22, key `agreement[1].adress`: unknown key"),
        ("address = \"127.0.0.1:7101\"", "", "line 19, key `agreement[1]`: the key `address` is missing"),
        ("agreement-1", "agreement-2", "line 25, key `agreement[2].name`: \"agreement-2\" is listed twice"),
        ("agreement-3", "tokyo-0", "key `agreement[3].name`: the genesis has no replica \"tokyo-0\""),
        ("1\nname = \"agreement-0", "1\nname = \"x", "line 2, key `name`: the genesis names this key \"agreement-0\""),
        ("\"virginia\"\nlisten", "\"mars\"\nwan = true\nlisten", "line 3, key `region`: wide-area emulation has no"),
        ("key.pem", "gone.pem", "gone.pem: cannot read it"),
        ("key.pem", "genesis", "line 8, key `key`: "),
        ("[key]\nfile", "key", "to name a file, write { file = \"PATH\" }"),
    ] {
        assert!(text.contains(old), "{old}");
        let error = load(&folder, text.replace(old, new)).unwrap_err().to_string();
        assert!(error.contains("replica.toml: ") && error.contains(expected), "{error}\nlacks {expected}");
    }
}

#[test]
fn line_ends_byte_order_marks_and_utf16_change_nothing() {
    let (folder, text, key) = replica();
    let text = text.replace("[key]\nfile = \"key.pem\"", &format!("key = '''\n{}'''", key.to_pem()));
    let expected = load(&folder, &text).unwrap().to_toml();
    for text in [text.replace('\n', "\r\n"), format!("\u{feff}{text}")] {
        let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
        for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            assert_eq!(load(&folder, bytes).unwrap().to_toml(), expected);
        }
    }
    assert!(load(&folder, b"version = 1\n# caf\xe9\n").unwrap_err().to_string().contains("line 2 is not UTF-8"));
    assert!(load(&folder, b"\xff\xfev\0e").unwrap_err().to_string().contains("damaged UTF-16"));
}

#[test]
fn no_error_shows_a_private_key() {
    let (folder, text, key) = replica();
    let pem = key.to_pem();
    let secret = pem.lines().nth(1).unwrap();
    let mistakes = [
        pem.clone(),
        format!("{secret} = 1"),
        format!("\"{secret}\" = 1"),
        format!("wan = '''{pem}'''"),
        format!("wan = '{secret}'"),
        format!("http = \"{pem}\""),
    ];
    let misplaced = mistakes.map(|line| format!("{line}\n{text}"));
    let as_a_path = text.replace("\"key.pem\"", &format!("'''{pem}'''"));
    for text in misplaced.into_iter().chain([as_a_path, text.replace("127.0.0.1:7101", secret)]) {
        let error = load(&folder, text).unwrap_err().to_string();
        assert!((21..56).all(|start| !error.contains(&secret[start..start + 8])), "{error}");
    }
}

#[test]
fn keys_of_both_pkcs8_versions_are_read_and_others_refused() {
    use base64::Engine;
    use ring::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, Ed25519KeyPair, KeyPair};
    let random = ring::rand::SystemRandom::new();
    let read = |der: &[u8]| {
        let body = base64::engine::general_purpose::STANDARD.encode(der);
        PrivateKey::from_pem(&format!("-----BEGIN PRIVATE KEY-----\r\n{body}\r\n-----END PRIVATE KEY-----"))
    };
    let second = Ed25519KeyPair::generate_pkcs8(&random).unwrap();
    let key = read(second.as_ref()).unwrap();
    assert_eq!(key.public_key().0, Ed25519KeyPair::from_pkcs8(second.as_ref()).unwrap().public_key().as_ref());
    assert_eq!(PrivateKey::from_pem(&key.to_pem()).unwrap().public_key(), key.public_key());
    let other = EcdsaKeyPair::generate_pkcs8(&ECDSA_P256_SHA256_ASN1_SIGNING, &random).unwrap();
    assert_eq!(read(other.as_ref()).unwrap_err(), KeyError::NotEd25519);
    assert_eq!(read(&key.to_pkcs8()[..47]).unwrap_err(), KeyError::NotEd25519);
    assert_eq!(PrivateKey::from_pem("").unwrap_err(), KeyError::NotPem);
}

#[test]
fn distances_are_the_same_both_ways() {
    for (a, b) in wan::regions().into_iter().flat_map(|a| wan::regions().into_iter().map(move |b| (a, b))) {
        assert_eq!(wan::round_trip(a, b).unwrap(), wan::round_trip(b, a).unwrap());
    }
    assert_eq!(wan::round_trip("tokyo", "virginia").unwrap().as_micros(), 149_600);
}
