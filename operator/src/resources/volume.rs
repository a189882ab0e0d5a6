use serde_json::json;

use super::Incarnation;
use crate::platform::{Kind, Manifest};

/// The operator makes claims itself, and not by a StatefulSet's template, which could neither grow nor be withheld.
pub fn claim(incarnation: &Incarnation, replica: &str) -> Manifest {
    let spec = json!({
        "accessModes": ["ReadWriteOnce"],
        "storageClassName": incarnation.shape.storage_class,
        "resources": {"requests": {"storage": incarnation.storage.size}},
    });
    incarnation.manifest(Kind::PersistentVolumeClaim, replica, json!({"spec": spec}))
}

/// The bytes of a quantity in the API server's canonical form.
pub fn bytes(quantity: &str) -> Option<u128> {
    let (number, suffix) = quantity.split_at(quantity.find(|c: char| !c.is_ascii_digit()).unwrap_or(quantity.len()));
    let power = |suffixes: [&str; 7]| suffixes.iter().position(|other| *other == suffix).map(|power| power as u32);
    let binary = power(["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"]).map(|power| 1024u128.pow(power));
    let unit = binary.or_else(|| power(["", "k", "M", "G", "T", "P", "E"]).map(|power| 1000u128.pow(power)))?;
    number.parse::<u128>().ok()?.checked_mul(unit)
}
