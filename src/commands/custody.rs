//! `tarn admin custody` and `tarn admin balancer`.

use anyhow::Result;
use serde_json::{Value, json};
use tarn_client::{Client, PlannedMove, Region};
use tarn_proto::json;
use tarn_proto::text::Escaped;

use super::output::Output;
use crate::cli::{Balancer, CustodyCommand};

pub async fn run(client: &Client, out: &mut Output, command: CustodyCommand) -> Result<()> {
    let admin = client.admin();
    let (moved, what) = match command {
        CustodyCommand::Show { path } => return show(client, out, &path).await,
        CustodyCommand::Move {
            folder,
            ring,
            from,
            to,
        } => (
            admin.move_region(&folder, &from..&to, ring).await?,
            "entries",
        ),
        CustodyCommand::MoveExtents {
            path,
            ring,
            offset,
            length,
        } => {
            let end = offset.saturating_add(length.unwrap_or(u64::MAX));
            (
                admin.move_extents(&path, offset..end, ring).await?,
                "extents",
            )
        }
    };
    Ok(out.item(
        || json!({"moved": moved}),
        || format!("{what} moved: {moved}"),
    )?)
}

fn names(Region { from, to, .. }: &Region) -> String {
    match (from.is_empty(), to.is_empty()) {
        (true, true) => "all names".into(),
        (true, false) => format!("names before {}", Escaped(to)),
        (false, true) => format!("names from {}", Escaped(from)),
        (false, false) => format!("names from {} and before {}", Escaped(from), Escaped(to)),
    }
}

async fn show(client: &Client, out: &mut Output, path: &str) -> Result<()> {
    let custody = client.admin().custody(path).await?;
    let layout = Some(custody.layout_ring).filter(|ring| *ring != 0);
    let value = || {
        let regions: Value = custody.regions.iter().map(json::region).collect();
        json!({"path": path, "ring": custody.ring, "layout_ring": layout, "regions": regions})
    };
    let text = || {
        let mut lines = vec![format!("ring {}: the entry", custody.ring)];
        lines.extend(layout.map(|ring| format!("ring {ring}: the layout")));
        lines.extend(
            custody
                .regions
                .iter()
                .map(|region| format!("ring {}: {}", region.ring, names(region))),
        );
        lines.join("\n")
    };
    Ok(out.item(value, text)?)
}

pub async fn balancer(client: &Client, out: &mut Output, command: Balancer) -> Result<()> {
    let admin = client.admin();
    let planned = match command {
        Balancer::On => return Ok(admin.pause_balancer(false).await?),
        Balancer::Off => return Ok(admin.pause_balancer(true).await?),
        Balancer::Plan => admin.plan_balance().await?,
    };
    let value = |planned: &PlannedMove| {
        let regions: Value = planned.regions.iter().map(json::region).collect();
        let reason = if planned.entries.is_some() {
            "size"
        } else {
            "load"
        };
        json!({"reason": reason, "source": planned.source, "target": planned.target, "entries": planned.entries, "regions": regions})
    };
    let text = |planned: &PlannedMove| {
        let what = planned.entries.map_or("for load".into(), |entries| {
            format!("for size, about {entries} entries")
        });
        let head = format!(
            "from ring {} to ring {}, {what}:",
            planned.source, planned.target
        );
        let regions = planned.regions.iter().map(|region| {
            format!(
                "\n{} in {}: {}",
                Escaped(&region.folder),
                region.account,
                names(region)
            )
        });
        regions.fold(head, |text, line| text + &line)
    };
    let planned = planned.as_ref();
    Ok(out.item(
        || planned.map_or(Value::Null, value),
        || planned.map_or("the rings are even enough".into(), text),
    )?)
}
