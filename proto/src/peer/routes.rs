//! Which function answers which call.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use prost::Message;

use super::Operation;
use crate::{Error, Result, trace};

type Handler<Q, A> = Box<dyn Fn(Q) -> BoxFuture<'static, Result<A>> + Send + Sync>;

struct Route {
    encoded: Handler<Bytes, Bytes>,
    /// The handler of the call's own types, for this process: encoding would copy every block.
    direct: Box<dyn Any + Send + Sync>,
}

/// The calls that a node answers. Each role adds its own.
#[derive(Default)]
pub struct Routes(HashMap<u32, Route>);

impl Routes {
    /// Answers `O` with `handler`. The handler's future is dropped if its caller goes away.
    pub fn add<S, O, F>(&mut self, state: &Arc<S>, handler: fn(Arc<S>, O) -> F)
    where
        S: Send + Sync + 'static,
        O: Operation,
        F: Future<Output = Result<O::Reply>> + Send + 'static,
    {
        let bind = || -> Handler<O, O::Reply> {
            let state = state.clone();
            Box::new(move |request| logged(O::NAME, handler(state.clone(), request).boxed()))
        };
        let direct = bind();
        let encoded = move |body| {
            let reply = O::decode(body).map(&direct);
            async move { Ok(reply?.await?.encode_to_vec().into()) }.boxed()
        };
        let route = Route {
            encoded: Box::new(encoded),
            direct: Box::new(bind()),
        };
        let taken = self.0.insert(O::NUMBER, route);
        assert!(taken.is_none(), "two handlers for operation {}", O::NUMBER);
    }

    pub(super) fn call<O: Operation>(&self, request: O) -> BoxFuture<'static, Result<O::Reply>> {
        let route = self.0.get(&O::NUMBER);
        match route.and_then(|route| route.direct.downcast_ref::<Handler<O, O::Reply>>()) {
            Some(handler) => handler(request),
            None => unanswered(O::NUMBER),
        }
    }

    pub(super) fn dispatch(
        &self,
        operation: u32,
        body: Bytes,
    ) -> BoxFuture<'static, Result<Bytes>> {
        match self.0.get(&operation) {
            Some(route) => (route.encoded)(body),
            None => unanswered(operation),
        }
    }
}

/// Has the log show what this node does for a client's request.
fn logged<T: 'static>(
    call: &'static str,
    reply: BoxFuture<'static, Result<T>>,
) -> BoxFuture<'static, Result<T>> {
    if !tracing::enabled!(tracing::Level::DEBUG) || trace::current().is_none() {
        return reply;
    }
    let start = Instant::now();
    let log = move |reply: &Result<T>| {
        let error = reply.as_ref().err().map(tracing::field::display);
        tracing::debug!(
            call,
            micros = start.elapsed().as_micros() as u64,
            error,
            "answered a call"
        );
    };
    reply.inspect(log).boxed()
}

fn unanswered<T>(operation: u32) -> BoxFuture<'static, Result<T>> {
    let error = Error::unavailable(format!(
        "the node has no role that answers call {operation}"
    ));
    async { Err(error) }.boxed()
}
