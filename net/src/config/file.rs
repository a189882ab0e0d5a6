//! Reading and writing the small text files that people edit.

use std::fmt::Display;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use spider_core::limits::MIB;

use crate::key::{random, redact};

const MAX_FILE_BYTES: usize = 4 * MIB;

/// What is wrong with a file, and where. It never holds a private key.
#[derive(Clone, Debug, thiserror::Error, PartialEq, Eq)]
#[error("{0}")]
pub struct ConfigError(String);

impl ConfigError {
    pub fn new(message: impl Display) -> Self {
        Self(redact(&message.to_string()))
    }

    pub fn in_file(path: &Path, message: impl Display) -> Self {
        Self(format!("{}: {}", Self::new(path.display()), Self::new(message)))
    }
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and gives it with LF line ends.
pub fn read_text(path: &Path) -> Result<String, ConfigError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| ConfigError::in_file(path, format_args!("cannot read it: {error}")))?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(ConfigError::in_file(path, "it is larger than 4 MiB; is it the right file?"));
    }
    decode(bytes).map(|text| normalize(&text)).map_err(|message| ConfigError::in_file(path, message))
}

pub(super) fn normalize(text: &str) -> String {
    text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
}

fn decode(bytes: Vec<u8>) -> Result<String, String> {
    let unit = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err("it is UTF-32; save it as UTF-8".into()),
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => u16::from_be_bytes,
        _ => {
            return String::from_utf8(bytes).map_err(|error| {
                let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
                format!("line {} is not UTF-8; save the file as UTF-8", valid.split(|byte| *byte == b'\n').count())
            });
        }
    };
    let (pairs, odd) = bytes.as_chunks::<2>();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok().filter(|_| odd.is_empty()).ok_or_else(|| "it is damaged UTF-16; save it as UTF-8".into())
}

/// Replaces a file atomically and durably. Only its owner can read it, from its first byte on.
pub fn write_private(path: &Path, text: &str) -> Result<(), ConfigError> {
    let temporary = path.with_added_extension(hex::encode(random::<4>()));
    let write = || -> io::Result<()> {
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&temporary)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&temporary, path)?;
        File::open(folder_of(path))?.sync_all()
    };
    write().map_err(|error| {
        let _ = fs::remove_file(&temporary);
        ConfigError::in_file(path, format_args!("cannot write it: {error}"))
    })
}

pub(super) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
