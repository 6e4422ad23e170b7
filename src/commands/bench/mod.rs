//! `tarn bench`: loads a cluster through the client library, and checks what it reads.

mod timing;
mod workloads;

use std::io::Write;

use anyhow::Result;
use serde_json::json;
use tarn_client::Client;

use self::timing::Phase;
use self::workloads::Round;
use super::output::Output;
use crate::cli::Bench;

const PERCENTILES: [f64; 3] = [0.5, 0.99, 0.999];

pub async fn run(client: &Client, out: &mut Output, options: Bench) -> Result<()> {
    let mut stop = std::pin::pin!(super::signals::stop_signal()?);
    out.open_array("")?;
    for number in 1..=options.rounds {
        let round = Round::new(client, &options)?;
        client.make_folder(&round.folder).await?;
        let phases = tokio::select! {
            phases = round.run(options.workload) => phases,
            () = &mut stop => Err(anyhow::anyhow!("interrupted")),
        };
        let tidied = if options.keep {
            Ok(())
        } else {
            client.delete_all(&round.folder).await
        };
        if number == 1 && !out.json && phases.is_ok() {
            writeln!(
                out,
                "OPERATION      A SECOND      MiB/s     P50 ms     P99 ms   P99.9 ms"
            )?;
        }
        for phase in phases? {
            print(out, number, &phase)?;
        }
        out.flush()?;
        tidied?;
    }
    Ok(out.close_array("")?)
}

fn print(out: &mut Output, round: u32, phase: &Phase) -> std::io::Result<()> {
    let Phase {
        operation,
        count,
        bytes,
        ..
    } = *phase;
    let seconds = phase.time.as_secs_f64();
    let rate = count as f64 / seconds;
    let mebibytes = bytes as f64 / seconds / f64::from(1 << 20);
    let [p50, p99, p999] = PERCENTILES.map(|share| phase.percentile(share).as_secs_f64() * 1000.0);
    out.item(
        || json!({"round": round, "operation": operation, "count": count, "bytes": bytes, "seconds": seconds, "p50_ms": p50, "p99_ms": p99, "p999_ms": p999}),
        || format!("{operation:10} {rate:12.1} {mebibytes:10.1} {p50:10.2} {p99:10.2} {p999:10.2}"),
    )
}
