//! Multipart uploads: which staged file is which part. The files expire by themselves, and no sooner than their upload.

use std::ops::Bound::{Excluded, Included, Unbounded};

use tarn_proto::wire::*;
use tarn_proto::{Error, ErrorKind, Result, limits};

use super::{UPLOAD_EXPIRIES, UPLOADED_PARTS, UPLOADS};
use crate::ring::{Scan, Transaction, View};

fn key(UploadName { path, id }: &UploadName) -> String {
    format!("{path}\0{id:016x}")
}

fn find(view: &View, name: &UploadName) -> Result<Upload> {
    let missing = || {
        Error::new(
            ErrorKind::LeaseLost,
            "the upload was completed or aborted, or has expired",
        )
    };
    view.get(UPLOADS, &key(name))?.ok_or_else(missing)
}

pub fn start(tx: &mut Transaction, StartUpload { upload }: StartUpload) -> Result<()> {
    tx.put(
        UPLOAD_EXPIRIES,
        &(upload.expires, upload.name.id),
        &upload.name,
    );
    tx.put(UPLOADS, &key(&upload.name), &upload);
    Ok(())
}

pub fn add_part(tx: &mut Transaction, AddPart { upload, part }: AddPart) -> Result<UploadParts> {
    let place = (upload.id, part.number);
    let upload = find(tx, &upload)?;
    let parts = tx.get(UPLOADED_PARTS, &place)?.into_iter().collect();
    tx.put(UPLOADED_PARTS, &place, &part);
    Ok(UploadParts { upload, parts })
}

pub fn parts(
    view: &View,
    GetParts {
        upload,
        after,
        limit,
    }: GetParts,
) -> Result<UploadParts> {
    let rows = view
        .scan_under(UPLOADED_PARTS, upload.id, (Excluded(after), Unbounded))
        .take(limits::PAGE.min(limit as usize));
    Ok(UploadParts {
        upload: find(view, &upload)?,
        parts: rows.into_values()?,
    })
}

pub fn end(tx: &mut Transaction, EndUpload { upload: name }: EndUpload) -> Result<()> {
    let Some(upload) = tx.get(UPLOADS, &key(&name))? else {
        return Ok(());
    };
    for number in tx.scan_under(UPLOADED_PARTS, name.id, ..).into_keys()? {
        tx.delete(UPLOADED_PARTS, &(name.id, number));
    }
    tx.delete(UPLOAD_EXPIRIES, &(upload.expires, name.id));
    tx.delete(UPLOADS, &key(&name));
    Ok(())
}

pub fn list(view: &View, ListUploads { prefix, after }: ListUploads) -> Result<Uploads> {
    let start = if key(&after) < prefix {
        Included(prefix.clone())
    } else {
        Excluded(key(&after))
    };
    let rows = view.scan(UPLOADS, (start, Unbounded)).take_while(|row| {
        row.as_ref()
            .map_or(true, |(key, _)| key.starts_with(&prefix))
    });
    let bare = |row: Result<(_, Upload)>| {
        Ok(Upload {
            attributes: Default::default(),
            ..row?.1
        })
    };
    Ok(Uploads {
        uploads: rows.take(limits::PAGE).map(bare).collect::<Result<_>>()?,
    })
}

pub fn expired(view: &View, ListExpiredUploads { now }: ListExpiredUploads) -> Result<Uploads> {
    let named = |row: Result<(_, UploadName)>| {
        Ok(Upload {
            name: row?.1,
            ..Upload::default()
        })
    };
    Ok(Uploads {
        uploads: view
            .scan(UPLOAD_EXPIRIES, ..(now, 0))
            .take(limits::PAGE)
            .map(named)
            .collect::<Result<_>>()?,
    })
}
