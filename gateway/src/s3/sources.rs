//! What an object takes from the objects that it is a copy of, whole or in parts: it is no more open than they are, and
//! a copy onto itself keeps its expiry.

use base64::prelude::*;
use prost::Message;
use tarn_proto::wire::{PartSource, Succession, UploadedPart};
use tarn_proto::{Error, Result};

use crate::store::Observed;

/// Where a part has its source among its checksums.
const KEY: &str = "source";

/// For a copy of all of `source`.
pub fn of_copy(source: &Observed) -> Succession {
    Succession {
        mode: None,
        source: Some(source.access.clone()),
        content_of: Some(source.entry.id),
    }
}

/// Notes where a part was copied from.
pub fn note(part: &mut UploadedPart, source: &PartSource) {
    let text = BASE64_STANDARD.encode(source.encode_to_vec());
    part.checksums.insert(KEY.into(), text);
}

fn source_of(part: &UploadedPart) -> Result<Option<PartSource>> {
    let Some(text) = part.checksums.get(KEY) else {
        return Ok(None);
    };
    let bytes = BASE64_STANDARD.decode(text).map_err(Error::internal)?;
    Ok(Some(PartSource::decode(&bytes[..])?))
}

/// For an object of these parts, any of which may be copies.
pub fn of_parts(parts: &[&UploadedPart]) -> Result<Succession> {
    let mut sources = Vec::new();
    let mut is_in_place = true;
    let mut end = 0;
    for part in parts {
        let source = source_of(part)?;
        is_in_place &= source.as_ref().is_some_and(|source| source.offset == end);
        end += part.digest.length;
        sources.extend(source);
    }
    let is_all_of = |file: &_| {
        is_in_place
            && sources
                .iter()
                .all(|source| source.file == *file && source.length == end)
    };
    let content_of = sources.first().map(|first| first.file).filter(is_all_of);
    let accesses = sources.into_iter().map(|source| source.access);
    Ok(Succession {
        mode: None,
        source: accesses.reduce(|all, next| all.and_source(&next)),
        content_of,
    })
}
