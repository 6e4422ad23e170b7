//! Configuration files, of nodes and of clients.

use std::time::Duration;

use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use toml::{Table, Value};

use crate::text::{self, Escaped};
use crate::{Error, Result};

/// A number of bytes, written as people type it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Size(pub u64);

/// A duration, written as people type it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span(pub Duration);

impl Serialize for Size {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{}ms", self.0.as_millis()))
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        text::parse_size(&as_typed(deserializer)?)
            .map(Self)
            .map_err(D::Error::custom)
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        text::parse_duration(&as_typed(deserializer)?)
            .map(Self)
            .map_err(D::Error::custom)
    }
}

fn as_typed<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Ok(match Value::deserialize(deserializer)? {
        Value::String(text) => text,
        other => other.to_string(),
    })
}

/// Turns `table` into settings. The known keys are those that the default has.
pub fn interpret<T: Default + Serialize + DeserializeOwned>(table: &Table) -> Result<T> {
    for (key, _) in flatten(table) {
        default_of::<T>(&key)?;
    }
    table.clone().try_into().map_err(|error: toml::de::Error| {
        Error::invalid(error.to_string().trim().replace('\n', " "))
    })
}

/// Sets a dotted key from `KEY=VALUE` on a command line, where lists are separated by commas.
pub fn assign<T: Default + Serialize>(mut table: &mut Table, assignment: &str) -> Result<()> {
    let malformed = || Error::invalid(format!("\"{}\" is not KEY=VALUE", Escaped(assignment)));
    let (key, text) = assignment.split_once('=').ok_or_else(malformed)?;
    let key = key.trim();
    let text = text.trim();
    let items = || {
        text.split(',')
            .map(str::trim)
            .filter(|item| !item.is_empty())
            .map(Value::from)
    };
    let value = match default_of::<T>(key)? {
        Value::String(_) => text.into(),
        Value::Array(_) => Value::Array(items().collect()),
        _ => text.parse().unwrap_or_else(|_| text.into()),
    };
    let mut names: Vec<_> = key.split('.').collect();
    let last = names.pop().unwrap_or(key);
    for name in names {
        table = table
            .entry(name)
            .or_insert_with(|| Table::new().into())
            .as_table_mut()
            .ok_or_else(malformed)?;
    }
    table.insert(last.to_owned(), value);
    Ok(())
}

/// Makes a `path` that the configuration `file` has set independent of the working folder.
pub fn resolve(path: &mut std::path::PathBuf, file: &std::path::Path) -> Result<()> {
    if !path.as_os_str().is_empty() {
        *path = std::path::absolute(file.with_file_name("").join(&path))?;
    }
    Ok(())
}

/// Every dotted key of `T`, with its default.
pub fn defaults<T: Default + Serialize>() -> Vec<(String, Value)> {
    flatten(&Table::try_from(T::default()).unwrap_or_default())
}

fn default_of<T: Default + Serialize>(key: &str) -> Result<Value> {
    let defaults = defaults::<T>();
    if let Some((_, default)) = defaults.iter().find(|(known, _)| known == key) {
        return Ok(default.clone());
    }
    let nearest = nearest(key, defaults.iter().map(|(known, _)| known.as_str()));
    Err(Error::invalid(format!(
        "unknown key {}; did you mean {nearest}?",
        Escaped(key)
    )))
}

/// The one of the `known` keys that is most like a mistyped `key`.
pub(crate) fn nearest<'a>(key: &str, known: impl Iterator<Item = &'a str>) -> &'a str {
    let likeness = |known: &str| {
        let last = known.rsplit('.').next().unwrap_or(known);
        strsim::normalized_damerau_levenshtein(key, known)
            .max(0.9 * strsim::normalized_damerau_levenshtein(key, last))
    };
    known
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
        .unwrap_or_default()
}

fn flatten(table: &Table) -> Vec<(String, Value)> {
    let entries = table.iter().flat_map(|(name, value)| match value {
        Value::Table(inner) => flatten(inner)
            .into_iter()
            .map(|(key, value)| (format!("{name}.{key}"), value))
            .collect(),
        // Quoted, since a key such as "a.b" is not the key b of the table a.
        _ if name.contains('.') => vec![(format!("\"{name}\""), value.clone())],
        _ => vec![(name.clone(), value.clone())],
    });
    entries.collect()
}

/// Reads a TOML file as any editor may have saved it: UTF-8 or UTF-16 with a byte-order mark, or
/// plain UTF-8, with either kind of line end.
pub fn read(file: &std::path::Path) -> Result<Table> {
    let read = || {
        let bytes = std::fs::read(file).map_err(|error| Error::invalid(error.to_string()))?;
        let text = decode(&bytes).ok_or_else(|| Error::invalid("not text; save it as UTF-8"))?;
        text.parse().map_err(|error: toml::de::Error| {
            let before = text
                .get(..error.span().map_or(0, |span| span.start))
                .unwrap_or_default();
            let line = before.matches('\n').count() + 1;
            Error::invalid(format!("line {line}: {}", Escaped(error.message())))
        })
    };
    read().map_err(|error: Error| error.about(Escaped(&file.to_string_lossy())))
}

/// The text in such a file, with LF line ends.
pub fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = bytes.as_chunks() else {
            return None;
        };
        char::decode_utf16(pairs.iter().copied().map(unit))
            .collect::<Result<String, _>>()
            .ok()
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => str::from_utf8(rest).ok()?.to_owned(),
    };
    Some(text.replace("\r\n", "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn byte_order_marks_and_crlf_read_the_same() {
        let plain = "[node]\nname = \"é\"\n";
        let windows = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
        let little: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [windows.as_bytes(), &little, &big] {
            assert_eq!(decode(bytes).unwrap(), plain);
        }
    }

    #[test]
    fn a_syntax_error_names_its_line() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "a = 1\nb = \n").unwrap();
        let message = read(file.path()).unwrap_err().to_string();
        assert!(
            message.contains("line 2") && !message.contains('\n'),
            "{message}"
        );
    }
}
