//! A service on a real store but without Raft, for tests that set the time themselves.

use std::sync::Arc;

use prost::Message;
use tarn_proto::Result;
use tarn_proto::ids::{RequestId, RingId};
use tarn_proto::peer::RingOperation;
use tarn_proto::wire::log_entry::Payload;
use tarn_proto::wire::{Caller, Command, LogEntry, RingAnswer};

use super::Operations;
use super::operations::Handler;
use super::state::{State, StateStore};

pub struct TestRing {
    pub now: u64,
    pub caller: Option<Caller>,
    pub(super) state: Arc<State>,
    _folder: tempfile::TempDir,
}

impl TestRing {
    pub const ID: RingId = RingId::ROOT;

    pub fn new(operations: Operations) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let store = StateStore::open(folder.path(), 1 << 20, Arc::default()).unwrap();
        Self {
            now: 1_000_000,
            caller: None,
            state: State::open(store, Self::ID, operations).unwrap(),
            _folder: folder,
        }
    }

    pub fn answer<O: RingOperation>(
        &self,
        request: Option<RequestId>,
        operation: &O,
    ) -> RingAnswer {
        let body = operation.encode_to_vec().into();
        match self.state.operations().get(O::NUMBER).unwrap() {
            Handler::Query { run, .. } => self.state.query(run, body, self.caller.clone()).unwrap(),
            Handler::Command(_) => {
                let command = Command {
                    operation: O::NUMBER,
                    body,
                    request,
                    single: None,
                    caller: self.caller.clone(),
                    time: self.now,
                };
                let entry = LogEntry {
                    id: Default::default(),
                    payload: Some(Payload::Command(command)),
                };
                self.state.apply(vec![entry]).unwrap().remove(0)
            }
        }
    }

    pub fn once<O: RingOperation>(
        &self,
        request: Option<RequestId>,
        operation: &O,
    ) -> Result<O::Reply> {
        let answer = self.answer(request, operation);
        answer.fault.map_or_else(
            || Ok(O::Reply::decode(answer.body).unwrap()),
            |fault| Err(fault.into()),
        )
    }

    pub fn rows<K: super::Key, V: Message + Default>(&self, table: super::Table<K, V>) -> usize {
        self.state.view().scan(table, ..).count()
    }

    pub fn call<O: RingOperation>(&self, operation: O) -> Result<O::Reply> {
        self.once(None, &operation)
    }
}
