//! `tarn job`.

use std::io::Write;

use anyhow::Result;
use futures::TryStreamExt;
use serde_json::json;
use tarn_client::{Client, JobState};

use super::input;
use super::output::{Output, time};
use crate::cli::JobCommand;

pub async fn run(client: &Client, out: &mut Output, command: JobCommand) -> Result<()> {
    let job = client.job(None)?;
    match command {
        JobCommand::Start { timeout } => {
            let token = client.start_job(timeout).await?;
            out.item(|| json!({"token": token}), || token.clone())?
        }
        JobCommand::Put { local, name } => {
            let file = job.write(&name, input::open(&local).await?).await?;
            out.item(
                || json!({"node": file.node, "length": file.length}),
                || file.node.clone(),
            )?
        }
        JobCommand::Cat { name, node } => {
            let mut blocks = job.read(
                &name,
                &job.locate(&name, node.as_deref()).await?,
                0..u64::MAX,
            );
            while let Some(block) = blocks.try_next().await? {
                out.write_all(&block)?;
            }
        }
        JobCommand::Show => {
            let status = job.status().await?;
            let state = match status.state() {
                JobState::Running => "running",
                JobState::Succeeded => "succeeded",
                JobState::Failed => "failed",
            };
            let id = tarn_proto::json::id(status.id);
            out.item(
                || json!({"id": id, "state": state, "deadline": status.deadline, "expires": status.expires}),
                || format!("job {id}: {state}; its files expire at {}", time(status.expires)),
            )?
        }
        JobCommand::Finish { failed } => drop(job.finish(!failed).await?),
    }
    Ok(())
}
