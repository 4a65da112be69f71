//! Carries an auditor's requests. Those that wait for the same node, about whichever vaults, travel
//! in one message.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::oneshot;

use crate::{
    codec,
    id::{NodeId, VaultId},
    limits::BATCH,
    net::{Answer, CallError, NetError, Session},
    placement::Placement,
    wire::{Denial, Op, Reply, VaultOp},
};

/// The messages of an audit, without their signatures and framing.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Traffic {
    pub messages: u64,
    pub requests: u64,
    pub sent: u64,
    pub received: u64,
}

struct Queued {
    request: (VaultId, u64, VaultOp),
    reply: oneshot::Sender<Result<Reply, CallError>>,
}

#[derive(Default)]
struct NodeQueue {
    waiting: Mutex<Vec<Queued>>,
    /// Held while a message is out. It keeps a timeout, so that a frozen node costs one wait.
    silence: tokio::sync::Mutex<Option<CallError>>,
}

pub(super) struct Batcher<'a> {
    pub session: &'a Session,
    pub traffic: Mutex<Traffic>,
    queues: Mutex<HashMap<NodeId, Arc<NodeQueue>>>,
}

impl<'a> Batcher<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self {
            session,
            traffic: Mutex::default(),
            queues: Mutex::default(),
        }
    }

    pub async fn ask(
        &self,
        node: NodeId,
        placement: &Placement,
        op: VaultOp,
    ) -> Result<Answer, CallError> {
        let queue = self.queues.lock().entry(node).or_default().clone();
        let (reply, mut delivery) = oneshot::channel();
        let request = (placement.id(), placement.epoch, op.clone());
        queue.waiting.lock().push(Queued { request, reply });
        // Lets the audits of other vaults add theirs.
        tokio::task::yield_now().await;
        let outcome = loop {
            let mut silence = tokio::select! {
                biased;
                outcome = &mut delivery => break outcome.unwrap_or(Err(NetError::Closed.into())),
                turn = queue.silence.lock() => turn,
            };
            self.deliver(node, &queue, &mut silence).await;
        };
        match outcome {
            Ok(Reply::Vault { standing, reply }) => Ok(Answer {
                standing,
                reply,
                body: Bytes::new(),
            }),
            Ok(_) => Err(CallError::WRONG_REPLY),
            // One side lacks news, which a request of its own brings across.
            Err(CallError::Denied(Denial::Behind | Denial::Stranger | Denial::Moved(_))) => {
                match self.session.ask(node, placement, op.clone()).await {
                    Err(CallError::Denied(Denial::Moved(_))) => {
                        let latest = self.session.latest(placement);
                        self.session.ask(node, &latest, op).await
                    }
                    outcome => outcome,
                }
            }
            Err(error) => Err(error),
        }
    }

    /// Sends what waits. A node may answer only the first few; the rest wait again.
    async fn deliver(&self, node: NodeId, queue: &NodeQueue, silence: &mut Option<CallError>) {
        let mut batch_items: Vec<_> = {
            let mut waiting = queue.waiting.lock();
            let count = waiting.len().min(BATCH);
            waiting.drain(..count).collect()
        };
        let outcome = match silence {
            Some(error) => Err(error.clone()),
            None => self.exchange(node, &batch_items).await,
        };
        match outcome {
            Ok(replies) => {
                for (queued, reply) in batch_items.drain(..replies.len()).zip(replies) {
                    let _ = queued.reply.send(reply.map_err(CallError::from));
                }
                queue.waiting.lock().splice(..0, batch_items);
            }
            Err(error) => {
                for queued in batch_items {
                    let _ = queued.reply.send(Err(error.clone()));
                }
                *silence = matches!(error, CallError::Net(NetError::Silent(_))).then_some(error);
            }
        }
    }

    async fn exchange(
        &self,
        node: NodeId,
        batch_items: &[Queued],
    ) -> Result<Vec<Result<Reply, Denial>>, CallError> {
        let peer = self.session.directory().peer(node)?;
        let op = Op::Batch(batch_items.iter().map(|p| p.request.clone()).collect());
        let sent = codec::encode(&op).len() as u64;
        match self.session.call(&peer, op, Bytes::new()).await? {
            (Reply::Batch(replies), _) if (1..=batch_items.len()).contains(&replies.len()) => {
                let mut traffic = self.traffic.lock();
                traffic.messages += 1;
                traffic.requests += replies.len() as u64;
                traffic.sent += sent;
                traffic.received += codec::encode(&replies).len() as u64;
                Ok(replies)
            }
            _ => Err(CallError::WRONG_REPLY),
        }
    }
}
