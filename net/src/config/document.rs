//! A TOML file whose errors name the file, the line and the key.

use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::file::{ConfigError, folder_of, normalize, read_text};

/// The text of a TOML file. It has no `Debug`, because it may hold a private key.
pub struct Document {
    path: PathBuf,
    text: String,
}

/// Where a key, such as `agreement[1].address`, and its value stand in the text.
struct Place {
    key: String,
    name: Range<usize>,
    value: Range<usize>,
}

impl Document {
    pub fn read(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Ok(Self { text: read_text(path.as_ref())?, path: path.as_ref().into() })
    }

    /// `path` stands for the text in errors, and anchors its relative paths.
    pub fn from_text(path: impl Into<PathBuf>, text: &str) -> Self {
        Self { path: path.into(), text: normalize(text) }
    }

    /// Checks the key `version`. Do it before `parse`, so that a newer file is reported as such.
    pub fn require_version(&self, version: u32) -> Result<(), ConfigError> {
        #[derive(serde::Deserialize)]
        struct Versioned {
            version: Option<u32>,
        }
        match self.parse::<Versioned>()?.version {
            Some(found) if found == version => Ok(()),
            Some(found) => {
                Err(self.error("version", format_args!("this release of Spider reads version {version}, not {found}")))
            }
            None => Err(self.error("version", format_args!("it is missing; start the file with version = {version}"))),
        }
    }

    /// Give `T` and its parts `#[serde(deny_unknown_fields)]`, so that a misspelt key is reported with the nearest one.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        // The library's own rendering quotes the line, which may be a private key.
        toml::from_str(&self.text).map_err(|error| {
            let mut message = reword(error.message());
            let Some(span) = error.span().filter(|span| span.end > 0) else {
                return ConfigError::in_file(&self.path, message);
            };
            let line = self.text.lines().nth(self.line(span.start) - 1).unwrap_or_default();
            if let Some(space) = line.chars().find(|c| c.is_whitespace() && !c.is_ascii()) {
                message += &format!("; this line has the special space U+{:04X}", u32::from(space));
            }
            let holds = |range: &Range<usize>| range.start <= span.start && span.end <= range.end;
            let places = self.places();
            let place = places.iter().rfind(|place| holds(&place.name) || holds(&place.value));
            let on_its_line = || places.iter().rfind(|place| self.line(place.name.start) == self.line(span.start));
            self.error_at(span.start, place.or_else(on_its_line).map(|place| place.key.as_str()), message)
        })
    }

    /// An error about the value of `key`, which is written like `listen` or `agreement[1].address`.
    pub fn error(&self, key: &str, message: impl Display) -> ConfigError {
        match self.places().iter().find(|place| place.key == key) {
            Some(place) => self.error_at(place.name.start, Some(key), message),
            None => ConfigError::in_file(&self.path, format_args!("key `{key}`: {message}")),
        }
    }

    /// A relative path is relative to the file.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        folder_of(&self.path).join(path)
    }

    fn error_at(&self, offset: usize, key: Option<&str>, message: impl Display) -> ConfigError {
        let key = key.map(|key| format!(", key `{key}`")).unwrap_or_default();
        ConfigError::in_file(&self.path, format_args!("line {}{key}: {message}", self.line(offset)))
    }

    fn line(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
    }

    /// Outer keys come before the keys within them.
    fn places(&self) -> Vec<Place> {
        let mut places = Vec::new();
        for (name, value) in DeTable::parse_recoverable(&self.text).0.get_ref() {
            collect(name.get_ref().to_string(), name.span(), value, &mut places);
        }
        places
    }
}

fn collect(key: String, name: Range<usize>, value: &Spanned<DeValue<'_>>, places: &mut Vec<Place>) {
    places.push(Place { key: key.clone(), name, value: value.span() });
    match value.get_ref() {
        DeValue::Table(table) => {
            for (name, value) in table {
                collect(format!("{key}.{}", name.get_ref()), name.span(), value, places);
            }
        }
        DeValue::Array(items) => {
            for (index, item) in items.iter().enumerate() {
                collect(format!("{key}[{index}]"), item.span(), item, places);
            }
        }
        _ => {}
    }
}

/// Turns serde's words for structs and enums into words for files.
fn reword(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let first = quoted.next().unwrap_or_default();
    if message.starts_with("missing field") {
        return format!("the key `{first}` is missing");
    }
    if message.starts_with("invalid socket address") {
        return "give an IP address and a port, such as 0.0.0.0:7100".into();
    }
    if let Some(found) = ["u32", "u64"].iter().find_map(|name| message.trim_end().strip_suffix(name)) {
        return format!("{found}a whole number, without quotes");
    }
    let what = match message.split('`').next() {
        Some("unknown field ") => "key",
        Some("unknown variant ") => "value",
        _ => return message.trim_end().to_owned(),
    };
    let choices: Vec<&str> = quoted.collect();
    match choices.iter().min_by_key(|choice| strsim::damerau_levenshtein(&first.to_lowercase(), choice)) {
        Some(nearest) => format!("unknown {what} `{first}`; did you mean `{nearest}`? (known: {})", choices.join(", ")),
        None => format!("unknown {what} `{first}`"),
    }
}
