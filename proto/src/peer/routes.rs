//! Which function answers which call.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use prost::Message;

use super::Operation;
use crate::{Error, Result};

type Handler = Box<dyn Fn(Bytes) -> BoxFuture<'static, Result<Bytes>> + Send + Sync>;

/// The calls that a node answers. Each role adds its own.
#[derive(Default)]
pub struct Routes(HashMap<u32, Handler>);

impl Routes {
    /// Answers `O` with `handler`. The handler's future is dropped if its caller goes away.
    pub fn add<S, O, F>(&mut self, state: &Arc<S>, handler: fn(Arc<S>, O) -> F)
    where
        S: Send + Sync + 'static,
        O: Operation,
        F: Future<Output = Result<O::Reply>> + Send + 'static,
    {
        let state = state.clone();
        let erased = move |body| {
            let state = state.clone();
            async move {
                Ok(handler(state, O::decode(body)?)
                    .await?
                    .encode_to_vec()
                    .into())
            }
            .boxed()
        };
        let taken = self.0.insert(O::NUMBER, Box::new(erased));
        assert!(taken.is_none(), "two handlers for operation {}", O::NUMBER);
    }

    pub(super) fn dispatch(
        &self,
        operation: u32,
        body: Bytes,
    ) -> BoxFuture<'static, Result<Bytes>> {
        match self.0.get(&operation) {
            Some(handler) => handler(body),
            None => {
                let error = Error::unavailable(format!(
                    "the node has no role that answers call {operation}"
                ));
                std::future::ready(Err(error)).boxed()
            }
        }
    }
}
