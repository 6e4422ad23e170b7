//! `tarn admin`: changes to the cluster, and watching them happen.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use serde_json::json;
use tarn_client::{Client, ClusterStatus, JobStatus};
use tarn_proto::json;
use tarn_proto::text::{self, Escaped};

use super::output::{Output, spinner, table, time};
use super::{accounts, backup, custody, remotes, settings, status};
use crate::cli::{Admin, BackupCommand, Collector, DiskCommand, NodeCommand, RingCommand, Wait};

pub async fn run(client: &Client, out: &mut Output, command: Admin) -> Result<()> {
    let admin = client.admin();
    match command {
        Admin::Tenancy(command) => accounts::run(client, out, command).await?,
        Admin::Remote(command) => remotes::run(client, out, command).await?,
        Admin::Jobs { all } => jobs(client, out, all).await?,
        Admin::Events { since } => events(client, out, since).await?,
        Admin::Disk(DiskCommand::Replace { node, folder }) => {
            admin.replace_disk(&node, &folder).await?
        }
        Admin::Upgrade => {
            let format = admin.upgrade().await?;
            out.item(
                || json!({"format": format}),
                || format!("the cluster uses format {format}"),
            )?
        }
        Admin::Settings => settings::list(client, out).await?,
        Admin::Set { assignments } => settings::set(client, &assignments).await?,
        Admin::Unset { keys } => admin.unset(keys).await?,
        Admin::Purge => admin.purge().await?,
        Admin::Collector(switch) => {
            admin
                .pause_collector(matches!(switch, Collector::Pause))
                .await?
        }
        Admin::Rebalance { stop, wait } => {
            admin.rebalance(!stop).await?;
            follow(client, wait, "rebalance", |status| !status.rebalancing).await?;
        }
        Admin::Node(NodeCommand::Drain { node, wait }) => {
            admin.drain(&node).await?;
            let is_done = |status: &ClusterStatus| {
                status
                    .nodes
                    .iter()
                    .all(|other| other.name != node || other.drained)
            };
            follow(client, wait, "repair", is_done).await?;
        }
        Admin::Node(NodeCommand::Undrain { node }) => admin.undrain(&node).await?,
        Admin::Node(NodeCommand::Remove { node }) => admin.remove(&node).await?,
        Admin::Custody(command) => custody::run(client, out, command).await?,
        Admin::Balancer(command) => custody::balancer(client, out, command).await?,
        Admin::Ring(RingCommand::Add { service, members }) => {
            let id = admin.add_ring(&service, members).await?;
            out.item(|| json!({"id": id}), || id.to_string())?
        }
        Admin::Ring(RingCommand::List) => status::rings(client, out).await?,
        Admin::Ring(RingCommand::AddMember(member)) => {
            admin.add_member(member.ring, &member.node).await?;
            follow_members(client, member.wait).await?;
        }
        Admin::Ring(RingCommand::RemoveMember(member)) => {
            admin.remove_member(member.ring, &member.node).await?;
            follow_members(client, member.wait).await?;
        }
        Admin::Backup(BackupCommand::Create { dir, full, keep }) => {
            backup::create(client, out, &dir, full, keep).await?
        }
        Admin::Backup(BackupCommand::List) => backup::list(client, out).await?,
        Admin::Backup(BackupCommand::Release { id }) => admin.release_backup(id).await?,
    }
    Ok(())
}

async fn follow_members(client: &Client, wait: Wait) -> Result<()> {
    follow(
        client,
        wait,
        "change members",
        status::rings_have_their_members,
    )
    .await
}

/// If asked to, shows how far `job` is until `is_done`.
async fn follow(
    client: &Client,
    Wait { wait }: Wait,
    job: &str,
    is_done: impl Fn(&ClusterStatus) -> bool,
) -> Result<()> {
    let spinner = spinner();
    while wait
        && let status = client.status().await?
        && !is_done(&status)
    {
        let jobs = || {
            status
                .jobs()
                .map(|(_, other)| other)
                .filter(|other| other.name.starts_with(job))
        };
        let trouble = jobs()
            .find(|job| !job.error.is_empty())
            .map(|job| format!(" ({})", Escaped(&job.error)));
        spinner.set_message(format!(
            "{job}: {} left{}",
            jobs().map(|job| job.remaining).sum::<u64>(),
            trouble.unwrap_or_default()
        ));
        tokio::time::sleep(status::POLL).await;
    }
    Ok(())
}

async fn events(client: &Client, out: &mut Output, since: Duration) -> Result<()> {
    let since = SystemTime::now().checked_sub(since);
    let listed = client
        .admin()
        .events(since.unwrap_or(SystemTime::UNIX_EPOCH))
        .await?;
    let rows = listed.events.iter().map(|event| {
        [
            time(event.time),
            event.node.clone(),
            Escaped(&event.text).to_string(),
        ]
    });
    let missing = text::list(&listed.unreachable);
    let missing = missing
        .map(|nodes| format!("\n\nThe events that {nodes} recorded are missing: no answer."));
    Ok(out.item(
        || listed.events.iter().map(json::event).collect(),
        || table(["TIME", "SEEN BY", "EVENT"], rows) + &missing.unwrap_or_default(),
    )?)
}

async fn jobs(client: &Client, out: &mut Output, all: bool) -> Result<()> {
    let status = client.status().await?;
    let is_shown =
        |job: &JobStatus| all || job.done > 0 || job.remaining > 0 || !job.error.is_empty();
    let idle = match status.jobs().filter(|(_, job)| !is_shown(job)).count() {
        0 => String::new(),
        count => format!("\n\n{count} more have had nothing to do; --all lists them."),
    };
    let rows = status
        .jobs()
        .filter(|(_, job)| is_shown(job))
        .map(|(node, job)| {
            [
                node.to_owned(),
                job.name.clone(),
                job.done.to_string(),
                job.remaining.to_string(),
                Escaped(&job.error).to_string(),
            ]
        });
    Ok(out.item(
        || json::jobs(&status),
        || table(["NODE", "JOB", "DONE", "LEFT", "FAILING WITH"], rows) + &idle,
    )?)
}
