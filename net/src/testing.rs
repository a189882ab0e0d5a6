//! What this crate's tests share.

use spider_core::genesis::Genesis;
use spider_proto::Founder;

use crate::PrivateKey;

/// A new cluster, and the keys of its agreement replicas.
pub fn genesis() -> (Genesis, [PrivateKey; 4]) {
    let keys = [(); 4].map(|()| PrivateKey::generate());
    let founder = |(index, key): (usize, &PrivateKey)| Founder {
        name: format!("agreement-{index}"),
        key: key.public_key().to_bytes(),
        heavy: false,
    };
    let (founders, admin) = (keys.iter().enumerate().map(founder).collect(), PrivateKey::generate().public_key());
    (Genesis::new(founders, admin, false, Genesis::default_parameters()).unwrap(), keys)
}
