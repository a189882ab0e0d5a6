//! Inputs for the unit tests.

use serde::de::DeserializeOwned;
use spider_client::proto::Founder;
use spider_client::{AgreementAddress, Genesis, PrivateKey};

use crate::api::{ClusterSpec, Mode};
use crate::names;
use crate::platform::{Child, Kind, Manifest, Owner};
use crate::site::Site;

pub fn yaml<T: DeserializeOwned>(text: &str) -> T {
    serde_json::from_value(serde_saphyr::from_str(text).unwrap()).unwrap()
}

pub fn owner() -> Owner {
    let (namespace, name, uid, cluster) = ("prod".into(), "east".into(), "1".into(), "demo".into());
    Owner { kind: Kind::ExecutionGroup, namespace, name, uid, cluster }
}

pub fn child(manifest: &Manifest) -> Child {
    Child::new(manifest.kind, serde_json::from_value(manifest.json.clone()).unwrap())
}

pub fn site(spec: &str) -> Site {
    let spec: ClusterSpec = yaml(spec);
    let names = names::replicas("demo-agreement", spec.agreement_size());
    let key = || PrivateKey::generate().public_key().to_bytes();
    let founders = names.iter().map(|name| Founder { name: name.clone(), key: key(), heavy: false }).collect();
    let admin = PrivateKey::generate();
    let genesis =
        Genesis::new(founders, admin.public_key(), spec.mode == Mode::Spider0E, Genesis::default_parameters());
    let address = |name: String| AgreementAddress {
        address: names::internal_address(&name, "prod"),
        region: spec.region.clone(),
        external_address: None,
        name,
    };
    Site {
        name: "demo".into(),
        genesis: genesis.unwrap(),
        admin,
        agreement: names.into_iter().map(address).collect(),
        spec,
        seeds: Vec::new(),
        started: true,
        restoring: false,
        default_image: "spider:operator".into(),
        ipv6: false,
    }
}
