//! Finding extents: by where they are in a partial file, by name, and by account.

use tarn_proto::wire::*;
use tarn_proto::{Result, limits};

use super::{EXTENTS, LOCKS, OPEN, PARTIALS, SEALED_BYTES, ranges};
use crate::ids;
use crate::ring::{View, short_key};

pub fn list(view: &View, request: ListExtents) -> Result<Extents> {
    let mut page = Extents::default();
    let mut room = limits::page(request.limit);
    for range in request.ranges {
        let PartialRange {
            partial,
            mut start,
            end,
        } = range;
        view.pass_lock(view.get(LOCKS, &partial)?);
        if partial.ring() != view.ring() {
            // The root has counted these towards the limit.
            page.extents.extend(ranges::held(view, range)?);
            continue;
        }
        let file = view.get(PARTIALS, &partial)?;
        page.collected |= file.is_some_and(|file| file.collected() && start < file.length);
        // A small file needs no scan.
        if let Some(only) = view
            .get(EXTENTS, &(partial, 0))?
            .filter(|first| start < end && end <= first.end())
        {
            page.extents.push(only);
            start = end;
            room -= 1;
        }
        while start < end && room > 0 {
            let moved = ranges::next(view, partial, start)?.filter(|moved| moved.range.start < end);
            let until = moved.map_or(end, |moved| moved.range.start);
            for extent in overlapping(
                view,
                PartialRange {
                    partial,
                    start,
                    end: until,
                },
            )?
            .take(room)
            {
                page.extents.push(extent?);
                room -= 1;
            }
            let Some(mut moved) = moved.filter(|_| room > 0) else {
                break;
            };
            moved.range.start = until.max(start);
            moved.range.end = moved.range.end.min(end);
            start = moved.range.end;
            room = room.saturating_sub(moved.count as usize);
            page.moved.push(moved);
        }
        if room == 0 {
            break;
        }
    }
    Ok(page)
}

/// The extents in this ring that overlap `range`.
pub fn overlapping(
    view: &View,
    PartialRange {
        partial,
        start,
        end,
    }: PartialRange,
) -> Result<impl Iterator<Item = Result<Extent>>> {
    let before = match start {
        0 => None,
        _ => view.last_under(EXTENTS, partial, ..=start)?,
    };
    let first = before
        .filter(|(_, extent)| extent.end() > start && start < end)
        .map_or(start, |(offset, _)| offset);
    Ok(view
        .scan_under(EXTENTS, partial, first..end)
        .map(|row| Ok(row?.1)))
}

pub fn find(view: &View, name: ExtentName) -> Result<Option<Extent>> {
    Ok(view
        .get(EXTENTS, &(name.partial, name.offset))?
        .filter(|extent| extent.id == name.id))
}

pub fn fates(view: &View, request: GetExtentFates) -> Result<ExtentFates> {
    let fate = |name: ExtentName| {
        view.pass_lock(view.get(LOCKS, &name.partial)?);
        let extent = find(view, name)?;
        Ok(ExtentFate {
            elsewhere: if extent.is_none() {
                ranges::elsewhere(view, name)?
            } else {
                None
            },
            dead: extent.is_none() && !ids::is_leased(view, name.id.0)?,
            extent,
        })
    };
    Ok(ExtentFates {
        fates: request
            .extents
            .into_iter()
            .map(fate)
            .collect::<Result<_>>()?,
    })
}

pub fn space(view: &View, GetSpace { account }: GetSpace) -> Result<Space> {
    let mut open = Vec::new();
    for row in view
        .scan_under(OPEN, short_key(&account), ..)
        .take(limits::PAGE)
    {
        open.extend(
            view.get(EXTENTS, &row?.0)?
                .filter(|extent| extent.account == account),
        );
    }
    Ok(Space {
        sealed: view.count(SEALED_BYTES, &account)?,
        open,
    })
}
