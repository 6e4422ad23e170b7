//! The jobs that have transient data. A datanode deletes the files of any job that is not here.

use tarn_proto::v1::JobState;
use tarn_proto::wire::*;
use tarn_proto::{Result, limits};

use super::{JOB_EXPIRIES, JOBS};
use crate::ring::{Scan, Transaction, View};

pub fn begin(tx: &mut Transaction, BeginJob { record }: BeginJob) -> Result<()> {
    tx.put(JOB_EXPIRIES, &(record.job.expires, record.job.id), &());
    tx.put(JOBS, &record.job.id, &record);
    Ok(())
}

pub fn end(tx: &mut Transaction, EndJob { id, state, keep_ms }: EndJob) -> Result<FoundJob> {
    let is_running = |record: &JobRecord| {
        record.job.state() == JobState::Running && tx.now() < record.job.deadline
    };
    if let Some(mut record) = tx.get(JOBS, &id)?.filter(is_running) {
        tx.delete(JOB_EXPIRIES, &(record.job.expires, id));
        record.job.state = state;
        record.job.expires = tx.now().saturating_add(keep_ms);
        begin(tx, BeginJob { record })?;
    }
    find(tx, FindJob { id })
}

pub fn find(view: &View, FindJob { id }: FindJob) -> Result<FoundJob> {
    Ok(FoundJob {
        record: view.get(JOBS, &id)?,
    })
}

fn expired(view: &View, now: u64) -> Result<Vec<(u64, u64)>> {
    view.scan(JOB_EXPIRIES, ..(now, 0))
        .take(limits::PAGE)
        .into_keys()
}

pub fn sweep_due(view: &View, SweepJobsDue { now }: SweepJobsDue) -> Result<Flag> {
    Ok(Flag {
        value: !expired(view, now)?.is_empty(),
    })
}

pub fn sweep(tx: &mut Transaction, SweepJobs { now }: SweepJobs) -> Result<()> {
    for (time, id) in expired(tx, now)? {
        tx.delete(JOB_EXPIRIES, &(time, id));
        tx.delete(JOBS, &id);
    }
    Ok(())
}
