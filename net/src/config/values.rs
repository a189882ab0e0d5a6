//! The values that both config files hold.

use std::fmt;
use std::marker::PhantomData;
use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use spider_core::genesis::Genesis;
use spider_proto::Member;

use super::{ConfigError, Document, VERSION, check_address, read_text};
use crate::{PrivateKey, wan};

/// How a key (PEM) or a genesis (base64) is written, in a config or in a file of its own.
pub trait TextForm: Clone {
    fn to_text(&self) -> String;
    fn from_text(text: &str) -> Result<Self, String>;
}

impl TextForm for PrivateKey {
    fn to_text(&self) -> String {
        self.to_pem()
    }

    fn from_text(text: &str) -> Result<Self, String> {
        Self::from_pem(text).map_err(|error| error.to_string())
    }
}

impl TextForm for Genesis {
    fn to_text(&self) -> String {
        STANDARD.encode(self.bytes_with_chain())
    }

    fn from_text(text: &str) -> Result<Self, String> {
        let bytes = STANDARD.decode(text.trim_start_matches('\u{feff}').split_whitespace().collect::<String>());
        let bytes = bytes.ok().filter(|bytes| !bytes.is_empty()).ok_or("this is not a genesis in base64")?;
        Self::decode(bytes.into()).map_err(|error| error.to_string())
    }
}

/// For `#[serde(with)]`.
pub(super) mod text_form {
    use super::*;

    pub fn serialize<T: TextForm, S: Serializer>(value: &T, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&value.to_text())
    }

    pub fn deserialize<'de, T: TextForm, D: Deserializer<'de>>(deserializer: D) -> Result<T, D::Error> {
        T::from_text(&String::deserialize(deserializer)?).map_err(D::Error::custom)
    }
}

/// A value that is written in place, or as `{ file = "…" }`.
#[derive(Clone, Debug)]
pub enum Source<T> {
    Inline(T),
    File(PathBuf),
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct InFile {
    file: PathBuf,
}

impl<T: TextForm> Source<T> {
    pub fn load(&self) -> Result<T, ConfigError> {
        match self {
            Self::Inline(value) => Ok(value.clone()),
            Self::File(path) => T::from_text(&read_text(path)?).map_err(|error| ConfigError::in_file(path, error)),
        }
    }

    /// Anchors the path at the document, and loads the value.
    pub(super) fn resolve(&mut self, document: &Document, key: &str) -> Result<T, ConfigError> {
        if let Self::File(path) = self {
            *path = document.resolve(path);
        }
        self.load().map_err(|error| document.error(key, error))
    }
}

impl<T: TextForm> Serialize for Source<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Inline(value) => text_form::serialize(value, serializer),
            Self::File(file) => InFile { file: file.clone() }.serialize(serializer),
        }
    }
}

impl<'de, T: TextForm> Deserialize<'de> for Source<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either<T>(PhantomData<T>);

        impl<'de, T: TextForm> Visitor<'de> for Either<T> {
            type Value = Source<T>;

            fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str(r#"a string, or { file = "PATH" }"#)
            }

            fn visit_str<E: Error>(self, text: &str) -> Result<Source<T>, E> {
                let hint = |error| E::custom(format_args!(r#"{error}; to name a file, write {{ file = "PATH" }}"#));
                T::from_text(text).map(Source::Inline).map_err(hint)
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Source<T>, A::Error> {
                Ok(Source::File(InFile::deserialize(MapAccessDeserializer::new(map))?.file))
            }
        }

        deserializer.deserialize_any(Either(PhantomData))
    }
}

/// Where to find the agreement replica that has this name in the genesis.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AgreementAddress {
    pub name: String,
    pub region: String,
    /// `host:port`, dialled from its own region, and from all others unless `external_address` is set.
    pub address: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub external_address: Option<String>,
}

impl AgreementAddress {
    /// Every agreement replica, in the order of the genesis, with whatever address `addresses` or its era has for it.
    pub fn members(addresses: &[Self], genesis: &Genesis) -> Vec<Member> {
        let configured = |member: Member| match addresses.iter().find(|entry| entry.name == member.name).cloned() {
            Some(Self { region, address, external_address, .. }) => {
                Member { region, address, external_address: external_address.unwrap_or_default(), ..member }
            }
            None => member,
        };
        genesis.members(None).into_iter().map(configured).collect()
    }
}

pub(super) fn check_region(document: &Document, key: &str, region: &str, wan: bool) -> Result<(), ConfigError> {
    if wan { wan::check_region(region).map_err(|error| document.error(key, error)) } else { Ok(()) }
}

pub(super) fn check_agreement(
    document: &Document,
    addresses: &[AgreementAddress],
    genesis: &Genesis,
    wan: bool,
) -> Result<(), ConfigError> {
    let names: Vec<&str> = genesis.founders().iter().map(|founder| founder.name.as_str()).collect();
    for (index, entry) in addresses.iter().enumerate() {
        let key = |field| format!("agreement[{index}].{field}");
        if !names.contains(&entry.name.as_str()) {
            let message = format!("the genesis has no replica {:?}, only {}", entry.name, names.join(", "));
            return Err(document.error(&key("name"), message));
        }
        if addresses[..index].iter().any(|earlier| earlier.name == entry.name) {
            return Err(document.error(&key("name"), format_args!("{:?} is listed twice", entry.name)));
        }
        check_region(document, &key("region"), &entry.region, wan)?;
        check_address(&entry.address).map_err(|error| document.error(&key("address"), error))?;
        if let Some(address) = &entry.external_address {
            check_address(address).map_err(|error| document.error(&key("external_address"), error))?;
        }
    }
    Ok(())
}

/// The file's `version`, which is checked before the rest is parsed.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Version;

impl Serialize for Version {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u32(VERSION)
    }
}

impl<'de> Deserialize<'de> for Version {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        u32::deserialize(deserializer).map(|_| Self)
    }
}
